"""The correction's two estimators: a ridge regression, and the strength that a prediction earns.

Errors that are near in time are far from independent, however many series they are of. So both
measure their noise by how much whole blocks of time disagree.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

PRIOR_COEFFICIENTS = 3.0  # the weight of the prior sd, against the coefficients that are found
# A strength's prior. Its mean rises from 0, and is halfway to the usual after so many blocks.
USUAL_STRENGTH, STRENGTH_SD, STRENGTH_BLOCKS = 0.7, 0.2, 12
STRONGEST = 1.2


class Errors(NamedTuple):
    """The weighted errors of N forecasts in one parameter, as Fisher scoring takes them."""

    score: np.ndarray  # the slope of the log likelihood
    information: np.ndarray  # the variance of that slope

    @classmethod
    def of(cls, residual: np.ndarray, slope: np.ndarray, weight: np.ndarray) -> "Errors":
        """From residuals in sd, which fall by `slope` as the parameter rises by 1."""
        return cls(weight * slope * residual, weight * slope**2)


class Blocks:
    """The blocks of time that N errors fall into."""

    def __init__(self, block: np.ndarray) -> None:
        distinct, self._block = np.unique(block, return_inverse=True)
        self.count = len(distinct)

    def noise(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The variance (P,) of the sums of x (N, P) times the score: at least as if independent."""
        by_block = sparse.csr_array((score.astype(x.dtype), (self._block, np.arange(len(x)))))
        independent = np.einsum("n,np,np->p", (score**2).astype(x.dtype), x, x)
        return np.maximum(((by_block @ x).astype(float) ** 2).sum(axis=0), independent)


class Ridge:
    """The coefficients of x (N, P), with a normal prior whose sd is learned too.

    Column p is left out if the coefficient of column `needs[p]` would be negative; -1 is for none.
    """

    def __init__(self, x: np.ndarray, blocks: Blocks, prior_sd: float, needs: np.ndarray) -> None:
        self._x, self._blocks, self._needs = x, blocks, needs
        self._first_variance = self._variance = prior_sd**2
        self.coefficients = np.zeros(x.shape[1])

    @property
    def fitted(self) -> np.ndarray:
        """The predictions (N,)."""
        return (self._x @ self.coefficients.astype(self._x.dtype)).astype(float)

    def improve(self, errors: Errors) -> None:
        """One step of Fisher scoring, from the errors that the present coefficients leave."""
        x, kind = self._x, self._x.dtype
        scaled = x * np.sqrt(errors.information).astype(kind)[:, None]
        information = (scaled.T @ scaled).astype(float)
        # A regressor's information is overstated by its design effect, so its prior must be too.
        noise, own = self._blocks.noise(x, errors.score), information.diagonal()
        design_effect = np.divide(noise, own, out=np.ones_like(own), where=(own > 0) & (noise > 0))
        penalty = np.maximum(design_effect / self._variance, 1e-5 * own)  # x has 7 digits
        target = errors.score.astype(kind) @ x + information @ self.coefficients
        used, left_out = np.ones(len(own), bool), np.zeros(len(own), bool)
        while True:
            used &= ~left_out
            inverse = np.linalg.inv((information + np.diag(penalty))[np.ix_(used, used)])
            self.coefficients = np.zeros(len(own))
            self.coefficients[used] = inverse @ target[used]
            left_out = (self._needs >= 0) & (self.coefficients[self._needs] < 0)
            if not left_out.any():
                break

        # MacKay's update: their squares, over the number of them that the data determine
        squares = self.coefficients @ self.coefficients + PRIOR_COEFFICIENTS * self._first_variance
        determined = np.sum(1 - penalty[used] * inverse.diagonal())
        self._variance = squares / (determined + PRIOR_COEFFICIENTS)


def earned_strength(predicted: np.ndarray, errors: Errors, blocks: Blocks) -> float:
    """How much of a shift (N,) to apply, given errors that it was not fitted to.

    It is the posterior mean of their regression on the shift.
    """
    information = errors.information @ predicted**2
    if not information > 0:
        return 0.0
    slope = errors.score @ predicted / information
    left = errors.score - np.clip(slope, 0, 1) * errors.information * predicted
    [noise] = blocks.noise(predicted[:, None], left) / information**2
    prior = USUAL_STRENGTH * blocks.count / (blocks.count + STRENGTH_BLOCKS)
    return float(np.clip(prior + (slope - prior) / (1 + noise / STRENGTH_SD**2), 0, STRONGEST))
