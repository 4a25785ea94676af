"""Fitting some parameters' shifts to rows of the record.

The origins are dealt into two folds, two horizons at a time. Each fold gets its own linear model and
then its own trees, which are tried on the other fold. The two are averaged, at the strength that
they earned there.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dlfm.kernels.trees import Trees
from dlfm.retail.correction.boosting import boost
from dlfm.retail.correction.features import OF_THE_PLAN
from dlfm.retail.correction.fit import Fit, regressors
from dlfm.retail.correction.regression import Blocks, Errors, Ridge, earned_strength

ErrorsOf = Callable[[np.ndarray, np.ndarray, np.ndarray], list[Errors]]  # rows, weights, shifts

SCORING_STEPS = 3


class Folds:
    """N rows with their weights, and the means to work out their errors under shifts (K, N)."""

    def __init__(
        self, rows: np.ndarray, weight: np.ndarray, horizon: int, errors_of: ErrorsOf
    ) -> None:
        self._rows, self._weight, self._errors_of = rows, weight, errors_of
        self._names, self._horizon = rows["features"].dtype.names, horizon
        self._x = regressors([rows["features"][n] for n in self._names], rows["ahead"], horizon)
        self._block = (rows["origin"] + rows["ahead"]) // horizon
        self._is_second = rows["origin"] // (2 * horizon) % 2 == 1
        self._folds = ~self._is_second, self._is_second

    def fit(self, prior_sds: Sequence[float], with_trees: bool) -> Fit | None:
        """The fit of K parameters, given the sd of a coefficient of each; None with one fold."""
        if not all(fold.any() for fold in self._folds):
            return None
        design = np.hstack([self._x[:-1].T, (self._x[:-1] * self._x[-1]).T])
        each = np.array([self._linear(design, fold, prior_sds) for fold in self._folds], np.float32)
        first, second = each @ design.T
        tried = self._unseen(first, second)
        strength = self._earned(tried, beside=0 * tried)
        coefficients = (strength * each.mean(axis=0)).reshape(len(prior_sds), 2, -1)
        trees = (Trees.empty(),) * len(prior_sds)
        if with_trees:
            trees = self._trees(strength * self._unseen(second, first), strength * tried)
        return Fit(self._names, self._horizon, coefficients.astype(np.float32), trees)

    def _linear(self, design: np.ndarray, fold: np.ndarray, sds: Sequence[float]) -> np.ndarray:
        rows, weight, x = self._rows[fold], self._weight[fold], design[fold]
        ridges = [Ridge(x, Blocks(self._block[fold]), sd) for sd in sds]
        for _ in range(SCORING_STEPS):
            errors = self._errors_of(rows, weight, np.array([ridge.fitted for ridge in ridges]))
            for ridge, own in zip(ridges, errors, strict=True):
                ridge.improve(own)
        return np.array([ridge.coefficients for ridge in ridges])

    def _trees(self, fitted: np.ndarray, tried: np.ndarray) -> tuple[Trees, ...]:
        """Trees for what the linear shifts leave: those `fitted` to a row, and `tried` on it."""
        left = self._errors_of(self._rows, self._weight, fitted)
        pairs = [[self._grow(errors, fold) for fold in self._folds] for errors in left]
        predicted = np.array([self._unseen(one(self._x), two(self._x)) for one, two in pairs])
        return tuple(map(_averaged, pairs, self._earned(predicted, beside=tried)[:, 0]))

    def _grow(self, errors: Errors, fold: np.ndarray) -> Trees:
        """Trees would learn each step's luck by heart, so they get what its series differ by."""
        used = fold & (errors.information > 0)
        rows, score, information = self._rows[used], errors.score[used], errors.information[used]
        cell = np.unique(rows["origin"] * self._horizon + rows["ahead"], return_inverse=True)[1]
        shared = np.bincount(cell, score) / np.bincount(cell, information)
        x = self._x[:, used]
        x[np.flatnonzero(np.isin(self._names, OF_THE_PLAN))] = 0.0
        return boost(x, score / information - shared[cell], information)

    def _unseen(self, of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
        """Each row's prediction by the fold that it is not in."""
        return np.where(self._is_second, of_first, of_second).astype(float)

    def _earned(self, predicted: np.ndarray, beside: np.ndarray) -> np.ndarray:
        pairs = zip(predicted, self._errors_of(self._rows, self._weight, beside), strict=True)
        return np.array([[earned_strength(*pair, Blocks(self._block))] for pair in pairs])


def _averaged(pair: Sequence[Trees], strength: float) -> Trees:
    trees = Trees(*map(np.concatenate, zip(*pair, strict=True))) if strength else Trees.empty()
    return trees._replace(leaves=trees.leaves * np.float32(strength / 2))
