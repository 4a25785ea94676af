"""Joint paths by the copula (section 3.1 and appendix A)."""

from functools import partial

import numpy as np
from scipy.special import betaincinv, ndtr

from dlfm.kernels import records
from dlfm.kernels.copula import normal_scores
from dlfm.kernels.outcomes import draw_bernoulli, draw_poisson
from dlfm.kernels.tails import apply_t_copula
from dlfm.models.baskets import TALLIED, draw_tallied
from dlfm.models.outlook import Outlook
from dlfm.models.parts import Moments

_LARGEST_Q = 220  # where the table of gamma quantiles ends


def copula_paths(outlook: Outlook, samples: int, seed: int, dof: float | None) -> np.ndarray:
    """Draw paths of shape (N, H, samples), by the normal copula, or the t if there is a `dof`.

    All parts and series share the factors' draws.
    """
    draw = partial(_draw, outlook, outlook.factor_deviations(samples, seed), seed, dof)
    trials = np.broadcast_to(outlook.inputs.trials, outlook.axes.shape).T[..., None]
    return outlook.model._compose(draw, trials)


def _draw(
    outlook: Outlook,
    deviations: np.ndarray,
    seed: int,
    dof: float | None,
    name: str,
    trials: np.ndarray,
) -> np.ndarray:
    keys = outlook.series_keys(seed, name, "outcome")
    generators = map(np.random.default_rng, keys)
    if name == TALLIED:
        return np.array(list(map(draw_tallied, generators, outlook.tally, trials)))

    scores = normal_scores(
        outlook.predictor(name),
        outlook.loadings(name)[None],
        np.zeros((1, len(keys))),
        deviations[None],
        outlook.series_keys(seed, name, "predictor"),
    )
    if dof is not None:
        apply_t_copula(scores, dof, outlook.key(seed, name, "t"))
    outlook.keep_margin(name, scores)

    family, moments = outlook.model._parts[name]._FAMILY, outlook.moments[name]
    margin = outlook.margins[name]
    if family == records.POISSON:
        return _poisson(scores, moments, keys)
    if family == records.BERNOULLI:
        return draw_bernoulli(scores, margin.alpha, margin.beta, keys)
    if family == records.BINOMIAL:
        each = map(_binomial, generators, scores, margin.alpha.T, margin.beta.T, trials)
    else:
        each = map(_normal, generators, scores, map(Moments, *(part.T for part in moments)))
    return np.array(list(each))


def _poisson(scores: np.ndarray, moments: Moments, keys: np.ndarray) -> np.ndarray:
    if (moments.q > _LARGEST_Q).any():
        raise ValueError(
            f"paths of counts need a log rate whose variance is at most {_LARGEST_Q}, not "
            f"{np.nanmax(moments.q):.4g}: narrow the priors, raise the discounts "
            "or shorten the horizon"
        )
    return draw_poisson(scores, moments.f, moments.q, keys)


def _binomial(
    rng: np.random.Generator, scores: np.ndarray, alpha: np.ndarray, beta: np.ndarray, n: np.ndarray
) -> np.ndarray:
    chance, needed = np.zeros(scores.shape), np.nonzero(np.broadcast_to(n, scores.shape))
    step = needed[0]
    chance[needed] = betaincinv(alpha[step], beta[step], ndtr(scores[needed].astype(float)))
    return rng.binomial(n.astype(int), chance).astype(float)


def _normal(rng: np.random.Generator, scores: np.ndarray, moments: Moments) -> np.ndarray:
    """Draw one series' normal outcomes (H, samples) at its scores.

    One draw of the unknown variance scales a whole path, which makes it multivariate t.
    """
    f, q, S, dof = moments
    error = np.sqrt(q)[:, None] * scores + np.sqrt(S) * rng.standard_normal(scores.shape)
    return f[:, None] + error * np.sqrt(dof / rng.chisquare(dof, scores.shape[1]))
