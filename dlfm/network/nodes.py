"""Each node's outflow and inflow, as shares of the network's total: the pairs' latent factors."""

from typing import NamedTuple

import numpy as np

from dlfm.network.alerts import Alerts, joined, signalled
from dlfm.network.dynamics import LEVEL, Dynamics, profile
from dlfm.network.model import DAY, HOUR, WEEK, NetworkModel, Steps
from dlfm.network.stepping import (
    Factor,
    Moments,
    advance,
    debuts,
    open_minded,
    posterior,
    trips_before,
)
from dlfm.network.whole import Traffic

OUT, IN = range(2)


class NodeFactors(NamedTuple):
    """The pairs' latent factors: each node's log outflow and inflow (section 5.1).

    Arrays have the shape (T, 2 × nodes). Column 2 i + OUT is node i's outflow, 2 i + IN its inflow.
    An inflow's factor is its log. Unlike the paper's, an outflow's is the log of its share of the
    network's total, so that a pair's two factors are independent and add up to its log flow under a
    gravity model.
    """

    factor: Factor
    network_variance: np.ndarray  # (T,): the shared part of every inflow's forecast variance
    trips_before: np.ndarray
    network_trips_before: np.ndarray  # (T,)


def columns_of(origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
    """The columns of `NodeFactors` that each pair adds to, as (2, pairs): outflow, then inflow."""
    return np.array([2 * origin + OUT, 2 * destination + IN])


def _dynamics(model: NetworkModel, step: int) -> Dynamics:
    daily = profile(step, DAY, spacing=HOUR, variance=0.5, reach=4 * HOUR)
    weekly = profile(step, WEEK, spacing=6 * HOUR, variance=0.06, reach=12 * HOUR)
    return Dynamics(model, step, 1.0, daily + weekly, loading_mean=(1,), loading_variance=(0,))


def new_nodes(model: NetworkModel, step: int, nodes: int) -> np.ndarray:
    """The priors of new nodes: two records for each, in the order of `NodeFactors`' columns.

    `step` is the length of a step in seconds.
    """
    return _dynamics(model, step).new_series(2 * nodes)


def update_nodes(
    model: NetworkModel, nodes: np.ndarray, steps: Steps, counts: np.ndarray, traffic: Traffic
) -> tuple[np.ndarray, NodeFactors, Alerts]:
    """Filter the nodes' totals. Gives their new states, the pairs' factors and the alerts.

    `counts` has the shape (T, 2 × nodes), and NaN is unknown. These are the external models of
    section 5.1, as Poisson DGLMs.
    """
    total, before = traffic.factor.after, trips_before(nodes, counts)[:-1]
    step, which = debuts(nodes, counts)
    nodes = nodes.copy()
    nodes["m"][which, LEVEL] = np.log(counts[step, which]) - total.mean[step, 0]
    source = np.zeros((1, len(nodes)))
    dynamics = _dynamics(model, steps.seconds)
    nodes, passage = advance(dynamics, nodes, steps, counts, traffic.factor, source)

    prior = open_minded(passage.given, counts)
    after = posterior(prior, counts)
    own = 1 - total.variance / prior.variance  # how much of a surprise is the share's
    share_after = Moments(
        prior.mean - total.mean + own * (after.mean - prior.mean),
        own * total.variance + own**2 * after.variance,
    )
    share_ahead = Moments(*np.subtract(passage.ahead, traffic.factor.ahead))
    is_outflow = np.arange(len(nodes)) % 2 == OUT
    factor = Factor(
        Moments(*np.where(is_outflow, share_ahead, passage.ahead)),
        Moments(*np.where(is_outflow, share_after, after)),
    )
    shared = traffic.factor.ahead.variance[:, 0]
    factors = NodeFactors(factor, shared, before, traffic.trips_before[:, 0])
    openings = _openings(model, step, which, counts[step, which], traffic)
    return nodes, factors, joined(signalled(passage, counts), openings)


def _openings(
    model: NetworkModel, step: np.ndarray, which: np.ndarray, counts: np.ndarray, traffic: Traffic
) -> Alerts:
    """First counts that are too many for a node that had none of the network's earlier trips."""
    expected = np.maximum(traffic.counts[step, 0], 1) / (1 + traffic.trips_before[step, 0])
    evidence = counts * np.log(counts / expected) - counts + expected
    found = Alerts(step, which, np.full(len(step), "new"), evidence, counts, expected)
    striking = traffic.settled[step, 0] & (counts > expected) & (evidence >= model.threshold)
    return Alerts(*(column[striking] for column in found))
