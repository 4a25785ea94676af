"""The settings of orders, and of the commands that ask questions of a saved state."""

import re
from typing import Annotated, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from pipeline.limits import MAX_HORIZON, MAX_SHELF_LIFE, MAX_VALUE
from pipeline.settings.effects import Affects
from pipeline.settings.shared import ClusterSettings, Location, ReadingSettings, Settings

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def weekday_bits(days: str) -> int:
    """Weekdays such as `Mon Thu` or `Mon-Fri` as a bit for each, from Monday; 0 for other text."""
    bits, text = 0, re.sub(r"\s*[-\u2013]\s*", "-", days.casefold()).replace("daily", "mon-sun")
    for run in filter(None, re.split(r"[\s,;/|+&.]+", text)):
        ends = [
            [number for number, name in enumerate(WEEKDAYS) if name.startswith(word) and word[1:]]
            for word in run.split("-")
        ]
        if len(ends) > 2 or not all(ends):
            return 0
        for day in range((ends[-1][0] - ends[0][0]) % 7 + 1):
            bits |= 1 << (ends[0][0] + day) % 7
    return bits


class TermSettings(Settings):
    """The terms of ordering of the series for which no table gives any. None was not given."""

    lead_time: Annotated[int | None, Affects.ORDERS] = Field(None, ge=0, lt=MAX_HORIZON)
    review: Annotated[int | None, Affects.ORDERS] = Field(None, ge=1, le=MAX_HORIZON)
    service_level: Annotated[float | None, Affects.ORDERS] = None
    holding_cost: Annotated[float | None, Affects.ORDERS] = Field(None, gt=0, le=MAX_VALUE)
    shortage_cost: Annotated[float | None, Affects.ORDERS] = Field(None, ge=0, le=MAX_VALUE)
    waste_cost: Annotated[float | None, Affects.ORDERS] = Field(None, ge=0, le=MAX_VALUE)
    shelf_life: Annotated[int | None, Affects.ORDERS] = Field(None, ge=1, le=MAX_SHELF_LIFE)
    delivery_days: Annotated[str | None, Affects.ORDERS] = None
    min_stock: Annotated[float | None, Affects.ORDERS] = Field(None, ge=0, le=MAX_VALUE)
    max_stock: Annotated[float | None, Affects.ORDERS] = Field(None, ge=0, le=MAX_VALUE)

    @field_validator("delivery_days", mode="before")
    @classmethod
    def _names_weekdays(cls, days: object) -> object:
        days = " ".join(map(str, days)) if isinstance(days, list | tuple) else days
        if isinstance(days, str) and not weekday_bits(days):
            raise ValueError("give weekdays, such as 'Mon Thu' or Mon-Fri")
        return days

    @field_validator("service_level")
    @classmethod
    def _is_a_chance(cls, level: float | None) -> float | None:
        if level is not None and not 0 < level < 1:
            raise ValueError("a service level is a chance above 0 and below 1, such as 0.95")
        return level

    @model_validator(mode="after")
    def _one_aim(self) -> Self:
        has_cost = self.holding_cost is not None or self.shortage_cost is not None
        if has_cost and self.service_level is not None:
            raise ValueError(
                "Give either --service-level, or --holding-cost and --shortage-cost, but not both"
            )
        return self


class OrderSettings(TermSettings):
    """The stock, and the terms."""

    stock: Annotated[Location | None, Affects.SOURCE] = None


class ScenarioSettings(ClusterSettings, ReadingSettings):
    """The settings of `dlfm scenario`. All others are those of the run that saved the state."""

    out: Annotated[Location, Affects.NOTHING]
    plan: Annotated[Location, Affects.SOURCE]
    into: Annotated[Location, Affects.NOTHING]


class ExplainSettings(Settings):
    """The settings of `dlfm explain`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # store = 7

    out: Location
    store: str | None = None  # None for each store that has the item
    item: str
