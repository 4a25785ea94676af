"""An item's own peaks, such as roses on Valentine's Day.

A series remembers its few most surprising steps. Each is put down to its date and to its event,
until their next coming shows which it was, if either. Only a peak that has repeated is forecast,
and one that is still under way a week later was the start of a season.
The functions work on `peaks` (slots, PEAK_ROWS, n), for one `Lanes` of series from `first` on.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, any_lane, at_least, at_most, every_lane, where
from dlfm.kernels.memory import load, store

# The rows of a peak. A date or an event of 0 is none. The ratios are logs: of its units to those
# expected, and of its size to a usual sale's. _MIDWAY lies between its units and those expected.
PEAK_ROWS = 7
_DATE, _EVENT, _LOG_RATIO, _SIZE_RATIO, _TIMES, _LAST_SEEN, _MIDWAY = range(PEAK_ROWS)


class PeakRules(NamedTuple):
    """The surprise that makes a peak, and that confirms it; the steps between which it repeats."""

    new: float
    repeated: float
    gap: float
    life: float
    week: int


@inlined
def _matches(
    peaks: np.ndarray, slot: int, first: int, date: int, event: Lanes
) -> tuple[Lanes, Lanes]:
    """Whether a remembered peak had this date, and whether it had this event."""
    own_date, own_event = load(peaks, (slot, _DATE, first)), load(peaks, (slot, _EVENT, first))
    return (own_date == date) & (own_date > 0), (own_event == event) & (own_event > 0)


@inlined
def known_peak(peaks: np.ndarray, first: int, date: int, event: Lanes) -> tuple[Lanes, Lanes]:
    """The two ratios of a peak that has repeated and is due on this date or event; else 0."""
    ratio = of_size = every_lane(0.0)
    for slot in range(len(peaks)):
        by_date, by_event = _matches(peaks, slot, first, date, event)
        is_due = (by_date | by_event) & (load(peaks, (slot, _TIMES, first)) >= 2)
        if any_lane(is_due):
            ratio = where(is_due, at_least(ratio, load(peaks, (slot, _LOG_RATIO, first))), ratio)
            own = load(peaks, (slot, _SIZE_RATIO, first))
            of_size = where(is_due, at_least(of_size, own), of_size)
    return ratio, of_size


@inlined
def remember_peak(
    rules: PeakRules,
    peaks: np.ndarray,
    first: int,
    step: int,
    date: int,
    event: Lanes,
    seen: Lanes,
    surprise: Lanes,
    y: Lanes,
    midway: Lanes,
    log_ratio: Lanes,
    size_ratio: Lanes,
) -> None:
    """Learn from one step, which sold y. The last three arguments are as in a peak's rows."""
    is_new, weakest = surprise > rules.new, every_lane(np.inf)
    for slot in range(len(peaks)):
        by_date, by_event = _matches(peaks, slot, first, date, event)
        age = float(step) - load(peaks, (slot, _LAST_SEEN, first))
        has_lasted = (age == rules.week) & ~by_event & (y > load(peaks, (slot, _MIDWAY, first)))
        if any_lane(has_lasted):
            store_where(peaks, (slot, _DATE, first), has_lasted, 0.0)
            store_where(peaks, (slot, _EVENT, first), has_lasted, 0.0)
        is_due = seen & (by_date | by_event)
        if any_lane(is_due):
            is_new &= ~is_due
            times = load(peaks, (slot, _TIMES, first))
            came, missed = is_due & (surprise > rules.repeated), is_due & (age > rules.gap)
            again, missed = came & missed, missed & ~came
            failed = missed & (times <= 2)
            store_where(peaks, (slot, _DATE, first), (again & ~by_date) | (failed & by_date), 0.0)
            store_where(
                peaks, (slot, _EVENT, first), (again & ~by_event) | (failed & by_event), 0.0
            )
            for row, ratio in ((_LOG_RATIO, log_ratio), (_SIZE_RATIO, size_ratio)):
                before = load(peaks, (slot, row, first))
                store_where(
                    peaks, (slot, row, first), again, before + (ratio - before) / (times + 1)
                )
            times = where(again, at_most(times + 1, 3.0), where(missed, 2.0, times))
            store_where(peaks, (slot, _TIMES, first), is_due & ~failed, times)
            store_where(peaks, (slot, _LAST_SEEN, first), came, float(step))
            store_where(peaks, (slot, _MIDWAY, first), came, midway)
    if not any_lane(is_new):
        return
    for slot in range(len(peaks)):
        weakest = at_most(weakest, _worth(rules, peaks, slot, first, step))
    is_new &= log_ratio > weakest
    for slot in range(len(peaks)):
        here = is_new & (_worth(rules, peaks, slot, first, step) == weakest)
        is_new &= ~here
        store_where(peaks, (slot, _DATE, first), here, float(date))
        store_where(peaks, (slot, _EVENT, first), here, event)
        store_where(peaks, (slot, _LOG_RATIO, first), here, log_ratio)
        store_where(peaks, (slot, _SIZE_RATIO, first), here, size_ratio)
        store_where(peaks, (slot, _TIMES, first), here, 1.0)
        store_where(peaks, (slot, _LAST_SEEN, first), here, float(step))
        store_where(peaks, (slot, _MIDWAY, first), here, midway)


@inlined
def _worth(rules: PeakRules, peaks: np.ndarray, slot: int, first: int, step: int) -> Lanes:
    """Of keeping a peak: nothing once it cannot come again, and most once it has."""
    times = load(peaks, (slot, _TIMES, first))
    can_come = load(peaks, (slot, _DATE, first)) + load(peaks, (slot, _EVENT, first)) > 0
    can_come &= step - load(peaks, (slot, _LAST_SEEN, first)) < times * rules.life
    return where(can_come, load(peaks, (slot, _LOG_RATIO, first)) + 10 * (times - 1), 0.0)


@inlined
def store_where(
    array: np.ndarray, at: tuple[int, ...], condition: Lanes, value: Lanes | float
) -> None:
    """Write `value` in the lanes where the condition holds."""
    store(array, at, where(condition, value, load(array, at)))
