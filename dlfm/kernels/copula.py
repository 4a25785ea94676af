"""The normal copula of the linear predictors, joint over steps and series (section 3.1).

A normal score is (λ − f) / √q, where λ = f + a_β'(φ − b) + an own part. The factor paths are drawn
once per source, and each series adds its own H × H Cholesky part. That gives the Q of equations 5
to 7 and appendix A.2 exactly, at a cost linear in N and with no N × N matrix.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.forecasting import Predictor
from dlfm.kernels.jit import inlined, kernel, lean, plain
from dlfm.kernels.lanes import WIDTH, convert, every_lane, fma, sqrt, where
from dlfm.kernels.memory import aligned_zeros, load, load_whole, scratch, store
from dlfm.kernels.random import normal_pair, row_key

PARTS = 4  # `Lanes` of samples that are worked on together, so that no sum waits for its last term
TILE = PARTS * WIDTH


class Copula(NamedTuple):
    """The copula of N series: their normal scores, as weights on own normals and on factor draws.

    `keys` names each series' stream of random numbers.
    """

    own_root: np.ndarray  # (N, H, H), its lower triangle
    weights: np.ndarray  # (N, H, slots, k)
    source: np.ndarray  # (N, slots)
    keys: np.ndarray  # (N,)


def make_copula(
    predictor: Predictor, loadings: np.ndarray, source: np.ndarray, keys: np.ndarray
) -> Copula:
    """The copula of a forecast, from a `predictor` that has its `own_cov`.

    `loadings` (slots, k, N) is a_β, `source` (slots, N) is as in `Design`, and `keys` is (N,).
    """
    H, N = predictor.q.shape
    root = np.zeros((N, H, H), np.float32)
    _scaled_roots(plain(predictor.own_cov), plain(predictor.q), root)
    weights = loadings / np.sqrt(predictor.q)[:, None, None]
    return Copula(
        root,
        plain(np.moveaxis(weights, -1, 0), np.float32),
        plain(source.T, np.int32),
        plain(keys, np.uint64),
    )


def new_tiles(sources: int, H: int, k: int, samples: int) -> np.ndarray:
    """A zeroed array for the sources' draws of φ − b, laid out in the order of their use.

    A tile is TILE samples that are worked on together. The shape is (G, tiles, H, k, TILE).
    """
    return aligned_zeros((sources, -(-samples // TILE), H, k, TILE), np.float32)


def normal_scores(
    predictor: Predictor,
    loadings: np.ndarray,
    source: np.ndarray,
    factor_draws: np.ndarray,
    keys: np.ndarray,
) -> np.ndarray:
    """Draw the normal scores (λ − f) / √q from the copula, with the shape (N, H, S), in float32.

    `factor_draws` (G, H, k, S) holds draws of φ − b. Without factors, k is 0 and they only give S.
    The other arguments are those of `make_copula`.
    """
    tiles, samples = new_tiles(*factor_draws.shape), factor_draws.shape[-1]
    for tile, first in enumerate(range(0, samples, TILE)):
        tiles[:, tile, ..., : samples - first] = factor_draws[..., first : first + TILE]
    out = np.empty((len(keys), len(predictor.q), samples), np.float32)
    _scores(make_copula(predictor, loadings, source, keys), tiles, out)
    return out


def correlate(cov: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Turn standard normals (d, S) into draws with the covariance (d, d), which may be singular."""
    out = np.empty_like(normals, np.float32)
    _correlate(lower_root(cov), plain(normals, np.float32), out)
    return out


def lower_root(cov: np.ndarray) -> np.ndarray:
    """The Cholesky root of a covariance (d, d), which may be singular: L L' = cov, in float32."""
    root = np.zeros(cov.shape, np.float32)
    _factor(np.array(cov.T, float, order="C"), root)
    return root


@inlined
def _cholesky(L: np.ndarray) -> None:
    """Factor the lower triangle in place. A direction with no variance left gets a zero column."""
    for j in range(len(L)):
        rest = variance = L[j, j]
        for u in range(j):
            rest -= L[j, u] * L[j, u]
        over_sd = where(rest <= 1e-10 * abs(variance), 0.0, 1 / sqrt(rest))
        L[j, j] = rest * over_sd
        for i in range(j + 1, len(L)):
            rest = L[i, j]
            for u in range(j):
                rest -= L[i, u] * L[j, u]
            L[i, j] = rest * over_sd


