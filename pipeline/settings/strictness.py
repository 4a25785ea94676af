"""The settings for whether a warning stops a run."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import field_validator

from pipeline.findings import KINDS, refuse_unaccepted
from pipeline.settings.effects import Affects
from pipeline.settings.shared import Names, Settings


class StrictSettings(Settings):
    """`--strict`, and the codes of the warnings that it lets pass."""

    strict: Annotated[bool, Affects.NOTHING] = False
    accept: Annotated[Names, Affects.NOTHING] = ()

    @field_validator("accept")
    @classmethod
    def _known_codes(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        codes = {code.strip() for text in given for code in text.split(",")} - {""}
        if unknown := codes - KINDS.keys():
            raise ValueError(
                f"no warning has the code {min(unknown)!r}; give the one in brackets at its end"
            )
        return tuple(sorted(codes))

    def stop_if_strict(self, warnings: Iterable[str]) -> None:
        """Under `--strict`, raise InputError for warnings on the input that are not accepted."""
        if self.strict:
            refuse_unaccepted(warnings, self.accept)
