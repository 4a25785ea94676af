"""Sample paths summed to totals, and their statistics.

Samples are whole multiples of a power of two, which is 1 for counts, and means are held in fixed
point, so every sum is exact. That is what makes a total the same, bit for bit, however its series
were cut into blocks. A sum of samples is exact up to 2⁵³ times the smallest such power.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm.kernels.jit import plain
from pipeline.blocks.kernels import add_rows, summarise_by_counting

_MEAN_UNIT = 2.0**-24
_ROWS_AT_ONCE = 32  # paths are widened only as they are added


def to_fixed_point(mean: np.ndarray) -> np.ndarray:
    """Means rounded to multiples of 2⁻²⁴, in a form whose sums are exact up to 2⁵³ units.

    One 64-bit number is too short for that. So the whole units and the fraction are kept apart, as
    the two parts of a complex number: a pair of floats that numpy adds like any other number.
    """
    if not np.isfinite(mean).all():
        raise ArithmeticError("a forecast's mean is not finite")
    whole = np.floor(mean)
    return np.ascontiguousarray(whole + 1j * _MEAN_UNIT * np.rint((mean - whole) / _MEAN_UNIT))


def from_fixed_point(mean: np.ndarray) -> np.ndarray:
    """Means from `to_fixed_point`, or sums of them, as plain numbers."""
    return mean.real + mean.imag


def number_rows(keys: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """For one or more columns of keys (R,), each row's place among the distinct rows, sorted."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for column in keys:
        position, distinct = pd.factorize(column, sort=True, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + position, sort=True)[0]
    return numbers


@dataclass(frozen=True)
class Sums:
    """The forecasts of some totals, or of the part of them that some blocks hold."""

    keys: pd.DataFrame  # one row for each total, sorted
    mean: np.ndarray  # (totals, H) in fixed point
    paths: np.ndarray  # (totals, H, S): float64 if any may be a fraction


@dataclass(frozen=True)
class Grouping:
    """Which total each row, such as a series, belongs to; and the totals' keys and means."""

    total: np.ndarray  # of each row
    keys: pd.DataFrame  # of each total, sorted
    mean: np.ndarray  # (totals, H) in fixed point

    @classmethod
    def of(cls, keys: pd.DataFrame, mean: np.ndarray) -> "Grouping":
        """Group rows by their keys, and sum their fixed-point means (rows, H).

        With no key columns there is one total.
        """
        total = np.zeros(len(keys), np.int64)
        if len(keys.columns):
            total += keys.groupby(list(keys.columns)).ngroup().to_numpy()
        first_rows = np.unique(total, return_index=True)[1]
        sums = np.zeros((len(first_rows), mean.shape[1]), mean.dtype)
        np.add.at(sums, total, mean)
        return cls(total, keys.iloc[first_rows].reset_index(drop=True), sums)


def sample_bounds(paths: np.ndarray, has_fractions: np.ndarray | bool) -> np.ndarray:
    """For paths (n, H, S), what `PathSums` must make room for (n,).

    That is each row's largest sample, or infinity if it may have fractions: those need float64.
    """
    return np.where(has_fractions, np.inf, paths.max(axis=(1, 2)))


class PathSums:
    """Running sums of paths. They are float32, exact up to 2²⁴, until one might pass that."""

    def __init__(self, totals: int, horizon: int, samples: int) -> None:
        self.paths: np.ndarray = np.zeros((totals, horizon, samples), np.float32)
        self.bound = np.zeros(totals)  # as from `sample_bounds`, or above it

    def add(self, total: np.ndarray, paths: np.ndarray, largest: np.ndarray) -> None:
        """Add each row of `paths` to its total, given the rows' `sample_bounds`."""
        np.add.at(self.bound, total, largest)
        if self.bound.max() > 2**24:
            self.paths = self.paths.astype(float, copy=False)
        rows = plain(paths, self.paths.dtype).reshape(len(paths), -1)
        add_rows(self.paths.reshape(len(self.paths), -1), total, rows)


class Accumulator:
    """Adds rows of paths, in any order, to the totals that their keys name."""

    def __init__(self, keys: pd.DataFrame, mean: np.ndarray, samples: int) -> None:
        """`keys` and `mean` have a row for each row of paths to come."""
        self._grouping = Grouping.of(keys, mean)
        self._sums = PathSums(len(self._grouping.mean), mean.shape[1], samples)

    def add(self, rows: np.ndarray, paths: np.ndarray, largest: np.ndarray) -> None:
        """Add paths (rows, H, S), given their `sample_bounds`."""
        self._sums.add(self._grouping.total[rows], paths, largest)

    def sums(self) -> Sums:
        """The totals of all that has been added."""
        return Sums(self._grouping.keys, self._grouping.mean, self._sums.paths)


def add_up(parts: Sequence[Sums], by: Sequence[str]) -> Sums:
    """The parts summed over all their keys but `by`."""
    if len(parts) == 1 and list(by) == list(parts[0].keys) and parts[0].paths.dtype.kind == "f":
        return parts[0]
    keys = pd.concat([part.keys[list(by)] for part in parts], ignore_index=True)
    mean = np.concatenate([part.mean for part in parts])
    accumulator, start = Accumulator(keys, mean, parts[0].paths.shape[2]), 0
    for part in parts:
        for first in range(0, len(part.paths), _ROWS_AT_ONCE):
            paths = part.paths[first : first + _ROWS_AT_ONCE]
            rows = np.arange(start, start := start + len(paths))
            accumulator.add(rows, paths, sample_bounds(paths, paths.dtype == float))
    return accumulator.sums()


def summarise(samples: np.ndarray, levels: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The sd (...) and quantiles (..., Q) of non-negative samples (..., S).

    A quantile is the smallest sample with at least that share of them at or below it.
    """
    *shape, size = samples.shape
    rows = plain(samples, samples.dtype).reshape(-1, size)
    ranks = np.ceil(np.round(np.multiply(levels, size), 6)).clip(1).astype(np.int64)
    out = np.empty((len(rows), 1 + len(levels)))
    summarise_by_counting(rows, ranks, out)
    if (spread_out := np.isnan(out[:, 0])).any():
        ordered = np.sort(rows[spread_out]).astype(float)
        out[spread_out] = np.column_stack([ordered.std(axis=1, ddof=1), ordered[:, ranks - 1]])
    return out[:, 0].reshape(shape), out[:, 1:].reshape(*shape, len(levels))
