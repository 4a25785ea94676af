"""What `follow` is given, what it keeps, and the rows of what it finds."""

from typing import NamedTuple

import numpy as np

from dlfm.retail import regimes, trends
from dlfm.retail.keys import DIP
from dlfm.retail.parameters import Parameters
from dlfm.retail.patterns import levels
from dlfm.retail.seasons import Bins

# Rows of the patterns, after the four parts of `keys.py`
(
    YEARLY,  # what the time of year adds to the part SEASON
    LAST_YEAR,  # what earlier years showed beyond that
    VARIANCE,  # of the effects
    LEVEL,  # the expected units without the series' own effects
    SLOPE,  # per step
    SLOPE_SD,
    ON_SALE,  # the chance of the regime SELLING, after the step
    NET,  # the units without the effects of prices and kinds; 0 if unknown
    ROWS,
) = range(DIP + 1, DIP + 10)


class Memory(NamedTuple):
    """What is kept of n series, which are on the last axis. All is float32."""

    running: np.ndarray  # (rows, n), as in `levels.py`
    kinds: np.ndarray  # (kinds, 3, n): the sums of `effects.py`,
    spread: np.ndarray  # (keys, 2, n): and those of its `small_variance`
    pricing: np.ndarray  # (1 + C, 2, n): the mean and variance of the response to each regressor
    bins: np.ndarray  # (2, L, n): the log sales, and the share of steps on sale; NaN if unknown


class Observed(NamedTuple):
    """What is known of n series in T steps. Arrays are (T, n) float32."""

    units: np.ndarray  # NaN if unknown
    sold_out: np.ndarray  # 1 where demand was at least the units; or empty
    least: np.ndarray  # the smallest sale
    factor: np.ndarray  # what the level is multiplied by, beside the series' own effects,
    reference: np.ndarray  # and what takes its place in the bins; 0 if unknown
    regressors: np.ndarray  # (1 + C, T, n): the price and the covariates


class Model(NamedTuple):
    """How the series are followed."""

    p: Parameters
    bins: Bins
    level_discount: float
    has_seasons: bool
    learns: bool  # false for the steps ahead


class Discounts(NamedTuple):
    """Some of the parameters, for one step of so many `days`."""

    days: float
    slow: float  # of the noise and the transitions
    fast: float  # the least of the level
    odd_zero: float


def new_memory(p: Parameters, bins: Bins, kinds: int, keys: int, covariates: int) -> Memory:
    """That of one series before its first step, without the last axis."""
    running = np.append(np.zeros(levels.PACES), trends.new_paces(p))
    running[[regimes.SELLING, levels.IN_SEASON]] = running[levels.WEEK : levels.PACES] = 1
    pricing = [[p.elasticity, p.price_variance]] + [[0, p.covariate_variance]] * covariates
    history = np.full((2, bins.summed + bins.quarter), np.nan)
    arrays = running, np.zeros((kinds, 3)), np.zeros((keys, 2)), pricing, history
    return Memory(*(np.array(array, np.float32) for array in arrays))
