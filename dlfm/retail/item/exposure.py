"""Days summed to weeks or months, with each step's *exposure* as an offset.

The exposure is the share of a step's usual trade on which a series was on sale and observed. Within
a step, the mean of a day is a rate times its weekday's weight. The rate is estimated from the days
that were seen, and the others count as what it implies. So the model learns from whole steps alone,
and a forecast is multiplied by the exposure that lies ahead.
"""

import math

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain

# What a store did on a day. It is CLOSED by its calendar, and before its first row; it is SILENT if
# nobody knew; and it RESTS on a weekday that is no part of its usual trade.
OPEN, RESTS, CLOSED, SILENT = range(4)
# A series' memory of its days: discounted sums, by weekday and then over all of them
_SOLD, _DUE = 0, 7
_UNITS, _WEIGHTS, _SQUARES, _MEANS, _REMAINDER, HAS_SOLD, LAST_PRICE, DAY_MEMORY = range(14, 22)

_WEEKDAY_VARIANCE, _RATE_VARIANCE = 0.1, 0.25  # of the log, around 1 and around the recent rate
_SLOW_DISCOUNT, _RATE_DISCOUNT = 0.995, 0.97  # per day
_ITERATIONS = 12  # between the rate and the demand of sell-outs


def whole_steps(
    memory: np.ndarray,
    first_day: int,
    edges: np.ndarray,
    units: np.ndarray,
    sold_out: np.ndarray,
    trading: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each step's demand at full exposure (T, N), and where that is only a lower bound.

    The daily `units`, `sold_out` and `trading` are (days, N) from `first_day` on, and step t has
    the days from `edges[t]` up to `edges[t + 1]`. Moves the `memory` (N, ·) on, in place.
    """
    demand = np.empty((len(edges) - 1, units.shape[1]), np.float32)
    is_bound = np.zeros(demand.shape, bool)
    days = plain(units.T, np.float32), plain(sold_out.T, bool), plain(trading.T, np.int8)
    _complete(memory, first_day, plain(edges, np.int64), *days, demand, is_bound)
    return demand, is_bound


def usual_shares(memory: np.ndarray, days: range, trading: np.ndarray) -> np.ndarray:
    """The share (days, N) of one step's usual trade that falls on each of its days."""
    weights = np.empty((len(memory), 7))
    _fill_weights(plain(memory, np.float32), weights)
    usual = weights.T[np.array(days) % 7] * (trading != RESTS)
    return np.asarray(usual / np.maximum(usual.sum(axis=0), 1e-9))


def noise_of(memory: np.ndarray) -> np.ndarray:
    """The variance of a day's units over their mean (N,)."""
    return np.asarray((memory[:, _SQUARES] + 1) / (memory[:, _MEANS] + 1))


@kernel
def _fill_weights(memory: np.ndarray, weights: np.ndarray) -> None:
    for n in range(len(memory)):
        _weekday_weights(memory[n], weights[n])


@inlined
def _weekday_weights(own: np.ndarray, weights: np.ndarray) -> float:
    """Fill in the weights, which are shrunk towards 1. Gives the noise."""
    least = min(own[_UNITS] / max(own[_WEIGHTS], 1e-9), 1.0) if own[_UNITS] > 0 else 1.0
    noise = (own[_SQUARES] + least * least) / (own[_MEANS] + least)
    for weekday in range(7):
        prior = noise / _WEEKDAY_VARIANCE
        weights[weekday] = (own[_SOLD + weekday] + prior) / (own[_DUE + weekday] + prior)
    return noise


@kernel
def _complete(
    memory: np.ndarray,
    first_day: int,
    edges: np.ndarray,
    units: np.ndarray,
    sold_out: np.ndarray,
    trading: np.ndarray,
    demand: np.ndarray,
    is_bound: np.ndarray,
) -> None:
    weights, weight, seen = np.empty(7), np.empty(31), np.empty(31)
    for n, t in np.ndindex(len(memory), len(demand)):
        own, low, high = memory[n], edges[t], edges[t + 1]
        y, is_short, days = units[n, low:high], sold_out[n, low:high], high - low
        noise = _weekday_weights(own, weights)

        # Which days were seen? Those before a launch were not on sale.
        sold = hidden = first_sale = 0.0
        in_full, was_silent, is_whole = 0, False, True
        for d in range(days):
            state, weight[d] = trading[n, low + d], weights[(first_day + low + d) % 7]
            if y[d] > 0 and not own[HAS_SOLD]:
                own[HAS_SOLD], first_sale = 1.0, min(y[d], 1.0)
            is_seen = state == OPEN and own[HAS_SOLD] > 0 and y[d] == y[d]
            seen[d] = max(y[d], 0.0) if is_seen else np.nan
            sold += seen[d] if is_seen else 0.0
            hidden += weight[d] if state != RESTS and not is_seen else 0.0
            in_full += is_seen and not is_short[d]
            was_silent |= state == SILENT
            is_whole &= not y[d] % 1 > 0
        if not in_full:
            is_bound[t, n] = sold > 0
            is_zero = (was_silent or not own[HAS_SOLD]) and not np.isnan(y).any()
            demand[t, n] = sold if sold > 0 or is_zero else np.nan
            continue

        # A launch is dated by its first unit, so that unit says nothing of the rate.
        rate = _rate(own, noise, seen[:days], weight, is_short, first_sale * (hidden > 0))
        lacking = rate * hidden
        _discount(own, days)
        for d in range(days):
            if seen[d] == seen[d]:
                mean, weekday = rate * weight[d], (first_day + low + d) % 7
                value, square = _given(mean, noise, seen[d], is_short[d])
                lacking += value - seen[d]
                own[_SOLD + weekday] += value
                own[_DUE + weekday] += rate
                own[_UNITS] += value
                own[_WEIGHTS] += weight[d]
                own[_SQUARES] += square
                own[_MEANS] += mean * (1 - 1 / in_full) if in_full > 1 else square / noise
        if is_whole and lacking > 0:  # counted goods stay whole, and the rest waits its turn
            rounded = np.floor(lacking + own[_REMAINDER] + 0.5)
            own[_REMAINDER], lacking = own[_REMAINDER] + lacking - rounded, rounded
        demand[t, n] = sold + max(lacking, 0.0)


@inlined
def _rate(
    own: np.ndarray,
    noise: float,
    seen: np.ndarray,
    weight: np.ndarray,
    is_short: np.ndarray,
    left_out: float,
) -> float:
    """The step's rate: its posterior mean under a gamma prior around the recent one."""
    recent = own[_UNITS] / own[_WEIGHTS] if own[_UNITS] > 0 else 0.0
    shape = noise / _RATE_VARIANCE if recent > 0 else 0.0
    rate = recent
    for _ in range(_ITERATIONS if is_short.any() else 1):
        total, exposure = shape - left_out, shape / recent if recent > 0 else 0.0
        for d in range(len(seen)):
            if seen[d] == seen[d]:
                total += _given(rate * weight[d], noise, seen[d], is_short[d])[0]
                exposure += weight[d]
        rate = max(total, 0.0) / exposure
    return rate


@inlined
def _given(mean: float, noise: float, sold: float, is_short: bool) -> tuple[float, float]:
    """A day's demand and its squared error; or, in a sell-out, their means beyond what sold."""
    if not is_short or mean <= 0:
        return sold, (sold - mean) ** 2
    sd = math.sqrt(noise * mean)
    z = min((sold - 0.5 * (sold % 1 == 0) - mean) / sd, 5.0)
    hazard = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(z / math.sqrt(2))
    return max(mean + sd * hazard, sold), sd * sd * (1 + z * hazard)


@inlined
def _discount(own: np.ndarray, days: int) -> None:
    slow, fast = _SLOW_DISCOUNT**days, _RATE_DISCOUNT**days
    for row in range(_REMAINDER):
        own[row] *= fast if _UNITS <= row <= _WEIGHTS else slow
