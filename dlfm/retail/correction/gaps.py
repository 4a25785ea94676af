"""What a planner would read off past units, as gaps to the model's forecast.

A gap is the log of a plain forecast over ours. Half a usual sale is added to both, which makes it
free of scale, and 0 where the past is unknown.

A series' past steps count by their *exposure*: how busy its group then was. So its gaps tell of
itself alone. What the whole group did is in the gaps of its total, whose errors are known better.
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
    """The past units (L, N) of N series, NaN where unknown, with their exposure and usual sale."""

    def __init__(
        self, period: Period, units: np.ndarray, exposure: np.ndarray, usual_sale: np.ndarray
    ) -> None:
        self._spans, self._week = SPANS[period.unit], period.steps_per_week
        self._units, self._exposure, self._floor = units, exposure, usual_sale / 2
        self._sold, self._exposed = _running(units, exposure)

    def of_level(self, level: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (H, N) of recent means, at an exposure of 1.

        They count as far as they are beyond both our `level` (N,), and our `mean` of the step. For
        between those lies what the model foresees already, such as a coming season.
        """
        end, ours = len(self._units), (np.minimum(level, mean), np.maximum(level, mean))
        return {
            f"mean of {n}": self._gap(end - n, end, self._mean(end - n, end).clip(*ours))
            for n in self._spans.means
        }

    def of_sales(self, mean: np.ndarray, chance: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (N,) to our level's chance of selling, and to the log size of its sales."""
        longest, (mean, chance) = self._spans.recent[-1], np.array([mean, chance], np.float32)
        units, exposure = self._units[-longest:], self._exposure[-longest:]
        chances = np.maximum(-np.expm1(exposure * np.log1p(-chance)), 1e-9)
        sizes = np.log(np.where(units > 0, units, np.nan) * chances / (exposure * mean))
        (logs, sales), (expected, steps) = _running(sizes), _running(chances + 0 * units)
        gaps: dict[str, np.ndarray] = {}
        for n in self._spans.recent:
            log, sold, due, known = (
                own[-1] - own[-1 - n] for own in (logs, sales, expected, steps)
            )
            odds, ours = (sold + 0.5) / (known - sold + 0.5), (due + 0.5) / (known - due + 0.5)
            gaps |= {f"selling of {n}": np.log(odds / ours) / 2, f"sales of {n}": log / (sold + 1)}
        return gaps

    def of_spread(self, sd: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (N,) from our sd to how much the units changed over a week or step, and a year."""
        gaps, (_, short, long) = {}, self._spans.recent
        for lag, n in [(self._week, short), (self._week, long), (self._spans.year, long)]:
            sums, counts = _running(abs(self._units[-n:] - self._units[-n - lag : -lag]))
            gaps[f"changes over {lag} of {n}"] = np.log((sums[-1] / sd + 2) / (counts[-1] + 2))
        return gaps

    def of_steps(self, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Gaps (H, N) of like weekdays and earlier years, to our mean at an exposure of 1."""
        (_, (short, _, long), year, around), end = self._spans, len(self._units)
        ahead, gaps = np.arange(len(mean)), {}
        for weeks in (4, 13) * (self._week > 1):
            both = (own[-weeks * self._week :] for own in (self._units, self._exposure))
            sums = _running(*(own.reshape(weeks, -1) for own in both))[:, -1]
            sold, exposed = sums.reshape(2, self._week, -1)[:, ahead % self._week]
            gaps[f"{weeks} like weekdays"] = self._log_ratio(sold, exposed * mean)
        for years in range(1, (end - long) // year + 1):
            then = end - years * year
            at, is_known = then + ahead % year, self._exposed[then] > self._exposed[then - short]
            sharp = self._gap(at, at + 1, mean)
            broad = self._gap(at - around, np.minimum(at + around + 1, end), mean)
            gaps |= {f"year {years}": sharp, f"year {years}, broad": broad}
            for n in (short, long):
                growth = self._gap(end - n, end, self._mean(then - n, then))
                gaps[f"year {years}, grown over {n}"] = is_known * (sharp + growth)
            gaps[f"year {years}, broad and grown"] = is_known * (broad + growth)
        return gaps

    def _gap(self, first: np.ndarray | int, end: np.ndarray | int, mean: np.ndarray) -> np.ndarray:
        exposed = self._exposed[end] - self._exposed[first]
        return self._log_ratio(self._sold[end] - self._sold[first], exposed * mean)

    def _mean(self, first: int, end: int) -> np.ndarray:
        exposed = self._exposed[end] - self._exposed[first]
        return (self._sold[end] - self._sold[first]) / np.maximum(exposed, 1e-9)

    def _log_ratio(self, theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
        return np.log((theirs + self._floor) / (ours + self._floor))


def _running(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The sums (2, 1 + T, N), before each row, of the known values and of their weights, or 1."""
    weights = np.ones_like(values, np.float32) if weights is None else weights
    out = np.empty((2, 1 + len(values), values.shape[1]))
    _add_up(plain(values, np.float32), plain(weights, np.float32), out)
    return out


@kernel
def _add_up(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    out[:, 0] = 0.0
    for t in range(len(values)):
        for n in range(values.shape[1]):
            is_known = values[t, n] == values[t, n]
            out[0, t + 1, n] = out[0, t, n] + (values[t, n] if is_known else 0.0)
            out[1, t + 1, n] = out[1, t, n] + (weights[t, n] if is_known else 0.0)
