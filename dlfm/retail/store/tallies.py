"""A group's sums over its series, step by step: all that M0 is told of them.

They are whole numbers, so that blocks of series add up to the same in any order.
"""

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.retail.features import Features, walk
from dlfm.retail.inputs import Sales
from dlfm.retail.spec import SPIKE_SIZES, SPIKE_UNITS, Spec

# The columns of a tally
(
    KNOWN,  # series whose demand is known
    SIZED,  # those of them that have ever sold
    ESTABLISHED,  # known series past their first step
    ESTABLISHED_SELLING,  # those of them that sold
    UNITS,  # with spikes cut down
    NOISE,  # the variance of the units, were the series independent
    ALL_UNITS,  # with spikes in full
    LOG_SIZE,  # of the average sales; this column and the rest are times FIXED_POINT
    IMPUTED,  # the usual units of series with unknown demand
    WEIGHT,  # the usual units of the others
    PRICE,  # relative log prices times those weights
    COVARIATES,  # and from here on, each covariate likewise
) = range(12)
FIXED_POINT = 256


def tally(
    spec: Spec, items: np.ndarray, sales: Sales, group: np.ndarray, groups: int
) -> np.ndarray:
    """Each group's sums, as int64 of shape (groups, T, columns). Series n is in `group[n]`."""
    sums = np.zeros((groups, len(sales.units), COVARIATES + len(spec.covariates)), np.int64)
    items = items.copy()
    for rows, features in walk(spec, items, sales):
        listed = plain(items["listed_on"][rows] - sales.first_step)
        _add_up(features, listed, plain(group[rows], np.int64), SPIKE_UNITS, SPIKE_SIZES, sums)
    return sums


@kernel
def _add_up(
    features: Features,
    listed: np.ndarray,
    group: np.ndarray,
    spike_units: int,
    spike_sizes: int,
    sums: np.ndarray,
) -> None:
    for t in range(len(features.units)):
        for n in range(len(group)):
            g, y = group[n], features.units[t, n]
            usual, size = features.usual[t, n], features.size[t, n]
            weight = int(FIXED_POINT * usual)
            if np.isnan(y):
                sums[g, t, IMPUTED] += weight  # unknown demand must not make the total dip
                continue
            sums[g, t, KNOWN] += 1
            sums[g, t, ESTABLISHED] += t > listed[n]
            sums[g, t, ESTABLISHED_SELLING] += (t > listed[n]) & (y > 0)
            sums[g, t, WEIGHT] += weight
            sums[g, t, PRICE] += int(weight * features.price[t, n])
            for c in range(len(features.covariates)):
                sums[g, t, COVARIATES + c] += int(weight * features.covariates[c, t, n])
            if features.log_size[t, n] >= 0:
                sums[g, t, SIZED] += 1
                sums[g, t, LOG_SIZE] += int(FIXED_POINT * features.log_size[t, n])
            sums[g, t, ALL_UNITS] += int(y)
            lumpiness = 0.0
            if size > 0:  # an occasional order of y units adds about y², not y
                y, lumpiness = (
                    min(y, spike_units + spike_sizes * size),
                    max(1 - 2 * usual / size, 0),
                )
            sums[g, t, UNITS] += int(y)
            sums[g, t, NOISE] += int(y + lumpiness * y * (y - 1))
