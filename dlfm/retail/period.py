"""The time step of a run: its dates, its seasons, and its time constants."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

import numpy as np

Season = Literal["week", "month", "year"]

_EPOCH = dt.date(1970, 1, 1)


@dataclass(frozen=True)
class Period:
    """The length of one step, and all that follows from it.

    Models and pipeline count time in steps: whole numbers, with step 0 holding 1970-01-01. A *day
    number* counts days from that date, as Arrow's date32 does. Spans of time, discounts and
    variances are stated per day wherever they are declared, and converted here.
    """

    unit: Literal["day"] = "day"

    def step_of(self, date: dt.date) -> int:
        """The step that holds a date."""
        return int(self.steps_of(np.array((date - _EPOCH).days)))

    def date_of(self, step: int) -> dt.date:
        """The date by which a step is known in tables and messages."""
        return _EPOCH + dt.timedelta(days=int(self.days_of(np.array(step))))

    def steps_of(self, days: np.ndarray) -> np.ndarray:
        """`step_of` for an array of day numbers."""
        return days

    def days_of(self, steps: np.ndarray) -> np.ndarray:
        """`date_of` for an array of steps, as day numbers."""
        return steps

    def steps(self, days: float) -> int:
        """How many steps stand for a span such as "90 days"; at least one."""
        return max(1, round(days))

    def discount(self, daily: float) -> float:
        """The discount factor, or the persistence of an AR(1) state, of one step."""
        return daily

    def pace(self, daily: float) -> float:
        """The weight of the newest step in a running average, given that of the newest day."""
        return daily

    def variance(self, daily: float) -> float:
        """What a random walk's variance grows by in one step."""
        return daily

    @property
    def seasons(self) -> tuple[Season, ...]:
        """The cycles that span several steps."""
        return ("week", "month", "year")

    @property
    def steps_per_week(self) -> int:
        """How many places a week has, each with habits of its own."""
        return 7

    def weekday(self, steps: np.ndarray) -> np.ndarray:
        """Each step's place in the week, counted from Thursday like the day numbers."""
        return steps % self.steps_per_week

    def phase(self, season: Season, steps: np.ndarray) -> np.ndarray:
        """How far each step is through its week, month or year, from 0 to just under 1."""
        if season == "week":
            return self.weekday(steps) / self.steps_per_week
        dates = self.days_of(steps).astype("datetime64[D]")
        unit: Literal["M", "Y"] = "M" if season == "month" else "Y"
        whole = dates.astype(f"datetime64[{unit}]")
        first = whole.astype(dates.dtype)
        following = (whole + np.timedelta64(1, unit)).astype(dates.dtype)
        return (dates - first) / (following - first)


DAY = Period()
