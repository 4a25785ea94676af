"""One pass over a series' steps, or a total's, that follows its effects, regime and trend.

Each step is held against a plain expectation: the recent level, times what the group did, the
prices, the season and the effects of the step's kinds. All that comes out for a step was known
before it, but for `ON_SALE` and `NET`. The DGLMs take it from there.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, at_least, at_most, sqrt, where
from dlfm.kernels.memory import load, scratch, store
from dlfm.kernels.special import exp32, log32
from dlfm.retail import effects, regimes, seasons, trends
from dlfm.retail.effects import Sighting
from dlfm.retail.keys import DIP, EVENT, NO_KIND, SEASON, WEEKDAY
from dlfm.retail.parameters import Parameters
from dlfm.retail.regimes import SELLING, Rates
from dlfm.retail.seasons import AVERAGE, BELIEVED, UNCONFIRMED, Bins
from dlfm.retail.step_effects import (
    Kinds,
    Today,
    estimate_kinds,
    is_rest_day,
    learn_kinds,
    learn_rest_day,
)

# Rows of the patterns, after the four parts of `keys.py`
(
    YEARLY,  # what the time of year adds to the part SEASON
    LAST_YEAR,  # what earlier years showed beyond that
    VARIANCE,  # of the effects
    LEVEL,  # the expected units without the series' own effects
    SLOPE,  # per step
    SLOPE_SD,
    ON_SALE,  # the chance of the regime SELLING, after the step
    NET,  # the units without the effects of prices and kinds; 0 if unknown
    ROWS,
) = range(DIP + 1, DIP + 10)
# Rows of `Memory.running`, after the regimes' chances. The first four are pairs of sums: units and
# exposure, recent and older; squared errors and expected units; and this bin's units and exposure.
RECENT, STEADY, NOISE, BIN = range(3, 11, 2)
_BIN_SELLING, _BIN_STEPS, _HELD, _IN_SEASON, _AGE, TRANSITIONS = range(11, 17)
WEEK = TRANSITIONS + regimes.COUNTS  # the factors of the seven weekdays
PACES = WEEK + 7


class Memory(NamedTuple):
    """What is kept of n series, which are on the last axis. All is float32."""

    running: np.ndarray  # (rows, n)
    kinds: np.ndarray  # (kinds, 3, n): the sums of `effects.py`,
    spread: np.ndarray  # (keys, 2, n): and those of its `small_variance`
    pricing: np.ndarray  # (1 + C, 2, n): the mean and variance of the response to each regressor
    bins: np.ndarray  # (2, L, n): the log sales, and the share of steps on sale; NaN if unknown


class Sales(NamedTuple):
    """What is known of n series in T steps. Arrays are (T, n) float32."""

    units: np.ndarray  # NaN if unknown
    sold_out: np.ndarray  # 1 where demand was at least the units; or empty
    least: np.ndarray  # the smallest sale
    factor: np.ndarray  # what the level is multiplied by, beside the series' own effects,
    reference: np.ndarray  # and what takes its place in the bins; 0 if unknown
    regressors: np.ndarray  # (1 + C, T, n): the price and the covariates


class Model(NamedTuple):
    """How the series are followed."""

    p: Parameters
    bins: Bins
    level_discount: float
    has_seasons: bool
    learns: bool  # false for the steps ahead


def new_memory(p: Parameters, bins: Bins, kinds: int, keys: int, covariates: int) -> Memory:
    """That of one series before its first step, without the last axis."""
    running = np.append(np.zeros(PACES), trends.new_paces(p))
    running[[SELLING, _IN_SEASON]] = running[WEEK:PACES] = 1
    pricing = [[p.elasticity, p.price_variance]] + [[0, p.covariate_variance]] * covariates
    history = np.full((2, bins.summed + bins.quarter), np.nan)
    arrays = running, np.zeros((kinds, 3)), np.zeros((keys, 2)), pricing, history
    return Memory(*(np.array(array, np.float32) for array in arrays))


@kernel
def follow(
    model: Model,
    memory: Memory,
    first_step: int,
    sales: Sales,
    kinds: Kinds,
    rates: np.ndarray,
    by_kind: np.ndarray,
) -> np.ndarray:
    """The patterns (ROWS, T, n), given the regimes' `rates` (4, n). It moves the `memory` on.

    `by_kind` (J, T, n) gets each column's effects, unless it is empty.
    """
    (p, bins, _, has_seasons, learns), (T, n) = model, sales.units.shape
    kept, first_bin, days = memory.bins.shape[1], first_step // bins.steps, bins.days / bins.steps
    new_bins = (first_step + T) // bins.steps - first_bin
    out, parts = np.empty((ROWS, T, n), np.float32), scratch((ROWS,), np.float32)
    running, work = (
        scratch((len(memory.running),), np.float32),
        scratch((3, bins.summed), np.float32),
    )
    paces = running[PACES:].reshape(len(trends.DRIFTS), trends.ROWS)
    history = scratch((2, kept + new_bins), np.float32)
    profile = scratch((2, 3, bins.quarter + 3 + (0 if learns else new_bins)), np.float32)
    room = len(kinds.keys) + WIDTH * len(kinds.own)
    today = Today(np.empty((room, 2), np.int64), scratch((room, 6), np.float32))
    discounts = p.memory**days, model.level_discount**days, p.odd_zero ** (days**0.7)
    fading = 1.0 if learns else p.slope_discount**days

    for first in range(0, n, WIDTH):
        for i in range(len(running)):
            running[i] = load(memory.running, (i, first))
        for row, i in np.ndindex(2, kept):
            history[row, i] = load(memory.bins, (row, i, first))
        usual = Rates(
            load(rates, (0, first)),
            load(rates, (1, first)),
            load(rates, (2, first)),
            load(rates, (3, first)),
        )
        (slope, slope_variance), summed = trends.believed_slope(p, days, paces), 0
        for t in range(T):
            this_bin, place = divmod(first_step + t, bins.steps)
            if t == 0 or (learns and place == 0 and this_bin % bins.quarter == 0):
                summed = this_bin - this_bin % bins.quarter
                end = kept + summed - first_bin
                for row in range(2 * has_seasons):
                    seasons.recall(
                        p, bins.year, history[row, end - bins.summed : end], work, profile[row]
                    )
            position = this_bin - summed + 1 + (place - (bins.steps - 1) / 2) / bins.steps

            for row in range(ROWS):
                parts[row] = 0 * slope
            parts[SLOPE], parts[SLOPE_SD] = days * slope, days * sqrt(slope_variance)
            slope, slope_variance = fading * slope, fading**2 * slope_variance
            parts[YEARLY] = seasons.between(profile[0, BELIEVED], position)
            parts[LAST_YEAR] = seasons.between(profile[0, UNCONFIRMED], position)
            on_sale = profile[1, AVERAGE, 0] + seasons.between(profile[1, BELIEVED], position)
            on_sale = where(profile[1, AVERAGE, 0] > 0, at_most(at_least(on_sale, 0.0), 1.0), 1.0)
            outage = where(
                running[_AGE] > 0, usual.outage, 0.0
            )  # nothing happens before it is listed
            now = regimes.in_season(Rates(outage, *usual[1:]), running[_IN_SEASON], on_sale)
            moves = regimes.predict(running, now)
            running[_IN_SEASON] = on_sale
            _step(
                model,
                memory,
                sales,
                kinds,
                t,
                first,
                place,
                discounts,
                moves,
                running,
                today,
                parts,
                by_kind,
            )

            if learns and place == bins.steps - 1:
                least, new = load(sales.least, (t, first)), kept + this_bin - first_bin
                history[0, new], history[1, new], noise = _close_bin(running, least, bins.steps)
                net = history[0, new] - profile[0, BELIEVED, this_bin - summed + 1]
                trends.learn_trend(p, bins.days, paces, net, noise)
                slope, slope_variance = trends.believed_slope(p, days, paces)
            for row in range(ROWS):
                store(out, (row, t, first), parts[row])
        for i in range(len(running) * learns):
            store(memory.running, (i, first), running[i])
        for row, i in np.ndindex(2, kept * learns):
            store(memory.bins, (row, i, first), history[row, new_bins + i])
    return out


@inlined
def _step(
    model: Model,
    memory: Memory,
    sales: Sales,
    kinds: Kinds,
    t: int,
    first: int,
    weekday: int,
    discounts: tuple[float, float, float],
    moves: tuple[Lanes, Lanes, Lanes],
    running: np.ndarray,
    today: Today,
    parts: np.ndarray,
    by_kind: np.ndarray,
) -> None:
    """Add step t's effects to its `parts`, and learn from its units."""
    p, at, (slow, fast, odd_zero) = model.p, (t, first), discounts
    days, tables = model.bins.days / model.bins.steps, (memory.kinds, memory.spread)
    entries, parts[VARIANCE] = estimate_kinds(p, *tables, kinds, t, first, today, parts, by_kind)
    running[WEEK + weekday] = where(running[RECENT] > 0, exp32(parts[WEEKDAY]), 1.0)
    centre, unusual = _week(running[WEEK : WEEK + model.bins.steps])
    rest, rest_day = unusual - parts[WEEKDAY], kinds.rest_day[t]
    parts[WEEKDAY] -= centre * (model.bins.steps > 1)  # a longer step has no weekday
    if rest_day != NO_KIND:
        parts[EVENT] += rest * is_rest_day(p, memory.kinds[rest_day], first)
    priced = unsure = 0 * centre
    for r in range(len(sales.regressors)):
        x = load(sales.regressors, (r, t, first))
        priced += x * load(memory.pricing, (r, 0, first))
        unsure += x * x * load(memory.pricing, (r, 1, first))
    parts[SEASON] += parts[YEARLY]
    low = at_most(parts[YEARLY], 0.0) / p.surprise  # a deep low may only have been empty shelves
    parts[VARIANCE] += low * low
    level, factor, least = _ratio(running, RECENT), load(sales.factor, at), load(sales.least, at)
    exposure = factor * exp32(parts[WEEKDAY] + parts[EVENT] + parts[SEASON] + parts[DIP] + priced)
    parts[LEVEL], parts[ON_SALE], y = level * factor, running[SELLING], load(sales.units, at)
    is_known, is_first = y >= 0, level == 0
    if not (model.learns and any_lane(is_known)):
        return

    # Was it on sale? If so, a zero is as unlikely as the sales that it lacks.
    y, noise = where(is_known, y, 0.0), at_least(_ratio(running, NOISE), least)
    lacking = at_least(_ratio(running, STEADY) * exposure / noise, days * p.slowest_rate)
    silence = where(is_known, at_least(exp32(-at_most(lacking, 60.0)), odd_zero), 1.0)
    found, kept = where(y > 0, 1 / running[SELLING], 0.0), where(is_known, 0 * y + slow, 1.0)
    regimes.count_transitions(running[TRANSITIONS:], kept, moves, found, 1 - silence)
    regimes.observe(running, where(y > 0, 1.0, silence), where(y > 0, 0 * y, 1.0))
    running[_AGE] += where(is_known, 0 * y + 1, 0.0)
    is_known &= (y > 0) | ~is_first
    selling = weight = where(is_known, running[SELLING], 0.0)
    parts[ON_SALE], expected = running[SELLING], where(is_first, y, level * exposure)
    if len(sales.sold_out):
        is_bound = (load(sales.sold_out, at) > 0) & ~is_first
        sale, worth = effects.sell_out(y - least / 2, expected, sqrt(noise * expected))
        y, weight = where(is_bound, sale, y), where(is_bound, worth * weight, weight)

    # The first sale sets the level. Later ones go to each effect in turn, and last to the level.
    noise = where(is_first, least + p.first_dispersion * y, noise)
    squared = at_most(
        (y - expected) * (y - expected), 3 * p.surprise**2 * noise * (expected + noise)
    )
    young = at_most(running[_AGE] / (running[_AGE] + 2), slow)  # its first errors were the largest
    _add(running, NOISE, weight, young, where(is_first, noise * y, squared), expected)
    doubt, learned = unsure + parts[VARIANCE], where(is_first, 0.0, weight)
    sold, due = y / noise, expected / noise
    if rest_day != NO_KIND:
        due *= learn_rest_day(
            p, memory.kinds[rest_day], first, Sighting(sold, due, doubt, learned), rest
        )
    if any_lane(unsure > 0):
        due *= _learn_pricing(
            p, memory.pricing, sales.regressors, t, first, Sighting(sold, due, doubt, learned)
        )
    seen = Sighting(sold, due, unsure, learned / (1 + unsure * due))
    due = learn_kinds(p, *tables, kinds.numbers, first, today, entries, seen, centre, slow)
    exposure = where(is_first, exposure, noise * due / level)
    ordinary, again, running[_HELD] = effects.hold_back(
        p, Sighting(sold, due, 0 * y, weight), running[_HELD]
    )
    in_units = noise / weight
    counted = at_least(in_units * (ordinary + 2 * again), 0.0)
    discount = at_least(noise / (noise + p.level_drift * days * running[RECENT]), fast)
    _add(
        running,
        RECENT,
        weight / (1 + doubt * at_most(due, 10.0)),
        discount,
        counted,
        exposure,
    )
    _add(running, STEADY, weight, slow**6, counted, exposure)

    # A day's peak is its date's, and must not lift its whole week.
    y = y if model.bins.steps == 1 else at_least(in_units * (ordinary + again), 0.0)
    exposure, reference = exposure * exp32(-parts[YEARLY]) / factor, load(sales.reference, at)
    parts[NET] = y / exposure
    _add(running, BIN, where(reference > 0, weight, 0.0), 1.0, y, exposure * reference)
    _add(running, _BIN_SELLING, where(is_known, 0 * y + 1, 0.0), 1.0, selling, 0 * y + 1)


