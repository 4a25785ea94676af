"""The days on which a store is always shut, or only then open, from like days in earlier years.

`open_days` knows a store's present habits. This module keeps its verdicts of the last few years,
and expects a step to be as its like days were, where they have agreed from one year to the next.

A past closure is a *routine* if it recurred weekly while the store traded, and else a *holiday*.
For a holiday, a like day has the same date or the same event. For a routine it has the same place
in the same month, such as the second Sunday of December. Each like day has a *say*: +1 for shut,
−1 for open, or 0, as when Christmas fell on a Sunday on which the store was shut anyway.
"""

from functools import lru_cache

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.retail.open_days import OPEN, SHUT, SILENT
from dlfm.retail.period import Period
from dlfm.retail.spec import (
    CLOSURE_MISSES,
    CLOSURE_OCCASIONS,
    CLOSURE_REPEAT_DAYS,
    CLOSURE_YEARS,
    ROUTINE_WEEKS,
)

_BEFORE_TRADE, _WAS_OPEN, _WAS_SHUT, _NOT_KNOWN = range(4)
_MONTH = Period("month")


def new_closures(period: Period, events: int, aggregates: int) -> dict[str, np.ndarray]:
    """The memory of a store and its groups, which are A aggregates, before their first step.

    `closed_dates` (steps, A) says how each of the last steps was, and for a group only where it was
    shut in an open store. `closed_events` (events, occasions, A) says, in the store's column, how
    many steps ago each event last occurred. In both, 0 stands for nothing known.
    """
    weeks = 53 * CLOSURE_YEARS + ROUTINE_WEEKS
    return {
        "closed_dates": np.zeros((period.steps(7 * weeks), aggregates)),
        "closed_events": np.zeros((events, CLOSURE_OCCASIONS, aggregates)),
    }


def remember_closures(
    memory: dict[str, np.ndarray], verdict: np.ndarray, on: np.ndarray
) -> dict[str, np.ndarray]:
    """The memory after the next T steps, with their `verdict` (T, A) and events `on` (T, events).

    Nothing is kept from before a store's first open step, nor of a group that only follows its
    store. So it makes no difference in which update a store or a group first appears.
    """
    dates, events = memory["closed_dates"], memory["closed_events"].copy()
    is_open, is_shut = verdict == OPEN, (verdict == SHUT) | (verdict == SILENT)
    begun = np.logical_or.accumulate(is_open[:, 0]) | (dates[-1, 0] != _BEFORE_TRADE)
    new = _WAS_SHUT * (is_shut & is_open[:, :1])
    new[:, 0] = begun * np.select(
        [is_open[:, 0], is_shut[:, 0]], [_WAS_OPEN, _WAS_SHUT], _NOT_KNOWN
    )

    events[events > 0] += len(verdict)
    _add_occasions(plain(on & begun[:, None], bool), events)
    return {"closed_dates": np.vstack([dates, new])[-len(dates) :], "closed_events": events}


@kernel
def _add_occasions(on: np.ndarray, events: np.ndarray) -> None:
    for t, event in np.ndindex(on.shape):
        if on[t, event]:
            for occasion in range(events.shape[1] - 1, 0, -1):
                events[event, occasion, 0] = events[event, occasion - 1, 0]
            events[event, 0, 0] = len(on) - t


def expect_closed(
    period: Period,
    memory: dict[str, np.ndarray],
    steps: np.ndarray,
    on: np.ndarray,
    by_habit: np.ndarray,
) -> np.ndarray:
    """Whether each aggregate will be shut (H, A) on the H `steps` that follow the memory's last.

    `on` (H, events) marks their events. `by_habit` (H, A), from `open_days.expect_shut`, stands
    wherever earlier years say nothing. Groups follow their store.
    """
    was_shut = (memory["closed_dates"].T.copy() == _WAS_SHUT).any(axis=1)
    if not was_shut.any():
        return np.asarray(by_habit | by_habit[:, :1])
    # A group with neither closures nor habits of its own is as its store.
    is_own = was_shut | (by_habit != by_habit[:, :1]).any(axis=0) | (np.arange(len(was_shut)) == 0)
    past, by_habit = _Past(period, memory["closed_dates"][:, is_own], steps[0]), by_habit[:, is_own]
    dated, reopens = _by_date(past, steps)
    routine, seasonal = _by_weekday(past, steps)
    like_event = steps[0] - memory["closed_events"][..., 0].T.astype(np.int64)
    event_shuts = on @ (past.agreed(past.holidays, like_event) > 0)
    event_opens = on @ (past.agreed(past.openings, like_event) < 0) & past.is_trading

    weekly = (by_habit & ~reopens & ~seasonal) | routine
    shut = (weekly & ~event_opens) | dated | event_shuts
    return np.asarray(shut | shut[:, :1])[:, (is_own.cumsum() - 1) * is_own]


