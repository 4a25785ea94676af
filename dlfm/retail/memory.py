"""Memory of like steps: the same time in earlier years, and the same day in earlier months.

A history is an array of log sales with time on its first axis, NaN where unknown. What is recalled
from it becomes regressors, so a DGLM learns how far to trust them. Only entries well before a step
are used, which keeps the memory causal, and the same however the steps are split into updates.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    at_least,
    at_most,
    convert,
    every_lane,
    lane_numbers,
    sqrt,
    where,
)
from dlfm.kernels.memory import gather, scratch, store
from dlfm.retail.period import Period
from dlfm.retail.spec import (
    AGREEMENT,
    BROAD_DAYS,
    MONTHS_KEPT,
    MOST_UNCONFIRMED,
    PAYDAY_AGREEMENT,
    YEARS_KEPT,
)

_YEAR = 365.25


class Recalled(NamedTuple):
    """What earlier years say of some steps, as departures (T, n) from their year's average."""

    repeated: np.ndarray  # what two or more years agree on, clearly beyond their noise
    broad: np.ndarray  # the rest of their average, smoothed over some weeks
    sharp: np.ndarray  # and what that smoothing leaves


def history_length(days: float) -> int:
    """How many entries of so many days each a history of the years needs."""
    return round((YEARS_KEPT + 0.5) * _YEAR / days) + 2


def causal_span(days: float) -> int:
    """How many entries after a history's last can be recalled without needing each other."""
    return int(_YEAR / 2 / days) - 2


def recall_years(
    history: np.ndarray, years_back: np.ndarray, days: float, has_outages: bool = False
) -> Recalled:
    """What a history (L, n) with entries of so many `days` says of T steps.

    `years_back` (T, YEARS_KEPT) has each step's position in the history one, two and three years
    earlier, which may lie between two entries. If the series `has_outages`, as items do, a fall
    counts as repeated only if every known year had it: outages often coincide in two of three.
    """
    out = Recalled(*np.zeros((3, len(years_back), history.shape[1])))
    half_year, reach = round(_YEAR / 2 / days), max(2, round(BROAD_DAYS / days))
    limits = AGREEMENT, MOST_UNCONFIRMED, has_outages
    below = np.floor(years_back.round(6))  # rounded, so that no digit depends on the offset
    # A step recalls something only if an entry near its own time is known.
    if len(below) and not np.isnan(history[: max(int(below.max()) + reach + 1, 0)]).all():
        places = plain(below, np.int64), plain((years_back - below).round(6).clip(0))
        _recall(plain(history.T), *places, half_year, reach, *limits, out)
    return out


def recall_months(period: Period, totals: np.ndarray, last: int, steps: np.ndarray) -> np.ndarray:
    """What the same day of earlier months agrees on (T, n), such as a payday's rush.

    `totals` (L, n) are daily log totals up to the step `last`. Each day is measured against the
    same weekday in the weeks around it, so that neither weekdays nor the level play a part.
    """
    like = period.months_before(steps, np.arange(1, MONTHS_KEPT + 1)) - (last + 1 - len(totals))
    out = np.zeros((len(steps), totals.shape[1]))
    _recall_months(plain(totals.T), plain(like, np.int64), PAYDAY_AGREEMENT, out)
    return out


@kernel
def _recall(
    by_series: np.ndarray,
    below: np.ndarray,
    beyond: np.ndarray,
    half_year: int,
    reach: int,
    agreement: float,
    most: float,
    has_outages: bool,
    out: Recalled,
) -> None:
    years = below.shape[1]
    broad, sharp = scratch((years,), np.float64), scratch((years,), np.float64)
    history = scratch((by_series.shape[1],), np.float64)
    for first in range(0, len(by_series), WIDTH):
        oldest = _load_history(by_series, first, history)
        for t in range(len(below)):
            known = spread = noise = apart = pairs = every_lane(0.0)
            later = every_lane(np.nan)  # the mean of the year after this one
            for year in range(years):
                at, share = below[t, year] - oldest, beyond[t, year]
                smooth = _smooth(history[oldest:], at, share, reach)
                broad[year] = sharp[year] = smooth
                if not any_lane(smooth == smooth):
                    later = smooth
                    continue
                mean, own_spread, own_noise = _year_around(history[oldest:], at, half_year, 0)
                if year > 0:
                    lag = below[t, year - 1] - below[t, year]
                    offset, gap, _ = _year_around(history[oldest:], at, half_year, lag)
                    # The oldest year may be cut short, so it is measured against the one after.
                    mean = where(later + offset == later + offset, later + offset, mean)
                    apart += _or_zero(gap)
                    pairs += where(gap == gap, 1.0, 0.0)
                later, exact = mean, _entry(history[oldest:], at)
                if share > 0:
                    exact += share * (_entry(history[oldest:], at + 1) - exact)
                broad[year] = smooth - mean
                is_known = broad[year] == broad[year]
                sharp[year] = where(is_known, where(exact == exact, exact - smooth, 0.0), np.nan)
                known += where(is_known, 1.0, 0.0)
                spread += where(is_known, own_spread, 0.0)
                noise += where(is_known, own_noise, 0.0)
            each = 1 / at_least(known, 1.0)
            noise, limit, apart = noise * each, most * spread * each, apart / at_least(pairs, 1.0)
            noise = where(pairs > 0, at_most(noise, apart), noise)  # a sharp season is no noise
            # Smoothing averages the noise away, but not the slow differences between the years.
            slow = sqrt(at_least(apart * apart - noise * noise, 0.0) + noise * noise / reach)
            agreed_broad = _agreed(broad, pairs, agreement * slow, has_outages)
            agreed_sharp = _agreed(sharp, pairs, agreement * at_least(noise, slow), has_outages)
            store(out.repeated, (t, first), agreed_broad + agreed_sharp)
            store(out.broad, (t, first), each * _sum_of_rest(broad, agreed_broad, limit))
            store(out.sharp, (t, first), each * _sum_of_rest(sharp, agreed_sharp, limit))


