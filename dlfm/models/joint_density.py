"""The copula model's density of many outcomes at once, by importance sampling.

The density is the mean, over the scores of the copula (equation 8), of the product of the outcomes'
likelihoods. The paper compares models by it (section 5.3), but the method is not from there. Scores
from the copula itself would rarely land where a long vector is likely. So each log likelihood is
replaced by a parabola, and scores come from the normal posterior that results.
"""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special, stats

from dlfm.kernels import records
from dlfm.models.outlook import Outlook

_MOST_OUTCOMES, _FEWEST_EFFECTIVE_SAMPLES, _MOST_REFITS = 4000, 30, 60
_LARGEST_SCORE = 35.0  # a normal tail beyond it underflows

# Log likelihoods (outcomes, samples) at normal scores of that shape. Only the normal family needs
# a generator, to draw its unknown variance; without one it takes the estimate.
Likelihood: TypeAlias = Callable[[np.ndarray, np.random.Generator | None], np.ndarray]


def joint_log_density(
    outlook: Outlook, y: np.ndarray, samples: int, seed: int, dof: float | None
) -> float:
    """The log density of all of y (H, N) together, under the t copula if there is a `dof`.

    NaN cells are left out, and with no other cell the result is NaN.
    """
    observed = outlook.model._split(y, outlook.inputs.trials)
    if len(observed) * np.prod(outlook.axes.shape) > _MOST_OUTCOMES:
        raise ValueError(f"y is too large: steps × series × parts may be {_MOST_OUTCOMES:,}")
    seen = {name: (~np.isnan(y) & (n > 0)).T for name, (y, n) in observed.items()}
    kept = np.concatenate([cells.ravel() for cells in seen.values()])
    if not kept.any():
        return np.nan
    parts = [_likelihood(outlook, name, *observed[name], seen[name]) for name in observed]
    sizes = [cells.sum() for cells in seen.values()]
    shift, gain = np.vstack([_adjustment(outlook, name)[seen[name]] for name in seen]).T[..., None]

    def likelihood(x: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        z = x if dof is None else -np.sign(x) * special.ndtri(special.stdtr(dof, -abs(x)))
        z = (shift + gain * z).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        pieces = np.split(z, np.cumsum(sizes)[:-1])
        return np.vstack([part(piece, rng) for part, piece in zip(parts, pieces, strict=True)])

    Q = outlook.covariance(list(observed))[np.ix_(kept, kept)]
    values, vectors = np.linalg.eigh(Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal())))
    root = (vectors * np.sqrt(values.clip(min=0)))[:, values > 1e-10]
    log_weights = _log_weights(root, likelihood, sizes, samples, dof, np.random.default_rng(seed))
    effective = 1 / (special.softmax(log_weights) ** 2).sum()
    if not effective >= min(_FEWEST_EFFECTIVE_SAMPLES, samples / 2):
        message = f"the joint density rests on {effective:.0f} effective samples: raise samples"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return float(special.logsumexp(log_weights) - np.log(samples))


