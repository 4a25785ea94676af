"""A sell-out's evidence, against integrals over the log rate and the negative binomial's tail."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from dlfm.kernels.censoring import at_least_poisson
from dlfm.kernels.families import Evidence
from dlfm.kernels.jit import kernel
from dlfm.kernels.lanes import WIDTH
from dlfm.kernels.memory import load, store
from tests.support.reference import gamma_prior, trigamma

SHIFT = 0.7


@kernel
def _observe_bounds(given, out):
    for first in range(0, given.shape[1], WIDTH):
        y, f, q = load(given, (0, first)), load(given, (1, first)), load(given, (2, first))
        evidence = at_least_poisson(y, f, q, True, SHIFT)
        for row in range(len(out)):
            store(out, (row, first), evidence[row])


def evidence_of(y, f, q):
    given = np.array(np.broadcast_arrays(y, f, q), float).reshape(3, -1)
    out = np.empty((len(Evidence._fields), given.shape[1]))
    _observe_bounds(given, out)
    return Evidence(*out)


def log_chance(y, alpha, beta):
    return stats.nbinom.logsf(y - 1, alpha, beta / (1 + beta))


def posterior_moments(y, f, q):
    """Of the log rate: the prior times the Poisson's chance of y or more, on a fine grid."""
    alpha, beta = gamma_prior(f, q)
    low, high = f - 30 * np.sqrt(q), max(f + 10 * np.sqrt(q), np.log(y) + 4)
    for _ in range(3):  # each pass closes in on where the mass is
        x, step = np.linspace(low, high, 20_001, retstep=True)
        with np.errstate(divide="ignore"):
            log_density = alpha * x - beta * np.exp(x) + np.log(special.gammainc(y, np.exp(x)))
        weights = np.exp(log_density - log_density.max())
        low, high = x[weights > 1e-14][[0, -1]] + [-step, step]
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights)


@pytest.mark.parametrize("q", [1e-4, 0.01, 0.3, 2.0, 20.0])
def test_the_moments_and_bayes_factors_are_those_of_the_exact_posterior(q):
    for rate, sds in itertools.product([0.02, 1, 6, 300, 5e6], [-8, -1, 0, 0.5, 2, 6]):
        f = np.log(rate)
        y = np.ceil(rate * np.exp(min(sds * np.sqrt(q + 1 / rate), 4)))
        evidence = evidence_of(y, f, q)
        mean, variance = posterior_moments(y, f, q)
        assert f + evidence.move == pytest.approx(mean, abs=1e-3 * np.sqrt(variance))
        assert q - evidence.shrink == pytest.approx(variance, rel=1e-3)
        alpha, beta = gamma_prior(f, q)
        for factor, shift in ((evidence.up, SHIFT), (evidence.down, -SHIFT)):
            exact = log_chance(y, alpha, beta * np.exp(-shift)) - log_chance(y, alpha, beta)
            if exact > -500:  # scipy's tail underflows beyond
                assert factor == pytest.approx(exact, abs=1e-3)


def test_a_bound_of_zero_says_nothing():
    evidence = evidence_of(0, [-5, 0, 12], [3, 0.1, 1e-6])
    assert not np.any([evidence.move, evidence.shrink, *evidence[3:]])


def test_a_low_bound_is_no_surprise_and_no_sign_of_a_fall():
    evidence = evidence_of([1, 5, 20], np.log(200), 0.02)
    assert not evidence.surprise.any()
    assert abs(np.array([evidence.move, evidence.shrink, evidence.up, evidence.down])).max() < 1e-5


def test_a_far_bound_is_nearly_the_count_itself():
    y, f, q = 400, np.log(5), 0.05
    alpha, beta = gamma_prior(f, q)
    evidence = evidence_of(y, f, q)
    assert f + evidence.move == pytest.approx(special.digamma(alpha + y) - np.log1p(beta), abs=1e-3)
    assert q - evidence.shrink == pytest.approx(trigamma(alpha + y), rel=1e-2)
    best, forecast = (stats.nbinom.logpmf(y, alpha, b / (1 + b)) for b in (alpha / y, beta))
    assert evidence.surprise == pytest.approx(2 * (best - forecast))


@pytest.mark.parametrize("y", [35, 48, 65])
def test_the_dispersions_score_is_the_slope_of_the_log_chance(y):
    """As for an ordinary count, it is the slope in q with the forecast's mean held."""
    f, q, step = np.log(40), 0.002, 1e-5
    mean = np.divide(*gamma_prior(f, q))
    shapes = (gamma_prior(f, q + change)[0] for change in (step, -step))
    wider, narrower = (log_chance(y, alpha, alpha / mean) for alpha in shapes)
    evidence = evidence_of(y, f, q)
    score = (evidence.move**2 - evidence.shrink) / (2 * q * q)
    assert score == pytest.approx((wider - narrower) / (2 * step), rel=0.03)


def test_any_bound_leaves_a_proper_posterior_whatever_its_neighbours_hold():
    rng = np.random.default_rng(0)
    y = np.floor(10 ** rng.uniform(-0.2, 10, 20_000))
    f, q = rng.uniform(-30, 25, len(y)), 10 ** rng.uniform(-12, 3, len(y))
    evidence = evidence_of(y, f, q)
    assert np.isfinite(evidence).all()
    assert (evidence.shrink < q).all()
    np.testing.assert_array_equal(np.fliplr(evidence_of(y[::-1], f[::-1], q[::-1])), evidence)
