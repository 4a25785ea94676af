"""An item's own pattern, beside its group's: its weekdays, its peaks and its season.

Each compares what the series sold with what its recent level and its group's factors expected. Most
items have no pattern of their own, so each stays at 0 until the evidence for it is clear.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, at_least, at_most, every_lane, sqrt, where
from dlfm.kernels.memory import load, prefetch, store
from dlfm.kernels.special import exp, log
from dlfm.retail.item.peaks import PEAK_ROWS, PeakRules, known_peak, remember_peak
from dlfm.retail.item.season import follow_seasons, history_shape
from dlfm.retail.period import Period
from dlfm.retail.spec import (
    HABIT_DISCOUNT,
    HABIT_LEVEL_DISCOUNT,
    MOST_MISSED,
    NEW_PEAK,
    OUTAGE_EVIDENCE,
    PEAK_GAP_DAYS,
    PEAK_LIFE_DAYS,
    PEAKS_KEPT,
    REPEATED_PEAK,
    SEASON_FLOOR,
    WEEKDAY_CHANCE,
    Spec,
)

# Rows of `habit_sums`
_UNITS, _EXPOSURE, _SQUARES, _EXPECTED = range(4)  # discounted sums, for the level and the noise
_MISSED, _OUT_SO_FAR = 4, 5  # of this silence: the sales missed, and its steps that were an outage
_OUTAGE_STEPS, _TELLING_STEPS = 6, 7  # discounted sums
# This bin's known steps; of those with a sale, the number, extra units, factors and largest peak
_BIN_STEPS, _BIN_SALES, _BIN_UNITS, _BIN_EXPOSURE, _BIN_PEAK = range(8, 13)
_SOLD, _DUE = range(2)  # rows of `habit_weekdays`


class HabitRules(NamedTuple):
    """The numbers of `spec.py` that the kernel needs, for one step."""

    level_discount: float
    discount: float
    weekday_chance: float
    size_floor: float
    outage: float
    most_missed: float
    peaks: PeakRules

    @classmethod
    def of(cls, period: Period) -> "HabitRules":
        """The rules for steps of this period."""
        return cls(
            period.discount(HABIT_LEVEL_DISCOUNT),
            period.discount(HABIT_DISCOUNT),
            WEEKDAY_CHANCE,
            SEASON_FLOOR,
            OUTAGE_EVIDENCE,
            MOST_MISSED * period.length**0.7,
            PeakRules(
                NEW_PEAK,
                REPEATED_PEAK,
                PEAK_GAP_DAYS / period.length,
                PEAK_LIFE_DAYS / period.length,
                period.steps_per_week,
            ),
        )


class HabitMemory(NamedTuple):
    """The fields of a series' record that the kernel keeps, with n series on the last axis."""

    habit_sums: np.ndarray
    habit_weekdays: np.ndarray
    habit_peaks: np.ndarray


class Exposure(NamedTuple):
    """The circumstances of n series in T steps, of shape (T, n)."""

    factor: np.ndarray  # what the group's factors multiply sales by
    occasion: np.ndarray  # a number for the step's rarest event; 0 without one
    size: np.ndarray  # its average sale so far; 0 before the first
    is_ordinary: np.ndarray  # 0 if its price or a covariate may explain the step's sales, else 1


class Habits(NamedTuple):
    """What the own patterns of n series say of T steps, as known before each."""

    effects: dict[str, np.ndarray]  # (·, T, n) on the log scale, by the regressor's name
    is_out: np.ndarray  # (T, n) bool: the step prolongs an outage
    fields: dict[str, np.ndarray]  # (n, …): the new values of the records' fields that have changed


# These effects have two rows: in how often a series sells, and in how much at a time.
TWO_SIDED = {"own peaks", "own season", "last year"}


def habit_fields(period: Period) -> list[tuple[str, type, tuple[int, ...]]]:
    """This module's part of a record. `season_history` starts as NaN, and the rest as 0."""
    return [
        ("habit_sums", np.float64, (_BIN_PEAK + 1,)),
        ("habit_weekdays", np.float64, (2, period.steps_per_week)),
        ("habit_peaks", np.float64, (PEAKS_KEPT, PEAK_ROWS)),
        ("season_history", np.float32, history_shape(period)),
    ]


