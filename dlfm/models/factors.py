"""Moments of latent factors, from any external model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.labels import positions
from dlfm.models.checks import as_floats, as_names, check_choice

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Factors:
    """The moments of k latent factors at each of T steps: φ ~ [mean, cov] (section 2.3).

    `mean` has a named column for each factor. `cov` holds variances (T, k), a covariance matrix for
    each step (T, k, k), or the covariances between all steps (T, T, k, k), where cov[h, j] is that
    of φ at step h with φ at step j (appendix A.2). Only the last makes paths dependent over steps
    through the factors. Rows are matched to a model's steps by their labels. Nothing may be NaN.
    """

    def __init__(self, mean: pd.DataFrame | Mapping[str, ArrayLike], cov: ArrayLike) -> None:
        table = pd.DataFrame(mean)
        self._steps, self._names = table.index, as_names("mean's columns", table.columns)
        self._b, B = as_floats("mean", table), as_floats("cov", cov)
        T, k = table.shape
        if B.shape == (T, k) or (k == 1 and B.shape == (T,)):
            B = B.reshape(T, k, 1) * np.eye(k)
        if B.shape not in [(T, k, k), (T, T, k, k)]:
            shapes = f"{(T, k)}, {(T, k, k)} or {(T, T, k, k)}"
            raise ValueError(f"cov must have the shape {shapes}, not {B.shape}")
        if np.isnan(self._b).any() or np.isnan(B).any():
            raise ValueError("mean and cov must have no missing values")
        _check_covariance(B if B.ndim == 3 else B.transpose(0, 2, 1, 3).reshape(1, T * k, T * k))
        self._B = B

    def __repr__(self) -> str:
        return f"<Factors {list(self._names)} over {len(self._steps)} steps>"

    @property
    def mean(self) -> pd.DataFrame:
        """The means b, with a row for each step and a column for each factor."""
        return pd.DataFrame(self._b, self._steps, list(self._names), copy=True)

    @property
    def cov(self) -> np.ndarray:
        """The covariances B, of shape (T, k, k), or (T, T, k, k) if the steps are joint."""
        return self._B.copy()

    @staticmethod
    def stack(**sources: "Factors") -> "Factors":
        """Factors from independent models, side by side. `store=` makes "level" "store level"."""
        if not sources:
            raise ValueError("sources must name at least one Factors")
        steps = next(iter(sources.values()))._steps
        joint = any(source._B.ndim == 4 for source in sources.values())
        names = [f"{prefix} {name}" for prefix in sources for name in sources[prefix]._names]
        b = np.zeros((len(steps), len(names)))
        B, low = np.zeros((len(steps),) * (1 + joint) + (len(names),) * 2), 0
        for prefix, source in sources.items():
            source = source._select(steps, source._names, prefix)
            at = slice(low, low := low + len(source._names))
            b[:, at], B[..., at, at] = source._b, source._joint() if joint else source._B
        return Factors._unchecked(steps, names, b, B)

    def by_weekday(self, name: str) -> "Factors":
        """Split a factor into seven, "name Mon" to "name Sun", each zero on the other days.

        A series then learns a loading for each day of the week, as the paper's items do.
        """
        check_choice("name", name, self._names)
        if not isinstance(self._steps, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError("mean must be indexed by dates to split a factor by weekday")
        others = [other for other in self._names if other != name]
        repeated = self._select(self._steps, others + [name] * 7)
        today = self._steps.day_of_week.to_numpy()[:, None] == np.arange(7)
        on = np.hstack([np.ones((len(today), len(others))), today])
        rows = on[:, :, None] if self._B.ndim == 3 else on[:, None, :, None]
        names = others + [f"{name} {day}" for day in _WEEKDAYS]
        B = rows * repeated._B * on[:, None, :]
        return Factors._unchecked(self._steps, names, repeated._b * on, B)

    @staticmethod
    def _unchecked(steps: Any, names: Sequence[str], b: np.ndarray, B: np.ndarray) -> "Factors":
        factors = object.__new__(Factors)
        factors._steps, factors._names, factors._b, factors._B = steps, tuple(names), b, B
        return factors

    def _select(self, steps: pd.Index, names: Sequence[str], called: str = "factors") -> "Factors":
        for name in set(names) - set(self._names):
            raise ValueError(f"{called} has no {name!r}, only {list(self._names)}")
        rows = positions(called, self._steps, steps)
        at = np.array([self._names.index(name) for name in names], int)
        B = self._B[np.ix_(*[rows] * (self._B.ndim - 2), at, at)]
        return Factors._unchecked(steps, names, self._b[np.ix_(rows, at)], B)

    def _each_step(self) -> np.ndarray:
        return self._B if self._B.ndim == 3 else np.einsum("ttuv->tuv", self._B)

    def _joint(self) -> np.ndarray:
        return self._B if self._B.ndim == 4 else np.eye(len(self._B))[..., None, None] * self._B


def _check_covariance(matrices: np.ndarray) -> None:
    tolerance = 1e-6 * abs(matrices).max(axis=(1, 2), initial=0)
    if (abs(matrices - matrices.mT) > tolerance[:, None, None]).any():
        raise ValueError("cov must be symmetric")
    if (np.linalg.eigvalsh(matrices) < -tolerance[:, None]).any():
        raise ValueError("cov must be positive semidefinite")
