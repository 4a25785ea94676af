"""Events' effects, of which there may be thousands, kept outside a filter's dense covariance.

An outcome depends only on the sum of the effects that fall on its step. So one state of the filter
holds that sum, from that step until other events come, and what it learns is shared out among its
terms by linear Bayes. When the terms change, the state starts again, uncorrelated with the others.
Each function works in place on one `Lanes` of series, from `first` on.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.families import Evidence
from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, any_lane, at_most, every_lane, fma, where
from dlfm.kernels.memory import load, store

_UNUSUAL = 4.0  # the surprise of an error of 2 sd, which would otherwise count as an outlier


class Events(NamedTuple):
    """E effects of N series, and which of them the filter's last state sums on each of T steps.

    `pairs` lists, step by step, each term with itself and then with each earlier term. Its columns
    are the two effects, their row of `covariance`, and 0 if that is to start from 0, or else 1.
    """

    pairs: np.ndarray  # (·, 4) int64
    edges: np.ndarray  # (T + 1,) int64: where each step's pairs start; empty without events
    is_new: np.ndarray  # (T,) bool: the terms are not those of the step before
    prior: np.ndarray  # (E,): each effect's variance before it is first seen
    mean: np.ndarray  # (E, N)
    covariance: np.ndarray  # (rows, N), in units of S as the filter's C is


NO_EVENTS = Events(
    np.empty((0, 4), np.int64),
    np.empty(0, np.int64),
    np.empty(0, bool),
    np.empty(0),
    *np.empty((2, 0, 0)),
)


@inlined
def sum_up(
    events: Events, t: int, first: int, m: np.ndarray, C: np.ndarray, with_sum: np.ndarray
) -> None:
    """Set the last state to step t's sum, and `with_sum` (E,) to each term's covariance with it."""
    last = len(m) - 1
    if events.is_new[t]:
        for other in range(last):
            C[last, other] = every_lane(0.0)
    for pair in range(events.edges[t], events.edges[t + 1]):
        i, j, row, is_kept = _pair(events, pair)
        if i == j:
            with_sum[i] = load(events.covariance, (row, first))
        elif is_kept:
            with_sum[i] += load(events.covariance, (row, first))
            with_sum[j] += load(events.covariance, (row, first))
        else:
            store(events.covariance, (row, first), every_lane(0.0))
    m[last], C[last, last] = _moments_of_sum(events, t, first, with_sum)


@inlined
def share_out(
    events: Events, t: int, first: int, m: np.ndarray, C: np.ndarray, with_sum: np.ndarray
) -> None:
    """Update step t's terms by what the last state has learned since `sum_up`."""
    mean, variance = _moments_of_sum(events, t, first, with_sum)
    last, over = len(m) - 1, where(variance > 0, 1 / variance, 0.0)
    move, change = (m[last] - mean) * over, (C[last, last] - variance) * over * over
    for pair in range(events.edges[t], events.edges[t + 1]):
        i, j, row, _ = _pair(events, pair)
        before = load(events.covariance, (row, first))
        store(events.covariance, (row, first), fma(with_sum[i] * with_sum[j], change, before))
        if i == j:
            store(events.mean, (i, first), fma(with_sum[i], move, load(events.mean, (i, first))))


@inlined
def widen_heavy_tails(
    events: Events, t: int, first: int, seen: Lanes, evidence: Evidence, with_sum: np.ndarray
) -> Lanes:
    """Widen the prior of step t's terms after an unusual error, as far as each is still unknown.

    Most events matter little and a few multiply sales, which no one normal prior allows for. Gives
    what that adds to the variance of their sum.
    """
    far_out, added = seen & (evidence.surprise > _UNUSUAL), every_lane(0.0)
    if not any_lane(far_out):
        return added
    squared_error = where(far_out, evidence.surprise / evidence.information, 0.0)
    for pair in range(events.edges[t], events.edges[t + 1]):
        i, j, row, _ = _pair(events, pair)
        if i == j:
            variance = load(events.covariance, (row, first))
            unknown = at_most(variance / events.prior[i], 1.0)
            extra = unknown * unknown * squared_error
            store(events.covariance, (row, first), variance + extra)
            with_sum[i] += extra
            added += extra
    return added


@inlined
def _pair(events: Events, pair: int) -> tuple[int, int, int, int]:
    pairs = events.pairs
    return pairs[pair, 0], pairs[pair, 1], pairs[pair, 2], pairs[pair, 3]


@inlined
def _moments_of_sum(
    events: Events, t: int, first: int, with_sum: np.ndarray
) -> tuple[Lanes, Lanes]:
    mean = variance = every_lane(0.0)
    for pair in range(events.edges[t], events.edges[t + 1]):
        i, j, _, _ = _pair(events, pair)
        if i == j:
            mean, variance = mean + load(events.mean, (i, first)), variance + with_sum[i]
    return mean, variance
