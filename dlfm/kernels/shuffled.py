"""Normal and Poisson draws that are read from shuffled tables of quantiles.

Reading a draw is several times cheaper than making it, and a night needs billions. A table has
evenly spaced quantiles in a fixed random order. A key picks where each of its rows of draws starts,
so an entry is equally likely to be any of them, and two keys' rows are uncorrelated. The price is
that chances are multiples of one over a table's size. The library's draws do not use them.
"""

import numpy as np

from dlfm.kernels.copula import PARTS, TILE
from dlfm.kernels.jit import constant, inlined
from dlfm.kernels.lanes import (
    WIDTH,
    any_lane,
    at_least,
    convert,
    every_lane,
    fma,
    where,
)
from dlfm.kernels.memory import load_whole
from dlfm.kernels.outcomes import LARGEST_SUMMED_RATE, large_poisson_quantile
from dlfm.kernels.random import derive
from dlfm.kernels.special import exp32

NORMALS, PROCESSES = 2**14, 2**12  # the tables' sizes: both stay in the processor's second cache
_ARRIVALS, _ARRIVALS_AT_ONCE = 30, 6  # of each process; none has more by LARGEST_SUMMED_RATE
_LARGEST_LOG_RATE = float(np.log(LARGEST_SUMMED_RATE))
# Log times are whole numbers of 16 bits, of which a vector holds twice as many as of floats.
_EARLIEST, _TICKS = -10.0, 2600.0  # the log time that is 0, and how many make up one unit


def _levels(size: int) -> np.ndarray:
    """Evenly spaced probabilities, shuffled. Each u has its 1 − u half of the table further on.

    The start is repeated at the end, so that a tile can be read from any place.
    """
    luck = derive(np.arange(size // 2, dtype=np.uint64), np.uint64(size))
    half = (np.argsort(luck) + 0.5) / size
    half = np.where(luck % np.uint64(2), half, 1 - half)
    return np.resize(np.r_[half, 1 - half], size + TILE)


def _tabulate_normals() -> np.ndarray:
    from scipy.special import ndtri

    normals = ndtri(_levels(NORMALS))
    return (normals / normals[:NORMALS].std()).astype(np.float32)


def _tabulate_arrivals() -> np.ndarray:
    from scipy.special import gammaincinv

    times = gammaincinv(np.arange(1, _ARRIVALS + 1)[:, None], _levels(PROCESSES))
    return np.rint(_TICKS * (np.log(times) - _EARLIEST)).clip(1, 2**15 - 1).astype(np.int16)


_NORMAL_TABLE, _ARRIVAL_TABLE = constant(_tabulate_normals), constant(_tabulate_arrivals)


@inlined
def _start_of(key: np.uint64, row: int, size: int) -> np.int64:
    """Where one row of a key's tile starts in a table. No two of its rows start alike.

    Evenly spaced starts would make a sample nearly a copy of another, some steps later.
    """
    last, place = np.uint64(size - 1), key + np.uint64(row)
    for bits in (16, 32):  # each round maps the table's places one to one
        place = (place * ((key >> np.uint64(bits)) | np.uint64(1))) & last
        place = (place ^ (place >> np.uint64(5))) * np.uint64(0x9E35) & last
        place ^= place >> np.uint64(7)
    return np.int64((place + (key >> np.uint64(48))) & last)


@inlined
def read_normals(key: np.uint64, row: int, z: np.ndarray) -> None:
    """Fill z (PARTS,) with one row of a key's tile of standard normals."""
    start = _start_of(key, row, NORMALS)
    for part in range(PARTS):
        z[part] = load_whole(_NORMAL_TABLE(), (start + part * WIDTH,))


@inlined
def read_counts(key: np.uint64, row: int, is_mirror: bool, log_rates: np.ndarray) -> None:
    """Replace a tile of `log_rates` (PARTS,) by Poisson counts. A mirror has the opposite luck.

    A count is at least k if the kth arrival of a Poisson process comes before the time `rate`.
    """
    table = _ARRIVAL_TABLE()
    start = (_start_of(key, row, PROCESSES) + is_mirror * (PROCESSES // 2)) % PROCESSES
    for part in range(PARTS):
        log_rate, at = log_rates[part], start + part * WIDTH
        is_large = log_rate > _LARGEST_LOG_RATE
        ticks = at_least(fma(log_rate, _TICKS, -_EARLIEST * _TICKS), 0.0)
        now, count = convert(where(is_large, 0.0, ticks), np.int16), every_lane(np.int16(0))
        for first in range(0, _ARRIVALS, _ARRIVALS_AT_ONCE):
            for k in range(_ARRIVALS_AT_ONCE):
                count = where(load_whole(table, (first + k, at)) <= now, count + 1, count)
            if not any_lane(count == first + _ARRIVALS_AT_ONCE):
                break
        counts = convert(count, np.float32)
        if any_lane(is_large):
            at = _start_of(key, row, NORMALS) + part * WIDTH
            score = load_whole(_NORMAL_TABLE(), (at,)) * (1 - 2 * is_mirror)
            counts = where(is_large, large_poisson_quantile(score, exp32(log_rate)), counts)
        log_rates[part] = counts
