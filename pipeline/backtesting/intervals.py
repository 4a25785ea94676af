"""A ratio of two sums, with an interval from leaving out one part of the data at a time."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

FEWEST_PARTS = 3


class Estimate(NamedTuple):
    """A value and the ends of its 95% interval. What cannot be told is None."""

    value: float | None
    low: float | None = None
    high: float | None = None


def ratio(above: np.ndarray, below: np.ndarray) -> Estimate:
    """Σ above / Σ below, over parts (k,) that are taken as independent.

    The interval is the jackknife's, with Student's t. A bootstrap of so few parts is too narrow.
    """
    if below.sum() <= 0:
        return Estimate(None)
    value, has_data = float(above.sum() / below.sum()), (above != 0) | (below != 0)
    above, below, parts = above[has_data], below[has_data], int(has_data.sum())
    if parts < FEWEST_PARTS or np.count_nonzero(below) < 2:
        return Estimate(value)
    without = (above.sum() - above) / (below.sum() - below)
    margin = float(stdtrit(parts - 1, 0.975) * np.sqrt((parts - 1) * without.var()))
    return Estimate(value, value - margin, value + margin)


def multiple(above: np.ndarray, below: np.ndarray) -> Estimate:
    """`ratio` for amounts that are never negative, with its interval on the log scale."""
    value, low, high = ratio(above, below)
    if not value or low is None or high is None:
        return Estimate(value, low, high)
    return Estimate(
        value, value * float(np.exp(low / value - 1)), value * float(np.exp(high / value - 1))
    )


def stretches(steps: list[int], horizon: int) -> np.ndarray:
    """A number for each as-of step, which it shares with those less than a horizon later."""
    numbers, start = [0], steps[0]
    for step in steps[1:]:
        is_new = step - start >= horizon
        numbers.append(numbers[-1] + is_new)
        start = step if is_new else start
    return np.array(numbers)
