"""Quantiles of the Poisson DGLM's negative binomial forecast, quick at any mean."""

import math

import numpy as np
from scipy.special import ndtri

from dlfm.kernels.jit import inlined, kernel, plain, subroutine

_LARGEST_SHAPE = 1e8  # a Poisson for any purpose; above it log Γ loses the digits that matter
_LONGEST_WALK = 150


def count_quantiles(
    levels: np.ndarray, alpha: np.ndarray, beta: np.ndarray, chance: np.ndarray | None = None
) -> np.ndarray:
    """Quantiles of negative binomial forecasts: the smallest counts whose cdf reaches each level.

    The Poisson rate is gamma with shape α and rate β. These and `chance` have one shape, and the
    levels go on a new last axis. With `chance`, the count is the DCMM's (equation 9): 0, or with
    that chance 1 + the negative binomial. A NaN parameter, or a mean of 1e15 or more, gives NaN.
    """
    order = np.argsort(levels)
    rising = np.asarray(levels, float)[order]
    out = np.empty((alpha.size, len(rising)))
    hurdle = np.ones(alpha.size) if chance is None else np.array(chance, float).ravel()
    shapes, rates = np.array(alpha, float).ravel(), np.array(beta, float).ravel()
    _quantiles(rising, ndtri(rising), shapes, rates, hurdle, int(chance is not None), out)
    in_order = out if (np.diff(order) > 0).all() else out[:, np.argsort(order)]
    return in_order.reshape(*alpha.shape, len(rising))


