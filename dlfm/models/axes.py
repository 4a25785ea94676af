"""The labels of steps and series, which arrays lose on the way in and regain on the way out."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dlfm.labels import dates_as_times, positions
from dlfm.models.checks import as_floats

Labelled: TypeAlias = pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Axes:
    """The labels of an array of shape (steps, series)."""

    steps: pd.Index  # evenly spaced, and able to say what follows
    series: pd.Index
    single: bool  # one series that came without an axis for series

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps and of series."""
        return len(self.steps), len(self.series)

    def following(self, count: int) -> "Axes":
        """The same series over the next `count` steps."""
        steps = self.steps
        return Axes(_regular(steps, steps[-1], count + 1)[1:], self.series, self.single)

    def lengthened(self, count: int) -> "Axes":
        """The same series, with `count` more steps at the end."""
        steps = self.steps
        return Axes(_regular(steps, steps[0], len(steps) + count), self.series, self.single)

    def label(self, values: np.ndarray) -> Labelled:
        """Label an array (steps, series): a Series if y was one series, else a DataFrame."""
        if self.single:
            return pd.Series(values[:, 0], self.steps, name=self.series[0])
        return pd.DataFrame(values, self.steps, self.series)

    def align(self, name: str, values: Any) -> np.ndarray:
        """Line an argument up as (steps, series), or as (steps, 1) if every series has the same.

        Pandas objects are matched by their labels, and missing values become NaN.
        """
        if isinstance(values, Labelled):
            table, values = values, values.to_numpy()[positions(name, values.index, self.steps)]
            if table.ndim == 2 and not (self.single and table.shape[1] == 1):
                values = values[:, positions(name, table.columns, self.series)]
        array, (steps, series) = as_floats(name, values), self.shape
        if array.shape not in [(), (steps,), (steps, 1), (steps, series)]:
            expected = f"({steps},)" + ("" if self.single else f" or {self.shape}")
            raise ValueError(f"{name} must have the shape {expected}, not {array.shape}")
        return array.reshape(steps, -1) if array.ndim else np.full((steps, 1), array)


def evenly_spaced(index: pd.Index) -> pd.Index:
    """The index of y with its frequency made explicit. An unsorted or uneven one is refused."""
    index = dates_as_times(index)
    if isinstance(index, pd.DatetimeIndex):
        with warnings.catch_warnings():  # pandas 3.1 announces an offset in place of its name
            warnings.filterwarnings("ignore", ".*(inferred_freq|infer_freq)")
            step = index.freq or index.inferred_freq or _only_step(index)
        regular = step and pd.date_range(index[0], periods=len(index), freq=step, name=index.name)
    elif isinstance(index, pd.PeriodIndex):
        regular = _regular(index, index[0], len(index))
    elif index.inferred_type == "integer":
        step = _only_step(index) or 1
        regular = pd.RangeIndex(index[0], index[0] + step * len(index), step, name=index.name)
    else:
        raise ValueError("y must be indexed by dates, periods or whole numbers")
    if regular is None or not index.is_monotonic_increasing or not (regular == index).all():
        raise ValueError(
            "y must have a sorted, evenly spaced index: "
            "use y.asfreq('D') for missing days, with fill_value=0 if they are zeros"
        )
    return regular


def _only_step(index: pd.Index) -> Any:
    gaps = (index[1:] - index[:-1]).unique()
    return gaps[0] if len(gaps) == 1 and index.is_unique else None


def _regular(like: pd.Index, first: Any, count: int) -> pd.Index:
    if isinstance(like, pd.RangeIndex):
        return pd.RangeIndex(first, first + count * like.step, like.step, name=like.name)
    spread = pd.period_range if isinstance(like, pd.PeriodIndex) else pd.date_range
    return spread(first, periods=count, freq=like.freq, name=like.name)
