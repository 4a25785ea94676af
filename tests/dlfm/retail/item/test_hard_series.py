"""Series that break forecasters, alone in their store and among ordinary neighbours."""

import numpy as np
import pytest

from dlfm.retail import NO_ROW
from tests.support.retail_arrays import Store, busy_units


@pytest.fixture(params=[0, 40], ids=["alone", "among others"])
def learn(request):
    """The series under test is number 0."""

    def learn(units, price=None, **more):
        others = busy_units(len(units), request.param)
        price = price if price is None else np.column_stack([price, 1 + 0 * others])
        return Store(np.column_stack([units, others]), price, **more).update()

    return learn


def counts(mean, days, variance=None, seed=1):
    rng = np.random.default_rng(seed)
    if variance is None:
        return rng.poisson(mean, days).astype(float)
    return rng.negative_binomial(mean**2 / (variance - mean), mean / variance, days).astype(float)


@pytest.mark.parametrize("before", [0, 100])
def test_a_year_of_zeros_is_dormant(learn, before):
    store = learn(np.r_[counts(30, before), np.zeros(365)])
    assert store.forecast().mean[0].max() < 0.02
    assert store.describe()["status"][0] == "dormant"


def test_leading_zeros_are_forgotten(learn):
    mean = learn(np.r_[np.zeros(21), counts(3, 200)]).forecast().mean[0]
    assert mean.mean() == pytest.approx(3, rel=0.15)


def test_a_late_start_at_a_high_rate_is_followed(learn):
    mean = learn(np.r_[np.zeros(300), counts(100, 21)]).forecast().mean[0]
    assert mean.mean() == pytest.approx(100, rel=0.25)


def test_one_unit_every_day_is_forecast_as_one(learn):
    forecast = learn(np.ones(1000)).forecast()
    assert (forecast.quantiles([0.025, 0.975])[0] == 1).all()
    np.testing.assert_allclose(forecast.mean[0], 1, atol=0.02)


def test_a_sale_every_day_for_years_stays_tight(learn):
    forecast = learn(1 + counts(20, 1800)).forecast()
    low, high = forecast.quantiles([0.025, 0.975])[0].T
    assert low.min() >= 9
    assert high.max() <= 37


def test_one_row_and_no_row_start_from_the_group():
    units = busy_units(100, 42)
    units[:-1, 0], units[:, 1] = NO_ROW, NO_ROW
    store = Store(units).update()
    np.testing.assert_allclose(store.forecast().mean[:2].mean(axis=1), 5, rtol=0.4)
    assert list(store.describe()["status"][:3]) == ["new", "new", "ok"]


def test_overdispersed_intervals_cover(learn):
    forecast = learn(counts(10, 500, variance=60)).forecast()
    low, high = forecast.quantiles([0.05, 0.95])[0, 7]
    later = counts(10, 20_000, variance=60, seed=2)
    assert 0.85 < ((later >= low) & (later <= high)).mean() < 0.98


def test_a_long_horizon_stays_in_scale(learn):
    quantiles = learn(np.minimum(counts(1, 300), 4)).forecast(366).quantiles([0.995])
    assert quantiles[0].max() < 30


def test_one_huge_row_raises_an_alert_and_changes_little(learn):
    units = counts(20, 200)
    usual = learn(units).forecast().mean
    units[-7] = 80_000
    store = learn(units)
    assert list(store.alerts.kind[store.alerts.series == 0]) == ["spike"]
    np.testing.assert_allclose(store.forecast().mean, usual, rtol=0.1)


def test_a_first_price_cut_gets_a_plausible_response(learn):
    store = learn(counts(8, 1100), np.full(1100, 3.0))
    lift = store.forecast(price=2.0).mean[0] / store.forecast(price=3.0).mean[0]
    assert 1.1 < lift.min() < lift.max() < 2


@pytest.mark.parametrize("typo", [300.0, 0.03])
def test_a_mistyped_price_has_a_bounded_effect(learn, typo):
    price = np.full(300, 3.0)
    usual = learn(counts(8, 300), price)
    assert 0.2 < usual.forecast(price=typo).mean[0].mean() / 8 < 4
    price[-3] = typo
    later = learn(counts(8, 300), price).forecast(price=3.0)
    np.testing.assert_allclose(later.mean[0], usual.forecast(price=3.0).mean[0], rtol=0.1)


def test_fifty_thousand_a_day(learn):
    forecast = learn(counts(50_000, 150)).forecast()
    np.testing.assert_allclose(forecast.quantiles([0.25, 0.5, 0.75])[0, :7], 50_000, rtol=0.08)