@inlined
def _add(sums: np.ndarray, row: int, weight: Lanes, discount: Lanes, a: Lanes, b: Lanes) -> None:
    """Add a step of some weight to the two discounted sums in this row and the next."""
    kept = 1 - weight * (1 - discount)
    sums[row], sums[row + 1] = kept * sums[row] + weight * a, kept * sums[row + 1] + weight * b


@inlined
def _ratio(sums: np.ndarray, row: int) -> Lanes:
    return sums[row] / at_least(sums[row + 1], 1e-20)


@inlined
def _close_bin(running: np.ndarray, least: Lanes, steps: int) -> tuple[Lanes, Lanes, Lanes]:
    """The bin's log sales while on sale, its share of steps on sale, and the first's variance."""
    units, selling, noise = (
        running[BIN],
        running[_BIN_SELLING],
        at_least(_ratio(running, NOISE), least),
    )
    x = log32((units + least * selling / (2 * steps)) / running[BIN + 1])
    x = where((selling > 0.3 * steps) & (running[BIN + 1] > 0), x, np.nan)
    share = selling / running[_BIN_STEPS]
    for row in range(BIN, _BIN_STEPS + 1):
        running[row] = 0 * least
    return x, share, noise / (units + noise / 2)


@inlined
def _week(factors: np.ndarray) -> tuple[Lanes, Lanes]:
    """The logs of the weekdays' mean factor, and of the one that is farthest from it."""
    total, low, high = 0 * factors[0], factors[0], factors[0]
    for day in range(len(factors)):
        total, low, high = (
            total + factors[day],
            at_most(low, factors[day]),
            at_least(high, factors[day]),
        )
    mean = total * (1 / len(factors))
    return log32(mean), log32(where(high - mean > mean - low, high, low))


@inlined
def _learn_pricing(
    p: Parameters, pricing: np.ndarray, regressors: np.ndarray, t: int, first: int, seen: Sighting
) -> Lanes:
    """A Kalman step for each response by itself. Gives what that multiplies the expectation by."""
    error, variance = effects.log_ratio(seen.sold, seen.expected)
    gain, moved = seen.weight / (variance + seen.doubt + error * error / p.surprise**2), 0 * error
    for r in range(len(regressors)):
        x, unsure = load(regressors, (r, t, first)), load(pricing, (r, 1, first))
        change = unsure * x * gain
        store(pricing, (r, 0, first), load(pricing, (r, 0, first)) + change * error)
        store(pricing, (r, 1, first), unsure - change * unsure * x + 1e-4 * seen.weight * x * x)
        moved += change * error * x
    return where(moved != 0, exp32(moved), 1.0)
