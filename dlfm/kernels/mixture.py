"""Paths of the dynamic count mixture model (DCMM, equation 9), drawn in one pass.

These are the steps of `copula` and `outcomes`, a tile of samples at a time. A tile stays in the
processor's first cache from its normals to its units. The normal scores are antithetic: every other
tile has those of the tile before with the opposite sign. Each path keeps its distribution, and the
scores cost half as much.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import PARTS, TILE, Copula, fill_scores
from dlfm.kernels.jit import kernel, lean
from dlfm.kernels.lanes import WIDTH, any_lane, every_lane, fma, where
from dlfm.kernels.memory import scratch, store
from dlfm.kernels.outcomes import (
    RATE_TERMS,
    fill_rate_polynomial,
    passes,
    poisson_quantile,
    rate_at,
)
from dlfm.kernels.random import normal_pair, row_key, uniform
from dlfm.kernels.tails import Tails, with_tails


class Sale(NamedTuple):
    """The forecast of a DCMM's Bernoulli part: whether there is a sale, the z of equation 9.

    `threshold` and `r` (H, N) come from `latent_normal`. `keys` (N,) is for the outcomes' noise.
    """

    tails: Tails
    keys: np.ndarray
    threshold: np.ndarray
    r: np.ndarray
    outage: np.ndarray  # (H, N): the chance that nothing sells, whatever the threshold says
    outage_keys: np.ndarray  # (N,): series with the same key have their outages together


class Extra(NamedTuple):
    """The forecast of a DCMM's Poisson part: the units beyond the first, the x of equation 9.

    `keys` is (N,), and the other arrays (H, N). The scores are standardised with their mean and sd
    given a sale, from `moments_given_success`.
    """

    tails: Tails
    keys: np.ndarray
    f: np.ndarray
    q: np.ndarray
    score_mean: np.ndarray
    score_sd: np.ndarray
    bulk_chance: np.ndarray  # (N,): with this chance the rate has the moments below instead
    bulk_f: np.ndarray
    bulk_q: np.ndarray


def scored_samples(samples: int) -> int:
    """How many of so many samples need scores, and so draws of the factors, of their own."""
    return -(-samples // (2 * TILE)) * TILE


@kernel
def draw_units(
    sale: Sale,
    extra: Extra,
    series: np.ndarray,
    copulas: tuple[Copula, Copula],
    places: np.ndarray,
    draws: np.ndarray,
    out: np.ndarray,
) -> None:
    """Draw paths of units sold, y = z (1 + x) (equation 9), into `out` (len(series), H, S).

    `series` holds positions among the N series, and `places` the same series' positions in the
    two parts' `copulas`. `draws` is laid out as by `new_tiles`, for `scored_samples(S)`.
    """
    H = out.shape[1]
    of_sale, of_extra = scratch((H + 1, PARTS), np.float32), scratch((H + 1, PARTS), np.float32)
    sold, rate = scratch((H, PARTS), np.float32), scratch((H, PARTS), np.float32)
    coefficients = np.empty((H, RATE_TERMS), np.float32)
    of_bulk = np.empty((H, RATE_TERMS), np.float32)
    for row, n in enumerate(series):
        for h in range(H):
            fill_rate_polynomial(extra.f[h, n], extra.q[h, n], coefficients[h])
            if extra.bulk_chance[n] > 0:
                fill_rate_polynomial(extra.bulk_f[h, n], extra.bulk_q[h, n], of_bulk[h])
        for tile in range(draws.shape[1]):
            fill_scores(copulas[0], draws, places[row], tile, of_sale)
            fill_scores(copulas[1], draws, places[row], tile, of_extra)
            sign = 1.0
            for first in range(2 * tile * TILE, min(2 * (tile + 1) * TILE, out.shape[2]), TILE):
                _copy_scores(of_sale, sign, sale.tails, first, sold)
                _copy_scores(of_extra, sign, extra.tails, first, rate)
                _draw_sales(sale, n, first, sold)
                _draw_rates(extra, n, first, coefficients, of_bulk, rate)
                _draw_counts(extra.keys[n], first, sold, rate, out, row)
                sign = -sign


@lean
def _draw_sales(sale: Sale, n: int, first: int, sold: np.ndarray) -> None:
    """Turn the scores in `sold` into 1 where there is a sale, and else 0."""
    has_outages = False
    for h in range(len(sale.threshold)):
        bar, r = sale.threshold[h, n], sale.r[h, n]
        has_outages |= sale.outage[h, n] > 0
        if r < 1:
            for part in range(0, PARTS, 2):
                these, following = normal_pair(row_key(sale.keys[n], h), first + part * WIDTH)
                sold[h, part] = passes(sold[h, part], these, bar, r)
                sold[h, part + 1] = passes(sold[h, part + 1], following, bar, r)
        else:
            for part in range(PARTS):
                sold[h, part] = where(sold[h, part] > bar, every_lane(np.float32(1)), 0.0)
    if has_outages:
        _clear_outages(sale, n, first, sold)


@lean
def _draw_rates(
    extra: Extra,
    n: int,
    first: int,
    coefficients: np.ndarray,
    of_bulk: np.ndarray,
    rate: np.ndarray,
) -> None:
    """Turn the scores in `rate` into the Poisson rates of the units beyond the first."""
    bulk_chance = extra.bulk_chance[n]
    for h in range(len(coefficients)):
        scale = 1 / extra.score_sd[h, n]
        shift = -extra.score_mean[h, n] * scale
        for part in range(PARTS):
            score = fma(rate[h, part], scale, shift)
            drawn = rate_at(score, coefficients[h])
            if bulk_chance > 0:
                luck = uniform(row_key(extra.keys[n], -1 - h), first + part * WIDTH)
                if any_lane(luck < bulk_chance):
                    drawn = where(luck < bulk_chance, rate_at(score, of_bulk[h]), drawn)
            rate[h, part] = drawn


@lean
def _draw_counts(
    key: np.uint64, first: int, sold: np.ndarray, rate: np.ndarray, out: np.ndarray, row: int
) -> None:
    for h in range(out.shape[1]):
        own_key = row_key(key, h)
        for part in range(PARTS):
            at = first + part * WIDTH
            beyond = poisson_quantile(uniform(own_key, at), sold[h, part] * rate[h, part])
            store(out, (row, h, at), sold[h, part] + beyond)


@lean
def _clear_outages(sale: Sale, n: int, first: int, sold: np.ndarray) -> None:
    """One uniform serves a whole path, so an outage lasts while its chance is above that."""
    for part in range(PARTS):
        luck = uniform(sale.outage_keys[n], first + part * WIDTH)
        for h in range(len(sale.outage)):
            sold[h, part] = where(luck < sale.outage[h, n], 0.0, sold[h, part])


@lean
def _copy_scores(z: np.ndarray, sign: float, tails: Tails, first: int, out: np.ndarray) -> None:
    """A tile of scores times `sign`, with the copula's tails, for the samples from `first` on."""
    for h in range(len(out)):
        for part in range(PARTS):
            out[h, part] = z[h, part] * sign
    if tails.dof < np.inf:
        for h in range(len(out)):
            for part in range(PARTS):
                out[h, part] = with_tails(out[h, part], tails, first + part * WIDTH)
