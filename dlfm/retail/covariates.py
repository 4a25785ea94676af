"""From a covariate's values, in any unit and around any mean, to a regressor of about unit size.

The regressor is the distance from the series' first value, over the largest such distance early on.
Centre and scale then stay fixed, so that the coefficient keeps its meaning.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.lanes import WIDTH, at_least, at_most, convert, where
from dlfm.kernels.memory import load, store
from dlfm.retail.inputs import NO_ROW

SCALING_STEPS, SCALE_GROWTH = 20, 10.0  # a covariate's first changes set its scale, each by so much
COVARIATE_GROWTH, LARGEST_COVARIATE = 2.0, 1000.0  # times the largest so far; in its own scale
OFF_SHARE = 0.2  # a covariate that is 0 so often is off when not given; else at its recent mean


class CovariateMemory(NamedTuple):
    """What a series remembers of its covariates: fields of its record, (C, n). All start at 0."""

    covariate_scale: np.ndarray  # 0 until the value has changed
    covariate_largest: np.ndarray  # of the regressor
    covariate_last: np.ndarray
    covariate_centre: np.ndarray
    covariate_values: np.ndarray  # how many were given
    covariate_changes: np.ndarray  # how many of those were off the centre
    covariate_mean: np.ndarray  # of recent values
    covariate_off: np.ndarray  # the share of values that were 0
    covariate_graded: np.ndarray  # 1 once a value was neither 0 nor 1


def usual_values(items: np.ndarray) -> np.ndarray:
    """What a covariate is taken as where none is given (C, N).

    A flag or a discount is off, and a measurement such as temperature is at its recent mean.
    """
    is_measured = (items["covariate_graded"] > 0) & (items["covariate_off"] < OFF_SHARE)
    return np.asarray((items["covariate_mean"] * is_measured).T)


def planned_covariates(items: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The regressors for planned `values` (C, H, N), which are NaN where the plan is silent."""
    centre, scale, largest, given = (
        items[f"covariate_{name}"].T[:, None] for name in ("centre", "scale", "largest", "values")
    )
    distance = np.where(np.isnan(values), usual_values(items)[:, None], values) - centre
    # A series without a value yet can only tell its plan's steps apart.
    is_level = (given == 0) & (np.nan_to_num(values, nan=1) != 0).all(axis=1, keepdims=True)
    is_level &= ~np.isin(np.nan_to_num(values), (0, 1)).all(axis=1, keepdims=True)
    distance = np.where(is_level, np.nan_to_num(values - values[:, :1]), distance)
    scale = np.where(scale > 0, scale, abs(distance).max(axis=1, keepdims=True))
    limit = COVARIATE_GROWTH * np.maximum(largest, 1)
    return (distance / np.where(scale > 0, scale, 1)).clip(-limit, limit)


def follow_covariates(
    items: np.ndarray, units: np.ndarray, values: np.ndarray, low: int, pace: float
) -> np.ndarray:
    """The regressors (C, T, n) of the series from column `low` on. Moves `items` on, in place."""
    memory = CovariateMemory(*(plain(items[name].T.copy()) for name in CovariateMemory._fields))
    out = np.empty((len(values), len(units), len(items)))
    _follow(units, values, low, pace, memory, out)
    for name, array in memory._asdict().items():
        items[name] = array.T
    return out


@kernel
def _follow(
    units: np.ndarray,
    values: np.ndarray,
    low: int,
    mean_pace: float,
    memory: CovariateMemory,
    out: np.ndarray,
) -> None:
    """A step without a row keeps the last value, or any other would be a sign of a sale."""
    for c in range(len(values)):
        for first in range(0, out.shape[2], WIDTH):
            at = (c, first)
            scale, largest = load(memory.covariate_scale, at), load(memory.covariate_largest, at)
            last, centre = load(memory.covariate_last, at), load(memory.covariate_centre, at)
            count, changes = load(memory.covariate_values, at), load(memory.covariate_changes, at)
            mean, off = load(memory.covariate_mean, at), load(memory.covariate_off, at)
            graded = load(memory.covariate_graded, at)
            for t in range(len(units)):
                value = convert(load(values, (c, t, low + first)), np.float64)
                has_row = load(units, (t, low + first)) != NO_ROW
                is_given = has_row & (value == value)
                centre = where(is_given & (count == 0), value, centre)
                count = where(is_given, count + 1, count)
                mean = where(is_given, mean + at_least(1 / count, mean_pace) * (value - mean), mean)
                graded = where(is_given & (value != 0) & (value != 1), 1.0, graded)
                is_off = where(value == 0, 1.0, 0.0)
                off = where(is_given, off + (is_off - off) / at_most(count, 365.0), off)
                usual = where((graded > 0) & (off < OFF_SHARE), mean, 0.0)
                last = where(is_given, value, where(has_row, usual, last))

                distance = abs(last - centre)
                widest = where(scale > 0, at_most(distance, SCALE_GROWTH * scale), distance)
                scale = where(changes < SCALING_STEPS, at_least(scale, widest), scale)
                changes = where(is_given & (distance > 0), changes + 1, changes)
                limit = at_most(COVARIATE_GROWTH * at_least(largest, 1.0), LARGEST_COVARIATE)
                x = at_most(at_least((last - centre) / where(scale > 0, scale, 1.0), -limit), limit)
                largest = where(changes < SCALING_STEPS, largest, at_least(largest, abs(x)))
                store(out, (c, t, first), x)
            # In the order of `CovariateMemory`
            fields = (scale, largest, last, centre, count, changes, mean, off, graded)
            for row in range(len(fields)):
                store(memory[row], at, fields[row])
