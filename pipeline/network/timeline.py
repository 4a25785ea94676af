"""Steps and the clock.

Steps of up to an hour follow real time if the rows have a zone, so the hour that autumn repeats
is there twice. Longer steps follow the local clock, so a day is a calendar day.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.network import Steps
from dlfm.network.model import DAY, HOUR


def step_numbers(time: np.ndarray, utc_offset: np.ndarray, seconds: int) -> np.ndarray:
    """The step of each row, from the reader's columns."""
    offset = utc_offset % HOUR if seconds <= HOUR else utc_offset
    return ((time + offset) // seconds).astype(np.int32)


@dataclass(frozen=True)
class Timeline:
    """Consecutive steps, and how they are shown."""

    steps: Steps
    time: pa.Array  # when each starts: in UTC if the steps follow real time, else on the clock
    skipped: np.ndarray  # the clock jumped over this step …
    repeated: np.ndarray  # … or showed it twice, and the rows have no zone to tell the two apart

    @classmethod
    def of(
        cls, numbers: range, seconds: int, offsets: pd.Series, zoned: bool, zone: str | None
    ) -> "Timeline":
        """Build the timeline of the steps `numbers`, each `seconds` long.

        `offsets` has the UTC offset of the first step, and of others with rows.
        """
        clock = np.arange(numbers.start, numbers.stop, dtype=np.int64) * seconds
        skipped = repeated = np.zeros(len(clock), bool)
        time = pa.array(clock, pa.timestamp("s"))
        if seconds <= HOUR and zoned:
            offset = offsets.reindex(numbers, method="ffill").to_numpy(np.int64)
            time = pa.array(clock - offset % HOUR, pa.timestamp("s", "UTC"))
            clock = clock - offset % HOUR + offset
        elif seconds <= HOUR and zone:
            shown = pd.to_datetime(clock, unit="s")
            repeated = shown.tz_localize(zone, "NaT", "shift_forward").isna()
            skipped = shown.tz_localize(zone, "NaT", "NaT").isna() & ~repeated
        return cls(Steps(seconds, numbers.start, clock), time, skipped, repeated)

    @property
    def numbers(self) -> range:
        """The steps' numbers, counted from 1970."""
        return range(self.steps.first, self.steps.first + len(self.steps))

    @property
    def last_day(self) -> dt.date:
        """The local date on which the last step starts."""
        return dt.date(1970, 1, 1) + dt.timedelta(int(self.steps.clock[-1] // DAY))

    def first_from(self, moment: dt.date | str) -> int:
        """The number of the first step at or after a local midnight, or a time from `describe`."""
        clock = pd.Timestamp(moment).timestamp()
        return self.steps.first + int((np.maximum.accumulate(self.steps.clock) < clock).sum())

    def part(self, numbers: range) -> "Timeline":
        """The timeline of some of these steps."""
        span = slice(numbers.start - self.steps.first, numbers.stop - self.steps.first)
        time = self.time.take(np.arange(span.start, span.stop))  # a slice would keep the whole
        return Timeline(self.steps[span], time, self.skipped[span], self.repeated[span])

    def describe(self, number: int) -> str:
        """When a step starts on the local clock, as text."""
        clock = self.steps.clock[number - self.steps.first]
        return f"{pd.Timestamp(clock, unit='s'):%Y-%m-%d %H:%M}"
