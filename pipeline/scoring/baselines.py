"""What a planner could forecast without a model, from the days up to the as-of date.

Both baselines look at a period's analogues: the same weekday, or the window that starts on the
same weekday, in each of the last 26 weeks.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from pipeline.scoring.published import Forecasts

WEEKS = 26


def for_days(past: np.ndarray, horizon: int, levels: np.ndarray) -> dict[str, Forecasts]:
    """Both baselines' forecasts of each day up to the horizon, by name.

    `past` (n, days) ends on the as-of date, and is NaN where closed or unknown. `levels` (Q,) are
    the quantiles' probabilities.
    """
    recent = past[:, -7 * WEEKS :]
    analogues = recent.reshape(len(past), WEEKS, 7).swapaxes(1, 2).copy()
    # A weekday that a new series has not yet seen goes by its latest days.
    unseen = np.isnan(analogues).all(axis=2, keepdims=True)
    np.copyto(analogues, recent[:, None, -WEEKS:], where=unseen)
    weeks_ahead, weekday = np.divmod(np.arange(horizon), 7)
    return _from_analogues(analogues, weekday, weeks_ahead + 1, levels)


def for_windows(past: np.ndarray, lengths: np.ndarray, levels: np.ndarray) -> dict[str, Forecasts]:
    """Both baselines' forecasts of the sums over windows of these `lengths`, by name.

    `past` (n, days) is 0 on closing days and NaN where unknown. A past window with a NaN is no
    analogue.
    """
    analogues = np.full((len(past), len(lengths), WEEKS), np.nan)
    for own, length in zip(analogues.swapaxes(0, 1), lengths, strict=True):
        if length <= past.shape[1]:
            whole_weeks = past[:, past.shape[1] % 7 :]
            sums = sliding_window_view(whole_weeks, length, axis=1)[:, ::7][:, -WEEKS:].sum(axis=2)
            own[:, WEEKS - sums.shape[1] :] = sums
    unseen = np.isnan(analogues).all(axis=2, keepdims=True)
    daily = mean_of_known(past[:, -7 * WEEKS :])
    np.copyto(analogues, (daily[:, None] * lengths)[..., None], where=unseen)
    return _from_analogues(analogues, np.arange(len(lengths)), -(-lengths // 7), levels)


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the last axis, leaving NaNs out; 0 if there is nothing else."""
    return np.nansum(values, axis=-1) / np.maximum((~np.isnan(values)).sum(axis=-1), 1)


def carried_forward(values: np.ndarray) -> np.ndarray:
    """Each NaN replaced by the last value before it along the last axis, if there is one."""
    latest = np.maximum.accumulate(~np.isnan(values) * np.arange(values.shape[-1]), axis=-1)
    return np.take_along_axis(values, latest, axis=-1)


def _from_analogues(
    analogues: np.ndarray, kind: np.ndarray, weeks_ahead: np.ndarray, levels: np.ndarray
) -> dict[str, Forecasts]:
    """`analogues` are (n, kinds, weeks), oldest first. Each period has a `kind`."""
    latest = np.nan_to_num(carried_forward(analogues)[:, kind, -1])
    # The errors of a random walk from week to week, taken as normal.
    sd = np.sqrt(mean_of_known(np.diff(analogues) ** 2)[:, kind] * weeks_ahead)
    around_latest = np.maximum(latest[..., None] + sd[..., None] * ndtri(levels), 0)
    return {
        "seasonal_naive": Forecasts(latest, around_latest),
        "weekday_quantiles": Forecasts(
            mean_of_known(analogues)[:, kind], _quantiles(analogues, levels)[:, kind]
        ),
    }


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """As `np.nanquantile`, which is a hundred times slower, on the last axis; 0 for all NaNs."""
    ordered = np.nan_to_num(np.sort(values))
    last = np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0)
    below, fraction = np.divmod(last * levels, 1)
    low, high = (
        np.take_along_axis(ordered, np.minimum(below.astype(int) + step, last), axis=-1)
        for step in (0, 1)
    )
    return low + fraction * (high - low)
