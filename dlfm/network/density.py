"""The joint predictive density of the flows into each node, under the normal copula.

Those flows share one factor, the node's log inflow. With z its normal score, flow i has the score
xᵢ ~ N(rᵢ z, 1 − rᵢ²), and its rate is the conjugate gamma's quantile there. So

    p(y) = ∫ φ(z) ∏ᵢ ∫ Poisson(yᵢ | μᵢ(xᵢ)) N(xᵢ | rᵢ z, 1 − rᵢ²) dxᵢ dz.

The counts pin z down so tightly that few samples from the forecast would come near it. Both
integrals are taken by Gauss-Hermite rules around their mode instead, with no Monte Carlo error.
"""

import math
from typing import NamedTuple

import numpy as np

from dlfm.kernels.conjugate import solve_gamma
from dlfm.kernels.jit import kernel, subroutine
from dlfm.models.distributions import NegativeBinomial
from dlfm.network.gamma_tails import log_quantile_over_mean
from dlfm.network.nodes import IN
from dlfm.network.pairs import FlowForecast
from dlfm.network.stepping import Moments

_POINTS = 7
_DELTA = 0.05  # of numerical derivatives


class Densities(NamedTuple):
    """Log predictive densities of the flows into some nodes, each of shape (T, nodes).

    Their difference is the paper's LPDR (section 5.3). A step without a live, known flow has 0.
    """

    nodes: np.ndarray
    flows: np.ndarray  # (T, nodes): how many were scored
    joint: np.ndarray
    decoupled: np.ndarray


def log_densities(forecast: FlowForecast, counts: np.ndarray) -> Densities:
    """The joint and the decoupled model's log densities at `counts` (T, N). NaN is left out.

    The pairs must be sorted by destination.
    """
    nodes, node = np.unique(forecast.destination, return_inverse=True)
    step, pair = cells = np.nonzero(forecast.live & ~np.isnan(counts))
    group, shape = step * len(nodes) + node[pair], (len(counts), len(nodes))
    y, joint = counts[cells], Moments(*(moment[cells] for moment in forecast.joint))
    B = forecast.factors.factor.ahead.variance[step, 2 * forecast.destination[pair] + IN]
    r = forecast.loadings[step, IN, pair] * np.sqrt(B / joint.variance)
    flows = np.bincount(group, minlength=math.prod(shape))
    alone = log_margins(y, Moments(*(moment[cells] for moment in forecast.decoupled)))
    return Densities(
        nodes,
        flows.reshape(shape),
        log_copula_density(y, joint, r, flows).reshape(shape),
        np.bincount(group, alone, math.prod(shape)).reshape(shape),
    )


def log_margins(y: np.ndarray, predictor: Moments) -> np.ndarray:
    """The log probability of each count under its own negative binomial forecast."""
    return NegativeBinomial(*solve_gamma(*predictor)).log_pmf(y)


