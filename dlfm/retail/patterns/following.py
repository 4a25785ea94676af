"""The pass over the steps, which says what to expect of each.

Each step is held against a plain expectation: the recent level, times what the group did, the
prices, the season and the effects of the step's kinds. All that comes out for a step was known
before it, but for `ON_SALE` and `NET`. The DGLMs take it from there.
"""

import numpy as np

from dlfm.kernels.jit import inlined, kernel
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, at_least, at_most, sqrt, where
from dlfm.kernels.memory import load, scratch, store
from dlfm.kernels.special import exp32
from dlfm.retail import regimes, seasons, trends
from dlfm.retail.keys import DIP, EVENT, NO_KIND, SEASON, WEEKDAY
from dlfm.retail.patterns import levels
from dlfm.retail.patterns import records as found
from dlfm.retail.patterns.kinds import Kinds, Today, estimate_kinds, is_rest_day
from dlfm.retail.patterns.learning import Expectation, learn_regime, learn_step
from dlfm.retail.patterns.records import Discounts, Memory, Model, Observed
from dlfm.retail.regimes import SELLING, Rates
from dlfm.retail.seasons import AVERAGE, BELIEVED, UNCONFIRMED


@kernel
def follow(
    model: Model,
    memory: Memory,
    first_step: int,
    sales: Observed,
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
    per_step = Discounts(days, p.memory**days, model.level_discount**days, p.odd_zero**days**0.7)
    fading = 1.0 if learns else p.slope_discount**days

    out, parts = np.empty((found.ROWS, T, n), np.float32), scratch((found.ROWS,), np.float32)
    running = scratch((len(memory.running),), np.float32)
    paces = running[levels.PACES :].reshape(len(trends.DRIFTS), trends.ROWS)
    history, work = scratch((2, kept + new_bins), np.float32), scratch((3, bins.summed), np.float32)
    profile = scratch((2, 3, bins.quarter + 3 + (0 if learns else new_bins)), np.float32)
    room = len(kinds.keys) + WIDTH * len(kinds.own)
    today = Today(np.empty((room, 2), np.int64), scratch((room, 6), np.float32))

    for first in range(0, n, WIDTH):
        for i in range(len(running)):
            running[i] = load(memory.running, (i, first))
        for row, i in np.ndindex(2, kept):
            history[row, i] = load(memory.bins, (row, i, first))
        (slope, slope_variance), summed = trends.believed_slope(p, days, paces), 0
        for t in range(T):
            step, at = first_step + t, (t, first)
            this_bin, place = divmod(step, bins.steps)
            if t == 0 or (learns and place == 0 and this_bin % bins.quarter == 0):
                summed = this_bin - this_bin % bins.quarter
                end = kept + summed - first_bin
                for row in range(2 * has_seasons):
                    years = history[row, end - bins.summed : end]
                    seasons.recall(p, bins.year, years, work, profile[row])
            position = this_bin - summed + 1 + (place - (bins.steps - 1) / 2) / bins.steps

            for row in range(found.ROWS):
                parts[row] = 0 * slope
            parts[found.SLOPE], parts[found.SLOPE_SD] = days * slope, days * sqrt(slope_variance)
            slope, slope_variance = fading * slope, fading**2 * slope_variance
            parts[found.YEARLY] = seasons.between(profile[0, BELIEVED], position)
            parts[found.LAST_YEAR] = seasons.between(profile[0, UNCONFIRMED], position)
            moves = _move_regime(running, rates, first, profile[1], position)
            due = _expect(model, memory, sales, kinds, at, place, running, today, parts, by_kind)
            if learns and any_lane(load(sales.units, at) >= 0):
                learn_regime(p, per_step, sales, at, step, running, moves, due)
                parts[found.NET] = learn_step(
                    p, per_step, memory, sales, kinds, at, running, today, due
                )
            parts[found.ON_SALE] = running[SELLING]

            if learns and place == bins.steps - 1:
                new, least = kept + this_bin - first_bin, load(sales.least, at)
                history[0, new], history[1, new], noise = levels.close_bin(
                    running, least, bins.steps
                )
                net = history[0, new] - profile[0, BELIEVED, this_bin - summed + 1]
                trends.learn_trend(p, bins.days, paces, net, noise)
                slope, slope_variance = trends.believed_slope(p, days, paces)
            for row in range(found.ROWS):
                store(out, (row, t, first), parts[row])
        for i in range(len(running) * learns):
            store(memory.running, (i, first), running[i])
        for row, i in np.ndindex(2, kept * learns):
            store(memory.bins, (row, i, first), history[row, new_bins + i])
    return out


@inlined
def _move_regime(
    running: np.ndarray, rates: np.ndarray, first: int, profile: np.ndarray, position: float
) -> tuple[Lanes, Lanes, Lanes]:
    """`regimes.predict`, given the `profile` of the share of steps on sale in earlier years."""
    on_sale = profile[AVERAGE, 0] + seasons.between(profile[BELIEVED], position)
    on_sale = where(profile[AVERAGE, 0] > 0, at_most(at_least(on_sale, 0.0), 1.0), 1.0)
    usual = Rates(
        where(running[levels.AGE] > 0, load(rates, (0, first)), 0.0),  # none before it is listed
        load(rates, (1, first)),
        regimes.after_idling(running, load(rates, (2, first))),
        load(rates, (3, first)),
    )
    now = regimes.in_season(usual, running[levels.IN_SEASON], on_sale)
    running[levels.IN_SEASON] = on_sale
    return regimes.predict(running, now)


@inlined
def _expect(
    model: Model,
    memory: Memory,
    sales: Observed,
    kinds: Kinds,
    at: tuple[int, int],
    weekday: int,
    running: np.ndarray,
    today: Today,
    parts: np.ndarray,
    by_kind: np.ndarray,
) -> Expectation:
    """Add a step's effects to its `parts`, and fill `today` with its kinds."""
    p, (t, first), tables = model.p, at, (memory.kinds, memory.spread)
    entries, doubt = estimate_kinds(p, *tables, kinds, t, first, today, parts, by_kind)
    week = running[levels.WEEK : levels.WEEK + model.bins.steps]
    week[weekday] = where(running[levels.RECENT] > 0, exp32(parts[WEEKDAY]), 1.0)
    centre, unusual = levels.week(week)
    rest = unusual - parts[WEEKDAY]
    parts[WEEKDAY] -= centre * (len(week) > 1)  # a longer step has no weekday
    if kinds.rest_day[t] != NO_KIND:
        parts[EVENT] += rest * is_rest_day(p, memory.kinds[kinds.rest_day[t]], first)

    priced = unsure = 0 * centre
    for r in range(len(sales.regressors)):
        x = load(sales.regressors, (r, t, first))
        priced += x * load(memory.pricing, (r, 0, first))
        unsure += x * x * load(memory.pricing, (r, 1, first))

    yearly, level = parts[found.YEARLY], levels.ratio(running, levels.RECENT)
    low = at_most(yearly, 0.0) / p.surprise  # a deep low may only have been empty shelves
    parts[SEASON] += yearly
    parts[found.VARIANCE], parts[found.LEVEL] = doubt + low * low, level * load(sales.factor, at)
    effect = exp32(parts[WEEKDAY] + parts[EVENT] + parts[SEASON] + parts[DIP] + priced)
    exposure, variance = load(sales.factor, at) * effect, parts[found.VARIANCE]
    return Expectation(level, exposure, yearly, variance, unsure, centre, rest, entries)
