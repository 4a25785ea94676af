"""Sums of small regression trees, evaluated without branches."""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import WIDTH, Lanes, every_lane, where
from dlfm.kernels.memory import load, scratch, store

DEPTH = 3
SPLITS = 2**DEPTH - 1


class Trees(NamedTuple):
    """T complete trees. The children of node i are 2i + 1, for x ≤ threshold, and 2i + 2."""

    feature: np.ndarray  # (T, SPLITS) int32
    threshold: np.ndarray  # (T, SPLITS) float32
    leaves: np.ndarray  # (T, SPLITS + 1) float32

    @classmethod
    def empty(cls, count: int = 0) -> "Trees":
        """So many trees that give 0."""
        splits = np.zeros((count, SPLITS), np.float32)
        return cls(splits.astype(np.int32), splits, np.zeros((count, SPLITS + 1), np.float32))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The sum of the trees (N,) at the features x (F, N)."""
        out = np.zeros(x.shape[1], np.float32)
        if len(self.leaves):
            _add_trees(Trees(*(plain(own, own.dtype) for own in self)), plain(x, np.float32), out)
        return out


@kernel
def _add_trees(trees: Trees, features: np.ndarray, out: np.ndarray) -> None:
    x = scratch((len(features),), np.float32)
    for first in range(0, len(out), WIDTH):
        for feature in range(len(x)):
            x[feature] = load(features, (feature, first))
        total = every_lane(np.float32(0))
        for t in range(len(trees.leaves)):
            left = where(_goes_left(trees, x, t, 1), _leaf(trees, x, t, 3), _leaf(trees, x, t, 4))
            right = where(_goes_left(trees, x, t, 2), _leaf(trees, x, t, 5), _leaf(trees, x, t, 6))
            total += where(_goes_left(trees, x, t, 0), left, right)
        store(out, (first,), total)


@inlined
def _goes_left(trees: Trees, x: np.ndarray, t: int, node: int) -> Lanes:
    return x[np.uintp(trees.feature[t, node])] <= trees.threshold[t, node]


@inlined
def _leaf(trees: Trees, x: np.ndarray, t: int, node: int) -> Lanes:
    """The value under one of the last splits."""
    left, right = trees.leaves[t, 2 * node + 1 - SPLITS], trees.leaves[t, 2 * node + 2 - SPLITS]
    return where(_goes_left(trees, x, t, node), every_lane(left), every_lane(right))
