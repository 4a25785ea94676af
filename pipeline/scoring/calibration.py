"""The randomised probability integral transform (PIT) of counts, from what is published.

The PIT of y is uniform between F(y − 1) and F(y). It is below a level τ for certain if y is below
the τ quantile, and above it if y is above. So F matters only where y equals the quantile, and
there the chance that the PIT is below τ is (τ − F(y − 1)) / (F(y) − F(y − 1)). Counting that
chance, rather than a draw, gives the randomised PIT's histogram without its noise.
"""

import numpy as np
from scipy.special import betainc, pdtr

from pipeline.scoring.published import PublishedForecasts


def pit_below(y: np.ndarray, forecasts: PublishedForecasts) -> np.ndarray:
    """The chance (n, P, Q) that the PIT of y (n, P) is below each level; 0 where y is NaN."""
    chance = (y[..., None] < forecasts.quantiles).astype(float)
    is_tie = y[..., None] == forecasts.quantiles
    tied = is_tie.any(axis=-1)
    p_zero = None if forecasts.p_zero is None else forecasts.p_zero[tied]
    below, at_most = (
        _cdf(k, forecasts.mean[tied], forecasts.sd[tied], p_zero)[:, None]
        for k in (y[tied] - 1, y[tied])
    )
    share = ((forecasts.levels - below) / np.maximum(at_most - below, 1e-12)).clip(0, 1)
    chance[tied] += is_tie[tied] * share
    return chance


def _cdf(k: np.ndarray, mean: np.ndarray, sd: np.ndarray, p_zero: np.ndarray | None) -> np.ndarray:
    """The chance of k or less, rebuilt from a forecast's published moments.

    A series' step is 0 or else 1 + a negative binomial, which its three numbers fix. That is only
    close for a step with bulk orders or an override. Weights seldom tie but at 0, where it is
    exact. For a window or a total, F is the count distribution with its mean and sd.
    """
    if p_zero is None:
        return _count_cdf(k, mean, sd**2)
    chance = np.maximum(1 - p_zero, 1e-12)
    size = np.maximum(mean / chance, 1)
    variance = np.maximum((sd**2 + mean**2) / chance - size**2, size - 1)
    return (k >= 0) * (p_zero + (1 - p_zero) * _count_cdf(k - 1, size - 1, variance))


def _count_cdf(k: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Negative binomial, Poisson or binomial, as the variance is above, at or below the mean."""
    cdf = (k >= 0).astype(float)
    needed = (k >= 0) & (mean > 0)
    k, mean = k[needed], mean[needed]
    ratio = variance[needed] / mean
    over, under, found = ratio > 1 + 1e-6, ratio < 1 - 1e-6, pdtr(k, mean)
    found[over] = betainc(mean[over] / (ratio[over] - 1), k[over] + 1, 1 / ratio[over])
    failures = mean[under] / (1 - ratio[under]) - k[under]
    found[under] = np.where(failures > 0, betainc(failures, k[under] + 1, ratio[under]), 1)
    cdf[needed] = found
    return cdf
