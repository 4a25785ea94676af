"""A series' running sums: its recent level, its noise, and the bin that it is filling.

They are rows of one array of float32 `Lanes`, which starts with those of `regimes.py`.
"""

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, at_least, at_most, where
from dlfm.kernels.special import log32
from dlfm.retail import regimes

# Pairs of rows: units and exposure, recent and older; squared errors and expected units; this bin's
# units and exposure; and its steps on sale and in all.
RECENT, STEADY, NOISE, BIN, BIN_STEPS = range(regimes.ROWS, regimes.ROWS + 10, 2)
(
    HELD,  # a surprise that is yet to come again
    IN_SEASON,  # the usual chance of being on sale at this time of year
    AGE,  # in known steps
    BACK_ON,  # the step of its first sale after half a year without any,
    BACK_BEFORE,  # and that of the time before
    SALES_SINCE,  # how many steps have had a sale from `BACK_ON` on
    TRANSITIONS,
) = range(BIN_STEPS + 2, BIN_STEPS + 9)
WEEK = TRANSITIONS + regimes.COUNTS  # the factors of the seven weekdays
PACES = WEEK + 7  # and from here on, the rows of `trends.py`


@inlined
def add(sums: np.ndarray, row: int, weight: Lanes, discount: Lanes, a: Lanes, b: Lanes) -> None:
    """Add a step of some weight to the two discounted sums in this row and the next."""
    kept = 1 - weight * (1 - discount)
    sums[row], sums[row + 1] = kept * sums[row] + weight * a, kept * sums[row + 1] + weight * b


@inlined
def ratio(sums: np.ndarray, row: int) -> Lanes:
    """The sum in this row over that in the next."""
    return sums[row] / at_least(sums[row + 1], 1e-20)


@inlined
def close_bin(running: np.ndarray, least: Lanes, steps: int) -> tuple[Lanes, Lanes, Lanes]:
    """The bin's log sales while on sale, its share of steps on sale, and the first's variance."""
    units, selling = running[BIN], running[BIN_STEPS]
    noise = at_least(ratio(running, NOISE), least)
    x = log32((units + least * selling / (2 * steps)) / running[BIN + 1])
    x = where((selling > 0.3 * steps) & (running[BIN + 1] > 0), x, np.nan)
    share = selling / running[BIN_STEPS + 1]
    for row in range(BIN, BIN_STEPS + 2):
        running[row] = 0 * least
    return x, share, noise / (units + noise / 2)


@inlined
def week(factors: np.ndarray) -> tuple[Lanes, Lanes]:
    """The logs of the weekdays' mean factor, and of the one that is farthest from it."""
    total, low, high = 0 * factors[0], factors[0], factors[0]
    for day in range(len(factors)):
        total += factors[day]
        low, high = at_most(low, factors[day]), at_least(high, factors[day])
    mean = total * (1 / len(factors))
    return log32(mean), log32(where(high - mean > mean - low, high, low))
