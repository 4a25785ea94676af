"""Paths of the dynamic count mixture model (DCMM, equation 9), drawn in one pass.

These are the steps of `copula` and `outcomes`, a tile of samples at a time, with the draws of
`shuffled`. A tile stays in the processor's first cache from its normals to its units.

Samples come in antithetic pairs. Every other tile is the *mirror* of the one before: it has its
scores with the opposite sign, and 1 − u for each uniform u. Each path keeps its distribution, and
the scores cost half as much.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import PARTS, TILE, Copula, make_scores
from dlfm.kernels.jit import inlined, kernel, lean, subroutine
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, fma, where
from dlfm.kernels.memory import scratch, store
from dlfm.kernels.outcomes import RATE_TERMS, fill_rate_polynomial, latent, log_rate_at
from dlfm.kernels.random import normal_pair, row_key, uniform
from dlfm.kernels.shuffled import read_counts, read_normals
from dlfm.kernels.tails import Tails, with_tails


class Sale(NamedTuple):
    """The forecast of a DCMM's Bernoulli part: whether there is a sale, the z of equation 9.

    `threshold` and `r` (H, N) come from `latent_normal`. `keys` (N,) is for the outcomes' noise,
    which only a t copula leaves out of the scores.
    """

    tails: Tails
    keys: np.ndarray
    threshold: np.ndarray
    r: np.ndarray
    outage: np.ndarray  # (H, N): the chance that nothing sells, whatever the threshold says
    outage_keys: np.ndarray  # (N,): series with the same key have their outages together


class Extra(NamedTuple):
    """The forecast of a DCMM's Poisson part: the units beyond the first, the x of equation 9.

    `keys` (N,) is for the bulk orders, and the other arrays are (H, N). The scores are standardised
    with their mean and sd given a sale, from `moments_given_success`.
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


# The numbers of one step of one series, in the order in which `_step_table` lays them out
_THRESHOLD, _R, _OUTAGE, _SCALE, _SHIFT, _ORDINARY = range(6)
_BULK = _ORDINARY + RATE_TERMS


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
    H, table = out.shape[1], _step_table(sale, extra, series)
    z, room = scratch((2, H, PARTS), np.float32), scratch((3, PARTS), np.float32)
    scores, beyond, outage_luck = room[0], room[1], room[2]
    for tile in range(draws.shape[1]):  # its draws of the factors stay in the cache
        first = 2 * tile * TILE
        for row, n in enumerate(series):
            key, bulk_chance = row_key(copulas[0].keys[places[row]], tile), extra.bulk_chance[n]
            for half in range(2):
                for h in range(H):
                    read_normals(key, half * H + h, z[half, h])
                make_scores(copulas[half], draws, places[row], tile, z[half])
            if sale.tails.dof < np.inf:
                _join_tails(sale, extra, n, first, table[row], z)
            for mirror in range(min(2, -(-(out.shape[2] - first) // TILE))):
                for part in range(PARTS):
                    outage_luck[part] = _luck(sale.outage_keys[n], first, part, mirror)
                for h in range(H):
                    step = table[row, h]
                    _draw_rates(step, mirror, z[1, h], scores, beyond)
                    if bulk_chance > 0:
                        of_step = row_key(extra.keys[n], h)
                        _mix_in_bulk(of_step, first, mirror, bulk_chance, step, scores, beyond)
                    read_counts(key, 2 * H + h, mirror == 1, beyond)
                    for part in range(PARTS):
                        sells = _sells(step, mirror, z[0, h, part], outage_luck[part])
                        at = row, h, first + mirror * TILE + part * WIDTH
                        store(out, at, where(sells, 1 + beyond[part], 0.0))


@subroutine
def _step_table(sale: Sale, extra: Extra, series: np.ndarray) -> np.ndarray:
    """All that the draws of each series and step need (series, H, ·), side by side in float32."""
    table = np.empty((len(series), len(extra.f), _BULK + RATE_TERMS), np.float32)
    for h in range(len(extra.f)):
        for row, n in enumerate(series):
            step, scale = table[row, h], 1 / extra.score_sd[h, n]
            step[_THRESHOLD], step[_R] = sale.threshold[h, n], sale.r[h, n]
            step[_OUTAGE] = sale.outage[h, n]
            step[_SCALE], step[_SHIFT] = scale, -extra.score_mean[h, n] * scale
            fill_rate_polynomial(extra.f[h, n], extra.q[h, n], step[_ORDINARY:])
            if extra.bulk_chance[n] > 0:
                fill_rate_polynomial(extra.bulk_f[h, n], extra.bulk_q[h, n], step[_BULK:])
    return table


@lean
def _join_tails(
    sale: Sale, extra: Extra, n: int, first: int, steps: np.ndarray, z: np.ndarray
) -> None:
    """Give both parts' scores z (2, H, PARTS) the t copula, and then the sale's its own noise."""
    for h in range(len(steps)):
        for part in range(PARTS):
            at = first + part * WIDTH
            noise = normal_pair(row_key(sale.keys[n], h), at)[0]
            z[0, h, part] = latent(with_tails(z[0, h, part], sale.tails, at), noise, steps[h, _R])
            z[1, h, part] = with_tails(z[1, h, part], extra.tails, at)


@inlined
def _luck(key: np.uint64, first: int, part: int, mirror: int) -> Lanes:
    u = uniform(key, first + part * WIDTH)
    return 1 - u if mirror else u


@inlined
def _sells(step: np.ndarray, mirror: int, z: Lanes, outage_luck: Lanes) -> Lanes:
    """One `outage_luck` serves a whole path, so an outage lasts while its chance is above that."""
    return (z * (1 - 2 * mirror) > step[_THRESHOLD]) & (outage_luck >= step[_OUTAGE])


@inlined
def _draw_rates(
    step: np.ndarray, mirror: int, z: np.ndarray, scores: np.ndarray, log_rates: np.ndarray
) -> None:
    """From one step's scores z, fill in the `scores` given a sale, and the `log_rates` at those."""
    scale = -step[_SCALE] if mirror else step[_SCALE]
    for part in range(PARTS):
        scores[part] = fma(z[part], scale, step[_SHIFT])
        log_rates[part] = log_rate_at(scores[part], step[_ORDINARY:])


@inlined
def _mix_in_bulk(
    key: np.uint64,
    first: int,
    mirror: int,
    chance: float,
    step: np.ndarray,
    scores: np.ndarray,
    log_rates: np.ndarray,
) -> None:
    """With this `chance`, give a sample the rate of a bulk order in `log_rates`."""
    for part in range(PARTS):
        is_bulk = _luck(key, first, part, mirror) < chance
        if any_lane(is_bulk):
            of_bulk = log_rate_at(scores[part], step[_BULK:])
            log_rates[part] = where(is_bulk, of_bulk, log_rates[part])
