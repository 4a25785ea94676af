"""The time step of a run: its dates, its seasons, and its time constants."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Season = Literal["week", "month", "year"]
Unit = Literal["day", "week", "month"]

_EPOCH = dt.date(1970, 1, 1)
_LENGTHS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12}
_SEASONS: dict[Unit, tuple[Season, ...]] = {
    "day": ("week", "month", "year"),
    "week": ("month", "year"),
    "month": ("year",),
}


@dataclass(frozen=True)
class Period:
    """The length of one step, and all that follows from it.

    Models and pipeline count time in steps: whole numbers, with step 0 holding 1970-01-01. A *day
    number* counts days from that date, as Arrow's date32 does. Spans of time, discounts and
    variances are stated per day wherever they are declared, and converted here.

    Months are those of the calendar. The methods on steps and day numbers take an array of whole
    numbers, or a single one.
    """

    unit: Unit = "day"
    week_start: int = 0  # the first weekday of a weekly step, from Monday = 0
    dated_on: int = 0  # the day of a step by which it is known: 0 is its first, and -1 its last

    @property
    def length(self) -> float:
        """The mean number of days in a step."""
        return _LENGTHS[self.unit]

    @property
    def is_uneven(self) -> bool:
        """Whether steps differ in length."""
        return self.unit == "month"

    def step_of(self, date: dt.date) -> int:
        """The step that holds a date."""
        return int(self.steps_of(np.array((date - _EPOCH).days)))

    def date_of(self, step: int) -> dt.date:
        """The date by which a step is known in tables and messages."""
        return _EPOCH + dt.timedelta(days=int(self.days_of(np.array(step))))

    def steps_of(self, days: Any) -> Any:
        """`step_of` for day numbers."""
        if self.unit == "month":
            return np.asarray(days, np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)
        return days if self.unit == "day" else (days + self._days_before_epoch) // 7

    def days_of(self, steps: Any) -> Any:
        """`date_of` for steps, as day numbers."""
        return self.first_day(steps + (self.dated_on < 0)) + self.dated_on

    def first_day(self, steps: Any) -> Any:
        """The day number on which each step begins."""
        if self.unit == "month":
            return np.asarray(steps, np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64)
        return steps if self.unit == "day" else 7 * steps - self._days_before_epoch

    def last_day(self, steps: Any) -> Any:
        """The day number of each step's last day."""
        return self.first_day(steps + 1) - 1

    def days_in(self, steps: Any) -> Any:
        """How many days each step has."""
        return self.first_day(steps + 1) - self.first_day(steps)

    def a_year_after(self, steps: np.ndarray) -> np.ndarray:
        """The steps that hold the same dates a year later."""
        middle = ((self.first_day(steps) + self.last_day(steps)) // 2).astype("M8[D]")
        month = middle.astype("M8[M]")
        later = (month + 12).astype("M8[D]") + (middle - month.astype("M8[D]"))
        return np.asarray(self.steps_of(later.astype(np.int64)))

    @property
    def _days_before_epoch(self) -> int:
        return (_EPOCH.weekday() - self.week_start) % 7

    def steps(self, days: float) -> int:
        """How many steps stand for a span such as "90 days"; at least one."""
        return max(1, round(days / self.length))

    def discount(self, daily: float) -> float:
        """The discount factor, or the persistence of an AR(1) state, of one step."""
        return daily**self.length

    def pace(self, daily: float) -> float:
        """The weight of the newest step in a running average, given that of the newest day."""
        return daily if self.unit == "day" else 1 - self.discount(1 - daily)

    def variance(self, daily: float) -> float:
        """What a random walk's variance grows by in one step."""
        return daily * self.length

    @property
    def seasons(self) -> tuple[Season, ...]:
        """The cycles that span several steps."""
        return _SEASONS[self.unit]

    @property
    def steps_per_week(self) -> int:
        """How many places a week has."""
        return 7 if self.unit == "day" else 1

    def weekday(self, steps: np.ndarray) -> np.ndarray:
        """Each step's place in the week, counted from Thursday like the day numbers."""
        return steps % self.steps_per_week

    def phase(self, season: Season, steps: np.ndarray) -> np.ndarray:
        """How far each step's middle day is through its week, month or year: 0 to just under 1."""
        if season == "week":
            return self.weekday(steps) / self.steps_per_week
        dates = ((self.first_day(steps) + self.last_day(steps)) // 2).astype("datetime64[D]")
        unit: Literal["M", "Y"] = "M" if season == "month" else "Y"
        whole = dates.astype(f"datetime64[{unit}]")
        first = whole.astype(dates.dtype)
        following = (whole + np.timedelta64(1, unit)).astype(dates.dtype)
        return (dates - first) / (following - first)


DAY = Period()
