"""From normal scores to sampled outcomes, with the analytic forecasts as their margins.

This is the second sampling step of section 3.1. The `draw_` functions overwrite their float32
`scores`, of shape (N, H, S). α, β, f and q have the shape (H, N), and `keys` has (N,).
"""

import numpy as np
from scipy.special import ndtr, ndtri

from dlfm.kernels.conjugate import invert_trigamma
from dlfm.kernels.jit import constant, inlined, kernel, plain
from dlfm.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    at_least,
    at_most,
    every_lane,
    first_terms,
    floor,
    fma,
    polynomial,
    sqrt,
    where,
)
from dlfm.kernels.memory import load, store
from dlfm.kernels.random import LARGEST_SCORE, normal_pair, normal_quantile, row_key, uniform
from dlfm.kernels.special import exp, exp32, log

RATE_TERMS = 12
_ROWS = 257
_LARGEST_SD = 15.0
LARGEST_SUMMED_RATE = 12.0  # above it the Poisson quantile comes from its expansion


def draw_poisson(scores: np.ndarray, f: np.ndarray, q: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Draw Poisson counts whose rate is the conjugate gamma's quantile at each score."""
    f, q = plain(f), plain(q)
    _draw_poisson(scores, f, q, plain(keys, np.uint64))
    return scores


def draw_bernoulli(
    scores: np.ndarray, alpha: np.ndarray, beta: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """Draw Bernoulli outcomes: 1 where √r score + √(1 − r) noise passes a threshold, else 0.

    This stands in for the beta quantile of section 3.1, which is slow. The threshold gives the
    exact margin α / (α + β), and r gives the chance of passing it the beta's variance. α may be 0,
    for an outcome that is certainly 0.
    """
    _draw_bernoulli(scores, *latent_normal(alpha, beta), plain(keys, np.uint64))
    return scores


def moments_given_success(
    threshold: np.ndarray, r: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the scores of a mixture's second part, given that its first succeeds.

    They are moments under a truncated normal, elementwise. The two parts' scores have this
    `correlation` through the factors that they share, which the paper does not treat. Unless they
    are standardised, successes pick out high scores, and the paths exceed the margins.
    """
    threshold = np.clip(threshold, -8, 8)
    hazard = np.exp(-(threshold**2) / 2) / (np.sqrt(2 * np.pi) * ndtr(-threshold))
    pull = np.sqrt(r) * correlation
    return pull * hazard, np.sqrt(1 - pull**2 * hazard * (hazard - threshold))


def latent_normal(alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probit form of a beta-Bernoulli forecast: the threshold and r of `draw_bernoulli`.

    r is the share of the latent normal's variance that comes from the score. Both are elementwise.
    """
    chance = alpha / (alpha + beta)
    threshold = plain(np.copysign(ndtri(np.minimum(alpha, beta) / (alpha + beta)), beta - alpha))
    return threshold, matching_correlation(threshold, chance * (1 - chance) / (alpha + beta + 1))


def matching_correlation(threshold: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The correlation of two normals at which their passing `threshold` has this covariance.

    Both arguments and the result have the same shape.
    """
    r = np.empty(threshold.shape)
    _match(np.clip(threshold, -8, 8).ravel(), covariance.ravel(), r.reshape(-1))
    return r


_GAUSS_RULE = constant(lambda: np.array(np.polynomial.legendre.leggauss(6)))


@kernel
def _match(threshold: np.ndarray, covariance: np.ndarray, r: np.ndarray) -> None:
    """Newton's method, in logs, on Plackett's integral for the covariance; r = 2x / (1 + x²)."""
    nodes, weights = _GAUSS_RULE()
    for first in range(0, len(r), WIDTH):
        c, target = load(threshold, (first,)), at_least(load(covariance, (first,)), 1e-40)
        x = every_lane(0.2)
        for _ in range(4):
            average = every_lane(0.0)
            for i in range(len(nodes)):
                average += _plackett(x * ((1 + nodes[i]) / 2), c) * (weights[i] / 2)
            x = at_most(x * exp(log(target / (x * average)) * average / _plackett(x, c)), 1.0)
            x = at_least(x, 1e-30)
        store(r, (first,), at_most(2 * x / (1 + x * x), 1.0))


@inlined
def _plackett(x: Lanes, c: Lanes) -> Lanes:
    return exp(-c * c * (1 + x * x) / ((1 + x) * (1 + x))) / (np.pi * (1 + x * x))


@inlined
def latent(score: Lanes, noise: Lanes, r: float) -> Lanes:
    """√r score + √(1 − r) noise: a Bernoulli outcome is 1 where this exceeds its threshold."""
    return fma(score, np.sqrt(r), np.sqrt(1 - r) * noise)


@kernel
def _draw_bernoulli(
    scores: np.ndarray, threshold: np.ndarray, r: np.ndarray, keys: np.ndarray
) -> None:
    N, H, S = scores.shape
    for n in range(N):
        for h in range(H):
            key, bar, share = row_key(keys[n], h), threshold[h, n], r[h, n]
            for pair in range(0, S, 2 * WIDTH):
                noise = normal_pair(key, pair)
                for first, z in ((pair, noise[0]), (pair + WIDTH, noise[1])):
                    passes = latent(load(scores, (n, h, first)), z, share) > bar
                    store(scores, (n, h, first), where(passes, every_lane(np.float32(1)), 0.0))


def _tabulate_log_gamma_quantile() -> np.ndarray:
    """(log μ − f) / √q as a polynomial in score / LARGEST_SCORE. Rows run over √q / (1 + √q)."""
    from scipy.special import digamma, gammaincinv, gammaln

    share = np.linspace(0, _LARGEST_SD / (1 + _LARGEST_SD), _ROWS)[1:, None]
    sd = share / (1 - share)
    alpha = invert_trigamma(sd**2)
    x = np.polynomial.chebyshev.chebpts1(64)
    u = ndtr(x * LARGEST_SCORE)
    left_tail = (np.log(u) + gammaln(alpha + 1)) / alpha  # exact where the quantile underflows
    log_quantile = np.where(left_tail < -50, left_tail, np.log(gammaincinv(alpha, u) + 1e-300))
    standardised = np.vstack([x * LARGEST_SCORE, (log_quantile - digamma(alpha)) / sd])
    weight = np.exp(-((x * LARGEST_SCORE - 1) ** 2) / 8)  # closest where the mean comes from
    return np.polynomial.polynomial.polyfit(x, standardised.T, RATE_TERMS - 1, w=weight).T.copy()


_LOG_GAMMA_QUANTILE = constant(_tabulate_log_gamma_quantile)
_RATE_UNIT = 8.0  # in which neither a rate's powers nor the factorials leave the range of float32
_OVER_FACTORIALS = constant(lambda: np.r_[1, _RATE_UNIT / np.arange(1, 49)].cumprod().astype("f"))


@inlined
def fill_rate_polynomial(f: float, q: float, coefficients: np.ndarray) -> None:
    """Approximate the quantile function of the conjugate gamma of [f, q], for `rate_at`.

    `coefficients` (RATE_TERMS,) is filled with log μ as a polynomial in score / LARGEST_SCORE.
    """
    table, sd = _LOG_GAMMA_QUANTILE(), np.sqrt(q)
    position = sd / (1 + sd) * ((_ROWS - 1) * (1 + _LARGEST_SD) / _LARGEST_SD)
    position = position if position < _ROWS - 1.001 else _ROWS - 1.001
    row = int(position)
    for power in range(RATE_TERMS):
        below, above = table[row, power], table[row + 1, power]
        coefficients[power] = sd * (below + (position - row) * (above - below))
    coefficients[0] += f


@inlined
def log_rate_at(score: Lanes, coefficients: np.ndarray) -> Lanes:
    """The log of the Poisson rate at a normal score: μ = H⁻(Φ(score)) of section 3.1.

    H is the gamma's cdf, as in the `coefficients` from `fill_rate_polynomial`. Scores are clamped
    to ±LARGEST_SCORE.
    """
    x = at_most(at_least(score * (1 / LARGEST_SCORE), -1.0), 1.0)
    return polynomial(x, first_terms(coefficients, RATE_TERMS))


@inlined
def rate_at(score: Lanes, coefficients: np.ndarray) -> Lanes:
    """The Poisson rate at a normal score."""
    return exp32(log_rate_at(score, coefficients))


@inlined
def poisson_quantile(u: Lanes, rate: Lanes, p_zero: Lanes) -> Lanes:
    """The Poisson quantile at the level u, in float32. With a uniform u it is a Poisson draw.

    `p_zero` is exp(−rate). Small rates sum the probabilities from there, and large ones use the
    Cornish-Fisher expansion.
    """
    count, large = every_lane(np.float32(0)), rate > LARGEST_SUMMED_RATE
    if any_lane(~large):
        left = where(large, -1.0, fma(u, 1 - 2e-6, -p_zero))  # the sum may fall short of 1
        k, power = 0, p_zero
        while any_lane(left > 0) and k < 48:
            for _ in range(6):
                k += 1
                count = where(left > 0, count + 1, count)
                power *= rate * (1 / _RATE_UNIT)
                left = fma(power, -_OVER_FACTORIALS()[k], left)
    if any_lane(large):
        count = where(large, large_poisson_quantile(normal_quantile(u), rate), count)
    return count


@inlined
def large_poisson_quantile(w: Lanes, rate: Lanes) -> Lanes:
    """The Poisson quantile at the normal score w, for a rate above LARGEST_SUMMED_RATE."""
    w2, sd = w * w, sqrt(rate)
    over_sd, third = 1 / sd, fma(fma(w2, 1 / 270, 7 / 810), w2, -8 / 405)
    small_terms = fma(fma(third, over_sd, -w * fma(w2, 1 / 72, 1 / 36)), over_sd, 1 / 3)
    return at_least(floor(rate + fma(sd, w, fma(w2, 1 / 6, small_terms))), 0.0)


@kernel
def _draw_poisson(scores: np.ndarray, f: np.ndarray, q: np.ndarray, keys: np.ndarray) -> None:
    N, H, S = scores.shape
    coefficients = np.empty(RATE_TERMS, np.float32)
    for n in range(N):
        for h in range(H):
            fill_rate_polynomial(f[h, n], q[h, n], coefficients)
            for first in range(0, S, WIDTH):
                store(scores, (n, h, first), rate_at(load(scores, (n, h, first)), coefficients))
            key = row_key(keys[n], h)
            for first in range(0, S, WIDTH):
                rate = load(scores, (n, h, first))
                count = poisson_quantile(uniform(key, first), rate, exp32(-rate))
                store(scores, (n, h, first), count)
