"""The settings of `dlfm network`."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, field_validator

from pipeline.settings.effects import Affects
from pipeline.settings.shared import (
    ClusterSettings,
    Location,
    ReadingSettings,
    SamplingSettings,
    checked_model,
)
from pipeline.settings.strictness import StrictSettings
from pipeline.settings.upkeep import KeepingSettings

if TYPE_CHECKING:
    from dlfm.network import NetworkModel


class NetworkSettings(
    ClusterSettings, SamplingSettings, ReadingSettings, KeepingSettings, StrictSettings
):
    """The settings of a run on the flows of a network."""

    flows: Annotated[Location, Affects.SOURCE]
    step: Annotated[str, Affects.LEARNING]
    timezone: Annotated[str | None, Affects.LEARNING] = None
    out: Annotated[Location, Affects.NOTHING]
    refit: Annotated[bool, Affects.INPUT] = False
    block_size: Annotated[int, Affects.LAYOUT] = Field(2048, ge=1)
    model: Annotated[dict[str, Any], Affects.LEARNING] = Field({})

    @field_validator("step")
    @classmethod
    def _is_a_step(cls, step: str) -> str:
        _step_seconds(step)
        return step

    @field_validator("model")
    @classmethod
    def _known_to_the_model(cls, values: dict[str, Any]) -> dict[str, Any]:
        if values:
            _network_model(values)
        return values

    @property
    def step_seconds(self) -> int:
        """The length of --step, in seconds."""
        return _step_seconds(self.step)

    @property
    def network_model(self) -> "NetworkModel":
        """The default model, with the changes in the `[model]` table."""
        return _network_model(self.model)


def _step_seconds(step: str) -> int:
    found = re.fullmatch(r"(\d{1,5}) ?(?:(m|min|minutes?)|(h|H|hours?)|d|D|days?)", step.strip())
    seconds = int(found[1]) * (60 if found[2] else 3600 if found[3] else 86400) if found else 0
    if not 60 <= seconds <= 86400:
        raise ValueError("give a length from 1min to 1d, such as 15min or 1h")
    return seconds


def _network_model(values: Mapping[str, Any]) -> "NetworkModel":
    from dlfm.network import NetworkModel

    return checked_model(NetworkModel, values)