def log_copula_density(
    y: np.ndarray, predictor: Moments, r: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The joint log density of each group of flows under the normal copula (equation 8).

    y, the predictor's moments and r, each flow's correlation with its group's factor, have one
    entry for each flow and no NaN. The groups are consecutive, and have the given `sizes`.
    """
    alpha, beta = solve_gamma(*predictor)
    flows = np.column_stack([y, np.log(alpha / beta), alpha, r.clip(-0.9999, 0.9999)])
    x, weights = np.polynomial.hermite_e.hermegauss(_POINTS)
    out = np.zeros(len(sizes))
    _integrate(flows, np.r_[0, np.cumsum(sizes)], np.c_[x, np.log(weights) + x * x / 2], out)
    return out


_Y, _LOG_MEAN, _ALPHA, _R = range(4)  # the columns of `flows`
_SCORE, _PRECISION = range(2)  # and of `modes`


@subroutine
def _log_likelihood(x: float, y: float, log_mean: float, alpha: float) -> float:
    """y log μ − μ, at the gamma's quantile for the score x."""
    log_rate = log_mean + log_quantile_over_mean(x, alpha)
    return y * log_rate - np.exp(log_rate)


@subroutine
def _find_mode(flows: np.ndarray, modes: np.ndarray) -> tuple[float, float]:
    """Newton's method in z and every x. Fills `modes`; gives z and its marginal precision."""
    for i in range(len(flows)):  # start from each flow's conjugate posterior
        alpha = flows[i, _ALPHA]
        d = np.log((alpha + flows[i, _Y]) / (alpha + np.exp(flows[i, _LOG_MEAN])))
        modes[i, _SCORE] = np.sign(d) * np.sqrt(2 * alpha * max(np.expm1(d) - d, 0.0))
    z, precision, pulls = 0.0, 1.0, np.empty(len(flows))
    for _ in range(30):
        pull, precision = 0.0, 1.0
        for i in range(len(flows)):
            x, r = modes[i, _SCORE], flows[i, _R]
            flow = flows[i, _Y], flows[i, _LOG_MEAN], flows[i, _ALPHA]
            below, above = _log_likelihood(x - _DELTA, *flow), _log_likelihood(x + _DELTA, *flow)
            curvature = max((2 * _log_likelihood(x, *flow) - below - above) / _DELTA**2, 0.0)
            pulls[i] = (above - below) / (2 * _DELTA) + curvature * x
            modes[i, _PRECISION] = curvature + 1 / (1 - r * r)
            pull += r * pulls[i] / (1 + curvature * (1 - r * r))
            precision += r * r * curvature / (1 + curvature * (1 - r * r))
        z, largest_move = pull / precision, 0.0
        for i in range(len(flows)):
            r = flows[i, _R]
            x = (pulls[i] + r * z / (1 - r * r)) / modes[i, _PRECISION]
            largest_move = max(largest_move, abs(x - modes[i, _SCORE]))
            modes[i, _SCORE] = x
        if largest_move < 0.02:
            break
    return z, precision


@subroutine
def _given_z(
    flow: np.ndarray, z: float, centre: float, precision: float, rule: np.ndarray
) -> float:
    """log p(y | z) for one flow, whose integrand has about this centre and precision."""
    r, largest, total = flow[_R], -np.inf, 0.0
    for point in range(len(rule)):
        x = centre + rule[point, 0] / np.sqrt(precision)
        fit = _log_likelihood(x, flow[_Y], flow[_LOG_MEAN], flow[_ALPHA])
        term = rule[point, 1] + fit - (x - r * z) ** 2 / (2 * (1 - r * r))
        ratio = np.exp(-abs(term - largest))  # `total` is in units of the largest term so far
        total, largest = (total * ratio + 1, term) if term > largest else (total + ratio, largest)
    scale = np.sqrt(2 * np.pi * (1 - r * r) * precision)
    return largest + np.log(total / scale) - math.lgamma(flow[_Y] + 1)


@kernel
def _integrate(
    every_flow: np.ndarray, edges: np.ndarray, rule: np.ndarray, out: np.ndarray
) -> None:
    """Write each group's joint log density into `out`.

    `rule` has rows of a point and the log of its weight in ∫ dx.
    """
    for group in range(len(out)):
        flows = every_flow[edges[group] : edges[group + 1]]
        modes, total = np.empty((len(flows), 2)), -np.inf
        mode, precision = _find_mode(flows, modes)
        for point in range(len(rule)):
            z = mode + rule[point, 0] / np.sqrt(precision)
            term = rule[point, 1] - z * z / 2
            for i in range(len(flows)):
                r, own_precision = flows[i, _R], modes[i, _PRECISION]
                centre = modes[i, _SCORE] + r * (z - mode) / ((1 - r * r) * own_precision)
                term += _given_z(flows[i], z, centre, own_precision, rule)
            total = np.logaddexp(total, term)
        out[group] = total - np.log(2 * np.pi * precision) / 2 if len(flows) else 0.0