def follow_habits(
    spec: Spec,
    items: np.ndarray,
    first_step: int,
    units: np.ndarray,
    quantum: np.ndarray,
    exposure: Exposure,
) -> Habits:
    """The patterns' effects on some steps, and what is remembered after them.

    The `units` (T, n) are NaN where there is nothing to learn, as on the steps ahead.
    """
    if not spec.model.own_patterns:
        return Habits({}, np.zeros(units.shape, bool), {})
    period, steps = spec.period, first_step + np.arange(len(units))
    (weekday, is_out), peak = np.empty((2, 2, *units.shape))
    per_bin = period.steps_per_week
    ends_bin = steps % per_bin == per_bin - 1
    bins = np.empty((2, ends_bin.sum(), len(items)))
    memory = HabitMemory(*(np.moveaxis(items[name], 0, -1).copy() for name in HabitMemory._fields))
    clock = np.column_stack([steps, period.weekday(steps), period.anniversary(steps), ends_bin])
    exposure = Exposure(*map(plain, exposure))
    cells = plain(units), plain(quantum), exposure
    _follow(
        HabitRules.of(period), plain(clock, np.int64), *cells, memory, weekday, peak, is_out, bins
    )
    seasons, history = follow_seasons(spec, items, first_step, len(steps), bins)
    changed = {name: np.moveaxis(array, -1, 0) for name, array in memory._asdict().items()}
    return Habits(
        {"own weekday": weekday[None], "own peaks": peak} | seasons,
        is_out > 0,
        changed | ({"season_history": history} if bins.size else {}),
    )


def outage_sums(items: np.ndarray) -> np.ndarray:
    """Recent steps (2, N): within an outage that has ended, and on which one would show."""
    return np.asarray(items["habit_sums"][:, [_OUTAGE_STEPS, _TELLING_STEPS]].T)


def missed_sales(items: np.ndarray) -> np.ndarray:
    """How many separate sales each series would have had since its last (N,)."""
    return np.asarray(items["habit_sums"][:, _MISSED])


@kernel
def _follow(
    rules: HabitRules,
    clock: np.ndarray,
    units: np.ndarray,
    quantum: np.ndarray,
    exposure: Exposure,
    memory: HabitMemory,
    weekday_effect: np.ndarray,
    peak_effect: np.ndarray,
    is_out: np.ndarray,
    bins: np.ndarray,
) -> None:
    sums, weekdays, peaks = memory
    by_week = rules.discount ** weekdays.shape[1]
    for first in range(0, units.shape[1], WIDTH):
        next_bin = 0
        for t in range(len(units)):
            step, weekday, date, ends_bin = clock[t, 0], clock[t, 1], clock[t, 2], clock[t, 3]
            for cells in (units, quantum, weekday_effect, is_out) + exposure[:]:  # noqa: RUF005
                prefetch(cells, (t + 2, first))
            prefetch(peak_effect, (0, t + 2, first))
            prefetch(peak_effect, (1, t + 2, first))
            y, least = load(units, (t, first)), load(quantum, (t, first))
            factor, event = load(exposure.factor, (t, first)), load(exposure.occasion, (t, first))
            seen = y == y
            # The variance of a sale over its mean, which is the quantum for a Poisson count
            noise = load(sums, (_SQUARES, first)) / (load(sums, (_EXPECTED, first)) + least)
            noise = at_least(noise, least)
            habit = _weekday_ratio(rules, weekdays, weekday, first, noise)
            expected = _level(sums, first) * factor * habit
            store(weekday_effect, (t, first), log(habit))
            of_units, of_size = known_peak(peaks, first, date, event)
            store(peak_effect, (0, t, first), of_units - of_size)
            store(peak_effect, (1, t, first), of_size)

            counts = seen & (load(exposure.is_ordinary, (t, first)) > 0)  # for peaks and the season
            surprise = (y - expected) * abs(y - expected) / (noise * (expected + least / 4))
            surprise = where(counts & (y > 2 * expected) & (expected > 0), surprise, 0.0)
            sizes = y, y, y
            if any_lane(surprise > rules.peaks.repeated):
                usual = load(exposure.size, (t, first)) * factor * habit
                sizes = _peak_sizes(where(seen, y, 0.0), expected, usual, least)
            remember_peak(rules.peaks, peaks, first, step, date, event, counts, surprise, y, *sizes)

            was_out = load(sums, (_MISSED, first)) > rules.outage
            store(is_out, (t, first), where(was_out & (y == 0), every_lane(1.0), 0.0))
            _count_outages(rules, sums, first, seen, y, expected / noise)
            _add(sums, (_UNITS, first), seen, rules.level_discount, y)
            _add(sums, (_EXPOSURE, first), seen, rules.level_discount, factor * habit)
            _add(sums, (_SQUARES, first), seen, rules.discount, (y - expected) * (y - expected))
            _add(sums, (_EXPECTED, first), seen, rules.discount, expected)
            _add(weekdays, (_SOLD, weekday, first), seen, by_week, y)
            _add(weekdays, (_DUE, weekday, first), seen, by_week, _level(sums, first) * factor)
            _add(sums, (_BIN_STEPS, first), counts, 1.0, every_lane(1.0))
            _add(sums, (_BIN_SALES, first), counts & (y > 0), 1.0, every_lane(1.0))
            _add(sums, (_BIN_UNITS, first), counts & (y > 0), 1.0, y - least)
            _add(sums, (_BIN_EXPOSURE, first), counts & (y > 0), 1.0, factor)
            if date:  # a day's peak is remembered as such, and must not lift its whole week
                excess = where(surprise > rules.peaks.new, y - expected, 0.0)
                store(sums, (_BIN_PEAK, first), at_least(load(sums, (_BIN_PEAK, first)), excess))
            if ends_bin:
                share, log_size = _close_bin(rules, sums, first, least)
                store(bins, (0, next_bin, first), share)
                store(bins, (1, next_bin, first), log_size)
                next_bin += 1


