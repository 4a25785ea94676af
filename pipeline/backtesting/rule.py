"""The rule of thumb: order what the cover is expected to sell, and a safety stock.

It expects the recent average, or the user's own forecast. It knows the shelf as well as dlfm does:
it plays that demand forward to see what will be left, and still good, when its order arrives.
"""

from typing import NamedTuple

import numpy as np

from dlfm import decisions
from dlfm.retail import Period
from pipeline.scoring.against import TheirForecasts
from pipeline.scoring.baselines import mean_of_known

SAFETY = np.array([-1, -0.5, 0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5])  # in sd
_RECENT_DAYS, _FEWEST_STEPS = 28, 6


class Outlook(NamedTuple):
    """What a policy expects of n series."""

    units: np.ndarray  # (n, H)
    error: np.ndarray  # (n,): the root mean square of its recent errors in one step


def recent_steps(period: Period) -> int:
    """How many steps the average and the errors are taken over."""
    return max(period.steps(_RECENT_DAYS), _FEWEST_STEPS)


def outlook(past: np.ndarray, as_of: int, horizon: int, theirs: TheirForecasts | None) -> Outlook:
    """From the recent units (n, T), NaN where unknown. The average fills gaps in `theirs`."""
    steps = range(as_of + 1 - past.shape[1], as_of + 1 + horizon)
    expected = mean_of_known(past)[:, None].repeat(len(steps), axis=1)
    if theirs:
        own = theirs.known_on(as_of, steps)
        expected = np.where(np.isnan(own), expected, np.maximum(own, 0))
    before, ahead = np.split(expected, [past.shape[1]], axis=1)
    return Outlook(ahead, np.sqrt(mean_of_known((past - before) ** 2)))


def rule_orders(
    expected: Outlook,
    safety: np.ndarray | float,
    batches: np.ndarray,
    terms: np.ndarray,
    calendar: decisions.Calendar,
    is_open: np.ndarray,
) -> np.ndarray:
    """The orders (n,) for these `batches`, with so many sd of safety stock."""
    steps, (arrives, until, _) = np.arange(expected.units.shape[1]), calendar
    units, end = expected.units * is_open, np.minimum(until, arrives + terms["shelf_life"])
    is_before = steps < arrives[:, None]
    shelf, *_ = decisions.sell(batches, 0, (units * is_before)[:, : arrives.max(initial=0)])
    own = shelf["series"]
    is_good = shelf["expires"] >= arrives[own]
    coming, opening = (
        np.bincount(own, shelf["units"] * (is_good & (shelf["arrives"] < by[own])), len(terms))
        for by in (end, arrives + 1)
    )
    wanted = (units * (~is_before & (steps < end[:, None]))).sum(axis=1)
    # The lead time's errors matter only as far as its stock would keep.
    exposed = np.minimum(end, terms["shelf_life"])
    level = wanted + safety * expected.error * np.sqrt(exposed) * (wanted > 0) + terms["min_stock"]
    pack, lacking = terms["pack"], (level - coming) * (arrives < until)
    lot = np.maximum(np.ceil(terms["min_order"] / pack - 1e-9), 1)
    packs = np.minimum(
        np.maximum(np.ceil(lacking / pack - 1e-9), lot),
        np.floor((terms["max_stock"] - opening) / pack + 1e-9),
    )
    return np.where((lacking > 1e-9) & (packs >= lot), packs * pack, 0.0)


def first_stock(
    average: np.ndarray, terms: np.ndarray, arrives: np.ndarray, horizon: int
) -> np.ndarray:
    """Batches that bring the `average` (n,) in each step until the first order can arrive."""
    quantum = terms["quantum"][:, None]
    due = np.ceil(average[:, None] * np.arange(horizon + 1) / quantum - 1e-9) * quantum
    units = np.diff(due) * (np.arange(horizon) < arrives[:, None])
    series, step = np.nonzero(units)
    return new_batches(series, step, terms["shelf_life"][series], units[series, step])


def new_batches(
    series: np.ndarray, arrives: np.ndarray, life: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Deliveries as batches."""
    batches = np.zeros(len(series), decisions.BATCH)
    batches["series"], batches["arrives"], batches["units"] = series, arrives, units
    batches["expires"] = arrives + life - 1
    return batches
