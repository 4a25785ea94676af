"""Scores of forecasts, and the point forecasts that do best on them.

Arguments broadcast to the shape of the largest, and samples run along the last axis. Pandas
arguments must have the same labels. A score is the mean over `axis`: everything by default, nothing
with `axis=()`. Outcomes that are NaN are left out, while a forecast that is NaN makes its score
NaN.

>>> zape([0, 4, np.nan], point=[1, 3, 9], axis=()).tolist()
[1.0, 0.25, nan]
>>> float(zape([0, 4, np.nan], point=[1, 3, 9]))
0.625
"""

from contextlib import suppress
from itertools import combinations
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.labels import dates_as_times

__all__ = [
    "coverage",
    "crps",
    "log_score",
    "lpdr",
    "mad",
    "mse",
    "pinball",
    "point_forecast",
    "randomised_pit",
    "sample_pit",
    "zape",
]

_Axis: TypeAlias = int | tuple[int, ...] | None


def mad(y: ArrayLike, point: ArrayLike, *, axis: _Axis = None) -> np.ndarray:
    """Mean absolute deviation, |y − point|."""
    y, point = _together(y=y, point=point)
    return _mean(np.abs(y - point), y, axis)


def mse(y: ArrayLike, point: ArrayLike, *, axis: _Axis = None) -> np.ndarray:
    """Mean squared error, (y − point)²."""
    y, point = _together(y=y, point=point)
    return _mean((y - point) ** 2, y, axis)


def zape(y: ArrayLike, point: ArrayLike, *, axis: _Axis = None) -> np.ndarray:
    """Zero-adjusted percent error, as a fraction: `point` where y = 0, else |y − point| / y.

    It is the measure of section 4.3 of the paper.
    """
    y, point = _together(y=y, point=point)
    if (y < 0).any():
        raise ValueError("y must not be negative for ZAPE")
    return _mean(np.abs(y - point) / np.where(y > 0, y, 1), y, axis)


def pinball(
    y: ArrayLike, quantile: ArrayLike, level: ArrayLike, *, axis: _Axis = None
) -> np.ndarray:
    """The pinball loss of a forecast quantile at its `level`.

    It is level (y − quantile) where y is above the quantile, else (1 − level) (quantile − y).
    """
    y, quantile, level = _together(y=y, quantile=quantile, level=_levels(level))
    return _mean((y - quantile) * (level - (y < quantile)), y, axis)


def coverage(y: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, axis: _Axis = None) -> np.ndarray:
    """The share of outcomes in the interval, ends included: for counts, more than it claims."""
    y, lower, upper = _together(y=y, lower=lower, upper=upper)
    if (lower > upper).any():
        raise ValueError("lower must not be above upper")
    return _mean(np.where(np.isnan(lower + upper), np.nan, (lower <= y) & (y <= upper)), y, axis)


def crps(y: ArrayLike, samples: ArrayLike, *, axis: _Axis = None) -> np.ndarray:
    """Continuous ranked probability score of the samples, E|X − y| − E|X − X'| / 2.

    This form is from Gneiting and Raftery (2007).
    """
    y, samples = _with_samples(y, samples)
    errors = np.sort(samples, axis=-1) - y[..., None]
    size = errors.shape[-1]
    half_spread = errors @ ((2 * np.arange(size) + 1 - size) / size**2)
    return _mean(np.abs(errors).mean(axis=-1) - half_spread, y, axis)


def log_score(log_density: ArrayLike, *, axis: _Axis = None) -> np.ndarray:
    """The log score −log p(y), so that lower is better. NaN marks a missing outcome."""
    log_density = np.asarray(log_density, float)
    return _mean(-log_density, log_density, axis)


def lpdr(log_density_a: ArrayLike, log_density_b: ArrayLike) -> np.ndarray:
    """The log predictive density ratio Σ log(p_a / p_b), cumulated along the first axis.

    Positive values favour a (section 5.3 of the paper). A step at which either is NaN adds nothing.
    """
    a, b = _together(log_density_a=log_density_a, log_density_b=log_density_b)
    return np.cumsum(np.where(np.isnan(a) | np.isnan(b), 0, a - b), axis=0)


