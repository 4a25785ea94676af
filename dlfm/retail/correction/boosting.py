"""Boosted trees: grown by scikit-learn, and kept as plain arrays."""

import numpy as np
from threadpoolctl import threadpool_limits

from dlfm.kernels.trees import DEPTH, SPLITS, Trees

TREES, LEARNING_RATE, BINS = 16, 0.18, 32
SMALLEST_LEAF, LEAF_PRIOR = 200, 300.0  # in rows
FEATURE_SHARE = 0.3  # that each split chooses among


def boost(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Trees:
    """Trees that predict y (N,) from x (F, N) by least squares, but for its mean."""
    if len(y) < 2 * SMALLEST_LEAF:
        return Trees.empty()
    # It takes a second to import, and most nights fit nothing.
    from sklearn.ensemble import HistGradientBoostingRegressor

    # It would bin the features itself, but with weights that takes longer than all the trees.
    some = x[:, :: 1 + len(y) // 2000]
    edges = np.quantile(some, np.arange(1, BINS) / BINS, axis=1, method="lower").T
    bins = np.array([*map(np.searchsorted, edges, x)], float).T
    booster = HistGradientBoostingRegressor(
        max_iter=TREES,
        learning_rate=LEARNING_RATE,
        max_depth=DEPTH,
        min_samples_leaf=SMALLEST_LEAF,
        l2_regularization=LEAF_PRIOR,
        max_features=FEATURE_SHARE,
        early_stopping=False,
        random_state=0,
    )
    with threadpool_limits(1, "openmp"):  # which comes with the import
        expected = booster.fit(bins, y, weights / weights.mean()).predict(bins[:SMALLEST_LEAF])
    trees = Trees.empty(TREES)
    for t, [predictor] in enumerate(booster._predictors):
        _copy_node(predictor.nodes, 0, Trees(*(own[t] for own in trees)), 0)
    trees = trees._replace(threshold=edges[trees.feature, trees.threshold.astype(int)])

    # Its trees are no part of its public interface, so a new version might lay them out otherwise.
    if np.ptp(expected - trees(x[:, :SMALLEST_LEAF])) > 1e-4 * (1 + np.ptp(expected)):
        raise RuntimeError("scikit-learn's trees could not be read")
    return trees


def _copy_node(nodes: np.ndarray, theirs: int, tree: Trees, ours: int) -> None:
    """Copy a subtree. A leaf above the last level goes on as both children of a split."""
    node = nodes[theirs]
    if ours >= SPLITS:
        tree.leaves[ours - SPLITS] = node["value"]
        return
    tree.feature[ours], tree.threshold[ours] = node["feature_idx"], node["num_threshold"]
    children = (theirs, theirs) if node["is_leaf"] else (node["left"], node["right"])
    for side, child in enumerate(children):
        _copy_node(nodes, child, tree, 2 * ours + 1 + side)