@inlined
def _load_history(by_series: np.ndarray, first: int, history: np.ndarray) -> int:
    """Fill `history` (L,) with the rows of (n, L) from `first` on. Gives the oldest known entry."""
    rows = at_most(convert(lane_numbers(), np.float64) + first, len(by_series) - 1)
    starts, oldest = convert(rows * len(history), np.int32), len(history)
    for i in range(len(history) - 1, -1, -1):
        history[i] = gather(by_series, starts, i)
        oldest = i if any_lane(history[i] == history[i]) else oldest
    return oldest


@inlined
def _entry(history: np.ndarray, at: int) -> Lanes:
    return history[at] if 0 <= at < len(history) else every_lane(np.nan)


@inlined
def _difference(history: np.ndarray, at: int, lag: int) -> Lanes:
    return history[at] - _entry(history, at + lag) if lag else history[at]


@inlined
def _smooth(history: np.ndarray, at: int, share: float, reach: int) -> Lanes:
    """The triangular average around a position; NaN if most of its entries are."""
    total = weights = every_lane(0.0)
    for i in range(max(at - reach + 1, 0), min(at + reach + 1, len(history))):
        value, weight = history[i], reach - abs(i - at - share)
        total += where(value == value, weight * value, 0.0)
        weights += where(value == value, weight, 0.0)
    return where(weights > 0.3 * reach * reach, total / weights, np.nan)


@inlined
def _year_around(history: np.ndarray, at: int, half: int, lag: int) -> tuple[Lanes, Lanes, Lanes]:
    """The mean of the year around a position, the mean distance from it, and the mean change.

    With a `lag`, they are those of each entry less the one so much later.
    """
    entries = range(max(at - half, 0), min(at + half, len(history)))
    total = count = change = changes = distance = every_lane(0.0)
    before = every_lane(np.nan)
    for i in entries:
        value = _difference(history, i, lag)
        step = abs(value - before)
        total, count = (
            total + where(value == value, value, 0.0),
            count + where(value == value, 1.0, 0.0),
        )
        change, changes = (
            change + where(step == step, step, 0.0),
            changes + where(step == step, 1.0, 0.0),
        )
        before = where(value == value, value, before)
    mean = where(count >= half / 2, total / count, np.nan)
    for i in entries:
        gap = abs(_difference(history, i, lag) - mean)
        distance += where(gap == gap, gap, 0.0)
    return mean, distance / count + 0 * mean, change / at_least(changes, 1.0)


@inlined
def _agreed(years: np.ndarray, pairs: Lanes, noise: Lanes, has_outages: bool) -> Lanes:
    """The median of three years, where an unknown one is 0, faded out if it may be noise.

    So one freak year counts for nothing, and of two years the smaller departure counts.
    """
    a, b, c = _or_zero(years[0]), _or_zero(years[1]), _or_zero(years[2])
    median = at_least(at_most(a, b), at_most(at_least(a, b), c))
    if has_outages:
        mildest = at_most(at_least(at_least(a, b), c), 0.0)
        median = where((median < 0) & (pairs > 1), mildest, median)
    return where(pairs > 0, median * _beyond(median, noise), 0.0)


@inlined
def _beyond(value: Lanes, noise: Lanes) -> Lanes:
    """Near 0 for a value within the noise, and near 1 for one twice as large."""
    ratio = value * value / (noise * noise + 1e-12)
    return ratio * ratio / (1 + ratio * ratio)


@inlined
def _sum_of_rest(years: np.ndarray, agreed: Lanes, limit: Lanes) -> Lanes:
    total = every_lane(0.0)
    for year in range(len(years)):
        rest = years[year] - agreed
        total += where(rest == rest, at_most(at_least(rest, -limit), limit), 0.0)
    return total


@inlined
def _or_zero(value: Lanes) -> Lanes:
    return where(value == value, value, 0.0)


@kernel
def _recall_months(
    by_series: np.ndarray, like: np.ndarray, agreement: float, out: np.ndarray
) -> None:
    months = like.shape[1]
    rise = scratch((months,), np.float64)
    totals = scratch((by_series.shape[1],), np.float64)
    for first in range(0, len(by_series), WIDTH):
        _load_history(by_series, first, totals)
        for t in range(len(like)):
            total = count = distance = every_lane(0.0)
            for month in range(months):
                at = like[t, month]
                rise[month] = _entry(totals, at) - _usual_weekday(totals, at)
                total += _or_zero(rise[month])
                count += where(rise[month] == rise[month], 1.0, 0.0)
            mean = total / at_least(count, 1.0)
            for month in range(months):
                distance += _or_zero((rise[month] - mean) * (rise[month] - mean))
            error = sqrt(distance / at_least(count * (count - 2), 1.0))
            store(out, (t, first), where(count >= 3, mean * _beyond(mean, agreement * error), 0.0))


@inlined
def _usual_weekday(totals: np.ndarray, at: int) -> Lanes:
    """The median of the same weekday one week after, and one and two weeks before."""
    a, b, c = (
        _entry(totals, at + 7),
        _entry(totals, at - 7),
        _entry(totals, at - 14),
    )
    any_known = where(a == a, a, where(b == b, b, c))
    a, b, c = where(a == a, a, any_known), where(b == b, b, any_known), where(c == c, c, any_known)
    return at_least(at_most(a, b), at_most(at_least(a, b), c)) + 0 * any_known
