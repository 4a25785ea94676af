"""What one step's units teach: first the regime, then each effect, last the level."""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, any_lane, at_least, at_most, sqrt, where
from dlfm.kernels.memory import load, store
from dlfm.kernels.special import exp32
from dlfm.retail import effects, regimes
from dlfm.retail.effects import Sighting
from dlfm.retail.keys import NO_KIND
from dlfm.retail.parameters import Parameters
from dlfm.retail.patterns import levels
from dlfm.retail.patterns.kinds import Kinds, Today, learn_kinds, learn_rest_day
from dlfm.retail.patterns.levels import AGE, BACK_BEFORE, BACK_ON, HELD, NOISE, RECENT, STEADY
from dlfm.retail.patterns.records import Discounts, Memory, Observed
from dlfm.retail.regimes import IDLE_YEARS, SELLING


class Expectation(NamedTuple):
    """What was expected of a step: the `level` times the `exposure`."""

    level: Lanes  # 0 before the first sale
    exposure: Lanes
    yearly: Lanes  # the log of the season's part of that
    variance: Lanes  # of the kinds' and the season's effects,
    unsure: Lanes  # and of those of the prices
    centre: Lanes  # the log of the weekdays' mean factor
    rest: Lanes  # what a day of rest would add to this weekday's effect
    entries: int  # of `Today`


@inlined
def learn_regime(
    p: Parameters,
    per_step: Discounts,
    sales: Observed,
    at: tuple[int, int],
    step: int,
    running: np.ndarray,
    moves: tuple[Lanes, Lanes, Lanes],
    due: Expectation,
) -> None:
    """Was it on sale? If so, a zero is as unlikely as the sales that it lacks."""
    y = load(sales.units, at)
    zero, is_known, sold = 0 * due.level, y >= 0, y > 0
    noise = at_least(levels.ratio(running, NOISE), load(sales.least, at))
    lacking = levels.ratio(running, STEADY) * due.exposure / noise
    lacking = at_most(at_least(lacking, per_step.days * p.slowest_rate), 60.0)
    silence = where(is_known, at_least(exp32(-lacking), per_step.odd_zero), 1.0)
    counts, kept = running[levels.TRANSITIONS :], where(is_known, zero + per_step.slow, 1.0)
    regimes.count_transitions(counts, kept, moves, running[SELLING], sold, 1 - silence)
    regimes.observe(running, where(sold, 1.0, silence), where(sold, zero, 1.0))

    is_back = sold & ((running[IDLE_YEARS] > 0.5) | (due.level == 0))
    running[BACK_BEFORE] = where(is_back, running[BACK_ON], running[BACK_BEFORE])
    running[BACK_ON] = where(is_back, zero + step, running[BACK_ON])
    sales_since = where(is_back, zero, running[levels.SALES_SINCE])
    running[levels.SALES_SINCE] = where(sold, sales_since + 1, sales_since)
    regimes.count_idling(running, where(is_known, zero + per_step.days, 0.0), sold)
    running[AGE] += where(is_known, zero + 1, 0.0)


