"""The variational Bayes step: the conjugate prior that matches the predictor's moments [f, q].

It is the gamma whose log, or the beta whose logit, has mean f and variance q (section 2.1):

    gamma:  f = ψ(α) − log β,  q = ψ'(α)          beta:  f = ψ(α) − ψ(β),  q = ψ'(α) + ψ'(β)

Each has a fast approximation, and Newton's method from there when the caller asks for `exact`.
"""

import numpy as np

from dlfm.kernels.jit import constant, inlined, kernel, subroutine
from dlfm.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    at_least,
    at_most,
    convert,
    floor,
    fma,
    polynomial,
    sqrt,
    where,
)
from dlfm.kernels.memory import gather, load, store
from dlfm.kernels.special import exp, fitted, polygammas

SMALLEST_Q = 1e-12  # a known predictor is the limit of these priors
_LARGEST_LOGIT = 35.0  # beyond it a probability is 0 or 1 in float64
_NEWTON_STEPS, _NEWTON_TOLERANCE = 100, 1e-11

# The beta's table runs over |f| and √q. Past its last column the solution no longer changes.
_PER_UNIT, _COLUMNS, _ROWS = 16, 24 * 16 + 1, 8 * 16 + 1
_LARGEST_TABULATED_Q = ((_ROWS - 1) / _PER_UNIT) ** 2


def invert_trigamma(q: np.ndarray) -> np.ndarray:
    """The inverse of the trigamma function: the α with ψ'(α) = q, elementwise. It builds tables."""
    from scipy.special import polygamma

    alpha = (1 + np.sqrt(1 + 4 * q)) / (2 * q)
    for _ in range(12):
        trigamma = polygamma(1, alpha)
        alpha = alpha + trigamma * (1 - trigamma / q) / polygamma(2, alpha)
    return alpha


def _scaled_shape(x: np.ndarray) -> np.ndarray:
    """α q / (1 + √q) as a function of x = (1 − √q) / (1 + √q). It is 1 at both ends."""
    sd = (1 - x) / (1 + x)
    return invert_trigamma(sd**2) * sd**2 / (1 + sd)


def _tabulate_beta() -> np.ndarray:
    """log(α q) and log(β q) − |f| for f ≤ 0, which are smooth and bounded. Shape (√q, |f|, 2)."""
    from scipy.special import digamma, zeta

    q = np.maximum(np.arange(_ROWS)[:, None] / _PER_UNIT, 1e-4) ** 2
    logit = np.arange(_COLUMNS) / _PER_UNIT
    alpha = invert_trigamma(q / (1 + np.exp(-logit)))
    beta = alpha + np.exp(digamma(alpha)) * np.expm1(logit)
    for _ in range(10):
        u, v = zeta(2, alpha), zeta(2, beta)
        du, dv = -2 * zeta(3, alpha), -2 * zeta(3, beta)
        mean_error, variance_error = digamma(alpha) - digamma(beta) + logit, u + v - q
        determinant = u * dv + v * du
        alpha_step = (dv * mean_error + v * variance_error) / (determinant * alpha)
        beta_step = (u * variance_error - du * mean_error) / (determinant * beta)
        alpha, beta = alpha / np.exp(alpha_step.clip(-1, 1)), beta / np.exp(beta_step.clip(-1, 1))
    return np.stack([np.log(alpha * q), np.log(beta * q) - logit], axis=-1).astype(np.float32)


_SCALED_SHAPE = fitted(_scaled_shape, -1, 1, 16)
_BETA_TABLE = constant(_tabulate_beta)


@inlined
def gamma_shape(q: Lanes, exact: bool) -> Lanes:
    """The shape α of the gamma whose log has variance q. Its rate β is exp(ψ(α) − f)."""
    sd = sqrt(q)
    alpha = polynomial(2 / (1 + sd) - 1, _SCALED_SHAPE()) * (1 + sd) / q
    return _refine_gamma(alpha, q) if exact else alpha


