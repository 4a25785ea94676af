"""Calling, from Python, the functions that otherwise only kernels call."""

import numpy as np

from dlfm.kernels import outcomes, random, shuffled, special
from dlfm.kernels.copula import PARTS, TILE
from dlfm.kernels.jit import kernel
from dlfm.kernels.lanes import WIDTH, every_lane
from dlfm.kernels.memory import load, scratch, store


@kernel
def _in_float64(x, out):
    for first in range(0, len(x), WIDTH):
        lanes = load(x, (first,))
        digamma, trigamma = special.polygammas(lanes)
        store(out, (0, first), special.exp(lanes))
        store(out, (1, first), special.log(lanes))
        store(out, (2, first), digamma)
        store(out, (3, first), trigamma)


@kernel
def _in_float32(x, out):
    for first in range(0, len(x), WIDTH):
        lanes = load(x, (first,))
        store(out, (0, first), special.exp32(lanes))
        store(out, (1, first), special.log32(lanes))
        store(out, (2, first), random.normal_quantile(lanes))


def evaluate(name, x):
    names = ["exp", "log", "digamma", "trigamma"]
    function = _in_float64
    if x.dtype == np.float32:
        names, function = ["exp", "log", "normal_quantile"], _in_float32
    out = np.empty((len(names), len(x)), x.dtype)
    function(x, out)
    return out[names.index(name)]


@kernel
def rates_at(f, q, scores):
    coefficients, out = np.empty(outcomes.RATE_TERMS, np.float32), np.empty_like(scores)
    outcomes.fill_rate_polynomial(f, q, coefficients)
    for first in range(0, len(scores), WIDTH):
        store(out, (first,), outcomes.rate_at(load(scores, (first,)), coefficients))
    return out


@kernel
def poisson_quantiles(u, rate):
    out = np.empty_like(u)
    for first in range(0, len(u), WIDTH):
        own = load(rate, (first,))
        store(out, (first,), outcomes.poisson_quantile(load(u, (first,)), own, special.exp32(-own)))
    return out


@kernel
def table_normals(keys, rows):
    """A tile (keys, rows, TILE) of each row of each key."""
    out, z = np.empty((len(keys), rows, TILE), np.float32), scratch((PARTS,), np.float32)
    for n, row in np.ndindex(len(keys), rows):
        shuffled.read_normals(keys[n], row, z)
        for part in range(PARTS):
            store(out, (n, row, part * WIDTH), z[part])
    return out


@kernel
def table_counts(key, rows, log_rate, is_mirror):
    """A tile (rows, TILE) of Poisson counts for each row."""
    out, counts = np.empty((rows, TILE), np.float32), scratch((PARTS,), np.float32)
    for row in range(rows):
        for part in range(PARTS):
            counts[part] = every_lane(np.float32(log_rate))
        shuffled.read_counts(key, row, is_mirror, counts)
        for part in range(PARTS):
            store(out, (row, part * WIDTH), counts[part])
    return out