@inlined
def learn_step(
    p: Parameters,
    per_step: Discounts,
    memory: Memory,
    sales: Observed,
    kinds: Kinds,
    at: tuple[int, int],
    running: np.ndarray,
    today: Today,
    due: Expectation,
) -> Lanes:
    """Learn as far as it was on sale. Gives the units without the effects of prices and kinds."""
    (t, first), y, least = at, load(sales.units, at), load(sales.least, at)
    is_first = due.level == 0  # then a sale sets the level, and teaches nothing else
    is_known = (y > 0) | ((y == 0) & ~is_first)
    y, weight = where(is_known, y, 0.0), where(is_known, running[SELLING], 0.0)
    levels.add(running, levels.BIN_STEPS, where(is_known, 0 * y + 1, 0.0), 1.0, weight, 0 * y + 1)
    noise = at_least(levels.ratio(running, NOISE), least)
    expected = where(is_first, y, due.level * due.exposure)
    if len(sales.sold_out):
        is_bound = (load(sales.sold_out, at) > 0) & ~is_first
        sale, worth = effects.sell_out(y - least / 2, expected, sqrt(noise * expected))
        y, weight = where(is_bound, sale, y), where(is_bound, worth * weight, weight)

    noise = where(is_first, least + p.first_dispersion * y, noise)
    largest = 3 * p.surprise**2 * noise * (expected + noise)
    squared = where(is_first, noise * y, at_most((y - expected) * (y - expected), largest))
    young = at_most(running[AGE] / (running[AGE] + 2), per_step.slow)  # first errors are largest
    levels.add(running, NOISE, weight, young, squared, expected)

    # From here on units are in those of the noise.
    doubt, learned = due.unsure + due.variance, where(is_first, 0.0, weight)
    sold, mean = y / noise, expected / noise
    if kinds.rest_day[t] != NO_KIND:
        sums = memory.kinds[kinds.rest_day[t]]
        mean *= learn_rest_day(p, sums, first, Sighting(sold, mean, doubt, learned), due.rest)
    if any_lane(due.unsure > 0):
        seen = Sighting(sold, mean, doubt, learned)
        mean *= _learn_pricing(p, memory.pricing, sales.regressors, at, seen)
    seen = Sighting(sold, mean, due.unsure, learned / (1 + due.unsure * mean))
    tables = memory.kinds, memory.spread, kinds.numbers
    mean = learn_kinds(p, *tables, first, today, due.entries, seen, due.centre, per_step.slow)
    exposure = where(is_first, due.exposure, noise * mean / due.level)
    calm = _learn_level(p, per_step, running, Sighting(sold, mean, doubt, weight), noise, exposure)

    y = calm if per_step.days == 1 else y  # a day's peak is its date's, and must not lift its week
    exposure *= exp32(-due.yearly) / load(sales.factor, at)
    reference = load(sales.reference, at)
    levels.add(running, levels.BIN, where(reference > 0, weight, 0.0), 1.0, y, exposure * reference)
    return y / exposure


@inlined
def _learn_level(
    p: Parameters,
    per_step: Discounts,
    running: np.ndarray,
    seen: Sighting,
    noise: Lanes,
    exposure: Lanes,
) -> Lanes:
    """Add a step to the recent and the older sums. Gives its units without a lone surprise."""
    sure = Sighting(seen.sold, seen.expected, 0 * noise, seen.weight)
    ordinary, again, running[HELD] = effects.hold_back(p, sure, running[HELD])
    in_units = noise / seen.weight
    counted = at_least(in_units * (ordinary + 2 * again), 0.0)
    discount = noise / (noise + p.level_drift * per_step.days * running[RECENT])
    weight = seen.weight / (1 + seen.doubt * at_most(seen.expected, 10.0))
    levels.add(running, RECENT, weight, at_least(discount, per_step.fast), counted, exposure)
    levels.add(running, STEADY, seen.weight, per_step.slow**6, counted, exposure)
    return at_least(in_units * (ordinary + again), 0.0)


@inlined
def _learn_pricing(
    p: Parameters, pricing: np.ndarray, regressors: np.ndarray, at: tuple[int, int], seen: Sighting
) -> Lanes:
    """A Kalman step for each response by itself. Gives what that multiplies the expectation by."""
    (t, first), (error, variance) = at, effects.log_ratio(seen.sold, seen.expected)
    gain, moved = seen.weight / (variance + seen.doubt + error * error / p.surprise**2), 0 * error
    for r in range(len(regressors)):
        x, unsure = load(regressors, (r, t, first)), load(pricing, (r, 1, first))
        change = unsure * x * gain
        store(pricing, (r, 0, first), load(pricing, (r, 0, first)) + change * error)
        store(pricing, (r, 1, first), unsure - change * unsure * x + 1e-4 * seen.weight * x * x)
        moved += change * error * x
    return where(moved != 0, exp32(moved), 1.0)
