"""Paths of the dynamic count mixture model (DCMM, equation 9), drawn in one pass.

These are the steps of `copula` and `outcomes`, a tile of samples at a time, with the draws of
`shuffled`. A tile stays in the processor's first cache from its normals to its units.

Samples come in antithetic pairs. Every other tile is the *mirror* of the one before: it has its
scores with the opposite sign, and 1 − u for each uniform u. Each path keeps its distribution, and
the random numbers cost half as much. The Poisson part is worked out in one or two *turns*, for one
of each pair at a time. Where a sale is less likely than not, at most one of a pair sells, so one
turn is enough.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import PARTS, TILE, Copula, make_scores
from dlfm.kernels.jit import inlined, kernel, lean, subroutine
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, every_lane, fma, where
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
    z, room = scratch((2, H, PARTS), np.float32), scratch((6, PARTS), np.float32)
    sold, beyond, scores, outage_luck = room[:2], room[2:4], room[4], room[5]
    for tile in range(draws.shape[1]):  # its draws of the factors stay in the cache
        first = 2 * tile * TILE
        for row, n in enumerate(series):
            key = row_key(copulas[0].keys[places[row]], tile)
            for half in range(2):
                for h in range(H):
                    read_normals(key, half * H + h, z[half, h])
                make_scores(copulas[half], draws, places[row], tile, z[half])
            if sale.tails.dof < np.inf:
                _join_tails(sale, extra, n, first, table[row], z)
            for part in range(PARTS):
                outage_luck[part] = uniform(sale.outage_keys[n], first + part * WIDTH)
            for h in range(H):
                step = table[row, h]
                turns = _draw_sales(step, z[0, h], outage_luck, sold)
                for turn in range(turns):
                    for part in range(PARTS):
                        scores[part] = _turn_score(step, turn, turns, z[1, h, part], sold[0, part])
                        beyond[turn, part] = log_rate_at(scores[part], step[_ORDINARY:])
                    if extra.bulk_chance[n] > 0:
                        of_step, chance = row_key(extra.keys[n], h), extra.bulk_chance[n]
                        _mix_in_bulk(of_step, first, turn, chance, step, scores, beyond[turn])
                    read_counts(key, 2 * H + h, turn == 1, beyond[turn])
                for part in range(PARTS):
                    at, own, mirrored = first + part * WIDTH, sold[0, part], sold[1, part]
                    store(out, (row, h, at), fma(own, beyond[0, part], own))
                    store(
                        out, (row, h, at + TILE), fma(mirrored, beyond[turns - 1, part], mirrored)
                    )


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
def _draw_sales(step: np.ndarray, z: np.ndarray, outage_luck: np.ndarray, sold: np.ndarray) -> int:
    """From one step's scores z, fill `sold` (2, PARTS) for a tile and its mirror with 1 or 0.

    Gives the most sales that a pair has, and at least 1. One `outage_luck` serves a whole path, so
    an outage lasts while its chance is above that.
    """
    bar, outage = step[_THRESHOLD], step[_OUTAGE]
    one, both = every_lane(np.float32(1)), every_lane(np.float32(0))
    for part in range(PARTS):
        score, luck = z[part], outage_luck[part]
        own = where(score > bar, where(luck >= outage, one, 0.0), 0.0)
        mirrored = where(score < -bar, where(luck <= 1 - outage, one, 0.0), 0.0)
        sold[0, part], sold[1, part], both = own, mirrored, fma(own, mirrored, both)
    return 1 + any_lane(both > 0)


@inlined
def _turn_score(step: np.ndarray, turn: int, turns: int, z: Lanes, sold: Lanes) -> Lanes:
    """The Poisson part's score, given a sale. A lone turn is that of whichever of a pair sells."""
    if turns == 1:
        return fma(where(sold > 0, z, -z), step[_SCALE], step[_SHIFT])
    return fma(z, -step[_SCALE] if turn else step[_SCALE], step[_SHIFT])


@inlined
def _mix_in_bulk(
    key: np.uint64,
    first: int,
    turn: int,
    chance: float,
    step: np.ndarray,
    scores: np.ndarray,
    log_rates: np.ndarray,
) -> None:
    """With this `chance`, give a sample of a turn the rate of a bulk order in `log_rates`."""
    for part in range(PARTS):
        luck = uniform(key, first + part * WIDTH)
        is_bulk = (1 - luck if turn else luck) < chance
        if any_lane(is_bulk):
            of_bulk = log_rate_at(scores[part], step[_BULK:])
            log_rates[part] = where(is_bulk, of_bulk, log_rates[part])