def _log_weights(
    root: np.ndarray,
    likelihood: Likelihood,
    sizes: list[int],
    samples: int,
    dof: float | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """The scores are `root` u for standard normal u, with each part's stretched by the t copula."""
    root, curvature, slope = _parabolas(root, likelihood)
    shape = (len(sizes), samples)
    stretches = np.ones(shape) if dof is None else np.sqrt(dof / rng.chisquare(dof, shape))
    stretch = stretches[:2][-1]  # the proposal follows a mixture's second part, which says most
    precision = 1 + np.outer(curvature, stretch**2)
    noise = rng.standard_normal(precision.shape)
    centre = np.outer(slope, stretch) / precision
    u = centre + noise / np.sqrt(precision)
    # A likelihood that levels off, as a zero's does, outlasts its parabola. Taking some samples
    # from the prior bounds the weights there.
    from_prior = samples // 10
    u[:, :from_prior] = noise[:, :from_prior]
    over_prior = (u**2 - precision * (u - centre) ** 2 + np.log(precision)).sum(axis=0) / 2
    shares = np.array([[from_prior], [samples - from_prior]]) / samples
    proposal_over_prior = special.logsumexp([np.zeros(samples), over_prior], axis=0, b=shares)
    scores = stretches.repeat(sizes, axis=0) * (root @ u)
    return likelihood(scores, rng).sum(axis=0) - proposal_over_prior


def _adjustment(outlook: Outlook, name: str) -> np.ndarray:
    """The shift and the gain that paths apply to a part's scores: (series, steps, 2)."""
    zero_and_one = np.tile([0.0, 1.0], (*outlook.axes.shape[::-1], 1))
    outlook.keep_margin(name, zero_and_one)
    return np.diff(zero_and_one, prepend=0)


def _parabolas(root: np.ndarray, likelihood: Likelihood) -> tuple[np.ndarray, ...]:
    """A rotated root, in whose u the log likelihood is near Σ slope u − curvature u² / 2.

    Each outcome's parabola goes through three points around its posterior mean, until that settles.
    """
    mean, sd = np.zeros(len(root)), np.ones(len(root))
    for _ in range(_MOST_REFITS):
        left, middle, right = likelihood(mean[:, None] + np.outer(sd, [-1, 0, 1]), None).T
        bend = np.maximum(2 * middle - left - right, 0) / sd**2
        curvature, rotation = np.linalg.eigh(root.T @ (bend[:, None] * root))
        root, curvature = root @ rotation, curvature.clip(min=0)
        slope = root.T @ ((right - left) / (2 * sd) + bend * mean)
        step = root @ (slope / (1 + curvature)) - mean
        sd_before, sd = sd, np.sqrt(root**2 @ (1 / (1 + curvature)))
        if (abs(step) + abs(sd - sd_before) < 0.1 * sd).all():
            break
        mean += step / max(1, abs(step).max() / 2)
    return root, curvature, slope


def _likelihood(
    outlook: Outlook, name: str, y: np.ndarray, trials: np.ndarray, seen: np.ndarray
) -> Likelihood:
    """The likelihood of one part's outcomes, at the cells (series, steps) that were seen."""

    def column(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, outlook.axes.shape).T[seen][:, None]

    family, y, n = outlook.model._parts[name]._FAMILY, column(y), column(trials)
    if family == records.NORMAL:
        f, q, S, _ = map(column, outlook.moments[name])
        dof, series = outlook.moments[name].dof[:, None], np.nonzero(seen)[0]

        def normal(z: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
            size = (len(dof), z.shape[1])
            scale = 1 if rng is None else np.sqrt(dof / rng.chisquare(dof, size))[series]
            return stats.norm.logpdf(y, f + scale * np.sqrt(q) * z, scale * np.sqrt(S))

        return normal

    alpha, beta = column(outlook.margins[name].alpha), column(outlook.margins[name].beta)

    def poisson(z: np.ndarray, _: np.random.Generator | None) -> np.ndarray:
        rate, far = special.gammaincinv(alpha, special.ndtr(z)), z > 4
        rate[far] = special.gammainccinv(
            np.broadcast_to(alpha, z.shape)[far], special.ndtr(-z[far])
        )
        return stats.poisson.logpmf(y, np.maximum(rate / beta, 1e-300))

    def binomial(z: np.ndarray, _: np.random.Generator | None) -> np.ndarray:
        """In the upper tail, count the failures, whose chance keeps its digits."""
        shapes = np.where(z < 0, alpha, beta), np.where(z < 0, beta, alpha)
        chance = special.betaincinv(*shapes, special.ndtr(-abs(z))).clip(1e-300, 1 - 1e-16)
        return stats.binom.logpmf(np.where(z < 0, y, n - y), n, chance)

    return poisson if family == records.POISSON else binomial
