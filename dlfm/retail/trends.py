"""A series' trend: a few paces of change, weighted by their evidence.

Each pace is a Kalman filter of a level and a slope, which sees the series' log sales a bin at a
time, net of its season. Most series drift without direction, so only two of five have a slope.
"""

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, at_least, where
from dlfm.kernels.special import exp32, log32
from dlfm.retail.parameters import Parameters

# A pace's rows: the moments of its level and of its slope per day, and its log score
LEVEL, SLOPE, LEVEL_VARIANCE, COVARIANCE, SLOPE_VARIANCE, SCORE, ROWS = range(7)
DRIFTS = (0.04, 1.0, 0.04, 1.0, 15.0)  # of each pace's level, in units of the ordinary drift
SLOPED = 2  # the first ones have a slope


def new_paces(p: Parameters) -> np.ndarray:
    """The paces (5, ROWS) of a series that has not sold yet, whose slope may be twice the usual."""
    paces = np.zeros((len(DRIFTS), ROWS))
    paces[:SLOPED, SLOPE_VARIANCE] = (2 * p.slope) ** 2
    return paces


@inlined
def learn_trend(p: Parameters, days: float, paces: np.ndarray, x: Lanes, noise: Lanes) -> None:
    """Move the paces on by a bin of so many days, in place. Its log sales x are NaN if unknown."""
    seen, damping, begun = x == x, p.slope_discount**days, paces[0, LEVEL_VARIANCE] > 0
    for k in range(len(paces)):
        pace = paces[k]
        level = pace[LEVEL] + days * pace[SLOPE]
        carried = pace[COVARIANCE] + days * pace[SLOPE_VARIANCE]
        of_level = pace[LEVEL_VARIANCE] + days * (
            pace[COVARIANCE] + carried + DRIFTS[k] * p.ordinary_drift
        )
        of_slope = damping**2 * pace[SLOPE_VARIANCE] + (k < SLOPED) * (1 - damping**2) * p.slope**2
        error, total = where(seen & begun, x - level, 0.0), of_level + noise
        score = -log32(total) / 2 - 3 * log32(1 + error * error / (5 * total))  # Student's t

        # What is beyond a surprise was a jump of the level, and is no sign of a slope.
        of_level += at_least(error * error - p.surprise**2 * total, 0.0)
        gain, both = where(seen, 1 / (of_level + noise), 0.0), damping * carried
        left = 1 - of_level * gain
        pace[LEVEL] = where(begun, level + of_level * gain * error, where(seen, x, 0.0))
        pace[SLOPE] = damping * pace[SLOPE] + both * gain * error
        pace[LEVEL_VARIANCE] = where(begun, of_level * left, where(seen, noise, 0.0))
        pace[COVARIANCE] = where(begun, both * left, 0.0)
        pace[SLOPE_VARIANCE] = where(begun, of_slope - both * both * gain, pace[SLOPE_VARIANCE])
        pace[SCORE] = p.memory**days * pace[SCORE] + where(seen & begun, score, 0.0)


@inlined
def believed_slope(p: Parameters, step: float, paces: np.ndarray) -> tuple[Lanes, Lanes]:
    """The mean and the variance of the slope per day, over the paces.

    A `step` of many days hides how noisy those were, so a slope is then the less likely.
    """
    best, odds = paces[0, SCORE], p.trend_odds - np.log(step)
    for k in range(len(paces)):
        best = at_least(best, paces[k, SCORE])
    total = first = second = 0 * best
    for k in range(len(paces)):
        weight = exp32(at_least(paces[k, SCORE] - best, -30.0) + (k < SLOPED) * odds)
        total, first = total + weight, first + weight * paces[k, SLOPE]
        second += weight * (paces[k, SLOPE] * paces[k, SLOPE] + paces[k, SLOPE_VARIANCE])
    mean = first / total
    return mean, at_least(second / total - mean * mean, 0.0)
