"""The settings of the commands that work on a chain's sales."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from pipeline.errors import InputError
from pipeline.limits import MAX_COVARIATES, MAX_HORIZON, MAX_HORIZON_TIMES_SAMPLES
from pipeline.settings.decisions import WEEKDAYS, OrderSettings
from pipeline.settings.effects import Affects
from pipeline.settings.shared import (
    ClusterSettings,
    Date,
    LastDate,
    Lengths,
    Location,
    Names,
    ReadingSettings,
    SamplingSettings,
    Settings,
    checked_model,
)
from pipeline.settings.strictness import StrictSettings
from pipeline.settings.upkeep import KeepingSettings

if TYPE_CHECKING:
    from dlfm.retail import Parameters, RetailModel


DEFAULT_WINDOWS = (7, 14, 28)
_DEFAULTS_BY_STEP: dict[str, dict[str, Any]] = {  # those for days are the fields' own
    "week": {"horizon": 13, "windows": (2, 4, 13), "look_back": 4},
    "month": {"horizon": 12, "windows": (3, 6, 12), "look_back": 2},
}
_TAKEN_NAMES = {
    "date",
    "units",
    "price",
    "in_stock",
    "level",
    "horizon",
    "days",
    "steps",
    "mean",
    "sd",
    "revenue",
}


class StepSettings(Settings):
    """The length of a step, and how steps are dated. What is None is found from the sales."""

    step: Annotated[Literal["day", "week", "month"] | None, Affects.INPUT] = None
    dated_by: Annotated[Literal["first", "last"] | None, Affects.INPUT] = None
    week_start: Annotated[str | None, Affects.INPUT] = None

    @field_validator("week_start")
    @classmethod
    def _known_weekday(cls, name: str | None) -> str | None:
        if name is None:
            return None
        for weekday in WEEKDAYS:
            if name.lower() in (weekday, weekday[:3]):
                return weekday
        raise ValueError("not a weekday; use a name such as sunday")


class InputSettings(ReadingSettings):
    """The settings that name a chain's tables, and what to take from them."""

    sales: Annotated[Location, Affects.SOURCE]
    plan: Annotated[Location | None, Affects.SOURCE] = None
    items: Annotated[Location | None, Affects.SOURCE] = None
    stores: Annotated[Location | None, Affects.SOURCE] = None
    events: Annotated[Location | None, Affects.SOURCE] = None
    country: Annotated[str | None, Affects.LEARNING] = None
    group: Annotated[str | None, Affects.LEARNING] = None
    levels: Annotated[Names, Affects.FORECAST] = ("all", "store")
    covariates: Annotated[Names, Affects.LEARNING] = ()

    @field_validator("levels")
    @classmethod
    def _tidy_levels(cls, levels: tuple[str, ...]) -> tuple[str, ...]:
        tidy = [",".join(key.strip() for key in level.split(",")) for level in levels]
        for keys in map(level_keys, tidy):
            if not all(keys) or len(set(keys)) < len(keys) or "all" in keys:
                raise ValueError("a level is `all` or different names with commas between them")
            like_quantiles = {key for key in keys if re.fullmatch(r"q\d{3,}", key)}
            _refuse_taken(keys, _TAKEN_NAMES | like_quantiles | {"as_of"})
        return tuple(dict.fromkeys(tidy))

    @field_validator("covariates")
    @classmethod
    def _tidy_covariates(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        _refuse_taken(names, {"store", "item", "date", "units", "price", "in_stock"})
        if len(set(names)) > MAX_COVARIATES:
            raise ValueError(f"the limit is {MAX_COVARIATES} covariates")
        return tuple(sorted(set(names)))

    @field_validator("group")
    @classmethod
    def _group_is_attribute(cls, group: str | None) -> str | None:
        _refuse_taken((group or "",), _TAKEN_NAMES - {"revenue"} | {"store", "item"})
        return group or None

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        for name in set(self.covariates).intersection(self.attributes):
            raise ValueError(f"{name!r} cannot be both a --covariate and a --group or --level key")
        return self

    @property
    def attributes(self) -> tuple[str, ...]:
        """The item and store attributes that the group and the levels name."""
        names = {key for level in self.levels for key in level_keys(level)}
        return tuple(sorted((names | {self.group or "item"}) - {"store", "item"}))


class RetailSettings(
    ClusterSettings, SamplingSettings, StepSettings, InputSettings, KeepingSettings, StrictSettings
):
    """The settings that a nightly run and a backfill have in common."""

    out: Annotated[Location, Affects.NOTHING]
    overrides: Annotated[Location | None, Affects.SOURCE] = None
    horizon: Annotated[int, Affects.FORECAST] = Field(28, ge=1, le=MAX_HORIZON)
    windows: Annotated[Lengths | None, Affects.FORECAST] = None
    copula: Annotated[Literal["normal", "t"], Affects.FORECAST] = "normal"
    save_paths: Annotated[bool, Affects.FORECAST] = False
    block_size: Annotated[int, Affects.LAYOUT] = Field(4096, ge=1)
    model: Annotated[dict[str, Any], Affects.LEARNING] = Field({})

    @field_validator("model")
    @classmethod
    def _known_to_the_model(cls, values: dict[str, Any]) -> dict[str, Any]:
        if values:
            _retail_model(values)
        return values

    @model_validator(mode="after")
    def _horizon_fits(self) -> Self:
        if self.horizon * self.samples > MAX_HORIZON_TIMES_SAMPLES:
            raise ValueError(
                f"--horizon times --samples is over {MAX_HORIZON_TIMES_SAMPLES:,}; lower one"
            )
        if self.windows and max(self.windows) > self.horizon:
            raise ValueError(
                f"--windows {max(self.windows)} is longer than --horizon {self.horizon}; "
                "shorten the window or lengthen the horizon"
            )
        return self

    def for_step(self, unit: str, week_start: int = 0) -> Self:
        """The settings with the defaults that suit steps of a `day`, a `week` or a `month`."""
        defaults = {
            name: value
            for name, value in _DEFAULTS_BY_STEP.get(unit, {}).items()
            if name in type(self).model_fields.keys() - self.model_fields_set
        }
        defaults |= {"week_start": WEEKDAYS[week_start]} if week_start else {}
        horizon = defaults.get("horizon", self.horizon)
        if self.windows is None and unit in _DEFAULTS_BY_STEP:
            defaults["windows"] = tuple(
                n for n in _DEFAULTS_BY_STEP[unit]["windows"] if n <= horizon
            )
        elif self.windows and max(self.windows) > horizon:
            raise InputError(
                f"--windows {max(self.windows)} is longer than the horizon of {horizon} {unit}s; "
                "shorten the window or give a longer --horizon"
            )
        return self.model_copy(update=defaults)

    @property
    def parameters(self) -> "Parameters":
        """The model's numbers. They are no setting: a study that tries others overrides this."""
        from dlfm.retail import Parameters

        return Parameters()

    @property
    def retail_model(self) -> "RetailModel":
        """The default model, with the changes in the `[model]` table."""
        return _retail_model(self.model)

    @property
    def window_lengths(self) -> tuple[int, ...]:
        """The lengths of the windows to publish, ascending."""
        lengths = DEFAULT_WINDOWS if self.windows is None else self.windows
        return tuple(sorted({days for days in lengths if days <= self.horizon}))


class RunSettings(RetailSettings, OrderSettings):
    """The settings of `dlfm run`, which forecasts from one as-of date."""

    as_of: Annotated[LastDate | None, Affects.INPUT] = None
    look_back: Annotated[int, Affects.LAYOUT] = Field(14, ge=0, le=366)
    refit: Annotated[bool, Affects.INPUT] = False
    add: Annotated[bool, Affects.INPUT] = False
    require_as_of_sales: Annotated[bool, Affects.INPUT] = False  # set by a scheduled run

    @model_validator(mode="after")
    def _adds_to_a_state(self) -> Self:
        if self.add and self.refit:
            raise ValueError("--refit would forget the rows that --add adds to. Give only one")
        return self


class BackfillSettings(RetailSettings):
    """The settings of `dlfm backfill`, which forecasts from each of a range of as-of dates."""

    from_date: Annotated[Date, Affects.INPUT]
    to_date: Annotated[LastDate, Affects.INPUT]
    every: Annotated[int, Affects.INPUT] = Field(1, ge=1)

    @model_validator(mode="after")
    def _range_ascends(self) -> Self:
        if self.to_date < self.from_date:
            raise ValueError(f"--to {self.to_date} is before --from {self.from_date}")
        return self


class BacktestSettings(RetailSettings, OrderSettings):
    """The settings of `dlfm backtest`. Dates that are None are chosen to suit the history."""

    from_date: Annotated[Date | None, Affects.INPUT] = None
    to_date: Annotated[LastDate | None, Affects.INPUT] = None
    every: Annotated[int | None, Affects.INPUT] = Field(None, ge=1)
    against: Annotated[Location | None, Affects.SOURCE] = None


class ScoreSettings(ClusterSettings, ReadingSettings):
    """The settings of `dlfm score`. What is not given is as it was for the latest date."""

    sales: Annotated[Location, Affects.SOURCE]
    out: Annotated[Location, Affects.NOTHING]
    database: Annotated[Location | None, Affects.NOTHING] = None
    against: Annotated[Location | None, Affects.SOURCE] = None
    from_date: Annotated[Date | None, Affects.INPUT] = None
    to_date: Annotated[LastDate | None, Affects.INPUT] = None
    items: Annotated[Location | None, Affects.SOURCE] = None
    stores: Annotated[Location | None, Affects.SOURCE] = None
    events: Annotated[Location | None, Affects.SOURCE] = None
    step: Annotated[Literal["day", "week", "month"] | None, Affects.INPUT] = None
    block_size: Annotated[int, Affects.LAYOUT] = Field(4096, ge=1)


class ReportSettings(Settings):
    """The settings of `dlfm report`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # store = 7

    out: Location
    store: Names = ()
    item: Names = ()


class ExportSettings(ReportSettings):
    """The settings of `dlfm export`."""

    table: str
    file: Location  # given as --to
    items: Location | None = None
    stores: Location | None = None


def level_keys(level: str) -> tuple[str, ...]:
    """The key columns of a level of totals: none for `all`."""
    return () if level == "all" else tuple(level.split(","))


def _retail_model(values: Mapping[str, Any]) -> "RetailModel":
    from dlfm.retail import RetailModel  # numba is slow to import, and --help does not need it

    return checked_model(RetailModel, values)


def _refuse_taken(names: tuple[str, ...], taken: set[str]) -> None:
    for name in taken.intersection(names):
        raise ValueError(
            f"the name {name!r} has a meaning of its own; "
            f"give your column another with --column NEW_NAME={name}"
        )
