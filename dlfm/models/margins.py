"""Analytic forecasts of single steps, with their labels."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.models.axes import Axes, Labelled
from dlfm.models.checks import as_floats
from dlfm.models.distributions import Distribution
from dlfm.scores import randomised_pit


class Margins:
    """Marginal forecasts: a distribution for each step and series, free of sampling noise.

    Results are a Series for one series, and a DataFrame for many. An argument y is a number, or is
    shaped like those results; where it is NaN, so is the result.
    """

    def __init__(self, axes: Axes, distribution: Distribution, unknown: np.ndarray) -> None:
        self._axes, self._distribution, self._unknown = axes, distribution, unknown

    def __repr__(self) -> str:
        steps, series = self._axes.steps, len(self._axes.series)
        return f"<{type(self).__name__} of {series} series from {steps[0]} to {steps[-1]}>"

    @property
    def mean(self) -> Labelled:
        """The mean of each forecast."""
        return self._labelled(self._distribution.moments()[0])

    @property
    def sd(self) -> Labelled:
        """The standard deviation of each forecast."""
        return self._labelled(np.sqrt(self._distribution.moments()[1]))

    def quantile(self, level: float | Sequence[float]) -> Labelled:
        """The least value whose cdf reaches `level`. Several levels become the outer columns."""
        levels = as_floats("level", level)
        if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
        values = np.moveaxis(self._distribution.quantiles(levels.ravel()), -1, 0)
        each = [self._labelled(quantile) for quantile in values]
        return pd.concat(each, axis=1, keys=levels.tolist()) if levels.ndim else each[0]

    def cdf(self, y: ArrayLike) -> Labelled:
        """The chance of y or less, P(Y ≤ y)."""
        return self._labelled(self._at(self._distribution.cdf, y))

    def pmf(self, y: ArrayLike) -> Labelled:
        """The chance of exactly y, P(Y = y), or the density where y is continuous."""
        return np.exp(self.log_density(y))

    def log_density(self, y: ArrayLike) -> Labelled:
        """The log of `pmf`."""
        return self._labelled(self._at(self._distribution.log_density, y))

    def pit(self, y: ArrayLike, *, seed: int = 0) -> Labelled:
        """The randomised probability integral transform, uniform if the forecasts are right."""
        below, at_most = self._at(self._distribution.below, y), self._at(self._distribution.cdf, y)
        return self._labelled(randomised_pit(below, at_most, seed=seed))

    def _at(self, function: Callable[[np.ndarray], np.ndarray], y: ArrayLike) -> np.ndarray:
        values = np.broadcast_to(self._axes.align("y", y), self._axes.shape)
        return np.where(np.isnan(values), np.nan, function(np.nan_to_num(values)))

    def _labelled(self, values: np.ndarray) -> Labelled:
        return self._axes.label(np.where(self._unknown, np.nan, values))
