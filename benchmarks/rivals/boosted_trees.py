"""LightGBM, untuned: for each quantile, one model over all series and all steps ahead.

It forecasts a series' units over its recent mean, from features of the past in that same scale, the
calendar, and what is known ahead. It is fitted again at every third origin.
"""

import lightgbm
import numpy as np
import pandas as pd
from protocol import Problem, answer

_YEAR = {"day": 364, "week": 52, "month": 12}
_SPANS, _USUAL_SPAN, _LIKE_STEPS = (1, 3, 7, 14, 28, 91), 28, 6
_REFIT_EVERY, _TRAINING_ROWS, _TRAINING_YEARS, _ROUNDS = 3, 60_000, 3, 100
_SETTINGS = {"objective": "quantile", "min_data_in_leaf": 200, "verbose": -1, "seed": 0}


class Features:
    """Of series n, from the origin t, for h steps ahead; each of these is an array of rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem, units = problem, problem.units
        self.means = {span: _running_mean(units, span) for span in _SPANS}
        self.zeros = _running_mean(np.where(np.isnan(units), np.nan, units == 0), _USUAL_SPAN)
        self.usual = [_running_mean(values, _USUAL_SPAN) for values in problem.known]
        typical = pd.DataFrame(units[: problem.origins[0] + 1]).mean().median()
        self.scale = np.nan_to_num(self.means[_USUAL_SPAN]) + typical / 10  # never 0

    def __call__(self, t: np.ndarray, h: np.ndarray, n: np.ndarray) -> np.ndarray:
        problem, scale, target = self.problem, self.scale[t, n], t + h
        units, week = problem.units, problem.week
        latest_like = t - (-h) % week
        like = np.array([_at(units, latest_like - week * k, n) for k in range(_LIKE_STEPS)])
        like = np.where(np.isnan(like), self.means[_USUAL_SPAN][t, n], like).mean(axis=0)
        recent = [like, *(mean[t, n] for mean in self.means.values())]

        # A year ago, the same step and the seven around it, over the scale of that time.
        then = t - _YEAR[problem.step]
        last_year = [_at(units, then + h, n), _at(self.means[7], np.minimum(then + h + 3, t), n)]
        dates = pd.DatetimeIndex(problem.dates[target])
        columns = [
            *(value / scale for value in recent),
            *(value / _at(self.scale, then, n) for value in last_year),
            *(np.log(scale), self.zeros[t, n], h),
            *(dates.day_of_week, dates.day, dates.day_of_year),
        ]
        for values, usual in zip(problem.known, self.usual, strict=True):
            value, before = values[target, n], values[target - 1, n]
            columns += [value, before, value - usual[t, n], value / (usual[t, n] + 0.01)]
        return np.stack(columns, axis=1)


def _running_mean(values: np.ndarray, span: int) -> np.ndarray:
    return pd.DataFrame(values).rolling(span, min_periods=1).mean().to_numpy()


def _at(values: np.ndarray, t: np.ndarray, n: np.ndarray) -> np.ndarray:
    return np.where(t >= 0, values[np.maximum(t, 0), n], np.nan)


def fit(problem: Problem, features: Features, origin: int) -> list[lightgbm.Booster]:
    """The models, from random rows whose outcomes are known by `origin`."""
    rng = np.random.default_rng(0)
    h = 1 + rng.integers(problem.horizon, size=_TRAINING_ROWS)
    n = rng.integers(problem.units.shape[1], size=_TRAINING_ROWS)
    t = rng.integers(max(7, origin - _TRAINING_YEARS * _YEAR[problem.step]), origin - h + 1)
    is_known = ~np.isnan(problem.units[t + h, n] + features.means[_SPANS[-1]][t, n])
    t, h, n = t[is_known], h[is_known], n[is_known]
    scale = features.scale[t, n]
    rows = lightgbm.Dataset(
        features(t, h, n), problem.units[t + h, n] / scale, weight=scale**0.5, free_raw_data=False
    )
    return [lightgbm.train(_SETTINGS | {"alpha": level}, rows, _ROUNDS) for level in problem.levels]


def forecast(problem: Problem) -> list[np.ndarray]:
    features, fitted_at = Features(problem), problem.origins[::_REFIT_EVERY]
    models = [fit(problem, features, origin) for origin in fitted_at]
    is_count, found = not np.nansum(problem.units % 1), []
    for n, past in problem.cases():
        t = past.stop - 1
        rows = features(*np.broadcast_arrays(t, 1 + np.arange(problem.horizon), n))
        latest = models[fitted_at.searchsorted(t, side="right") - 1]
        quantiles = features.scale[t, n] * np.sort([model.predict(rows) for model in latest], 0).T
        found.append(quantiles.round() if is_count else quantiles)
    return found


if __name__ == "__main__":
    answer(forecast)
