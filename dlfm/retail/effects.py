"""The one estimator of what a calendar does to a total or to a series.

A key sorts steps into kinds, such as the seven weekdays (`keys.py`). Each kind keeps discounted
sums of what sold and of what was expected without it. They are in units of the noise, so that they
count like Poisson counts. `shrink` turns them into the mean and the variance of the kind's effect
on the log rate. The kernels work on float32 `Lanes` of series, from `first` on.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import WIDTH, Lanes, at_least, at_most, polynomial, sqrt, where
from dlfm.kernels.memory import load, store
from dlfm.kernels.special import exp32, fitted, log32
from dlfm.retail.keys import CHANCE, DISCOUNT, SMALL
from dlfm.retail.parameters import Parameters

SOLD, EXPECTED, HELD = range(3)  # a kind's sums; the last is a surprise that is yet to come again
_LOG_HAZARD = fitted(lambda z: -(z * z + np.log(2 * np.pi)) / 2 - log_ndtr(-z), -4.0, 4.0, 8)


class Estimate(NamedTuple):
    """The posterior of an effect."""

    mean: Lanes
    variance: Lanes
    is_small: Lanes  # the chance that it is none of the rare large ones


class Sighting(NamedTuple):
    """One step of some series. Units are in those of the noise: a sale's variance over its mean."""

    sold: Lanes
    expected: Lanes  # with all the effects as they are believed
    doubt: Lanes  # the variance of the log of that
    weight: Lanes  # from 0 to 1


@inlined
def log_ratio(sold: Lanes, expected: Lanes) -> tuple[Lanes, Lanes]:
    """The log of a count over its expectation, and the variance of that.

    Their quotient is close to sold − expected, so that even tiny counts are without bias.
    """
    sold, expected = sold + 0.5, expected + 0.5
    return log32(sold / expected), 1 / sqrt(sold * expected)


@inlined
def shrink(x: Lanes, noise: Lanes, small: Lanes, large: float, chance: float) -> Estimate:
    """The posterior of an effect that was measured as x, with the variance `noise`.

    Its prior is N(0, small), or with some `chance` N(0, small + large). So noise is shrunk away,
    and a clear effect is kept whole.
    """
    narrow, wide = 1 / (noise + small), 1 / (noise + small + large)
    odds = chance / (1 - chance) * sqrt((noise + small) * wide)
    is_small = 1 / (1 + odds * exp32(at_most(x * x * (narrow - wide) / 2, 40.0)))
    gap = noise * (narrow - wide)  # between the shares of x that the two keep
    kept = 1 - noise * wide - is_small * gap
    return Estimate(
        kept * x, kept * noise + is_small * (1 - is_small) * (gap * x) * (gap * x), is_small
    )


@inlined
def small_variance(key: np.ndarray, spread: np.ndarray, first: int) -> Lanes:
    """The variance of a key's small effects: how far its kinds' sightings repeat each other.

    `spread` (2, n) has the weighted sum of the products of new and earlier ones, and the weights.
    """
    prior, products, weights = key[SMALL] ** 2, load(spread, (0, first)), load(spread, (1, first))
    return at_least((prior + prior**2 * products) / (1 + prior**2 * weights), prior / 20)


@inlined
def estimate(
    p: Parameters, key: np.ndarray, sums: np.ndarray, first: int, small: Lanes, parent: Lanes
) -> Estimate:
    """How far a kind's effect is beyond the `parent` factor, which it is shrunk towards."""
    x, noise = log_ratio(load(sums, (SOLD, first)), parent * load(sums, (EXPECTED, first)))
    return shrink(x, noise, small, p.large_effect**2, key[CHANCE])


@inlined
def hold_back(p: Parameters, seen: Sighting, held: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A sale as far as it is no surprise; what the `held` one confirms of the rest; what is left.

    Once is a freak, and twice in a row is a change.
    """
    sold, expected = seen.sold, seen.expected
    band = p.surprise * sqrt(expected + 0.5 + seen.doubt * expected * expected)
    ordinary = at_most(at_least(sold, expected - band), expected + band)
    excess = seen.weight * (sold - ordinary)
    again = at_least(at_most(excess, held), 0.0) + at_most(at_least(excess, held), 0.0)
    return seen.weight * ordinary, again, where(seen.weight > 0.25, excess - again, held)


@inlined
def learn(
    p: Parameters, key: np.ndarray, sums: np.ndarray, first: int, seen: Sighting, without: Lanes
) -> Lanes:
    """Add a sighting to a kind's sums (3, n), given what was expected `without` the kind.

    Gives the sighting's ordinary part, as from `hold_back`.
    """
    ordinary, again, held = hold_back(p, seen, load(sums, (HELD, first)))
    kept = 1 - seen.weight * (1 - key[DISCOUNT])
    sold = kept * (load(sums, (SOLD, first)) + again) + ordinary + again
    store(sums, (SOLD, first), at_least(sold, 0.0))
    store(sums, (EXPECTED, first), kept * load(sums, (EXPECTED, first)) + without)
    store(sums, (HELD, first), held)
    return ordinary


@inlined
def learn_spread(
    spread: np.ndarray,
    first: int,
    kept: Lanes,
    small: Lanes,
    is_small: Lanes,
    new: tuple[Lanes, Lanes],
    earlier: tuple[Lanes, Lanes],
) -> None:
    """Add a kind's `new` and `earlier` sums, sold and expected, to those of `small_variance`."""
    weight = is_small / ((1 + small * new[EXPECTED]) * (1 + small * earlier[EXPECTED]))
    product = (new[SOLD] - new[EXPECTED]) * (earlier[SOLD] - earlier[EXPECTED])
    for row, term in enumerate((product, new[EXPECTED] * earlier[EXPECTED])):
        store(spread, (row, first), kept * load(spread, (row, first)) + weight * term)


@inlined
def sell_out(bound: Lanes, mean: Lanes, sd: Lanes) -> tuple[Lanes, Lanes]:
    """The sale, and its weight, that say as much as "demand was at least `bound`".

    The weight times the sale's error is E[y | y ≥ bound] − mean, for a normal y.
    """
    z = at_least((bound - mean) / sd, -4.0)
    hazard = exp32(polynomial(at_most(z, 4.0), _LOG_HAZARD()))
    gap = hazard - at_most(z, 4.0)
    return where(z < 4, mean + sd / gap, bound + sd * gap), hazard * gap


def posterior(p: Parameters, key: np.ndarray, sums: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The means and variances (2, K, N) of a key's effects, from sums (K, 2, N) and a parent's."""
    found = np.array([parent, parent], np.float32)
    _posterior(p, plain(key), plain(sums, np.float32), found)
    return found


@kernel
def _posterior(p: Parameters, key: np.ndarray, sums: np.ndarray, found: np.ndarray) -> None:
    for kind in range(len(sums)):
        for first in range(0, sums.shape[2], WIDTH):
            parent = load(found, (0, kind, first))
            own = estimate(p, key, sums[kind], first, 0 * parent + key[SMALL] ** 2, exp32(parent))
            store(found, (0, kind, first), parent + own.mean)
            store(found, (1, kind, first), own.variance)
