import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dlfm
from tests.support.reference import Reference, gamma_prior
from tests.support.shop import KINDS, Shop

S = 20_000
CDF_ERROR = 2.3 / np.sqrt(S)  # Kolmogorov's statistic passes it once in 20,000 times


def assert_margins(forecast, draws, steps=slice(None)):
    for level in (0.05, 0.3, 0.6, 0.95):
        at = forecast.quantile(level)
        sampled = (draws <= at.to_numpy()[..., None]).mean(axis=-1)
        assert abs(sampled - forecast.cdf(at).to_numpy())[steps].max() < CDF_ERROR
    error = (draws.mean(axis=-1) - forecast.mean) / forecast.sd.clip(lower=1e-9)
    assert abs(error.to_numpy())[steps].max() < 4.5 / np.sqrt(S)
    np.testing.assert_allclose(draws.std(axis=-1)[steps], forecast.sd[steps], rtol=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_every_way_of_sampling_has_the_analytic_margins(kind):
    forecast = Shop(kind).only("jam").forecast()
    assert_margins(forecast, forecast.paths(S))
    assert_margins(forecast, forecast.paths(S, copula="t", dof=4))
    forecast = Shop(kind, factors=False).only("jam").forecast()
    assert_margins(forecast, forecast.sampled_margins(S))
    assert_margins(forecast, forecast.recursive_paths(S), steps=slice(1))


@pytest.mark.parametrize("copula", ["normal", "t"])
def test_a_slow_sellers_halves_share_a_strong_factor_and_keep_their_margin(copula):
    components = [dlfm.Level(mean=-1, sd=0.3), dlfm.LatentFactor("phi", sd=0.1)]
    known = {"factors": dlfm.Factors({"phi": [0, 0]}, [0.8, 0.8])}
    model = dlfm.DCMM(dlfm.Bernoulli(components), dlfm.Poisson(components))
    forecast = model.fit([np.nan], **known).forecast(1, **known)
    draws = forecast.paths(400_000, copula=copula, dof=4)
    assert draws.mean() == pytest.approx(forecast.mean.item(), rel=0.015)
    assert draws.std() == pytest.approx(forecast.sd.item(), rel=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_copula_and_recursion_agree_on_a_total_over_steps_and_series(kind):
    forecast = Shop(kind).forecast()
    copula, recursive = forecast.paths(S // 2), forecast.recursive_paths(S // 2)
    totals = copula.sum(axis=(0, 1)), recursive.sum(axis=(0, 1))
    assert stats.ks_2samp(*totals, method="asymp").statistic < 2 * CDF_ERROR
    assert np.log1p(totals[0]).std() == pytest.approx(np.log1p(totals[1]).std(), rel=0.07)
    assert totals[0].var() > 1.15 * copula.var(axis=-1).sum()


@pytest.mark.parametrize("kind", ["Poisson", "Bernoulli", "Binomial", "DCMM", "DBCM"])
def test_pmf_cdf_quantiles_and_moments_are_of_one_distribution(kind):
    shop = Shop(kind).only("tea")
    forecast, counts = shop.fit().forecast(1, **shop.known), np.arange(120)
    pmf = np.array([forecast.pmf(k).item() for k in counts])
    assert pmf.sum() == pytest.approx(1, abs=1e-7)
    assert pmf @ counts == pytest.approx(forecast.mean.item(), rel=1e-5)
    assert pmf @ counts**2 == pytest.approx((forecast.sd**2 + forecast.mean**2).item(), rel=1e-4)
    assert forecast.cdf(2.5).item() == pytest.approx(pmf[:3].sum())
    assert forecast.pmf(2.5).item() == forecast.pmf(-1).item() == forecast.cdf(-1).item() == 0
    levels = [0.01, 0.5, 0.999]
    assert forecast.quantile(levels).iloc[0].tolist() == pmf.cumsum().searchsorted(levels).tolist()


def test_the_dlmm_has_a_mass_at_zero_between_negative_and_positive_amounts():
    rng = np.random.default_rng(0)
    y = rng.normal(0.3, 1, 2000) * (rng.random(2000) < 0.6)
    level = [dlfm.Level(discount=1)]
    fit = dlfm.DLMM(dlfm.Bernoulli(level), dlfm.Normal(level, variance_discount=1)).fit(y)
    forecast, levels = fit.forecast(1), [0.05, 0.3, 0.6, 0.9]
    np.testing.assert_allclose(forecast.quantile(levels).iloc[0], np.quantile(y, levels), atol=0.1)
    assert forecast.pmf(0).item() == pytest.approx((y == 0).mean(), abs=0.005)
    assert forecast.pmf(1).item() == pytest.approx(0.6 * stats.norm.pdf(0.7), rel=0.06)
    assert stats.kstest(fit.one_step.pit(y), "uniform").pvalue > 0.01


def test_the_dbcm_learns_the_sizes_of_baskets():
    rng, sizes, chances = np.random.default_rng(0), [1, 2, 3, 6, 24], [0.6, 0.2, 0.1, 0.07, 0.03]
    baskets = pd.DataFrame(rng.multinomial(1 + rng.poisson(3, 3000), chances), columns=sizes)
    level = [dlfm.Level(discount=1)]
    model = dlfm.DBCM(dlfm.DCMM(dlfm.Bernoulli(level), dlfm.Poisson(level)), dlfm.Binomial(level))
    forecast, units = model.fit(baskets).forecast(1), baskets @ np.array(sizes)
    for k in (2, 6, 15, 30):
        assert forecast.cdf(k).item() == pytest.approx((units <= k).mean(), abs=0.02)
    singles = model.fit(baskets[[1]]).forecast(1)
    assert singles.mean.item() == pytest.approx(baskets[1].mean(), rel=0.01)


def test_a_predictor_that_is_known_gives_the_familys_own_distribution():
    known = [dlfm.Level(mean=1, sd=0)]
    poisson = dlfm.Poisson(known).fit([4]).forecast(1)
    binomial = dlfm.Binomial(known).fit([4], trials=5).forecast(1, trials=9)
    assert poisson.pmf(3).item() == pytest.approx(stats.poisson.pmf(3, np.e))
    assert poisson.cdf(3).item() == pytest.approx(stats.poisson.cdf(3, np.e))
    assert binomial.cdf(5).item() == pytest.approx(stats.binom.cdf(5, 9, special.expit(1)))


def test_seeds_decide_the_draws():
    forecast = Shop("DBCM").forecast()
    for draw in (forecast.paths, forecast.recursive_paths):
        assert (draw(20, seed=1) == draw(20, seed=1)).all()
        assert (draw(20, seed=1) != draw(20, seed=2)).any()


@pytest.mark.parametrize("kind", KINDS[:6])
@pytest.mark.parametrize("copula", ["normal", "t"])
def test_the_joint_density_of_one_outcome_is_its_margin(kind, copula):
    shop = Shop(kind).only("tea")
    forecast, y = shop.forecast(), shop.future.where(np.arange(4) == 2)
    joint = forecast.joint_log_density(y, 8000, copula=copula)
    assert joint == pytest.approx(forecast.log_density(y).sum(), abs=0.02)


@pytest.mark.parametrize("copula", ["normal", "t"])
def test_the_joint_density_is_how_often_paths_hit_the_outcomes(copula):
    components = [dlfm.Level(mean=0, sd=0.3), dlfm.LatentFactor("phi")]
    known = {"factors": dlfm.Factors({"phi": np.zeros(3)}, np.ones((3, 3, 1, 1)))}
    model = dlfm.DCMM(dlfm.Bernoulli(components), dlfm.Poisson(components))
    forecast, y = model.fit([[1, 2]], **known).forecast(2, **known), np.array([[0, 0], [1, 0]])
    hits = (forecast.paths(400_000, copula=copula, dof=3) == y[..., None]).all(axis=(0, 1))
    joint = forecast.joint_log_density(y, 10_000, copula=copula, dof=3)
    assert joint == pytest.approx(np.log(hits.mean()), abs=0.04)
    assert joint > forecast.log_density(y).to_numpy().sum() + 0.1


def test_the_joint_density_of_a_long_surprising_vector():
    """With one factor and nothing else unknown, it is an integral over one score."""
    model = dlfm.Poisson([dlfm.Level(mean=4, sd=0), dlfm.LatentFactor("phi", sd=0)])
    known = {"factors": dlfm.Factors({"phi": [0, 0]}, [0.04, 0.04])}
    forecast = model.fit(np.full((1, 200), np.nan), **known).forecast(1, **known)
    y = np.random.default_rng(0).poisson(150, (1, 200))
    alpha, beta = gamma_prior(4, 0.04)
    exact = alpha * np.log(beta) - (alpha + y.sum()) * np.log(beta + 200) - special.gammaln(alpha)
    exact += special.gammaln(alpha + y.sum()) - special.gammaln(y + 1).sum()
    assert forecast.joint_log_density(y, 300) == pytest.approx(exact, abs=0.02)


def test_the_joint_density_of_a_normal_path_is_multivariate_t():
    y = np.random.default_rng(0).normal(size=36)
    level = dlfm.Level(mean=0, sd=1, discount=0.8)
    fit = dlfm.Normal([level], variance=1, variance_discount=1).fit(y[:30])
    reference = Reference("normal", np.eye(1), np.zeros(1), np.eye(1), [(slice(1), 0.8)])
    for outcome in y[:30]:
        reference.step(outcome, np.ones(1))
    f, Q = reference.forecast(np.ones((6, 1)))
    exact = stats.multivariate_t(f, Q + reference.S * np.eye(6), reference.n).logpdf(y[30:] + 1)
    assert fit.forecast(6).joint_log_density(y[30:] + 1, 8000) == pytest.approx(exact, abs=0.02)


def test_a_joint_density_from_too_few_samples_warns():
    shop = Shop("Normal")
    with pytest.warns(RuntimeWarning, match="effective samples"):
        shop.forecast().joint_log_density(shop.future + 500, 200)


def test_a_mean_that_rests_on_a_trend_without_data_is_warned_of():
    model = dlfm.DCMM(dlfm.Bernoulli([dlfm.Level()]), dlfm.Poisson([dlfm.Trend()]))
    fit = model.fit(pd.DataFrame({"sold": np.full(500, 3), "never": 0}))
    with pytest.warns(RuntimeWarning, match="rate of 1 series, such as 'never'"):
        fit.forecast(7)


def test_the_t_copulas_density_of_zeros_is_steady_over_seeds():
    model = dlfm.Binomial([dlfm.Level(mean=0, sd=2, discount=1)])
    forecast = model.fit([np.nan], trials=3).forecast(4, trials=3)
    share = (forecast.paths(40_000, copula="t", dof=4) == 0).all(axis=0).mean()
    found = [forecast.joint_log_density([0] * 4, seed=s, copula="t", dof=4) for s in range(40)]
    assert found == pytest.approx([np.log(share)] * 40, abs=0.22)
