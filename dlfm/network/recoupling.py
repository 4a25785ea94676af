"""Node totals from the copula: joint samples of the flows, summed.

Flows share their origin's factor, their destination's, and through it the network's. Each is
drawn once, by its key, so that any block of pairs can be sampled alone and the sums added up.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import normal_scores
from dlfm.kernels.forecasting import Predictor
from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.outcomes import draw_poisson
from dlfm.kernels.random import derive, key_of, normals
from dlfm.network.model import Steps
from dlfm.network.nodes import IN, OUT, columns_of
from dlfm.network.pairs import FlowForecast

_PAIRS_AT_ONCE = 256  # their samples stay in the processor's cache


class SampledTotals(NamedTuple):
    """Sampled totals of some flows. Sums of whole numbers are exact, in any order."""

    columns: np.ndarray  # which outflows and inflows, numbered as in `NodeFactors`; sorted
    samples: np.ndarray  # (columns, T, S)


def node_keys(names: list[str], seed: int) -> np.ndarray:
    """A random key for each node's outflow and inflow, and a last one for the network."""
    keys = [key_of(seed, side, name) for name in names for side in (OUT, IN)]
    return np.array([*keys, key_of(seed)], np.uint64)


def sample_totals(
    forecast: FlowForecast, steps: Steps, keys: np.ndarray, samples: int
) -> SampledTotals:
    """Draw one-step samples of what these pairs add to their nodes' totals (sections 2.4, 3.1).

    `keys` comes from `node_keys`. A pair that is not live adds nothing.
    """
    ends = columns_of(forecast.origin, forecast.destination)
    columns, source = np.unique(ends, return_inverse=True)
    pair_keys, is_inflow = derive(*keys[ends]), columns % 2 == IN
    B = forecast.factors.factor.ahead.variance
    shared = (forecast.loadings**2 * B[:, ends]).sum(axis=1)
    out = np.zeros((len(columns), len(steps), samples))
    for t in range(len(steps)):
        step_key = key_of(steps.first + t)
        z = normals(derive(keys[np.r_[columns, -1]], step_key), 1, samples)
        network = forecast.factors.network_variance[t] * is_inflow
        own_sd, network_sd = np.sqrt([(B[t, columns] - network).clip(0), network], dtype=np.float32)
        draws = own_sd[:, None, None] * z[:-1] + network_sd[:, None, None] * z[-1]

        live = np.flatnonzero(forecast.live[t])
        for first in range(0, len(live), _PAIRS_AT_ONCE):
            some = live[first : first + _PAIRS_AT_ONCE]
            f, q = (moment[t, some][None] for moment in forecast.joint)
            predictor = Predictor(f, q, (q - shared[t, some])[None])
            loadings = forecast.loadings[t][:, None, some]
            own_keys = derive(pair_keys[some], step_key)
            scores = normal_scores(predictor, loadings, source[:, some], draws[:, None], own_keys)
            counts = draw_poisson(scores, f, q, derive(own_keys, key_of("counts")))
            _add_rows(counts[:, 0], plain(source[:, some], np.int64), t, out)
    return SampledTotals(columns, out)


@kernel
def _add_rows(counts: np.ndarray, rows: np.ndarray, t: int, totals: np.ndarray) -> None:
    for pair in range(len(counts)):
        for row in rows[:, pair]:
            total, count = totals[row, t], counts[pair]
            for sample in range(len(count)):
                total[sample] += count[sample]