def randomised_pit(below: ArrayLike, at_most: ArrayLike, *, seed: int = 0) -> np.ndarray:
    """The randomised probability integral transform (PIT), uniform for calibrated forecasts.

    It is a uniform draw between `below`, P(Y < y), and `at_most`, P(Y ≤ y). NaN gives NaN.
    """
    below, at_most = _together(below=below, at_most=at_most)
    if ((below < 0) | (below > at_most + 1e-9) | (at_most > 1 + 1e-9)).any():
        raise ValueError("below and at_most must satisfy 0 ≤ below ≤ at_most ≤ 1")
    return below + np.random.default_rng(seed).random(below.shape) * (at_most - below)


def sample_pit(y: ArrayLike, samples: ArrayLike, *, seed: int = 0) -> np.ndarray:
    """The randomised PIT from the rank of y among the samples: uniform however few they are.

    It is NaN where y or any of its samples is.
    """
    y, samples = _with_samples(y, samples)
    ranks = samples.shape[-1] + 1
    below = (samples < y[..., None]).sum(axis=-1) / ranks
    at_most = ((samples <= y[..., None]).sum(axis=-1) + 1) / ranks
    broken = np.isnan(y) | np.isnan(samples).any(axis=-1)
    return np.where(broken, np.nan, randomised_pit(below, at_most, seed=seed))


def point_forecast(
    samples: ArrayLike, loss: Literal["mse", "mad", "pinball", "zape"], *, level: float = 0.5
) -> np.ndarray:
    """The value with the least mean loss over the samples. `level` is the pinball loss's.

    That is the mean for MSE, the median for MAD, a quantile for the pinball loss, and for ZAPE
    the median that gives a zero the weight 1 and any other y the weight 1 / y.
    """
    samples = _with_samples(0.0, samples)[1]
    if loss == "mse":
        return samples.mean(axis=-1)
    if loss in ("mad", "pinball"):
        at = 0.5 if loss == "mad" else _levels(level)
        return np.quantile(samples, at, axis=-1, method="inverted_cdf")
    if loss != "zape":
        raise ValueError(f"loss must be 'mse', 'mad', 'pinball' or 'zape', not {loss!r}")
    if (samples < 0).any():
        raise ValueError("samples must not be negative for ZAPE")
    weights = 1 / np.where(samples > 0, samples, 1)
    return np.quantile(samples, 0.5, axis=-1, method="inverted_cdf", weights=weights)


def _together(**arguments: ArrayLike) -> tuple[np.ndarray, ...]:
    """The arguments as float arrays, broadcast to the shape of the largest.

    Left to numpy, shapes (n,) and (n, 1) would score every outcome against every forecast.
    """
    _check_labels(arguments)
    arrays = {name: np.asarray(value, float) for name, value in arguments.items()}
    with suppress(ValueError):
        together = np.broadcast_arrays(*arrays.values())
        if any(array.size == together[0].size for array in arrays.values()):
            return together
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    raise ValueError(f"these shapes do not fit together: {shapes}")


def _check_labels(arguments: dict[str, ArrayLike]) -> None:
    """Refuse pandas arguments whose labels differ.

    Pandas' default numbering is no label, and nor is that of an axis that is broadcast.
    """
    last_first = {
        name: [dates_as_times(labels) for labels in reversed(value.axes)]
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    }
    for one, other in combinations(last_first, 2):
        for a, b in zip(last_first[one], last_first[other], strict=False):
            is_numbering = any(labels.equals(pd.RangeIndex(len(a))) for labels in (a, b))
            if len(a) == len(b) > 1 and not is_numbering and not a.equals(b):
                raise ValueError(
                    f"{one} and {other} must have the same labels in the same order; "
                    "to match them by position, pass one as .to_numpy()"
                )


def _with_samples(y: ArrayLike, samples: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    samples = np.asarray(samples, float)
    if samples.ndim == 0 or samples.shape[-1] == 0:
        raise ValueError("samples must have at least one sample, along its last axis")
    return _together(**{"y": y, "samples less its last axis": samples[..., 0]})[0], samples


def _levels(level: ArrayLike) -> np.ndarray:
    level = np.asarray(level, float)
    if not ((level > 0) & (level < 1)).all():
        raise ValueError("level must lie strictly between 0 and 1")
    return level


def _mean(loss: np.ndarray, y: np.ndarray, axis: _Axis) -> np.ndarray:
    seen = ~np.isnan(y)
    with np.errstate(invalid="ignore"):
        return np.where(seen, loss, 0).sum(axis) / seen.sum(axis)
