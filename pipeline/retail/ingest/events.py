"""The table of events, and from it each store's calendar."""

from collections import Counter
from collections.abc import Mapping
from functools import cache, lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.retail import EVENT_REACH, Calendar, Period
from pipeline.dtypes import STRINGS
from pipeline.reading import EVENTS, read_whole
from pipeline.retail.ingest.scan import EVERY_STORE, read_options
from pipeline.retail.timing import Timing
from pipeline.settings import InputSettings

CLOSED = "closed"
PARTLY_CLOSED = "partly closed"  # the event of a week or month that has some closed days


def event_table(
    day: ArrayLike, event: ArrayLike, store: ArrayLike, occasion: ArrayLike | None = None
) -> pd.DataFrame:
    """A sorted table of events. Days are day numbers, and `store` may be EVERY_STORE.

    `occasion` is the event's own day, which is another than `day` in its window.
    """
    columns = {"day": "int64", "event": STRINGS, "store": STRINGS, "occasion": "int64"}
    values = day, event, store, day if occasion is None else occasion
    table = pd.DataFrame(dict(zip(columns, values, strict=True))).astype(columns)
    return table.drop_duplicates().sort_values(list(columns), ignore_index=True)


def read_events(settings: InputSettings, assumed: Counter[str]) -> pd.DataFrame:
    """The user's events, as from `event_table`. What the reader assumed is added to `assumed`."""
    if settings.events is None:
        return event_table([], [], [])
    rows = read_whole(settings.events, EVENTS, read_options(settings), assumed).to_pandas()
    event = rows["event"].astype(STRINGS)
    event = event.mask(event.str.strip().str.lower() == CLOSED, CLOSED)
    rows["event"], rows["store"] = event, rows["store"].astype(STRINGS).fillna(EVERY_STORE)
    return _with_windows(rows)


def _with_windows(rows: pd.DataFrame) -> pd.DataFrame:
    """The days before an event are one event of their own, and so are the days after it."""
    lower, upper = rows.reindex(columns=["lower_window", "upper_window"]).fillna(0).to_numpy(int).T
    row = np.arange(len(rows)).repeat(upper - lower + 1)
    offset = lower[row] + np.arange(len(row)) - np.searchsorted(row, row)
    days = rows[["date", "event", "store"]].iloc[row].reset_index(drop=True)
    occasion, days["date"] = days["date"], days["date"] + offset
    # An event of several days is not also before or after itself.
    own = pd.MultiIndex.from_frame(rows[["date", "event", "store"]])
    kept = (offset == 0) | ~pd.MultiIndex.from_frame(days).isin(own)
    side = np.select([offset < 0, offset > 0], [" (before)", " (after)"], "")
    event = days["event"] + np.where(days["event"] == CLOSED, "", side)
    return event_table(days["date"][kept], event[kept], days["store"][kept], occasion[kept])


def with_remembered(given: pd.DataFrame, remembered: pd.DataFrame) -> pd.DataFrame:
    """The `given` events, and the remembered ones from before the first of them."""
    if len(given):
        remembered = remembered[remembered["occasion"] < given["occasion"].min()]
    return pd.concat([remembered, given], ignore_index=True)


def bearing_on(
    events: pd.DataFrame, period: Period, first_step: int, last_step: int
) -> pd.DataFrame:
    """The events that can matter to these steps: those within them, or close before or after."""
    step = period.steps_of(events["day"].to_numpy())
    return events[(first_step - EVENT_REACH <= step) & (step <= last_step + EVENT_REACH)]


def chain_closures(events: pd.DataFrame, period: Period) -> np.ndarray:
    """The steps in which every store is closed."""
    return closed_steps(events[events["store"] == EVERY_STORE], period)


def closed_steps(events: pd.DataFrame, period: Period) -> np.ndarray:
    """The steps of which every day has a `closed` event."""
    days = np.unique(events["day"][events["event"] == CLOSED])
    steps, closed_days = np.unique(period.steps_of(days), return_counts=True)
    return steps[closed_days == period.days_in(steps)]


class Calendars:
    """The stores' calendars, from the events of those that have their own and of EVERY_STORE."""

    def __init__(self, timing: Timing, by_owner: Mapping[str, pd.DataFrame]) -> None:
        self._period, self._is_summed, self._by_owner = timing.period, timing.is_summed, by_owner
        self._dates, self._calendar = cache(self._find_dates), lru_cache(4)(self._find_calendar)

    def of(self, store: str, steps: range, known: tuple[str, ...]) -> Calendar:
        """A store's calendar around these steps. It names the `known` events and any others."""
        return self._calendar(store if store in self._by_owner else EVERY_STORE, steps, known)

    def _find_dates(self, owner: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event's step and name, and whether it closes the whole step."""
        events = pd.concat([self._by_owner[name] for name in dict.fromkeys([EVERY_STORE, owner])])
        step, event = self._period.steps_of(events["day"].to_numpy()), events["event"].to_numpy()
        is_closure = (event == CLOSED) & np.isin(step, closed_steps(events, self._period))
        # Where days are summed, a closed one lowers its step's exposure instead.
        kept = is_closure | (event != CLOSED) | (not self._is_summed)
        return step[kept], np.where(event == CLOSED, PARTLY_CLOSED, event)[kept], is_closure[kept]

    def _find_calendar(self, owner: str, steps: range, known: tuple[str, ...]) -> Calendar:
        start, size = steps.start - EVENT_REACH, steps.stop - steps.start + 2 * EVENT_REACH
        step, event, is_closure = self._dates(owner)
        is_inside = (step >= start) & (step < start + size)
        occurs = is_inside & ~is_closure
        names = tuple(sorted({*known, *event[occurs]}))
        on, closed = np.zeros((size, len(names)), bool), np.zeros(size, bool)
        on[step[occurs] - start, np.searchsorted(np.array(names, object), event[occurs])] = True
        closed[step[is_inside & is_closure] - start] = True
        return Calendar(start, names, on, closed)


def events_by_store(
    period: Period, steps: range, events: pd.DataFrame, holidays: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The events that bear on these steps. Public holidays are among EVERY_STORE's."""
    if len(holidays):
        events = pd.concat([events, event_table(holidays["day"], holidays["event"], EVERY_STORE)])
    events = bearing_on(events, period, steps.start, steps.stop - 1)
    return {EVERY_STORE: events[:0]} | dict(iter(events.groupby("store")))
