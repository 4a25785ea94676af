"""The settings for looking after an output folder: `status`, `rollback`, `prune`, what is kept."""

from typing import Annotated

from pydantic import Field

from pipeline.settings.effects import Affects
from pipeline.settings.shared import Date, Location, Settings

KEPT_STATES = 2


class KeepingSettings(Settings):
    """What a run keeps beside its tables: the means to undo it, and copies of them."""

    keep_states: Annotated[int, Affects.NOTHING] = Field(KEPT_STATES, ge=0)
    delta: Annotated[Location | None, Affects.NOTHING] = None
    database: Annotated[Location | None, Affects.NOTHING] = None


class StatusSettings(Settings):
    """The settings of `dlfm status`."""

    out: Location
    max_age: float | None = Field(None, gt=0, allow_inf_nan=False)  # hours


class RollbackSettings(Settings):
    """The settings of `dlfm rollback`."""

    out: Location
    to_date: Date | None = None
    delta: Location | None = None
    database: Location | None = None
    dry_run: bool = False


class PruneSettings(Settings):
    """The settings of `dlfm prune`."""

    out: Location
    keep: int = Field(ge=1)
    delta: Location | None = None
    database: Location | None = None
    dry_run: bool = False
