"""The quantiles of each series' last 13 known steps; of days, those on the same weekday."""

import numpy as np
from protocol import Problem, answer

_LIKE_STEPS = 13


def forecast(problem: Problem) -> list[np.ndarray]:
    return [_one_series(problem, problem.units[past, n]) for n, past in problem.cases()]


def _one_series(problem: Problem, units: np.ndarray) -> np.ndarray:
    is_known, quantiles = ~np.isnan(units), []
    for step in len(units) + np.arange(problem.horizon):
        is_like = is_known & (np.arange(len(units)) % problem.week == step % problem.week)
        like = units[is_like][-_LIKE_STEPS:] if is_like.any() else units[is_known]
        quantiles.append(np.quantile(like if len(like) else 0, problem.levels))
    return np.array(quantiles)


if __name__ == "__main__":
    answer(forecast)
