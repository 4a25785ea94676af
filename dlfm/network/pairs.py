"""A Poisson DGLM for each origin and destination (equation 10).

Its latent factors are the origin's outflow and the destination's inflow.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from dlfm.kernels.conjugate import solve_gamma
from dlfm.kernels.quantiles import count_quantiles
from dlfm.network.alerts import Alerts, signalled
from dlfm.network.dynamics import LEVEL, Dynamics, profile
from dlfm.network.model import DAY, HOUR, NetworkModel, Steps
from dlfm.network.nodes import NodeFactors, columns_of
from dlfm.network.stepping import Factor, Moments, Passage, advance, debuts

JOINT, DECOUPLED = range(2)


class FlowForecast(NamedTuple):
    """One-step forecasts of N pairs. Arrays have shape (T, N) unless noted.

    Up to and including the step of its first trip a pair is not live, and its forecast is 0.
    """

    origin: np.ndarray  # (N,)
    destination: np.ndarray  # (N,)
    live: np.ndarray
    joint: Moments  # of the log rate
    decoupled: Moments
    loadings: np.ndarray  # (T, 2, N): on the origin's factor and the destination's
    factors: NodeFactors

    def mean(self) -> np.ndarray:
        """The joint model's expected counts (T, N)."""
        return np.where(self.live, self.joint.rate(), 0)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The joint model's exact quantiles (T, N, levels): each margin is negative binomial."""
        out = np.zeros((*self.live.shape, len(levels)))
        alpha, beta = solve_gamma(self.joint.mean[self.live], self.joint.variance[self.live])
        out[self.live] = count_quantiles(levels, alpha, beta)
        return out


def _dynamics(model: NetworkModel, step: int) -> Dynamics:
    daily = profile(step, DAY, spacing=3 * HOUR, variance=0.1, reach=4 * HOUR)
    return Dynamics(model, step, 1.0, daily, loading_mean=(1, 1), loading_variance=(0.01, 0.01))


def new_pairs(model: NetworkModel, step: int, pairs: int) -> np.ndarray:
    """The priors of new pairs, as records (pairs, 2): the joint model's and the decoupled one's.

    `step` is the length of a step in seconds.
    """
    return _dynamics(model, step).new_series(2 * pairs).reshape(pairs, 2)


def trips_of_pairs(pairs: np.ndarray) -> np.ndarray:
    """The number of trips that each pair has learned from, of shape (pairs,)."""
    return pairs["trips"][:, JOINT].copy()


def update_pairs(
    model: NetworkModel,
    pairs: np.ndarray,
    steps: Steps,
    counts: np.ndarray,
    origin: np.ndarray,
    destination: np.ndarray,
    factors: NodeFactors,
) -> tuple[np.ndarray, FlowForecast, Alerts]:
    """Filter the pairs in both models. Gives their new states, their forecasts and the alerts.

    `counts` has the shape (T, N), and NaN is unknown. `origin` and `destination` (N,) number the
    nodes.

    The decoupled DGLM has the same states, priors and rules. It takes the factors' forecast means
    as known regressors, so it has all of their seasonality and none of their shared shocks.
    """
    dynamics = _dynamics(model, steps.seconds)
    source = columns_of(origin, destination)
    known = Moments(factors.factor.ahead.mean, np.zeros_like(factors.factor.ahead.variance))
    pairs = _with_priors(dynamics, pairs, counts, source, factors)

    def run(which: int, factor: Factor) -> Passage:
        pairs[:, which], passage = advance(dynamics, pairs[:, which], steps, counts, factor, source)
        return passage

    joint, decoupled = run(JOINT, factors.factor), run(DECOUPLED, Factor(known, known))
    forecast = FlowForecast(
        origin, destination, joint.live, joint.ahead, decoupled.ahead, joint.loadings, factors
    )
    return pairs, forecast, signalled(joint, counts)


def _with_priors(
    dynamics: Dynamics,
    pairs: np.ndarray,
    counts: np.ndarray,
    source: np.ndarray,
    factors: NodeFactors,
) -> np.ndarray:
    """Start each new pair from the gravity model, lower the longer it took to have a trip."""
    step, which = debuts(pairs[:, JOINT], counts)
    centre = factors.factor.after.mean[step, source[:, which]]
    earlier = factors.trips_before[step, source[:, which]].prod(axis=0)
    due = earlier / np.maximum(factors.network_trips_before[step], 1) + np.exp(centre.sum(axis=0))
    pairs = pairs.copy()
    pairs["m"][which, :, LEVEL] = (digamma(1 + counts[step, which]) - np.log1p(due))[:, None]

    # The loadings act on the factors' departures from these first values.
    for state, variance, value in zip(
        dynamics.loadings, dynamics.loading_variance, centre[..., None], strict=True
    ):
        pairs["C"][which, :, LEVEL, LEVEL] += variance * value**2
        pairs["C"][which, :, LEVEL, state] = pairs["C"][which, :, state, LEVEL] = -variance * value
    return pairs