class _Past:
    """The remembered steps before `now`, and their say (steps, A) on each of three questions."""

    def __init__(self, period: Period, dates: np.ndarray, now: int) -> None:
        self.period, self.now = period, now
        week = period.steps_per_week
        self.shut = (dates == _WAS_SHUT) | (dates[:, :1] == _WAS_SHUT)
        self.open = (dates[:, :1] == _WAS_OPEN) & ~self.shut
        self.is_trading = ~self.shut[-week:].all(axis=0)

        in_a_row = _run_lengths(self.shut)
        weeks_in_a_row = _run_lengths(self.shut.reshape(len(dates) // week, -1))
        routine = (weeks_in_a_row.reshape(dates.shape) >= ROUTINE_WEEKS) & (in_a_row < week)
        # One closure of more than a year would pass for a repeat of itself.
        holiday = self.shut & ~routine & (in_a_row <= period.steps(365))
        # A day that was a holiday a year before may have been shut for that, and not by routine.
        year_before = _same_date(period, range(now - len(dates), now))[0]
        routine &= ~self.look_up(holiday, year_before)
        after_routine = np.pad(routine, [(week, 0), (0, 0)])[:-week]
        self.holidays = np.subtract(holiday, self.open, dtype=np.int8)
        self.routines = np.subtract(routine, self.open, dtype=np.int8)
        self.openings = np.subtract(routine, self.open & after_routine, dtype=np.int8)

    def look_up(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The rows of `values` for these steps, and 0 for a step that is not remembered."""
        row = steps - self.now + len(values)
        is_kept = (row >= 0) & (row < len(values))
        return np.asarray(values[row * is_kept] * is_kept[..., None])

    def agreed(self, says: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The say (N, A) of N lists of steps `like` (L, N), each of which has its latest first.

        It is that of the latest with a say, if it has held for long enough, and else 0.
        """
        say = self.look_up(says, like)
        first = (say != 0).argmax(axis=0)
        latest = np.take_along_axis(say, first[None], axis=0)[0]
        agrees = np.logical_and.accumulate(say * latest >= 0) & (say != 0)
        span = np.take_along_axis(like.T, first, axis=1) - like[..., None]
        has_held = (agrees & (span >= self.period.steps(CLOSURE_REPEAT_DAYS))).any(axis=0)
        return np.asarray(latest * has_held)


def _by_date(past: _Past, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (H, A) a yearly closure falls, and where the one that is under way will have ended."""
    recent = range(past.now - max(past.period.steps_per_week, CLOSURE_MISSES), past.now)
    like = _same_date(past.period, range(recent.start, past.now + len(steps)))
    said, say = np.split(past.agreed(past.holidays, like), [len(recent)])

    missed = ((said > 0) & past.open[-len(recent) :])[-CLOSURE_MISSES:].all(axis=0)
    skipped = np.logical_and.accumulate(say > 0) & missed
    under_way = (said > 0).any(axis=0) & ~past.is_trading
    return (say > 0) & ~skipped, (say < 0) & under_way


def _by_weekday(past: _Past, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (H, A) a routine will hold, and where one that holds now will be out of season."""
    week = past.period.steps_per_week
    recent = range(past.now - ROUTINE_WEEKS * week, past.now)
    like = _same_weekday(past.period, range(recent.start, past.now + len(steps)))
    said, say = np.split(past.agreed(past.routines, like), [len(recent)])

    weekday, by_week = np.arange(len(steps)) % week, (ROUTINE_WEEKS, week, -1)
    misses = (said * past.routines[-len(recent) :] < 0).reshape(by_week).sum(axis=0)
    say = say * (misses < CLOSURE_MISSES)[weekday]
    in_season = (said.reshape(by_week).max(axis=0)[weekday] > 0) & past.is_trading
    return say > 0, (say < 0) & in_season


@lru_cache(maxsize=4)  # every store asks the same
def _same_date(period: Period, steps: range) -> np.ndarray:
    """The steps (years, N) of earlier years with the date of each step's middle day."""
    first, last, day = _months_before(period, np.array(steps))
    return np.asarray(period.steps_of(np.minimum(first + day, last)))


@lru_cache(maxsize=4)
def _same_weekday(period: Period, steps: range) -> np.ndarray:
    """Those with its weekday, in the same week of the month. A fifth is like the month's last."""
    first, last, day = _months_before(period, np.array(steps))
    like = first + day // 7 * 7 + (period.first_day(np.array(steps)) - first) % 7
    return np.asarray(period.steps_of(like - 7 * (like > last)))


def _months_before(period: Period, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and last days of each step's month in earlier years, and its days into its own."""
    middle = (period.first_day(steps) + period.last_day(steps)) // 2
    month = _MONTH.steps_of(middle)
    earlier = month - 12 * np.arange(1, CLOSURE_YEARS + 1)[:, None]
    return _MONTH.first_day(earlier), _MONTH.last_day(earlier), middle - _MONTH.first_day(month)


def _run_lengths(flags: np.ndarray) -> np.ndarray:
    """The length of the run of True, along the first axis, that each entry is in; 0 if False."""
    row = np.arange(len(flags), dtype=np.int16)[:, None]
    before = np.maximum.accumulate(np.where(flags, -1, row))
    after = np.minimum.accumulate(np.where(flags, len(flags), row)[::-1])[::-1]
    return np.asarray((after - before - 1) * flags)