@inlined
def beta_shapes(f: Lanes, q: Lanes, exact: bool) -> tuple[Lanes, Lanes]:
    """The shapes α and β of the beta whose logit has mean f and variance q."""
    logit = at_most(abs(f), _LARGEST_LOGIT)
    column = at_most(logit * _PER_UNIT, _COLUMNS - 1.001)
    row = at_most(sqrt(q) * _PER_UNIT, _ROWS - 1.001)
    corner = convert(2 * fma(floor(row), _COLUMNS, floor(column)), np.int32)
    down, across = (
        convert(row - floor(row), np.float32),
        convert(column - floor(column), np.float32),
    )
    over_q = 1 / q
    small = exp(_interpolate(corner, 0, down, across)) * over_q
    large = exp(_interpolate(corner, 1, down, across) + logit) * over_q
    unsettled = (q > _LARGEST_TABULATED_Q) | exact
    if any_lane(unsettled):
        small, large = _refine_beta(small, large, -logit, q, unsettled)
    return where(f < 0, small, large), where(f < 0, large, small)


@inlined
def _interpolate(corner: Lanes, entry: int, down: Lanes, across: Lanes) -> Lanes:
    table, below = _BETA_TABLE(), entry + 2 * _COLUMNS
    top, bottom = gather(table, corner, entry), gather(table, corner, below)
    top = fma(gather(table, corner, entry + 2) - top, across, top)
    bottom = fma(gather(table, corner, below + 2) - bottom, across, bottom)
    return convert(fma(bottom - top, down, top), np.float64)


@subroutine
def _polygammas_and_slope(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """ψ, ψ' and nearly ψ''. The last only steers Newton's method, so it needs few digits."""
    digamma, trigamma = polygammas(x)
    further = trigamma - 1 / (x * x)
    return digamma, trigamma, -2 / (x * x * x) - further * further


@subroutine
def _refine_gamma(alpha: Lanes, q: Lanes) -> Lanes:
    for _ in range(5):
        _, trigamma, slope = _polygammas_and_slope(alpha)
        alpha -= (trigamma - q) / slope
    return alpha


@subroutine
def _refine_beta(
    alpha: Lanes, beta: Lanes, f: Lanes, q: Lanes, unsettled: Lanes
) -> tuple[Lanes, Lanes]:
    """Damped Newton steps in log α and log β. A lane that has converged stops moving."""
    for _ in range(_NEWTON_STEPS):
        digamma_alpha, u, du = _polygammas_and_slope(alpha)
        digamma_beta, v, dv = _polygammas_and_slope(beta)
        mean_error, variance_error = digamma_alpha - digamma_beta - f, u + v - q
        determinant = u * dv + v * du
        alpha_step = (dv * mean_error + v * variance_error) / (determinant * alpha)
        beta_step = (u * variance_error - du * mean_error) / (determinant * beta)
        alpha = where(unsettled, alpha / exp(at_most(at_least(alpha_step, -1), 1)), alpha)
        beta = where(unsettled, beta / exp(at_most(at_least(beta_step, -1), 1)), beta)
        unsettled &= abs(alpha_step) + abs(beta_step) > _NEWTON_TOLERANCE
        if not any_lane(unsettled):
            break
    return alpha, beta


@kernel
def _solve(is_beta: bool, f: np.ndarray, q: np.ndarray, exact: bool, out: np.ndarray) -> None:
    for first in range(0, len(f), WIDTH):
        mean, variance = load(f, (first,)), at_least(load(q, (first,)), SMALLEST_Q)
        if is_beta:
            alpha, beta = beta_shapes(mean, variance, exact)
        else:
            alpha = gamma_shape(variance, exact)
            beta = exp(polygammas(alpha)[0] - mean)
        broken = 0 * (mean + load(q, (first,)))  # NaN in, NaN out
        store(out, (0, first), alpha + broken)
        store(out, (1, first), beta + broken)


def solve_gamma(f: np.ndarray, q: np.ndarray, exact: bool = False) -> np.ndarray:
    """The shape α and rate β of the gammas whose logs have means f and variances q (section 2.1).

    f and q broadcast, and α and β are stacked on a new first axis. A NaN in either gives NaN.
    """
    return _solve_arrays(False, f, q, exact)


def solve_beta(f: np.ndarray, q: np.ndarray, exact: bool = False) -> np.ndarray:
    """The shapes α and β of the betas whose logits have means f and variances q (section 2.1).

    f and q broadcast, and α and β are stacked on a new first axis. A NaN in either gives NaN.
    """
    return _solve_arrays(True, f, q, exact)


def _solve_arrays(is_beta: bool, f: np.ndarray, q: np.ndarray, exact: bool) -> np.ndarray:
    f, q = np.broadcast_arrays(f, q)
    out = np.empty((2, f.size))
    _solve(is_beta, np.array(f, float).ravel(), np.array(q, float).ravel(), exact, out)
    return out.reshape(2, *f.shape)
