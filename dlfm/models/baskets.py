"""Transactions counted by their size, which is what the DBCM observes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dlfm.labels import positions
from dlfm.models.axes import Axes, Labelled
from dlfm.models.checks import as_floats, check_counts

TALLIED = "tallied"  # stands for a part's name when drawing from the sizes seen before
_LARGEST_SIZE = 10_000


def one_size(y: Any, past: Axes | None) -> Labelled:
    """Zeros with the steps and series of a DBCM's y, from which its axes can be read.

    y has a column for each size of transaction. Steps after `past` need not name every series.
    """
    if not isinstance(y, pd.DataFrame) or y.columns.nlevels > 2:
        raise ValueError("y must be a DataFrame whose columns are sizes, or (series, size)")
    if y.columns.nlevels == 1:
        return pd.Series(0.0, y.index)
    series = y.columns.unique(0) if past is None else past.series
    return pd.DataFrame(0.0, y.index, series)


def read_baskets(y: pd.DataFrame, axes: Axes) -> np.ndarray:
    """A DBCM's y as counts of transactions, of shape (steps, series, sizes 1, 2 …).

    A size with no column has no transactions. A NaN in one size makes the series' whole step
    missing.
    """
    one_size(y, axes)
    sizes = as_floats("y's sizes", y.columns.get_level_values(-1))
    if not np.isin(sizes, np.arange(1, _LARGEST_SIZE + 1)).all() or not y.columns.is_unique:
        raise ValueError(f"y's sizes must be distinct whole numbers from 1 to {_LARGEST_SIZE:,}")
    series = np.zeros(len(sizes), int)
    if not axes.single:
        series = axes.series.get_indexer(y.columns.get_level_values(0))
    if (series < 0).any():
        raise ValueError(f"y has the series {y.columns[np.argmin(series)][0]!r}, which is new")
    values = as_floats("y", y)[positions("y", y.index, axes.steps)]
    check_counts("y", values)
    counts = np.zeros((*axes.shape, int(sizes.max(initial=1))))
    counts[:, series, sizes.astype(int) - 1] = values
    counts[np.isnan(counts).any(axis=-1)] = np.nan
    return counts


def widened(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The arrays with zeros added to make their last axes equally long."""
    width = max(array.shape[-1] for array in arrays)
    return [
        np.concatenate([array, np.zeros((*array.shape[:-1], width - array.shape[-1]))], axis=-1)
        for array in arrays
    ]


def tallied_chances(tally: np.ndarray) -> np.ndarray:
    """Counts as chances along the last axis. With nothing counted, the first entry is certain."""
    tally, first = widened([tally, np.ones(1)])
    total = tally.sum(axis=-1, keepdims=True)
    return np.where(total > 0, tally / np.maximum(total, 1), first)


def draw_tallied(rng: np.random.Generator, tally: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Draw sums of `count` values, each from one series' tally of how often it saw 0, 1, 2 …"""
    chances = tallied_chances(tally)
    values = np.flatnonzero(chances)
    return (rng.multinomial(count.astype(int), chances[values]) @ values).astype(float)
