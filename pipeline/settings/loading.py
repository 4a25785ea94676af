"""Settings from flags and a TOML file, with a short message for whatever is wrong."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from pipeline.errors import InputError
from pipeline.settings.names import by_field, flag_name, unknown_setting
from pipeline.settings.shared import Settings

S = TypeVar("S", bound=Settings)

_PLAINER = {"int_parsing": "it should be a whole number", "float_parsing": "it should be a number"}


def load_settings(
    cls: type[S],
    flags: Mapping[str, Any],
    config: str | Path | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> S:
    """Settings from a TOML file and flags, which win. A flag of None or [] was not given.

    One file can serve several commands: keys that only another command knows are passed over.
    """
    in_file = by_field(_read_toml(config)) if config else {}
    others = _fields_of_all(Settings) - set(cls.model_fields)
    values = {name: value for name, value in in_file.items() if name not in others}
    given = {name: value for name, value in flags.items() if _is_given(value)}
    try:
        return cls.model_validate({**(defaults or {}), **values, **by_field(given)})
    except ValidationError as error:
        first = {problem["loc"][:1]: problem for problem in reversed(error.errors())}
        problems = [_explain(cls, problem, config) for problem in reversed(first.values())]
        raise InputError("\n".join(problems)) from None


def _is_given(value: Any) -> bool:
    return len(value) > 0 if isinstance(value, list | tuple) else value is not None


def _fields_of_all(cls: type[Settings]) -> set[str]:
    return set(cls.model_fields).union(*map(_fields_of_all, cls.__subclasses__()))


def _read_toml(config: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(config).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"--config {config}: {error.strerror}; check the path") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"--config {config} is not valid TOML: {error}") from None


def _explain(cls: type[Settings], problem: Mapping[str, Any], config: str | Path | None) -> str:
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    message = _PLAINER.get(problem["type"], message)
    if not problem["loc"]:
        return message
    field = str(problem["loc"][0])
    if problem["type"] == "missing":
        return f"{flag_name(field)} is required"
    if problem["type"] == "extra_forbidden":
        return f"{config or 'settings'}: {unknown_setting(field, cls.model_fields)}"
    if field == "model":
        return f"{config or 'settings'}: [model] {message}"
    return f"{flag_name(field)} {problem['input']!r}: {message}"
