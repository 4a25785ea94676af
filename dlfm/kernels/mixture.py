"""Paths of the dynamic count mixture model (DCMM, equation 9), drawn in one pass.

These are the steps of `copula` and `outcomes`, a tile of samples at a time. A tile stays in the
processor's first cache from its normals to its units.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import PARTS, TILE, Copula, fill_scores
from dlfm.kernels.jit import kernel, subroutine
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

    copula: Copula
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

    copula: Copula
    tails: Tails
    keys: np.ndarray
    f: np.ndarray
    q: np.ndarray
    score_mean: np.ndarray
    score_sd: np.ndarray
    bulk_chance: np.ndarray  # (N,): with this chance the rate has the moments below instead
    bulk_f: np.ndarray
    bulk_q: np.ndarray


@kernel
def draw_units(
    sale: Sale, extra: Extra, draws: np.ndarray, series: np.ndarray, out: np.ndarray
) -> None:
    """Draw paths of units sold, y = z (1 + x) (equation 9), into `out` (len(series), H, S).

    `series` holds positions among the N series, and `draws` is laid out as by `new_tiles`.
    """
    H = out.shape[1]
    sold, rate = scratch((H + 1, PARTS), np.float32), scratch((H + 1, PARTS), np.float32)
    coefficients = np.empty((H, RATE_TERMS), np.float32)
    of_bulk = np.empty((H, RATE_TERMS), np.float32)
    for row, n in enumerate(series):
        for h in range(H):
            fill_rate_polynomial(extra.f[h, n], extra.q[h, n], coefficients[h])
            if extra.bulk_chance[n] > 0:
                fill_rate_polynomial(extra.bulk_f[h, n], extra.bulk_q[h, n], of_bulk[h])
        for tile in range(draws.shape[1]):
            first = tile * TILE
            _fill_with_tails(sale.copula, sale.tails, draws, n, tile, sold)
            _fill_with_tails(extra.copula, extra.tails, draws, n, tile, rate)
            for h in range(H):
                key, bar, r = row_key(sale.keys[n], h), sale.threshold[h, n], sale.r[h, n]
                for part in range(0, PARTS, 2):
                    these = following = every_lane(np.float32(0))
                    if r < 1:
                        these, following = normal_pair(key, first + part * WIDTH)
                    sold[h, part] = passes(sold[h, part], these, bar, r)
                    sold[h, part + 1] = passes(sold[h, part + 1], following, bar, r)
            if sale.outage[:, n].any():
                _clear_outages(sale, n, first, sold)
            for h in range(H):
                scale = 1 / extra.score_sd[h, n]
                for part in range(PARTS):
                    score = fma(rate[h, part], scale, -extra.score_mean[h, n] * scale)
                    drawn = rate_at(score, coefficients[h])
                    if extra.bulk_chance[n] > 0:
                        luck = uniform(row_key(extra.keys[n], -1 - h), first + part * WIDTH)
                        is_bulk = luck < extra.bulk_chance[n]
                        if any_lane(is_bulk):
                            drawn = where(is_bulk, rate_at(score, of_bulk[h]), drawn)
                    rate[h, part] = sold[h, part] * drawn
            for h in range(H):
                key = row_key(extra.keys[n], h)
                for part in range(PARTS):
                    beyond = poisson_quantile(uniform(key, first + part * WIDTH), rate[h, part])
                    store(out, (row, h, first + part * WIDTH), sold[h, part] + beyond)


@subroutine
def _clear_outages(sale: Sale, n: int, first: int, sold: np.ndarray) -> None:
    """One uniform serves a whole path, so an outage lasts while its chance is above that."""
    for part in range(PARTS):
        luck = uniform(sale.outage_keys[n], first + part * WIDTH)
        for h in range(len(sale.outage)):
            sold[h, part] = where(luck < sale.outage[h, n], 0.0, sold[h, part])


@subroutine
def _fill_with_tails(
    copula: Copula, tails: Tails, draws: np.ndarray, n: int, tile: int, z: np.ndarray
) -> None:
    fill_scores(copula, draws, n, tile, z)
    if tails.dof < np.inf:
        for h in range(len(z) - 1):
            for part in range(PARTS):
                z[h, part] = with_tails(z[h, part], tails, tile * TILE + part * WIDTH)
