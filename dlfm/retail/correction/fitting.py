"""Fitting some parameters' shifts to rows of the record.

The origins are dealt into two folds, two horizons at a time. Each fold gets its own linear model
and then its own trees, which are tried on the other fold. The two are averaged, at the strength
that they earned there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dlfm.kernels.trees import Trees
from dlfm.retail.correction.boosting import boost
from dlfm.retail.correction.fit import Fit, regressors
from dlfm.retail.correction.regression import Blocks, Errors, Ridge, earned_strength

ErrorsOf = Callable[[np.ndarray, np.ndarray, np.ndarray], list[Errors]]  # rows, weights, shifts

SCORING_STEPS = 3

LARGEST_FEATURE = 2.0  # either way
RARE = 0.02  # a feature counts for no more than in all but this share of the rows, at each end


class Parameter(NamedTuple):
    """What one parameter's shift may depend on, and how much."""

    sd: float  # of a coefficient, before it is learned
    linear: tuple[str, ...]  # the kinds of features
    trees: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()  # those of the linear ones whose coefficients must be


class Folds:
    """N rows with their weights, and the means to work out their errors under shifts (K, N)."""

    def __init__(
        self, rows: np.ndarray, weight: np.ndarray, horizon: int, errors_of: ErrorsOf
    ) -> None:
        self._rows, self._weight, self._errors_of = rows, weight, errors_of
        self._names, self._horizon = rows["features"].dtype.names or (), horizon
        features = [np.nan_to_num(rows["features"][name]) for name in self._names]
        self._limits = self._find_limits(features)
        self._x = regressors(features, self._limits, rows["ahead"], horizon)
        self._block = (rows["origin"] + rows["ahead"]) // horizon
        self._is_second = rows["origin"] // (2 * horizon) % 2 == 1
        self._folds = ~self._is_second, self._is_second

    def fit(self, parameters: Sequence[Parameter]) -> Fit | None:
        """The fit of K parameters; None if one of the folds is empty."""
        if not all(fold.any() for fold in self._folds):
            return None
        design = np.hstack([self._x[:-1].T, (self._x[:-1] * self._x[-1]).T])
        each = np.array([self._linear(design, own, parameters) for own in self._folds], np.float32)
        first, second = each @ design.T
        tried = self._unseen(first, second)
        strength = self._earned(tried, beside=0 * tried)
        coefficients = (strength * each.mean(axis=0)).reshape(len(parameters), 2, -1)
        trees = self._trees(parameters, strength * self._unseen(second, first), strength * tried)
        return Fit(self._names, self._limits, self._horizon, coefficients.astype(np.float32), trees)

    def _find_limits(self, features: list[np.ndarray]) -> np.ndarray:
        """What the record has hardly seen, it says nothing of. But a deeper cut must do more."""
        seen = np.quantile(features if len(self._rows) else [[0]], [RARE, 1 - RARE], axis=1)
        low, high = np.where(self._of_kinds(("plan",)), [[-np.inf], [np.inf]], seen)
        return np.array([low.clip(-LARGEST_FEATURE, 0), high.clip(0, LARGEST_FEATURE)], np.float32)

    def _linear(
        self, design: np.ndarray, fold: np.ndarray, parameters: Sequence[Parameter]
    ) -> np.ndarray:
        rows, weight, blocks = self._rows[fold], self._weight[fold], Blocks(self._block[fold])
        used = np.array([[*self._of_kinds(p.linear), True] * 2 for p in parameters])
        ridges = []
        for own, parameter in zip(used, parameters, strict=True):
            # A feature has two columns: alone, and times the lead.
            is_positive = np.array([*self._of_kinds(parameter.positive), False] * 2)[own]
            needs = np.where(is_positive, np.arange(own.sum()) % (own.sum() // 2), -1)
            ridges.append(Ridge(design[fold].compress(own, axis=1), blocks, parameter.sd, needs))
        for _ in range(SCORING_STEPS):
            errors = self._errors_of(rows, weight, np.array([ridge.fitted for ridge in ridges]))
            for ridge, own in zip(ridges, errors, strict=True):
                ridge.improve(own)
        coefficients = np.zeros(used.shape)
        coefficients[used] = np.concatenate([ridge.coefficients for ridge in ridges])
        return coefficients

    def _trees(
        self, parameters: Sequence[Parameter], fitted: np.ndarray, tried: np.ndarray
    ) -> tuple[Trees, ...]:
        """Trees for what the linear shifts leave: those `fitted` to a row, and `tried` on it."""
        left = zip(parameters, self._errors_of(self._rows, self._weight, fitted), strict=True)
        pairs = [[self._grow(*own, fold) for fold in self._folds] for own in left]
        predicted = np.array([self._unseen(one(self._x), two(self._x)) for one, two in pairs])
        return tuple(map(_averaged, pairs, self._earned(predicted, beside=tried)[:, 0]))

    def _grow(self, parameter: Parameter, errors: Errors, fold: np.ndarray) -> Trees:
        """Trees would learn each step's luck by heart, so they get what its series differ by."""
        if not parameter.trees:
            return Trees.empty()
        used = fold & (errors.information > 0)
        score, information = errors.score[used], errors.information[used]
        cell = (self._rows["origin"] * self._horizon + self._rows["ahead"])[used]
        cell = np.unique(cell, return_inverse=True)[1]
        shared = np.bincount(cell, score) / np.bincount(cell, information)
        shown = np.flatnonzero(self._of_kinds(parameter.trees)).astype(np.int32)
        trees = boost(self._x[shown][:, used], score / information - shared[cell], information)
        return trees._replace(feature=shown[trees.feature])

    def _of_kinds(self, kinds: tuple[str, ...]) -> list[bool]:
        return [name.partition(":")[0] in kinds for name in self._names]

    def _unseen(self, of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
        """Each row's prediction by the fold that it is not in."""
        return np.where(self._is_second, of_first, of_second).astype(float)

    def _earned(self, predicted: np.ndarray, beside: np.ndarray) -> np.ndarray:
        pairs = zip(predicted, self._errors_of(self._rows, self._weight, beside), strict=True)
        return np.array([[earned_strength(*pair, Blocks(self._block))] for pair in pairs])


def _averaged(pair: Sequence[Trees], strength: float) -> Trees:
    trees = Trees(*map(np.concatenate, zip(*pair, strict=True))) if strength else Trees.empty()
    return trees._replace(leaves=trees.leaves * np.float32(strength / 2))
