"""When forecasts are recorded and the correction is fitted, and how large its record may grow.

Both kinds of date follow from the calendar and the chain's first step alone, so that many nights
and one replay arrive at the same.
"""

from typing import NamedTuple

import numpy as np

from dlfm.retail.period import Period

SAMPLED_SERIES = 1024


class Room(NamedTuple):
    """Numbers of rows in the record."""

    series: int
    totals: int


RECORD = Room(series=30_000, totals=6_000)


class Schedule(NamedTuple):
    """The grid of origins. Spans of time are in steps."""

    every: int  # between origins; by day it walks through the week
    horizon: int  # that is recorded; later steps are corrected like the last of these
    window: int  # for which an origin stays in the record
    delay: int  # after its date until a fit is used, as the default look-back may bring late rows
    longest_wait: int  # between fits
    stores: int  # in the sample; more where each series has few steps to show
    first_step: int = 0  # of the record's history

    @classmethod
    def of(cls, period: Period, first_step: int = 0) -> "Schedule":
        """The schedule for steps of this period."""
        return _SCHEDULES[period.unit]._replace(first_step=first_step)

    def origins(self, fit_date: int) -> np.ndarray:
        """The origins in the record of a fit date: those with an outcome by then.

        The very first are left out, as models that have seen nothing err unlike any later ones.
        """
        first = max(self.first_step + self.horizon // 2, fit_date - self.window)
        return self.grid(first, fit_date - 1)

    def room(self, fit_date: int) -> Room:
        """How many rows each origin may have. It never grows from one fit date to the next."""
        origins = min(fit_date - self.first_step, self.window) // self.every
        return Room(*(rows // max(origins, 1) for rows in RECORD))

    def last_fit_date(self, step: int) -> int:
        """The last fit date up to a step; before the first, the step before `first_step`.

        The wait between fits doubles as the history does, and is about an eighth of it.
        """
        dates = self.grid(self.first_step + 2 * self.horizon, step)
        eighths = np.maximum((dates - self.first_step) // (8 * self.every), 1)
        wait = np.minimum(self.every * 2 ** np.log2(eighths).astype(int), self.longest_wait)
        return int(dates[dates % wait == 0].max(initial=self.first_step - 1))

    def fit_date_for(self, as_of: int) -> int:
        """The date of the fit that corrects an as-of step's forecasts."""
        return self.last_fit_date(as_of - self.delay)

    def grid(self, first: int, last: int) -> np.ndarray:
        """The origins from the `first` step to the `last`."""
        return np.arange(first + -first % self.every, last + 1, self.every)


_SCHEDULES = {
    "day": Schedule(every=27, horizon=28, window=729, delay=14, longest_wait=108, stores=8),
    "week": Schedule(every=3, horizon=13, window=129, delay=4, longest_wait=12, stores=24),
    "month": Schedule(every=1, horizon=12, window=48, delay=2, longest_wait=4, stores=24),
}
