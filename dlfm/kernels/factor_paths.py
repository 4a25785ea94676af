"""Paths of many sources' factors, correlated with each other through normals that all share."""

import numpy as np

from dlfm.kernels.copula import PARTS, combine, fill_normals, new_tiles
from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.lanes import WIDTH, fma
from dlfm.kernels.memory import load, scratch, store
from dlfm.kernels.random import derive, row_key
from dlfm.kernels.shuffled import read_normals


def draw_factors(
    roots: np.ndarray, weights: np.ndarray, shared_key: np.uint64, keys: np.ndarray, samples: int
) -> np.ndarray:
    """Draw the paths of G sources' factors about their means, φ − b, laid out as by `new_tiles`.

    `roots` (G, H, k, H k) are the Cholesky roots of each source's B(h, j) of appendix A.2. The
    paper has one source, and so no correlation between sources. Here the normals behind two
    sources' draws, in this call or another with the same `shared_key`, have the product of their
    `weights` (G, ·) as covariance. The rest of a source's follows its own key in `keys` (G,).
    """
    G, H, k, d = roots.shape
    tiles = new_tiles(G, H, k, samples)
    rows = tiles.reshape(G, tiles.shape[1], d, -1)
    shared_keys = derive(np.arange(weights.shape[1], dtype=np.uint64), shared_key)
    _blend(plain(weights, np.float32), shared_keys, rows)
    unshared = np.sqrt(1 - np.cumsum(weights**2, axis=1)[:, -1])
    _correlate_own(
        plain(roots, np.float32).reshape(G, d, d), unshared, plain(keys, np.uint64), rows
    )
    return tiles


@kernel
def _blend(weights: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    shared, total = scratch((len(keys), PARTS), np.float32), scratch((PARTS,), np.float32)
    for tile in range(out.shape[1]):
        for row in range(out.shape[2]):
            for i in range(len(keys)):
                read_normals(row_key(keys[i], tile), row, shared[i])
            for g in range(len(weights)):
                combine(shared, weights[g], total)
                for part in range(PARTS):
                    store(out, (g, tile, row, part * WIDTH), total[part])


@kernel
def _correlate_own(L: np.ndarray, unshared: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    """Complete the shared normals in `out` to standard ones, and give them their covariance."""
    G, tiles, d, _ = out.shape
    z, total = scratch((d + 1, PARTS), np.float32), scratch((PARTS,), np.float32)
    for g in range(G):
        for tile in range(tiles):
            for row in range(0, d, 2):
                fill_normals(z, row, row_key(keys[g], row), tile)
            for row in range(d):
                for part in range(PARTS):
                    shared = load(out, (g, tile, row, part * WIDTH))
                    z[row, part] = fma(z[row, part], unshared[g], shared)
                combine(z, L[g, row, : row + 1], total)
                for part in range(PARTS):
                    store(out, (g, tile, row, part * WIDTH), total[part])
