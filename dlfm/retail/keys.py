"""The calendar's keys. A key sorts steps into kinds, and a model keeps sums for each kind.

A new key is one row of `KEYS`, and `spec.py` says which models have it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlfm.retail.inputs import Calendar
from dlfm.retail.period import Period

WEEKDAY, EVENT, SEASON, DIP = range(4)  # what an explanation puts a key's effect down to
EVENT_OFFSETS = (0, -1, 1)  # an event's own step, its eve and the step after
EVENT_REACH = max(EVENT_OFFSETS)
NO_KIND = -1
_MONTH = Period("month")


class Days(NamedTuple):
    """Some days: their numbers, their months' numbers, and the days before and after in those."""

    number: np.ndarray
    month: np.ndarray
    before: np.ndarray
    after: np.ndarray


def _nth_weekday(days: Days) -> np.ndarray:
    return np.where(days.after < 7, 4, days.before // 7) * 7 + days.number % 7


def _date(days: Days) -> np.ndarray:
    date = days.month % 12 * 31 + days.before
    return np.asarray(date - (date == 31 + 28))  # a leap day is as the day before


def _working_days_left(days: Days) -> np.ndarray:
    date = days.number.astype("M8[D]")
    left = np.busday_count(date, (days.number + days.after + 1).astype("M8[D]"))
    return np.where(np.is_busday(date), left - 1, NO_KIND)


class Key(NamedTuple):
    """One way of sorting steps into so many `kinds`."""

    kinds: int
    kind: Callable[[Days], np.ndarray] | None  # None if it does not follow from the date
    part: int = SEASON
    discount: float = 0.95  # of a kind's sums, each time that it comes
    chance: float = 0.001  # that a kind has a large effect
    small: float = (
        0.005  # the sd of the other kinds' effects on a total, until it has shown its own
    )


PART, DISCOUNT, CHANCE, SMALL = range(4)  # a key's numbers, as kernels take them
# Each key learns what those above it have left, so those that the user names come early.
KEYS = {
    "weekday": Key(7, lambda d: d.number % 7, WEEKDAY, 0.98, 0.1, 0.24),
    "event": Key(48, None, EVENT, 0.95, 0.1, 0.2),  # so many in a series; a total has them all
    "next to event": Key(0, None, EVENT, 0.95, 0.03, 0.04),
    "after promotion": Key(3, None, DIP, 0.99, 0.05, 0.1),  # up to 3, 7 and 14 days
    "weekday in month": Key(
        84, lambda d: d.month % 12 * 7 + d.number % 7, WEEKDAY, 0.93, 0.005, 0.015
    ),
    "weekday lately": Key(7, lambda d: d.number % 7, WEEKDAY, 0.65, 0.002, 0.015),
    "fortnight": Key(14, lambda d: d.number % 14),
    "nth weekday": Key(35, _nth_weekday),
    "working days left": Key(23, _working_days_left),
    "day of month": Key(31, lambda d: np.where(d.after, d.before, 30), small=0.01),
    "nth weekday in month": Key(420, lambda d: d.month % 12 * 35 + _nth_weekday(d)),
    "week in year": Key(60, lambda d: d.month % 12 * 5 + d.before // 7),
    "date": Key(372, _date, EVENT, 0.85, 0.0002, 0.015),
}


def key_numbers(names: Sequence[str], share: float = 1.0) -> np.ndarray:
    """The numbers (keys, 4) of these keys, with a `share` of their small effects."""
    return np.reshape([KEYS[name][2:] for name in names], (-1, 4)) * [1, 1, 1, share]


def keys_of(period: Period, names: Sequence[str]) -> tuple[str, ...]:
    """Those of these keys that this period has: a step of many days has no weekday and no date."""
    return tuple(name for name in names if period.unit == "day" or not KEYS[name].kind)


def first_kinds(names: Sequence[str]) -> dict[str, int]:
    """Where each key's kinds start in a table of these keys. Under "" is the table's length."""
    starts = np.cumsum([0, *(KEYS[name].kinds for name in names)]).tolist()
    return dict(zip([*names, ""], starts, strict=True))


@lru_cache(maxsize=32)  # every store and block asks the same
def dated_kinds(period: Period, names: tuple[str, ...], steps: range) -> np.ndarray:
    """Each step's place (T, keys) in the table of these keys; NO_KIND where the date has no say."""
    step = np.arange(steps.start, steps.stop)
    number = (period.first_day(step) + period.last_day(step)) // 2
    month = _MONTH.steps_of(number)
    days = Days(number, month, number - _MONTH.first_day(month), _MONTH.last_day(month) - number)
    kinds, starts = np.full((len(steps), len(names)), NO_KIND), first_kinds(names)
    for column, name in enumerate(names):
        if kind := KEYS[name].kind:
            kinds[:, column] = np.where((own := kind(days)) == NO_KIND, NO_KIND, starts[name] + own)
    return kinds


def events_on(
    calendar: Calendar, steps: range, known: tuple[str, ...], skipped: int = 0
) -> tuple[tuple[str, ...], np.ndarray]:
    """The `known` events and then the new ones as they come; and their numbers on each step.

    Those (offsets, T, ·) are of each of `EVENT_OFFSETS`, rising, with NO_KIND in the places left.
    The first `skipped` steps have none.
    """
    rows = np.arange(steps.start, steps.stop) - calendar.first_step
    on = np.stack([calendar.on[rows - offset] for offset in EVENT_OFFSETS])
    on[1:] &= ~on[0]  # an event of several steps is not also next to itself
    on[:, :skipped] = False
    t, event, offset = np.nonzero(on.transpose(1, 2, 0))
    events = tuple(dict.fromkeys([*known, *(calendar.events[e] for e in dict.fromkeys(event))]))
    numbers = {name: number for number, name in enumerate(events)}
    number = np.array([numbers.get(name, NO_KIND) for name in calendar.events], int)[event]
    cell = offset * len(rows) + t
    cell, number = np.stack([cell, number])[:, np.lexsort([number, cell])]
    place = np.arange(len(cell)) - np.searchsorted(cell, cell)
    found = np.full((len(on) * len(rows), 1 + place.max(initial=0)), NO_KIND)
    found[cell, place] = number
    return events, found.reshape(len(on), len(rows), found.shape[1])
