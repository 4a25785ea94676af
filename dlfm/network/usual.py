"""What the network's total usually is at a time of day and of week, from its own past.

`past` has a record for each recent step, and ends with the `steps` that are asked about.
"""

import numpy as np

from dlfm.network.model import DAY, WEEK, Steps
from dlfm.network.stepping import Bounds, Moments

_DAYS, _WEEKS = 7, 5  # how far back "usual" looks
_RECENT_STEPS = 12  # … and on the first day
LOOK_BACK = _WEEKS * WEEK + DAY  # seconds of `past` that are needed
_POOLED_SECONDS = 450  # short steps borrow from those this close, on either side
_FLOOR = 0.3  # added to a count before its log
_TELLING = 20  # trips: the ratio of two smaller counts is mostly noise
_LEEWAY = 0.4  # on the log scale: a smaller move or excess is left to the filter


def usual_total(past: np.ndarray, steps: Steps) -> tuple[Moments, np.ndarray]:
    """Two regressors: the usual log count at this time of day, and what this weekday adds.

    Gives their moments (T, 2), and whether each step has an earlier day to go by (T, 1). Without
    one, the first regressor is a random walk from the last count.
    """
    days = _earlier(past, steps.clock, steps.seconds, DAY, _DAYS)
    weeks = _earlier(past, steps.clock, steps.seconds, WEEK, _WEEKS)
    days = np.where(np.isnan(days).all(axis=1, keepdims=True), _typical(weeks)[:, None], days)
    by_day, by_week = _typical(days), _typical(weeks)
    # A time of day that varies from day to day, beyond Poisson noise, is harder to forecast.
    spread = _median((np.log(days + _FLOOR) - np.log(by_day + _FLOOR)[:, None]) ** 2)
    settled = ~np.isnan(by_day)
    last, change = _random_walk(past, len(steps))
    mean = np.where(settled, np.log(by_day + _FLOOR), last)
    variance = np.where(settled, 0.5 * spread * by_day / (by_day + 10), change)
    weekday = np.nan_to_num(np.log((by_week + _FLOOR) / (by_day + _FLOOR)))
    return Moments(np.c_[mean, weekday], np.c_[variance, 0 * variance]), settled[:, None]


def plausible_total(past: np.ndarray, steps: Steps) -> Bounds:
    """Bounds on the total's forecast, from the last days' range at this time of day.

    The range is stretched as far as the latest counts left theirs. After a lasting shift the level
    makes up for what is usual, until the medians catch up all at once and the shift would count
    twice. So a bound holds only where the median has moved towards it since yesterday, and is NaN
    elsewhere.
    """
    day, T = DAY // steps.seconds, len(steps)
    recent = past[-(day + T) :]
    days = _earlier(past, recent["clock"], steps.seconds, DAY, _DAYS) + _FLOOR
    low, high, count = np.fmin.reduce(days, 1), np.fmax.reduce(days, 1), recent["count"] + _FLOOR
    at = np.arange(len(recent))
    telling = np.where(count + low >= _TELLING, at, -1)
    latest = np.r_[-1, np.maximum.accumulate(telling)[:-1]]
    count = np.where((latest >= 0) & (at - latest <= day), count[latest], np.nan)
    low, high = low * np.minimum(count / low[latest], 1), high * np.maximum(count / high[latest], 1)
    usual = np.log(_median(days))
    moved = usual - np.where(at >= day, usual[(at - day).clip(0)], np.nan)
    ends = np.where([moved < -_LEEWAY, moved > _LEEWAY], [low, high], np.nan)[:, -T:, None]
    return Bounds(np.log(ends), _LEEWAY + 3 / np.sqrt(ends))


def _earlier(
    past: np.ndarray, clock: np.ndarray, step: int, period: int, repeats: int
) -> np.ndarray:
    """(T, repeats): the counts when the clock showed the same, 1, 2 … periods before, or NaN."""
    wanted = clock[:, None] - period * np.arange(1, repeats + 1) + step // 2
    position = np.searchsorted(np.maximum.accumulate(past["clock"]), wanted, side="right") - 1
    reach = _POOLED_SECONDS // step
    around = position[..., None] + np.arange(-reach, reach + 1)
    is_known = (around >= 0) & (past["trips"][around.clip(0)] > 0)  # nothing is, before any trip
    counts = np.where(is_known, past["count"][around.clip(0)], np.nan)
    return _mean_near(counts, counts[..., reach])


def _median(rows: np.ndarray) -> np.ndarray:
    """The median of each row's numbers; NaN, and no warning, if it has none."""
    return np.ma.median(np.ma.masked_invalid(rows), axis=1).filled(np.nan)


def _typical(counts: np.ndarray) -> np.ndarray:
    """The mean within Poisson noise of the median: a median for large counts, a mean for small."""
    return _mean_near(counts, _median(counts))


def _mean_near(counts: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The mean along the last axis, of counts clipped to within Poisson noise of `centre`."""
    noise = 3 * np.sqrt(centre + 1)
    near = np.clip(counts, (centre - noise)[..., None], (centre + noise)[..., None])
    return np.ma.masked_invalid(near).mean(axis=-1).filled(np.nan)


def _random_walk(past: np.ndarray, T: int) -> Moments:
    """The last log count, with the mean square of its recent changes."""
    logs = np.r_[np.full(_RECENT_STEPS + 1, np.nan), np.log(past["count"] + 1)]
    recent = np.lib.stride_tricks.sliding_window_view(logs[:-1], _RECENT_STEPS + 1)[-T:]
    squares = np.minimum(np.diff(recent) ** 2, 1)
    variance = (0.1 + np.nansum(squares, axis=1)) / np.maximum((squares >= 0).sum(axis=1), 0.1)
    last_known = _RECENT_STEPS - np.argmax(recent[:, ::-1] >= 0, axis=1)
    return Moments(np.nan_to_num(recent[np.arange(T), last_known]) - variance / 2, variance)
