"""A group's sums over its series, step by step: all that M0 is told of them.

They are whole numbers, so that blocks of series add up to the same in any order.
"""

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.memory import copy_records
from dlfm.retail.features import Features, walk
from dlfm.retail.inputs import Sales
from dlfm.retail.parameters import Parameters
from dlfm.retail.spec import Spec

# The columns of a tally
(
    KNOWN,  # series whose demand is known
    SIZED,  # those of them that are counted, and have ever sold
    ESTABLISHED,  # known series past their first step
    ESTABLISHED_SELLING,  # those of them that sold
    UNITS,  # in aggregate units, with spikes cut down; this and the rest are times FIXED_POINT
    NOISE,  # the variance of those, were the series independent
    ALL_UNITS,  # in the series' own units, with spikes in full
    USUAL_UNITS,  # in their own units too
    LOG_SIZE,  # of the average sales
    IMPUTED,  # the usual units of series with unknown demand
    WEIGHT,  # the usual units of the others
    PRICE,  # relative log prices times those weights
    COVARIATES,  # and from here on, each covariate likewise
) = range(13)
FIXED_POINT = 256
_LARGEST_VARIANCE = 2.0**40  # of one series, so that no sum overflows


def tally(
    spec: Spec, items: np.ndarray, sales: Sales, group: np.ndarray, groups: int
) -> np.ndarray:
    """Each group's sums, as int64 of shape (groups, T, columns). Series n is in `group[n]`."""
    sums = np.zeros((groups, len(sales.units), COVARIATES + len(spec.covariates)), np.int64)
    items = copy_records(items)
    for rows, features in walk(spec, items, sales):
        listed = plain(items["listed_on"][rows] - sales.first_step)
        _add_up(spec.parameters, features, listed, plain(group[rows], np.int64), sums)
    return sums


def share_of_chain(spec: Spec, by_group: np.ndarray) -> np.ndarray:
    """What a store's tallies (G, T, columns) add to the chain's.

    A store that should have sold and did not is taken as shut. Its usual units are imputed, so
    that its closing days do not become the chain's season.
    """
    p, (usual, units) = spec.parameters, by_group.sum(axis=0)[:, [WEIGHT, UNITS]].T / FIXED_POINT
    is_shut = (usual * p.most_counting_noise >= 1) & (units <= p.stray_share * usual)
    imputed = np.zeros_like(by_group)
    imputed[..., IMPUTED] = by_group[..., IMPUTED] + by_group[..., WEIGHT]
    return np.where(is_shut[:, None], imputed, by_group)


@kernel
def _add_up(
    p: Parameters, features: Features, listed: np.ndarray, group: np.ndarray, sums: np.ndarray
) -> None:
    for t in range(len(features.units)):
        for n in range(len(group)):
            g, y = group[n], features.units[t, n]
            usual, size = features.usual[t, n], features.size[t, n]
            quantum, unit = features.quantum[t, n], features.aggregate_unit[t, n]
            weight = int(FIXED_POINT * usual / unit)
            sums[g, t, USUAL_UNITS] += int(FIXED_POINT * usual)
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
            if features.log_size[t, n] >= 0 and quantum == 1:
                sums[g, t, SIZED] += 1
                sums[g, t, LOG_SIZE] += int(FIXED_POINT * features.log_size[t, n])
            sums[g, t, ALL_UNITS] += int(FIXED_POINT * y)
            count, lumpiness, each = y / quantum, 0.0, quantum / unit
            if size > 0:  # an occasional order of y units adds about y², not y
                count = min(count, p.spike_units + p.spike_sizes * size / quantum)
                lumpiness = max(1 - 2 * usual / size, 0.0)
            variance = np.floor(count + lumpiness * count * (count - 1)) * each**2
            sums[g, t, UNITS] += int(FIXED_POINT * np.floor(count) * each)
            sums[g, t, NOISE] += int(FIXED_POINT * min(variance, _LARGEST_VARIANCE))
