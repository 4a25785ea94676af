"""The conjugate update of each family: all that the filter needs to know of an outcome.

This is the step of section 2.1 that takes the linear predictor's moments from [f, q] to [g, p].
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.conjugate import beta_shapes, gamma_shape
from dlfm.kernels.jit import inlined, pasted, subroutine
from dlfm.kernels.lanes import Lanes, at_least, at_most, every_lane, sqrt, where
from dlfm.kernels.records import BERNOULLI, BINOMIAL, POISSON, Rules
from dlfm.kernels.special import exp, log, polygammas

_TINY = 1e-300


class Evidence(NamedTuple):
    """What an outcome says of the linear predictor, whose moments go from [f, q] to [g, p]."""

    move: Lanes  # g − f
    shrink: Lanes  # q − p
    information: Lanes  # the expected (q − p) / q², before seeing the outcome
    surprise: Lanes  # the deviance of the outcome: its squared error in sd
    up: Lanes  # log Bayes factors of the shifted alternatives against the model
    down: Lanes


@pasted
def observe(rules: Rules, y: Lanes, trials: Lanes, f: Lanes, q: Lanes, S: Lanes) -> Evidence:
    """The evidence of the outcome y about a linear predictor with moments [f, q] (section 2.1).

    Only the binomial reads `trials`, and only the normal its observation variance S. y must not be
    NaN: the filter puts 0 in its place and ignores the result.
    """
    if rules.family == BERNOULLI:
        return _bernoulli(y, f, q, rules.exact, rules.shift)
    if rules.family == BINOMIAL:
        return _binomial(y, trials, f, q, rules.exact, rules.shift)
    if rules.family == POISSON:
        return _poisson(y, f, q, rules.exact, rules.shift)
    return _normal(y, f, q, S, rules.shift)


@subroutine
def _bernoulli(y: Lanes, f: Lanes, q: Lanes, exact: bool, shift: float) -> Evidence:
    """ψ(α + 1) − ψ(α) = 1/α and ψ'(α) − ψ'(α + 1) = 1/α², so no special function is needed."""
    alpha, beta = beta_shapes(f, q, exact)
    move = 1 / where(y > 0, alpha, -beta)
    up, down = _odds_shifted(y, every_lane(1.0), alpha / (alpha + beta), shift)
    information = 1 / (alpha * beta * q * q)
    return Evidence(move, move * move, information, every_lane(0.0), up, down)


@subroutine
def _binomial(y: Lanes, n: Lanes, f: Lanes, q: Lanes, exact: bool, shift: float) -> Evidence:
    alpha, beta = beta_shapes(f, q, exact)
    success_move, success_before, success_after = _count_in(alpha, y)
    failure_move, failure_before, failure_after = _count_in(beta, n - y)
    chance = alpha / (alpha + beta)
    up, down = _odds_shifted(y, n, chance, shift)
    binomial_variance = at_least(n * chance * (1 - chance), _TINY)
    variance = binomial_variance * (alpha + beta + n) / (alpha + beta + 1)
    return Evidence(
        success_move - failure_move,
        _shrink(q, success_before + failure_before, success_after + failure_after),
        1 / (q + 1 / binomial_variance),
        (y - n * chance) * (y - n * chance) / variance,
        up,
        down,
    )


@subroutine
def _count_in(shape: Lanes, count: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    before, after = polygammas(shape), polygammas(shape + count)
    return after[0] - before[0], before[1], after[1]


@inlined
def _shrink(q: Lanes, before: Lanes, after: Lanes) -> Lanes:
    """q − p. A table's prior variance is only near q, and a large count makes p tiny beside it."""
    return q * (1 - after / before)


@inlined
def _odds_shifted(y: Lanes, n: Lanes, chance: Lanes, shift: float) -> tuple[Lanes, Lanes]:
    if shift == 0:
        return every_lane(0.0), every_lane(0.0)
    return (
        y * shift - n * log(1 + chance * np.expm1(shift)),
        -y * shift - n * log(1 + chance * np.expm1(-shift)),
    )


@subroutine
def _poisson(y: Lanes, f: Lanes, q: Lanes, exact: bool, shift: float) -> Evidence:
    """The forecast is negative binomial; the alternatives multiply its mean by exp(±shift)."""
    alpha = gamma_shape(q, exact)
    before, after = polygammas(alpha), polygammas(alpha + y)
    over_beta = exp(at_most(f - before[0], 100.0))
    mean = at_least(alpha * over_beta, _TINY)
    log_spread = log(1 + over_beta)
    move = after[0] - before[0] - at_least(log_spread, f - before[0])  # also past the clamp
    surprise = 2 * (
        y * log(at_least(y, 1.0) / mean) - (alpha + y) * log((alpha + y) / (alpha + mean))
    )
    up = down = every_lane(0.0)
    if shift != 0:
        up = y * shift - (alpha + y) * (log(1 + over_beta * np.exp(shift)) - log_spread)
        down = -y * shift - (alpha + y) * (log(1 + over_beta * np.exp(-shift)) - log_spread)
    return Evidence(
        move, _shrink(q, before[1], after[1]), mean / (1 + q * mean), surprise, up, down
    )


@subroutine
def _normal(y: Lanes, f: Lanes, q: Lanes, S: Lanes, shift: float) -> Evidence:
    """The Kalman filter. With q in units of S, the observation variance is 1."""
    precision = 1 / (q + 1)
    z = (y - f) * sqrt(precision / S)
    up, down = shift * (z - shift / 2), shift * (-z - shift / 2)
    return Evidence(q * precision * (y - f), q * q * precision, precision, z * z, up, down)