@kernel
def _scaled_roots(cov: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    H, N = q.shape
    L, row = scratch((H, H), np.float64), np.empty((H, WIDTH), np.float32)
    for first in range(0, N, WIDTH):
        for h in range(H):
            for j in range(h + 1):
                L[h, j] = load(cov, (h, j, first))
        _cholesky(L)
        for h in range(H):
            over_sd = 1 / sqrt(load(q, (h, first)))
            for j in range(h + 1):
                store(row, (j, 0), convert(L[h, j] * over_sd, np.float32))
            for lane in range(min(WIDTH, N - first)):
                for j in range(h + 1):
                    out[first + lane, h, j] = row[j, lane]


@kernel
def _factor(rest: np.ndarray, root: np.ndarray) -> None:
    """`_cholesky` of one matrix, on the rows of its upper triangle so that the loops vectorise."""
    variances = np.diag(rest).copy()
    for j in range(len(rest)):
        if rest[j, j] <= 1e-10 * abs(variances[j]):
            continue
        column = rest[j, j:] / np.sqrt(rest[j, j])
        root[j:, j] = column
        for i in range(1, len(column)):
            if column[i] != 0:
                row, terms = rest[j + i, j + i :], column[i:]
                for u in range(len(row)):
                    row[u] -= terms[0] * terms[u]


@kernel
def _correlate(L: np.ndarray, normals: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, out.shape[1], WIDTH):
        for i in range(len(L)):
            total = every_lane(np.float32(0))
            for j in range(i + 1):
                total = fma(load(normals, (j, first)), L[i, j], total)
            store(out, (i, first), total)


@inlined
def fill_normals(z: np.ndarray, row: int, key: np.uint64, tile: int) -> None:
    """Fill rows `row` and `row + 1` of z (·, PARTS) with a tile of a key's standard normals."""
    for part in range(PARTS):
        z[row, part], z[row + 1, part] = normal_pair(key, tile * TILE + part * WIDTH)


@inlined
def combine(z: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (PARTS,) with a weighted sum of a tile of normals z (·, PARTS)."""
    for part in range(0, PARTS, 2):
        a = b = every_lane(np.float32(0))
        for j in range(len(weights)):
            a, b = fma(z[j, part], weights[j], a), fma(z[j, part + 1], weights[j], b)
        out[part], out[part + 1] = a, b


@lean
def make_scores(copula: Copula, draws: np.ndarray, n: int, tile: int, z: np.ndarray) -> None:
    """Turn a tile of standard normals z (H, PARTS) into series n's normal scores, in place.

    `draws` holds the factors' draws, laid out as by `new_tiles`.
    """
    _, H, slots, k = copula.weights.shape
    root = copula.own_root[n]
    # A score replaces the normal that no earlier step needs. Two steps share each normal's load.
    for late in range(H - 1, -1, -2):
        h, g = np.uintp(late), np.uintp(max(late - 1, 0))
        for part in range(PARTS):
            a = b = every_lane(np.float32(0))
            for j in range(h + np.uintp(1)):
                a, b = fma(z[j, part], root[h, j], a), fma(z[j, part], root[g, j], b)
            z[h, part], z[g, part] = a, b
    for slot in range(slots):
        factors = draws[copula.source[n, slot], tile]
        for step in range(H):
            weights, of_step = copula.weights[n, step, slot], factors[step]
            for part in range(0, PARTS, 2):
                a, b = z[step, part], z[step, part + 1]
                for i in range(k):
                    a = fma(load_whole(of_step, (i, part * WIDTH)), weights[i], a)
                    b = fma(load_whole(of_step, (i, (part + 1) * WIDTH)), weights[i], b)
                z[step, part], z[step, part + 1] = a, b


@kernel
def _scores(copula: Copula, draws: np.ndarray, out: np.ndarray) -> None:
    N, H, _ = out.shape
    z = scratch((H + 1, PARTS), np.float32)
    for n in range(N):
        for tile in range(draws.shape[1]):
            for h in range(0, H, 2):
                fill_normals(z, h, row_key(copula.keys[n], h), tile)
            make_scores(copula, draws, n, tile, z)
            for h in range(H):
                for part in range(PARTS):
                    store(out, (n, h, tile * TILE + part * WIDTH), z[h, part])
