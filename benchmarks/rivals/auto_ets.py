"""statsforecast's AutoETS, fitted to each series by itself, with a weekly season for days."""

import warnings

import numpy as np
import pandas as pd
from protocol import Problem, answer
from statsforecast.models import AutoETS, Naive

_FEWEST_STEPS = 15  # AutoETS refuses a history of a few steps, which gets a random walk


def forecast(problem: Problem) -> list[np.ndarray]:
    return [_one_series(problem, problem.units[past, n]) for n, past in problem.cases()]


def _one_series(problem: Problem, units: np.ndarray) -> np.ndarray:
    """It takes no gaps. An unknown day is most often a closed one; a longer step is as the last."""
    history = pd.Series(units) if problem.step == "day" else pd.Series(units).ffill()
    model = AutoETS(season_length=problem.week) if len(units) >= _FEWEST_STEPS else Naive()
    widths = [round(200 * level - 100) for level in problem.levels]
    found = model.forecast(
        history.fillna(0).to_numpy(), problem.horizon, level=sorted({*map(abs, widths)} - {0})
    )
    names = [f"hi-{width}" if width > 0 else f"lo{width}" if width else "mean" for width in widths]
    return np.nan_to_num(np.stack([found[name] for name in names], axis=1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    answer(forecast)
