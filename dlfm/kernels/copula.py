"""The normal copula of the linear predictors, joint over steps and series (section 3.1).

A normal score is (λ − f) / √q, where λ = f + a_β'(φ − b) + an own part. The factor paths are drawn
once per source, and each series adds its own H × H Cholesky part. That gives the Q of equations 5
to 7 and appendix A.2 exactly, at a cost linear in N and with no N × N matrix.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from dlfm.kernels.forecasting import Predictor
from dlfm.kernels.jit import inlined, kernel, lean, plain
from dlfm.kernels.lanes import WIDTH, Lanes, convert, every_lane, fma, sqrt, where
from dlfm.kernels.memory import aligned_zeros, load, load_whole, prefetch, scratch, store
from dlfm.kernels.random import normal_pair, row_key

PARTS = 4  # `Lanes` of samples that are worked on together, so that no sum waits for its last term
TILE = PARTS * WIDTH
Tile: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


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
    root = np.array(cov, float, order="C")
    _factor(root)
    return np.tril(root).astype(np.float32)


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
def _factor(cov: np.ndarray) -> None:
    _cholesky(cov)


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
def combine(z: np.ndarray, weights: np.ndarray, row: tuple[int, ...], terms: int) -> Tile:
    """A weighted sum of a tile of normals z (·, PARTS): Σ weights[row][j] z[j] for j < `terms`."""
    a = b = c = d = every_lane(np.float32(0))
    for j in range(terms):
        weight = weights[row + (j,)]  # noqa: RUF005 (numba cannot unpack into a tuple)
        a, b = fma(z[j, 0], weight, a), fma(z[j, 1], weight, b)
        c, d = fma(z[j, 2], weight, c), fma(z[j, 3], weight, d)
    return a, b, c, d


@lean
def fill_scores(copula: Copula, draws: np.ndarray, n: int, tile: int, z: np.ndarray) -> None:
    """Draw one tile of series n's normal scores, into the first H rows of z (H + 1, PARTS).

    `draws` holds the factors' draws, laid out as by `new_tiles`.
    """
    _, H, slots, k = copula.weights.shape
    for h in range(0, H, 2):
        fill_normals(z, h, row_key(copula.keys[n], h), tile)
    for h in range(H - 1, -1, -1):  # a score replaces the normal that no earlier step needs
        prefetch(copula.own_root, (n + 1, h, 0))
        a, b, c, d = combine(z, copula.own_root, (n, h), h + 1)
        for slot in range(slots):
            g = copula.source[n, slot]
            for i in range(k):
                weight = copula.weights[n, h, slot, i]
                a = fma(load_whole(draws, (g, tile, h, i, 0)), weight, a)
                b = fma(load_whole(draws, (g, tile, h, i, WIDTH)), weight, b)
                c = fma(load_whole(draws, (g, tile, h, i, 2 * WIDTH)), weight, c)
                d = fma(load_whole(draws, (g, tile, h, i, 3 * WIDTH)), weight, d)
        z[h, 0], z[h, 1], z[h, 2], z[h, 3] = a, b, c, d


@kernel
def _scores(copula: Copula, draws: np.ndarray, out: np.ndarray) -> None:
    N, H, _ = out.shape
    z = scratch((H + 1, PARTS), np.float32)
    for n in range(N):
        for tile in range(draws.shape[1]):
            fill_scores(copula, draws, n, tile, z)
            for h in range(H):
                for part in range(PARTS):
                    store(out, (n, h, tile * TILE + part * WIDTH), z[h, part])