def test_an_unseen_event_only_widens_the_forecast():
    units = busy_units(shock=0.1)
    plain, fair = (Store(units, events=e).update().forecast() for e in (None, {"fair": [210]}))
    np.testing.assert_allclose(fair.mean, plain.mean, rtol=0.03)
    assert (fair.sd[:, 10] > plain.sd[:, 10]).all()


def test_rare_sellers_beside_a_giant_stay_rare():
    rng = np.random.default_rng(0)
    units = np.where(rng.random((300, 200)) < 0.007, 1.0, NO_ROW)
    units[:, 0] = counts(10_000, 300)
    sold = (units > 0).any(axis=0)
    mean = Store(units[:, sold]).update().forecast().mean[1:]
    assert mean.mean() == pytest.approx(0.007, rel=0.6)


@pytest.mark.parametrize("scale", [1.0, 1000.0])
def test_a_covariate_is_learned_in_any_unit(learn, scale):
    rng = np.random.default_rng(3)
    promo = rng.random(400) < 0.2
    units = rng.poisson(np.where(promo, 60, 30))
    n = learn(units).n
    covariates = np.zeros((1, 400, n))
    covariates[0, :, 0] = scale * promo
    store = learn(units, covariates=covariates)
    assert store.forecast(covariates=scale).mean[0].mean() == pytest.approx(60, rel=0.12)
    assert store.forecast().mean[0].mean() == pytest.approx(30, rel=0.12)
    assert store.describe()["promo_effect"][0] * scale == pytest.approx(0.71, abs=0.1)


def test_a_broken_series_restarts_alone():
    whole, broken = (Store(busy_units()).update(100) for _ in range(2))
    broken.items["extra_C"][3] = np.nan
    whole.update(), broken.update()
    assert list(np.flatnonzero(broken.describe()["status"] == "restarted")) == [3]
    assert np.isfinite(broken.forecast().mean).all()
    assert np.delete(broken.items, 3).tobytes() == np.delete(whole.items, 3).tobytes()


def test_a_covariate_on_till_lines_is_no_sign_of_a_sale():
    units = busy_units(730, 100, rate=0.3)
    promo = (np.arange(730) // 7 % 5 == 0)[:, None] & (units > 0)
    store = Store(np.where(units > 0, units, NO_ROW), covariates=promo[None]).update()
    assert store.forecast(covariates=1).mean.mean() == pytest.approx(0.3, rel=0.2)


def test_a_record_value_of_a_covariate_keeps_its_effect():
    discount = np.where(np.arange(400) % 10 == 5, 20.0, 0.0)
    discount[5], discount[-1] = 5, 21
    units = busy_units(400, 1, 20 * np.exp(0.04 * discount)[:, None])
    forecast = Store(units, covariates=discount[None, :, None]).update().forecast(covariates=20)
    assert forecast.mean.mean() == pytest.approx(20 * np.exp(0.8), rel=0.15)


def test_a_mistyped_first_price_is_forgotten(learn):
    price = np.full(200, 2.0)
    usual = learn(counts(20, 200), price).forecast(price=1.4).mean[0]
    price[0] = 200
    np.testing.assert_allclose(
        learn(counts(20, 200), price).forecast(price=1.4).mean[0], usual, rtol=0.2
    )


@pytest.mark.parametrize("that_day", [20_000, 0], ids=["on an open day", "on a closed day"])
def test_a_small_item_new_to_a_group_of_giants_stays_small(that_day):
    units = np.column_stack([np.full(100, NO_ROW), counts(20_000, 100)])
    units[80] = 1, that_day
    store = Store(units).update()
    assert store.history.closed[80] == (that_day == 0)
    assert store.forecast().mean[0].max() < 1


@pytest.mark.parametrize("week", [[0.8, 0.8, 0.9, 1, 1.2, 1.6, 0.7], [1] * 7], ids=["busy", "flat"])
@pytest.mark.parametrize("items", [1, 5])
def test_a_store_of_a_few_units_a_day_has_its_weekdays(week, items):
    rate = 6 * np.resize(week, 428)
    store = Store(busy_units(400, items, rate[:400, None] / items)).update()
    forecast = store.forecast(samples=4000)
    np.testing.assert_allclose(forecast.mean.sum(axis=0), rate[400:], rtol=0.2)
    np.testing.assert_allclose(store.paths(forecast).mean(axis=2), forecast.mean, rtol=0.08)