@inlined
def _peak_sizes(
    y: Lanes, expected: Lanes, usual: Lanes, least: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """A peak's midway units and its two ratios, given the `usual` size of a sale."""
    sold, due = y + least / 20, expected + least / 20
    extra, extra_due = _extra(sold, least), _extra(due, least)
    is_lumpy = usual - least > 3 * extra_due  # as for an item that sells on its peak day only
    of_size = log(extra / where(is_lumpy, usual - least, extra_due))
    return sqrt(sold * due), log(extra / extra_due), at_least(of_size, 0.0)


@inlined
def _extra(rate: Lanes, least: Lanes) -> Lanes:
    """A Poisson count's mean beyond the first unit, given a sale: what the second DGLM models."""
    return rate / (1 - exp(-rate / least)) - least


@inlined
def _add(sums: np.ndarray, at: tuple[int, ...], seen: Lanes, discount: float, term: Lanes) -> None:
    before = load(sums, at)
    store(sums, at, where(seen, discount * before + term, before))


@inlined
def _count_outages(
    rules: HabitRules, sums: np.ndarray, first: int, seen: Lanes, y: Lanes, sales: Lanes
) -> None:
    """`sales` is how many separate sales were expected, so a zero has log odds of about that."""
    missed = load(sums, (_MISSED, first))
    missed = where(seen, where(y > 0, 0.0, missed + at_most(sales, rules.most_missed)), missed)
    store(sums, (_MISSED, first), missed)
    is_telling = sales > 0.5
    # An outage counts once it has ended, since until then it may be a delisting.
    so_far = load(sums, (_OUT_SO_FAR, first))
    _add(sums, (_OUTAGE_STEPS, first), seen, rules.discount, where(y > 0, so_far, 0.0))
    so_far += where(seen & is_telling & (missed > rules.outage), 1.0, 0.0)
    store(sums, (_OUT_SO_FAR, first), where(y > 0, 0.0, so_far))
    _add(sums, (_TELLING_STEPS, first), seen, rules.discount, where(is_telling, 1.0, 0.0))


@inlined
def _level(sums: np.ndarray, first: int) -> Lanes:
    return load(sums, (_UNITS, first)) / at_least(load(sums, (_EXPOSURE, first)), 1e-9)


@inlined
def _weekday_ratio(
    rules: HabitRules, weekdays: np.ndarray, weekday: int, first: int, noise: Lanes
) -> Lanes:
    """Sold over due on this weekday, trusted as far as the seven's χ² is beyond chance."""
    ratios = known = chi_squared = every_lane(0.0)
    for day in range(weekdays.shape[1]):  # weekdays count alike, however often each was open
        due = load(weekdays, (_DUE, day, first))
        over = 1 / (due + noise)
        ratios, known = ratios + load(weekdays, (_SOLD, day, first)) * over, known + due * over
    scale = ratios / at_least(known, 1e-30)
    for day in range(weekdays.shape[1]):
        due = scale * load(weekdays, (_DUE, day, first))
        gap = load(weekdays, (_SOLD, day, first)) - due
        chi_squared += gap * gap / (due + noise)
    trust = at_least(1 - rules.weekday_chance * noise / at_least(chi_squared, 1e-30), 0.0)
    due = scale * load(weekdays, (_DUE, weekday, first))
    ratio = (load(weekdays, (_SOLD, weekday, first)) + noise / 2) / (due + noise / 2)
    return at_least(1 + trust * (ratio - 1), 0.01)


@inlined
def _close_bin(
    rules: HabitRules, sums: np.ndarray, first: int, least: Lanes
) -> tuple[Lanes, Lanes]:
    """The share of the bin's steps with a sale, and the log size of those; NaN where unknown.

    They are kept apart because an item that is off sale says nothing of how much it would sell.
    """
    share = load(sums, (_BIN_SALES, first)) / load(sums, (_BIN_STEPS, first))
    extra = at_least(load(sums, (_BIN_UNITS, first)) - load(sums, (_BIN_PEAK, first)), 0.0)
    size = extra / load(sums, (_BIN_EXPOSURE, first)) + rules.size_floor * least
    for row in range(_BIN_STEPS, _BIN_PEAK + 1):
        store(sums, (row, first), every_lane(0.0))
    return share, where(share > 0, log(where(share > 0, size, 1.0)), np.nan)
