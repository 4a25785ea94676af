"""A user's outcomes and predictors, checked and lined up as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.labels import dates_as_times
from dlfm.models.axes import Axes, Labelled, evenly_spaced
from dlfm.models.checks import as_floats, check_counts
from dlfm.models.factors import Factors

Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Inputs:
    """The regressors, trials and factor moments of T steps, for N series and k factors.

    They are all that is known of a step before its outcome. A regressor or the number of trials is
    NaN only where the outcome is missing too.
    """

    steps: pd.Index
    X: dict[str, np.ndarray]  # (T, N), or (T, 1) if shared
    trials: np.ndarray  # the same; 1 unless the model is binomial
    factor_names: tuple[str, ...]
    b: np.ndarray  # (T, k)
    B: np.ndarray  # (T, k, k)

    def __getitem__(self, rows: slice) -> "Inputs":
        X = {name: column[rows] for name, column in self.X.items()}
        b, B = self.b[rows], self.B[rows]
        return Inputs(self.steps[rows], X, self.trials[rows], self.factor_names, b, B)

    def unknown(self) -> np.ndarray:
        """Where a regressor or the number of trials is missing, of shape (T, N) or (T, 1)."""
        return np.isnan(sum(self.X.values(), self.trials))


def read_inputs(
    axes: Axes,
    X: Table | None,
    trials: ArrayLike | None,
    factors: Factors,
    columns: Sequence[str],
    needed: np.ndarray,
) -> Inputs:
    """Check a user's regressors and trials, and line them up with `axes`.

    `columns` names the regressors that the model uses. `needed` (T, N) marks where none may be NaN.
    """
    if X is not None and not isinstance(X, pd.DataFrame | Mapping):
        raise ValueError("X must be a DataFrame or a dict, with a column for each regressor")
    if X is not None and not columns:
        raise ValueError("X was given, but the model has no Regression")
    regressors = {}
    for name in columns:
        if X is None or name not in X:
            raise ValueError(f"X must have the column {name!r}")
        regressors[name] = _complete(f"X[{name!r}]", X[name], axes, needed)
    sizes = _complete("trials", 1 if trials is None else trials, axes, needed)
    check_counts("trials", sizes)
    return Inputs(axes.steps, regressors, sizes, factors._names, factors._b, factors._each_step())


def read_factors(axes: Axes, factors: Factors | None, names: Sequence[str]) -> Factors:
    """The factors that the model uses, at its steps, out of those that a user gave."""
    if not names:
        if factors is not None:
            raise ValueError("factors was given, but the model has no LatentFactor")
        steps = len(axes.steps)
        return Factors._unchecked(axes.steps, (), np.empty((steps, 0)), np.empty((steps, 0, 0)))
    if not isinstance(factors, Factors):
        raise ValueError(f"factors must be a dlfm.Factors with {list(names)}")
    return factors._select(axes.steps, names)


def first_axes(y: Any) -> Axes:
    """The axes of the outcomes that a model is first fitted to."""
    shape = y.shape if isinstance(y, Labelled) else as_floats("y", y).shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"y must have the shape (steps,) or (steps, series), not {shape}")
    steps = evenly_spaced(y.index) if isinstance(y, Labelled) else pd.RangeIndex(shape[0])
    if len(shape) == 1:
        return Axes(steps, pd.Index([getattr(y, "name", None)], tupleize_cols=False), single=True)
    series = y.columns if isinstance(y, pd.DataFrame) else pd.RangeIndex(shape[1])
    if not series.is_unique:
        raise ValueError(f"y has the column {series[series.duplicated()][0]!r} twice")
    return Axes(steps, series, single=False)


def next_axes(y: Any, past: Axes) -> Axes:
    """The axes of outcomes that must carry on where `past` ends."""
    shape = y.shape if isinstance(y, Labelled) else as_floats("y", y).shape or (1,)
    expected = () if past.single else (len(past.series),)
    if shape[1:] != expected or shape[0] == 0:
        wanted = "(steps,)" if past.single else f"(steps, {len(past.series)})"
        raise ValueError(f"y must have the shape {wanted}, not {shape}")
    axes = past.following(shape[0])
    if isinstance(y, Labelled) and not _same_labels(axes.steps, dates_as_times(y.index)):
        raise ValueError(f"y must continue from {axes.steps[0]} with no gaps")
    if isinstance(y, pd.DataFrame) and not _same_labels(past.series, y.columns):
        raise ValueError("y must have the columns that the model was fitted to")
    return axes


def _same_labels(want: pd.Index, have: pd.Index) -> bool:
    return have.equals(want) or want.isin(have).all()


def _complete(name: str, values: Any, axes: Axes, needed: np.ndarray) -> np.ndarray:
    array = axes.align(name, values)
    gaps = (np.isnan(array) & needed).any(axis=1)
    if gaps.any():
        raise ValueError(f"{name} is missing at {axes.steps[np.argmax(gaps)]}")
    return array
