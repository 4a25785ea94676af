"""What a planner could forecast without a model, from the steps up to the as-of date.

Both baselines look at a period's analogues: the same weekday, or the window that starts on the
same weekday, in each of the last 26 weeks. For weekly or monthly steps they are simply the last 26
steps or windows, and seasonal naive repeats the year before wherever that is known.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from dlfm.retail import Period
from pipeline.scoring.published import Forecasts

WEEKS = 26


def for_steps(
    period: Period, past: np.ndarray, horizon: int, levels: np.ndarray
) -> dict[str, Forecasts]:
    """Both baselines' forecasts of each step up to the horizon, by name.

    `past` (n, steps) ends on the as-of date, and is NaN where closed or unknown. `levels` (Q,) are
    the quantiles' probabilities.
    """
    week = period.steps_per_week
    recent = past[:, -week * WEEKS :]
    analogues = recent.reshape(len(past), -1, week).swapaxes(1, 2).copy()
    # A weekday that a new series has not yet seen goes by its latest days.
    unseen = np.isnan(analogues).all(axis=2, keepdims=True)
    np.copyto(analogues, recent[:, None, -WEEKS:], where=unseen)
    weeks_ahead, weekday = np.divmod(np.arange(horizon), week)
    found = _from_analogues(analogues, weekday, weeks_ahead + 1, levels)
    ends = np.arange(1, horizon + 1)
    return _with_last_year(period, found, past, np.ones_like(ends), ends, levels)


def for_windows(
    period: Period, past: np.ndarray, lengths: np.ndarray, levels: np.ndarray
) -> dict[str, Forecasts]:
    """Both baselines' forecasts of the sums over windows of these `lengths`, by name.

    `past` (n, steps) is 0 where closed and NaN where unknown. A past window with a NaN is no
    analogue.
    """
    week = period.steps_per_week
    analogues = np.full((len(past), len(lengths), WEEKS), np.nan)
    for own, length in zip(analogues.swapaxes(0, 1), lengths, strict=True):
        if length <= past.shape[1]:
            whole_weeks = past[:, past.shape[1] % week :]
            sums = sliding_window_view(whole_weeks, length, axis=1)[:, ::week][:, -WEEKS:].sum(
                axis=2
            )
            own[:, WEEKS - sums.shape[1] :] = sums
    unseen = np.isnan(analogues).all(axis=2, keepdims=True)
    per_step = mean_of_known(past[:, -week * WEEKS :])
    np.copyto(analogues, (per_step[:, None] * lengths)[..., None], where=unseen)
    found = _from_analogues(analogues, np.arange(len(lengths)), -(-lengths // week), levels)
    return _with_last_year(period, found, past, lengths, lengths, levels)


def _with_last_year(
    period: Period,
    found: dict[str, Forecasts],
    past: np.ndarray,
    lengths: np.ndarray,
    ends: np.ndarray,
    levels: np.ndarray,
) -> dict[str, Forecasts]:
    """For weeks and months, make seasonal naive repeat the year before, where that is known.

    Each period forecast is the sum of `lengths` steps up to its end. The errors are those of a
    random walk from year to year, or until there are two years, those from step to step.
    """
    if "week" in period.seasons:
        return found
    year, naive = period.steps(365), found["seasonal_naive"]
    yearly = (past[:, year:] - past[:, :-year]) ** 2
    is_seen = ~np.isnan(yearly).all(axis=1)
    variance = np.where(is_seen, mean_of_known(yearly), mean_of_known(np.diff(past) ** 2))
    for p, (length, end) in enumerate(zip(lengths, ends, strict=True)):
        years_back, place = np.divmod(np.arange(end - length, end), year)
        then = past[:, place - year].sum(axis=1)
        sd = np.sqrt(variance * (years_back + 1).sum())
        known = ~np.isnan(then)
        naive.mean[known, p] = then[known]
        naive.quantiles[known, p] = np.maximum(then[:, None] + sd[:, None] * ndtri(levels), 0)[
            known
        ]
    return found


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
    """Both baselines' forecasts, by name.

    `analogues` are (n, kinds, weeks), oldest first. Each period has a `kind`.
    """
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
