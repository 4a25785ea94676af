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

PEAK_ROWS = 6
# A date or an event of 0 is none. _MIDWAY lies between the peak's units and those expected.
_DATE, _EVENT, _LOG_RATIO, _TIMES, _LAST_SEEN, _MIDWAY = range(PEAK_ROWS)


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
def known_peak(peaks: np.ndarray, first: int, date: int, event: Lanes) -> Lanes:
    """The log effect of a peak that has repeated and is due on this date or event; else 0."""
    effect = every_lane(0.0)
    for slot in range(len(peaks)):
        by_date, by_event = _matches(peaks, slot, first, date, event)
        is_due = (by_date | by_event) & (load(peaks, (slot, _TIMES, first)) >= 2)
        effect = where(is_due, at_least(effect, load(peaks, (slot, _LOG_RATIO, first))), effect)
    return effect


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
) -> None:
    """Learn from one step, whose sales y were e^log_ratio times what was expected."""
    is_new, weakest = surprise > rules.new, every_lane(np.inf)
    for slot in range(len(peaks)):
        a_week_on = load(peaks, (slot, _LAST_SEEN, first)) == float(step - rules.week)
        if any_lane(a_week_on):
            has_lasted = a_week_on & (y > load(peaks, (slot, _MIDWAY, first)))
            store_where(peaks, (slot, _DATE, first), has_lasted, 0.0)
            store_where(peaks, (slot, _EVENT, first), has_lasted, 0.0)
        by_date, by_event = _matches(peaks, slot, first, date, event)
        is_due = seen & (by_date | by_event)
        if any_lane(is_due):
            is_new &= ~is_due
            times = load(peaks, (slot, _TIMES, first))
            came = is_due & (surprise > rules.repeated)
            again = came & (step - load(peaks, (slot, _LAST_SEEN, first)) > rules.gap)
            failed = is_due & ~came & (times <= 2)
            store_where(peaks, (slot, _DATE, first), (again & ~by_date) | (failed & by_date), 0.0)
            store_where(
                peaks, (slot, _EVENT, first), (again & ~by_event) | (failed & by_event), 0.0
            )
            before = load(peaks, (slot, _LOG_RATIO, first))
            store_where(
                peaks, (slot, _LOG_RATIO, first), again, before + (log_ratio - before) / (times + 1)
            )
            times = where(again, at_most(times + 1, 3.0), where(is_due & ~came, 2.0, times))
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