def mixed_quantiles(
    levels: np.ndarray, alpha: np.ndarray, beta: np.ndarray, weight: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """`count_quantiles` of a DCMM whose count is a mixture of two negative binomials.

    α and β have the two on their first axis, and `weight` is the second one's.
    """
    order = np.argsort(levels)
    out = np.empty((chance.size, len(levels)))
    shapes = np.minimum(alpha, _LARGEST_SHAPE).reshape(2, -1)
    weights, hurdle = (np.array(x, float).ravel() for x in np.broadcast_arrays(weight, chance))
    rising, means = np.asarray(levels, float)[order], (alpha / beta).reshape(2, -1)
    _mixed_quantiles(rising, plain(shapes), plain(means), weights, hurdle, out)
    return out[:, np.argsort(order)].reshape(*chance.shape, len(levels))


@kernel
def _mixed_quantiles(
    levels: np.ndarray,
    shapes: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    chance: np.ndarray,
    out: np.ndarray,
) -> None:
    """Walk up the counts while they are small, and bisect from there."""
    for cell in range(len(out)):
        a, b, mean_a, mean_b = shapes[0, cell], shapes[1, cell], means[0, cell], means[1, cell]
        if not (0 <= mean_a + mean_b < 1e15 and a > 0 and b > 0 and chance[cell] >= 0):
            out[cell] = np.nan
            continue
        weight, k = weights[cell], 0.0
        pmf_a = (1 - weight) * np.exp(-a * np.log1p(mean_a / a))
        pmf_b = weight * np.exp(-b * np.log1p(mean_b / b))
        cdf, can_walk = pmf_a + pmf_b, min(pmf_a, pmf_b) > 1e-300
        for i in range(len(levels)):
            u = 1 - (1 - levels[i]) / chance[cell]
            while can_walk and cdf < u and k < 2 * _LONGEST_WALK:
                pmf_a *= mean_a / (a + mean_a) * (a + k) / (k + 1)
                pmf_b *= mean_b / (b + mean_b) * (b + k) / (k + 1)
                k, cdf = k + 1, cdf + pmf_a + pmf_b
            found = k if cdf >= u else _bisect(u, k, weight, a, mean_a, b, mean_b)
            out[cell, i] = 1 + found if u > 0 else 0.0


@subroutine
def _bisect(
    u: float, low: float, weight: float, a: float, mean_a: float, b: float, mean_b: float
) -> float:
    """The mixture's quantile, which is above `low`."""
    high, k = 2.0**52, np.floor(max(mean_a, low) + 1)
    while high - low > 1:
        cdf = (1 - weight) * _pmf_and_cdf(k, a, mean_a)[1] + weight * _pmf_and_cdf(k, b, mean_b)[1]
        low, high = (k, high) if cdf < u else (low, k)
        k = np.floor(min((low + high) / 2, 2 * low + 2))
    return high


@kernel
def _quantiles(
    levels: np.ndarray,
    scores: np.ndarray,
    shapes: np.ndarray,
    rates: np.ndarray,
    chance: np.ndarray,
    offset: int,
    out: np.ndarray,
) -> None:
    for cell in range(len(out)):
        mean, alpha = shapes[cell] / rates[cell], min(shapes[cell], _LARGEST_SHAPE)
        if not (0 <= mean < 1e15 and alpha > 0 and chance[cell] >= 0):
            out[cell] = np.nan
            continue
        failure = mean / (alpha + mean)
        k, pmf = 0.0, np.exp(-alpha * np.log1p(mean / alpha))
        cdf = pmf
        for i in range(len(levels)):
            u = 1 - (1 - levels[i]) / chance[cell]
            if u <= 0:
                out[cell, i] = 0.0
            elif mean * (1 + 1 / alpha) > _LONGEST_WALK:
                out[cell, i] = offset + _search(u, scores[i], alpha, mean)
            else:
                while cdf < u and pmf > 1e-300:
                    pmf *= failure * (alpha + k) / (k + 1)
                    k, cdf = k + 1, cdf + pmf
                out[cell, i] = offset + k


@subroutine
def _search(u: float, score: float, alpha: float, mean: float) -> float:
    """Newton's method from the Wilson-Hilferty guess, inside a bracket, then a short walk."""
    failure, spread = mean / (alpha + mean), (1 / alpha + 1 / mean) / 9
    k = np.floor(mean * max(1 - spread + score * np.sqrt(spread), 0.0) ** 3)
    low, high = -1.0, np.inf  # cdf(low) < u ≤ cdf(high)
    while high - low > 1:
        pmf, cdf = _pmf_and_cdf(k, alpha, mean)
        step = (u - cdf) / pmf
        if abs(step) < _LONGEST_WALK:
            for _ in range(2 * _LONGEST_WALK):
                if cdf < u:
                    pmf *= failure * (alpha + k) / (k + 1)
                    k, cdf = k + 1, cdf + pmf
                elif k > 0 and cdf - pmf >= u:
                    k, cdf, pmf = k - 1, cdf - pmf, pmf * k / (failure * (alpha + k - 1))
                else:
                    return k
        low, high = (max(low, k), high) if cdf < u else (low, min(high, k))
        high = min(high, 2.0**52)
        k = np.floor(k + step)
        if not low < k < min(high, 4 * (low + mean)):
            k = np.floor(min((low + high) / 2, 2 * (low + mean) + 2))
    return high


@inlined
def _pmf_and_cdf(k: float, alpha: float, mean: float) -> tuple[float, float]:
    """cdf(k) is the incomplete beta function I(α, k + 1) at α / (α + mean)."""
    failure, success = mean / (alpha + mean), alpha / (alpha + mean)
    ways = math.lgamma(alpha + k) - math.lgamma(alpha) - math.lgamma(k + 1)
    pmf = np.exp(ways - alpha * np.log1p(mean / alpha) - k * np.log1p(alpha / mean))
    front = pmf * failure * (alpha + k)
    if success < (alpha + 1) / (alpha + k + 3):
        return pmf, front / alpha * _beta_fraction(alpha, k + 1, success)
    return pmf, 1 - front / (k + 1) * _beta_fraction(k + 1, alpha, failure)


@subroutine
def _beta_fraction(a: float, b: float, x: float) -> float:
    """1 / (1 + d₁ / (1 + d₂ / …)), the continued fraction of I(a, b) at x, two terms at a time."""
    numerator_before, denominator_before = 1.0, 1.0
    numerator, denominator = 1.0, 1 - (a + b) * x / (a + 1)
    value = 0.0
    for m in range(1, 100_000):
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        numerator_before = numerator + even * numerator_before
        denominator_before = denominator + even * denominator_before
        scale = 1 / (denominator_before + odd * denominator)
        numerator, denominator = (numerator_before + odd * numerator) * scale, 1.0
        numerator_before, denominator_before = numerator_before * scale, denominator_before * scale
        if abs(numerator - value) < 1e-12 * abs(numerator):
            break
        value = numerator
    return numerator
