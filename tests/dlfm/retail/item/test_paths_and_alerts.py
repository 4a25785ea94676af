"""Items' paths and alerts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dlfm import retail
from dlfm.kernels.copula import TILE
from dlfm.kernels.outcomes import latent_normal
from tests.support.reference import gamma_prior
from tests.support.retail_arrays import FIRST_DAY, Store, busy_units

SAMPLES = 20_000


@pytest.mark.parametrize("copula", ["normal", "t"])
def test_sampled_margins_match_the_analytic_ones(copula):
    store = Store(busy_units(items=30, rate=np.geomspace(0.2, 60, 30), shock=0.4)).update()
    forecast = store.forecast(4, samples=SAMPLES, copula=copula)
    paths = store.paths(forecast)
    assert (abs(paths.mean(axis=2) - forecast.mean) < 4.5 * forecast.sd / SAMPLES**0.5).all()
    np.testing.assert_allclose(paths.std(axis=2), forecast.sd, rtol=0.08)
    np.testing.assert_allclose((paths == 0).mean(axis=2), forecast.p_zero, atol=2.3 / SAMPLES**0.5)
    quantiles = forecast.quantiles([0.8])
    assert ((paths <= quantiles).mean(axis=2) > 0.8 - 0.013).all()
    assert ((paths < quantiles).mean(axis=2) < 0.8 + 0.013).all()


@pytest.mark.parametrize("copula", ["normal", "t"])
def test_each_of_a_mirrored_pair_has_the_margins_and_the_two_err_in_opposite_ways(copula):
    units = busy_units(items=12, rate=np.geomspace(0.2, 8, 12), shock=0.3)
    units[::17, ::2] += 40  # bulk orders
    store = Store(units).update()
    forecast = store.forecast(3, samples=80 * 2 * TILE, copula=copula)
    assert forecast.bulk.chance.any()
    pairs = store.paths(forecast).reshape(12, 3, -1, 2, TILE).swapaxes(3, 4).reshape(12, 3, -1, 2)
    error = 4.5 / pairs.shape[2] ** 0.5
    for paths in np.moveaxis(pairs, -1, 0):
        assert (abs(paths.mean(axis=2) - forecast.mean) < error * forecast.sd).all()
        np.testing.assert_allclose((paths == 0).mean(axis=2), forecast.p_zero, atol=error / 2)
    assert all(np.corrcoef(own.T)[0, 1] < 0.02 for own in pairs[:, 0])


def test_a_fortnights_sum_is_that_of_the_copula_written_out():
    rng, H = np.random.default_rng(0), 14
    drift = np.exp(np.sin(np.arange(200) / 9))[:, None]
    store = Store(busy_units(items=2, rate=drift * [0.8, 6])).update()
    forecast = store.forecast(H, samples=SAMPLES)
    moments, source = forecast.sources[0]
    B = moments.B[source].swapaxes(1, 2)
    sale, extra = (
        forecast.joint_predictor(half, np.arange(store.n), B[None]) for half in store.spec.dglms
    )
    threshold, r = latent_normal(*forecast.beta_prior)
    factors = rng.multivariate_normal(
        np.zeros(H * 4), moments.B[source].reshape(H * 4, -1), SAMPLES
    )

    for n, paths in enumerate(store.paths(forecast)):
        scores = []
        for half, predictor in zip(store.spec.dglms, (sale, extra), strict=True):
            lower = predictor.own_cov[..., n]
            own = rng.multivariate_normal(np.zeros(H), lower + np.tril(lower, -1).T, SAMPLES)
            loadings = forecast.items[f"{half.name}_m"][n, half.states.loadings]
            shared = factors.reshape(SAMPLES, H, 4) @ loadings
            scores.append((own + shared) / np.sqrt(predictor.q[:, n]))
        latent = rng.normal(np.sqrt(r[:, n]) * scores[0], np.sqrt(1 - r[:, n]))
        sold = latent > threshold[:, n]
        given = np.ma.array(scores[1], mask=~sold)
        u = stats.norm.cdf((scores[1] - given.mean(axis=0).data) / given.std(axis=0).data)
        alpha, beta = np.transpose(list(map(gamma_prior, extra.f[:, n], extra.q[:, n])))
        units = sold * (1 + rng.poisson(stats.gamma.ppf(u, alpha) / beta))
        assert stats.ks_2samp(units.sum(axis=1), paths.sum(axis=0)).statistic < 0.02
        assert stats.ks_2samp(sold.sum(axis=1), (paths > 0).sum(axis=0)).statistic < 0.02
        assert paths.sum(axis=0).var() > 1.5 * paths.var(axis=1).sum()


def test_a_series_paths_do_not_depend_on_its_batch():
    forecast = Store(busy_units(items=70, shock=0.2)).update().forecast(130, samples=150)
    rows, keys = np.arange(70), np.arange(140, dtype=np.uint64).reshape(70, 2)
    (whole,) = retail.draw_paths(forecast, keys, [rows])
    batches = [rows[start::9] for start in range(9)]
    for batch, paths in zip(batches, retail.draw_paths(forecast, keys, batches), strict=True):
        np.testing.assert_array_equal(paths, whole[batch])


def test_a_total_carries_the_shared_shock():
    store = Store(busy_units(400, 60, shock=0.2)).update()
    total = store.paths(store.forecast(1, samples=4000)).sum(axis=0)
    assert total.std() / total.mean() == pytest.approx(np.hypot(0.2, 300**-0.5), rel=0.2)


@pytest.mark.parametrize(("seed", "low", "high"), [(0, 0.6, 0.9), (1, -0.25, 0.25)])
def test_stores_paths_are_correlated_if_their_shocks_were(seed, low, high):
    totals = []
    for name, items, shocks in (("a", 40, 0), ("b", 50, seed)):
        store = Store(busy_units(items=items, shock=0.3, seed=shocks), name=name).update()
        totals.append(store.paths(store.forecast(1, samples=4000)).sum(axis=0)[0])
    assert low < np.corrcoef(totals)[0, 1] < high


def test_sellers_of_ten_a_day_that_stop_are_flagged_within_three_days():
    units = busy_units(300, 400, rate=10, shock=0.1)
    units[-3:, :20] = 0
    alerts = Store(units).update().alerts
    assert set(alerts.series[alerts.kind == "stopped"]) == set(range(20))


@pytest.mark.parametrize(("factor", "kind"), [(4, "shift_up"), (0.25, "shift_down")])
def test_a_shift_is_flagged_and_followed(factor, kind):
    units = busy_units(200, 200, rate=30)
    units[-6:, 0] = np.round(factor * units[-6:, 0])
    store = Store(units).update()
    days = store.alerts.step[(store.alerts.series == 0) & (store.alerts.kind == kind)]
    assert days.min() - FIRST_DAY <= 196
    assert store.forecast().mean[0, :7].mean() == pytest.approx(30 * factor, rel=0.25)


def test_false_alerts_are_rare():
    store = Store(busy_units(240, 600, rate=np.geomspace(0.05, 100, 600), shock=0.1)).update(100)
    alerts = sum(len(store.update(until).alerts.kind) for until in range(107, 241, 7))
    assert alerts / (600 * 140) < 1e-3


def test_a_path_keeps_its_luck_when_the_chance_of_selling_passes_a_half():
    store = Store(busy_units(items=3, rate=8)).update()
    forecast = store.forecast(3, samples=2000)
    fewer, more = (
        store.paths(replace(forecast, on_sale=0 * forecast.on_sale + chance))
        for chance in (0.46, 0.54)
    )
    both = (fewer > 0) & (more > 0)
    assert both.mean() > 0.4
    assert (fewer[both] == more[both]).mean() > 0.95
