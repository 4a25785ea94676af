"""A series' errors in the three parameters of its margin, under a shift of those parameters."""

import numpy as np
from scipy.special import expit, gammaln, logit

from dlfm.kernels.conjugate import solve_gamma
from dlfm.retail.correction.regression import Errors

LEAST_INFORMATION = 0.003  # of a chance of selling, so that one near 0 or 1 has bounded errors
LARGEST_ERROR = 6.0  # in sd. Any less, and skewed counts would pull the mean down.
LARGEST_DEVIATION = 2.5  # in mean absolute deviations


def margin_errors(rows: np.ndarray, weight: np.ndarray, shift: np.ndarray) -> list[Errors]:
    """The errors of the rows (N,) in the order of `Shift`, had they been shifted (3, N)."""
    is_sale, count = rows["outcome"] > 0, np.maximum(rows["outcome"] - 1.0, 0)
    chance = expit(logit(rows["chance"].astype(float)) + shift[0])
    slope = np.sqrt(chance * (1 - chance) + LEAST_INFORMATION)
    selling = Errors.of((is_sale - chance) / slope, slope, weight)

    mean, weight = rows["extra"] * np.exp(shift[1]), weight * is_sale * rows["ordinary"]
    shape, _ = solve_gamma(np.zeros(len(rows)), rows["q"] * np.exp(shift[2]))
    sd = np.sqrt(mean * (1 + mean / shape))
    extra = Errors.of(np.minimum(count - mean, LARGEST_ERROR * (sd + 1)) / sd, mean / sd, weight)

    # Absolute errors are what quantiles are scored by, and one outlier does not rule them.
    deviation = np.minimum(abs(count - mean) / _mean_deviation(mean, shape), LARGEST_DEVIATION)
    return [selling, extra, Errors.of(deviation - 1, mean / (mean + shape) / 2, weight)]


def _mean_deviation(mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """E|x − mean| of a negative binomial x, by de Moivre's identity."""
    above, odds = np.floor(mean) + 1, mean / shape
    ways = gammaln(above + shape) - gammaln(above) - gammaln(shape)
    return 2 * np.exp(ways + above * np.log(odds) - (above + shape - 1) * np.log1p(odds))
