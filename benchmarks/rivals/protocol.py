"""What each peer of `accuracy.py` is given, and how it answers."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_LONGEST_PAST = 768  # steps, for a peer that takes one series at a time: two years of days


@dataclass(frozen=True)
class Problem:
    """N series over T dates. A forecast may use `units` only up to its origin."""

    step: str  # day, week or month
    horizon: int
    dates: np.ndarray  # (T,)
    units: np.ndarray  # (T, N); NaN before a series' first sale, and where demand is unknown
    known: np.ndarray  # (K, T, N): prices, covariates and events; NaN before their first value
    origins: np.ndarray  # the positions of the as-of dates
    sample: np.ndarray  # those of the series to forecast
    levels: np.ndarray  # of the Q quantiles

    @property
    def week(self) -> int:
        """The steps after which the weekday is the same."""
        return 7 if self.step == "day" else 1

    def cases(self) -> list[tuple[int, slice]]:
        """Each sampled series at each origin by which it has sold, and the steps of its past."""
        first = np.isnan(self.units).argmin(axis=0)
        return [
            (n, slice(max(first[n], origin + 1 - _LONGEST_PAST), origin + 1))
            for origin in self.origins
            for n in self.sample
            if self.units[first[n], n] >= 0 and first[n] <= origin
        ]


def answer(forecast: Callable[[Problem], list[np.ndarray]]) -> None:
    """Read a problem, and print the quantiles (origins, H, sample, Q), cut at 0, and the CPU time.

    `forecast` gives the quantiles (H, Q) of each of the problem's cases.
    """
    request = json.load(sys.stdin)
    problem = Problem(request["step"], request["horizon"], **np.load(request["arrays"]))
    shape = len(problem.origins), problem.horizon, len(problem.sample), len(problem.levels)
    quantiles = np.zeros(shape)
    started = time.process_time()
    forecasts = forecast(problem)
    seconds = time.process_time() - started
    for (n, past), found in zip(problem.cases(), forecasts, strict=True):
        origin, place = problem.origins.searchsorted(past.stop - 1), problem.sample.searchsorted(n)
        quantiles[origin, :, place] = np.maximum(found, 0)
    print(json.dumps({"quantiles": quantiles.tolist(), "seconds": seconds}))
