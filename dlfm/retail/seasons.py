"""What earlier years say of the coming one, from a history of bins: weeks, or longer steps.

The time of year is a key like any other, but for what is expected of it: the average of the year
around each bin, which is known only later. So the bins are kept, and summed afresh each quarter.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, lean
from dlfm.kernels.lanes import Lanes, at_least, at_most, sqrt, where
from dlfm.retail.effects import shrink
from dlfm.retail.parameters import Parameters
from dlfm.retail.period import Period

YEARS = 3  # so that one freak year is outvoted
# A profile's rows: the effect, what it leaves of the years' mean, and the last year's average
BELIEVED, UNCONFIRMED, AVERAGE = range(3)


class Bins(NamedTuple):
    """How steps are gathered into bins."""

    steps: int  # in a bin
    days: float  # in a bin
    year: float  # the bins in a year,
    quarter: int  # from one summing to the next,
    summed: int  # and in each summing

    @classmethod
    def of(cls, period: Period) -> "Bins":
        """The bins of this period's steps."""
        days = period.steps_per_week * period.length
        year = 365.25 / days
        return cls(period.steps_per_week, days, year, round(year / 4), round((YEARS + 0.5) * year))


@lean
def recall(
    p: Parameters, year: float, history: np.ndarray, work: np.ndarray, profile: np.ndarray
) -> None:
    """Fill the `profile` (3, ·) of the bins from a history's last on. `work` (3, L) is room.

    A bin's departure from its year has a broad part and a sharp one, and each is shrunk by itself.
    """
    departure, broad, sharp = work[0], work[1], work[2]
    average, reach = _departures(history, round(year), departure), 3 if year > 12 else 2
    for i in range(len(history)):
        total = weights = 0 * average
        for j in range(max(i + 1 - reach, 0), min(i + reach, len(history))):
            total += (reach - abs(i - j)) * _or_zero(departure[j])
            weights += (reach - abs(i - j)) * _is_known(departure[j])
        broad[i] = total / weights + 0 * departure[i]
        sharp[i] = departure[i] - broad[i]
    for ahead in range(profile.shape[1]):
        profile[BELIEVED, ahead] = profile[UNCONFIRMED, ahead] = 0 * average
        profile[AVERAGE, ahead] = average
    # A broad part drifts, so that it takes about two months to get another look at it.
    for part, stretch, share in ((broad, year / 6.5, 1.0), (sharp, 1.5, p.sharp_share)):
        _add_part(p, year, part, stretch, share, profile)


@inlined
def _departures(history: np.ndarray, year: int, out: np.ndarray) -> Lanes:
    """Each bin less the mean of the year around it. Gives the last year's mean, or 0.

    At either end that is the nearest whole year's, carried on by the growth from year to year.
    """
    total = count = age = first_year = rise = pairs = 0 * _is_known(history[0])
    for i in range(len(history)):  # for now, `out` has the mean of the year up to each bin
        new, old = history[i], history[i - year] if i >= year else count + np.nan
        total += _or_zero(new) - _or_zero(old)
        count += _is_known(new) - _is_known(old)
        rise, pairs = rise + _or_zero(new - old), pairs + _is_known(new - old)
        age = where((age > 0) | (new == new), age + 1, 0.0)
        out[i] = total / at_least(count, 1.0)
        first_year = where(age <= year, out[i], first_year)
    last, half = len(out) - 1, year // 2
    last_year, slope = out[last], rise / (pairs + year / 12) / year
    for i in range(len(history)):
        early, late = age - (last - i) + half - year, max(i + half - last, 0)
        around = where(early < 0, first_year + slope * early, out[i + half - late] + slope * late)
        out[i] = history[i] - around
    return last_year


@inlined
def _add_part(
    p: Parameters, year: float, part: np.ndarray, stretch: float, share: float, profile: np.ndarray
) -> None:
    """Successive years say how much of the part's variance repeats, and so is no noise."""
    zero = products = squares = pairs = 0 * profile[AVERAGE, 0]
    for i in range(int(year) + 1, len(part)):
        now, then = part[i], between(part, i - year)
        products, pairs = products + _or_zero(now * then), pairs + _is_known(now + then)
        squares += _or_zero(now * now + then * then)
    variance = (squares + 1e-4) / (2 * pairs + 1e-2)
    alike = at_most(at_least(2 * products / (squares + 1e-4), 0.0), 0.995)
    doubt = (1 - alike * alike) * stretch / (pairs + 1e-2) + 1 / (1 + pairs * pairs)
    signal = variance * shrink(alike, doubt, zero + 0.01, 0.5, p.seasonal_chance).mean
    limit, drift = p.surprise * sqrt(variance), zero + p.yearly_drift**2 + 1e-9
    for ahead in range(profile.shape[1]):
        total = squares = years = zero
        for back in range(1 + int(ahead / year), 1 + int(ahead / year) + YEARS):
            x = between(part, len(part) - 1 + ahead - back * year)
            total, squares = total + _or_zero(x), squares + _or_zero(x * x)
            years += _is_known(x)
        mean = total / at_least(years, 1.0)
        # A time of year is the noisier, the more its own years differ.
        noise = (variance - signal + at_least(squares - total * mean, 0.0)) / at_least(years, 1.0)
        effect = mean * signal / (signal + noise / at_least(years, 1.0) + 1e-6)
        profile[BELIEVED, ahead] += effect
        rest = at_most(at_least(mean - effect, -limit), limit)
        rest = shrink(rest, drift, drift / 8, p.large_effect**2, 0.5).mean
        profile[UNCONFIRMED, ahead] += share * rest


@inlined
def between(values: np.ndarray, at: float) -> Lanes:
    """The value at a position between two bins; the nearer one's if either is unknown."""
    below = int(at + 1e-6)
    low, high, share = values[below], values[min(below + 1, len(values) - 1)], max(at - below, 0.0)
    both = low + share * (high - low)
    return where(both == both, both, low if share < 0.5 else high)


@inlined
def _or_zero(value: Lanes) -> Lanes:
    return where(value == value, value, 0.0)


@inlined
def _is_known(value: Lanes) -> Lanes:
    return _or_zero(0 * value + 1)
