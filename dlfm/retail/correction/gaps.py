"""What a planner would read off a series' past units, as gaps to the model's forecast.

A gap is the log of a plain forecast over ours. Half a usual sale is added to both, which makes it
free of scale, and 0 where the past is unknown.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.retail.period import Period


class Spans(NamedTuple):
    """The numbers of steps that plain forecasts look back on."""

    means: tuple[int, ...]
    recent: tuple[int, int, int]  # for all that is noisier than a mean
    year: int
    around: int  # on each side of last year's step


SPANS = {
    "day": Spans((1, 3, 7, 14, 28, 91, 364), (7, 28, 91), 364, 3),
    "week": Spans((1, 2, 4, 8, 13, 26, 52), (4, 13, 52), 52, 1),
    "month": Spans((1, 2, 3, 6, 12, 24, 36), (3, 6, 12), 12, 1),
}


class Past:
    """The past units (L, N) of N series, NaN where unknown, and a usual sale (N,) of each."""

    def __init__(self, period: Period, units: np.ndarray, usual_sale: np.ndarray) -> None:
        self._spans, self._week = SPANS[period.unit], period.steps_per_week
        self._units, self._floor = units, usual_sale / 2
        self._sums, self._counts = _running(units)

    def of_level(self, mean: np.ndarray, chance: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (N,) to our mean and chance of selling on a step without effects."""
        end = len(self._units)
        gaps = {f"mean of {n}": self._gap(end - n, end, mean) for n in self._spans.means}
        units = self._units[-self._spans.recent[-1] :]
        logs, sales = _running(np.log(np.where(units > 0, units, np.nan) * chance / mean))
        for n in self._spans.recent:
            steps, sold = self._counts[-1] - self._counts[-1 - n], sales[-1] - sales[-1 - n]
            odds = (sold + 0.5) / (steps - sold + 0.5)
            ours = (steps * chance + 0.5) / (steps * (1 - chance) + 0.5)
            gaps[f"selling of {n}"] = np.log(odds / ours) / 2
            gaps[f"sales of {n}"] = (logs[-1] - logs[-1 - n]) / (sold + 1)
        return gaps

    def of_spread(self, sd: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (N,) from our sd to how much the units changed over a week or step, and a year."""
        gaps, (_, short, long) = {}, self._spans.recent
        for lag, n in [(self._week, short), (self._week, long), (self._spans.year, long)]:
            sums, counts = _running(abs(self._units[-n:] - self._units[-n - lag : -lag]))
            gaps[f"changes over {lag} of {n}"] = np.log((sums[-1] / sd + 2) / (counts[-1] + 2))
        return gaps

    def of_steps(self, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (H, N) to our mean of each step: of like weekdays, and of earlier years."""
        (_, (short, _, long), year, around), end = self._spans, len(self._units)
        ahead, gaps = np.arange(len(mean)), {}
        for weeks in (4, 13) * (self._week > 1):
            by_week = self._units[-weeks * self._week :].reshape(weeks, self._week, -1)
            sums, counts = (own[-1][ahead % self._week] for own in _running(by_week))
            gaps[f"{weeks} like weekdays"] = self._log_ratio(sums, counts * mean)
        for years in range(1, (end - long) // year + 1)[:2]:
            then = end - years * year
            at, is_known = then + ahead % year, self._counts[then] > self._counts[then - short]
            sharp = self._gap(at, at + 1, mean)
            broad = self._gap(at - around, np.minimum(at + around + 1, end), mean)
            gaps |= {f"year {years}": sharp, f"year {years}, broad": broad}
            for n in (short, long):
                growth = self._gap(end - n, end, self._mean(then - n, then))
                gaps[f"year {years}, grown over {n}"] = is_known * (sharp + growth)
            gaps[f"year {years}, broad and grown"] = is_known * (broad + growth)
        return gaps

    def _gap(self, first: np.ndarray | int, end: np.ndarray | int, mean: np.ndarray) -> np.ndarray:
        steps = self._counts[end] - self._counts[first]
        return self._log_ratio(self._sums[end] - self._sums[first], steps * mean)

    def _mean(self, first: int, end: int) -> np.ndarray:
        steps = self._counts[end] - self._counts[first]
        return (self._sums[end] - self._sums[first]) / np.maximum(steps, 1)

    def _log_ratio(self, theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
        return np.log((theirs + self._floor) / (ours + self._floor))


def _running(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums and the numbers (1 + T, …) of the known values before each row."""
    flat = plain(values.reshape(len(values), -1), np.float32)
    out = np.zeros((2, 1 + len(flat), flat.shape[1]))
    _add_up(flat, out)
    sums, counts = out.reshape(2, 1 + len(flat), *values.shape[1:])
    return sums, counts


@kernel
def _add_up(values: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(values)):
        for n in range(values.shape[1]):
            is_known = values[t, n] == values[t, n]
            out[0, t + 1, n] = out[0, t, n] + (values[t, n] if is_known else 0.0)
            out[1, t + 1, n] = out[1, t, n] + is_known
