"""Paths of the dynamic count mixture model (DCMM, equation 9), drawn in one pass.

These are the steps of `copula` and `outcomes`, a tile of samples at a time. A tile stays in the
processor's first cache from its normals to its units.

Samples come in antithetic pairs. Every other tile is the *mirror* of the one before: it has its
scores with the opposite sign, and 1 − u for each uniform u. Each path keeps its distribution, and
the random numbers cost half as much. The Poisson part is worked out in one or two *turns*, for one
of each pair at a time. Where a sale is less likely than not, at most one of a pair sells, so one
turn is enough.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import PARTS, TILE, Copula, fill_scores
from dlfm.kernels.jit import inlined, kernel
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, every_lane, fma, where
from dlfm.kernels.memory import scratch, store
from dlfm.kernels.outcomes import (
    RATE_TERMS,
    fill_rate_polynomial,
    latent,
    poisson_quantile,
    rate_at,
)
from dlfm.kernels.random import normal_pair, row_key, uniform
from dlfm.kernels.special import exp32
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


class _Step(NamedTuple):
    """Room for one step of a tile and its mirror. Each array has PARTS `Lanes` on its last axis."""

    sold: np.ndarray  # (2, ·): 1 or 0, in the tile and in its mirror
    rate: np.ndarray  # (2, ·): of the extra units, in each turn
    p_zero: np.ndarray  # (2, ·): the chance of none at that rate
    u: np.ndarray  # (·,): the uniform that picks their number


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
    room, outage_luck = scratch((7, PARTS), np.float32), scratch((PARTS,), np.float32)
    step = _Step(room[:2], room[2:4], room[4:6], room[6])
    ordinary, bulk = np.empty((H, RATE_TERMS), np.float32), np.empty((H, RATE_TERMS), np.float32)
    for row, n in enumerate(series):
        for h in range(H):
            fill_rate_polynomial(extra.f[h, n], extra.q[h, n], ordinary[h])
            if extra.bulk_chance[n] > 0:
                fill_rate_polynomial(extra.bulk_f[h, n], extra.bulk_q[h, n], bulk[h])
        for tile in range(draws.shape[1]):
            first = 2 * tile * TILE
            fill_scores(copulas[0], draws, places[row], tile, of_sale)
            fill_scores(copulas[1], draws, places[row], tile, of_extra)
            for part in range(PARTS):
                outage_luck[part] = uniform(sale.outage_keys[n], first + part * WIDTH)
            for h in range(H):
                turns = _draw_sales(sale, n, h, first, of_sale, outage_luck, step.sold)
                _draw_rates(extra, n, h, first, turns, of_extra, ordinary, bulk, step)
                _draw_counts(row_key(extra.keys[n], h), first, turns, step, out, row, h)


@inlined
def _draw_sales(
    sale: Sale, n: int, h: int, first: int, z: np.ndarray, outage_luck: np.ndarray, sold: np.ndarray
) -> int:
    """From step h's scores in z, fill `sold` (2, PARTS) for a tile and its mirror with 1 or 0.

    Gives the most sales that a pair has, and at least 1. One `outage_luck` serves a whole path, so
    an outage lasts while its chance is above that.
    """
    bar, r, outage = sale.threshold[h, n], sale.r[h, n], sale.outage[h, n]
    one, both = every_lane(np.float32(1)), every_lane(np.float32(0))
    for part in range(PARTS):
        at, luck = first + part * WIDTH, outage_luck[part]
        own, mirrored = _with_mirror(z[h, part], sale.tails, at)
        if r < 1:
            noise = normal_pair(row_key(sale.keys[n], h), at)[0]
            own, mirrored = latent(own, noise, r), latent(mirrored, -noise, r)
        sold[0, part] = where((own > bar) & (luck >= outage), one, 0.0)
        sold[1, part] = where((mirrored > bar) & (1 - luck >= outage), one, 0.0)
        both = fma(sold[0, part], sold[1, part], both)
    return 1 + any_lane(both > 0)


@inlined
def _with_mirror(score: Lanes, tails: Tails, at: int) -> tuple[Lanes, Lanes]:
    """The scores of the samples from `at` on, and of their mirrors, with the copula's tails."""
    if tails.dof < np.inf:
        return with_tails(score, tails, at), with_tails(-score, tails, at + TILE)
    return score, -score


@inlined
def _is_mirror(sold: np.ndarray, turn: int, part: int) -> Lanes:
    """Whether a turn is the mirror's: the second always is, and the first if it alone may sell."""
    return sold[0, part] <= turn


@inlined
def _draw_rates(
    extra: Extra,
    n: int,
    h: int,
    first: int,
    turns: int,
    z: np.ndarray,
    ordinary: np.ndarray,
    bulk: np.ndarray,
    step: _Step,
) -> None:
    """From step h's scores in z, fill in the rates of each turn."""
    bulk_chance, scale = extra.bulk_chance[n], 1 / extra.score_sd[h, n]
    shift = -extra.score_mean[h, n] * scale
    for turn in range(turns):
        for part in range(PARTS):
            at, is_mirror = first + part * WIDTH, _is_mirror(step.sold, turn, part)
            own, mirrored = _with_mirror(z[h, part], extra.tails, at)
            score = fma(where(is_mirror, mirrored, own), scale, shift)
            drawn = rate_at(score, ordinary[h])
            if bulk_chance > 0:
                luck = uniform(row_key(extra.keys[n], -1 - h), at)
                is_bulk = where(is_mirror, 1 - luck, luck) < bulk_chance
                if any_lane(is_bulk):
                    drawn = where(is_bulk, rate_at(score, bulk[h]), drawn)
            step.rate[turn, part] = drawn * where(is_mirror, step.sold[1, part], 1.0)


@inlined
def _draw_counts(
    key: np.uint64, first: int, turns: int, step: _Step, out: np.ndarray, row: int, h: int
) -> None:
    # The search for a count ends unpredictably, so all that it would wait for is done before.
    for part in range(PARTS):
        step.u[part] = uniform(key, first + part * WIDTH)
    for turn in range(turns):
        for part in range(PARTS):
            step.p_zero[turn, part] = exp32(-step.rate[turn, part])
    for part in range(len(step.u)):
        own, mirrored = step.sold[0, part], step.sold[1, part]
        for turn in range(turns):
            is_mirror = _is_mirror(step.sold, turn, part)
            u = where(is_mirror, 1 - step.u[part], step.u[part])
            beyond = poisson_quantile(u, step.rate[turn, part], step.p_zero[turn, part])
            own = where(is_mirror, own, 1 + beyond)
            mirrored = where(is_mirror, step.sold[1, part] + beyond, mirrored)
        store(out, (row, h, first + part * WIDTH), own)
        store(out, (row, h, first + part * WIDTH + TILE), mirrored)
