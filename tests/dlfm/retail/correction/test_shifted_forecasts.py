"""What a shift does to a forecast's margins and paths, and what its features follow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logit

from dlfm import retail
from dlfm.retail.correction.features import describe
from dlfm.retail.item.margins import Shift
from tests.support.retail_arrays import Store, busy_units


def shifted(forecast, **shifts):
    parts = (np.full(forecast.on_sale.shape, shifts.get(name, 0.0)) for name in Shift._fields)
    return replace(forecast, shift=Shift(*parts))


def extra_of(forecast):
    return forecast.mean / (1 - forecast.p_zero) - 1


def test_each_shift_moves_its_own_parameter_and_a_closed_day_stays_0():
    forecast = Store(busy_units(rate=2.0), closed=(202,)).update().forecast(5)
    moved, days = shifted(forecast, selling=0.5, extra=-0.2, spread=1.0), [0, 1, 3, 4]
    assert not moved.mean[:, 2].any()
    np.testing.assert_allclose(logit(moved.p_zero[:, days]), logit(forecast.p_zero[:, days]) - 0.5)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(extra_of(moved), extra_of(forecast) * np.exp(-0.2), rtol=1e-6)
    wider = shifted(forecast, spread=1.0)
    np.testing.assert_allclose(wider.mean, forecast.mean, rtol=1e-6)
    assert (wider.sd > forecast.sd)[:, days].all()
    parts = retail.explain(moved)
    np.testing.assert_allclose(np.prod([*parts.values()], axis=0), moved.mean)
    np.testing.assert_allclose(parts["correction"] * forecast.mean, moved.mean)


@pytest.fixture(scope="module")
def shared_shocks():
    rng = np.random.default_rng(1)
    own = rng.gamma(8, 1 / 8, (200, 60)) * np.exp(0.15 * rng.standard_normal((200, 1)))
    return Store(rng.poisson(np.geomspace(1, 60, 60) * own)).update()


@pytest.mark.parametrize("shared", [-1.0, 0.0, 1.5])
def test_paths_have_the_shifted_margins(shared_shocks, shared):
    forecast = shared_shocks.forecast(2, samples=20_000)
    forecast = shifted(forecast, selling=-1.0, extra=0.3, spread=-0.5, shared=shared)
    paths = shared_shocks.paths(forecast)
    np.testing.assert_allclose(paths.mean(axis=2), forecast.mean, rtol=0.04)
    np.testing.assert_allclose(paths.std(axis=2), forecast.sd, rtol=0.05)
    np.testing.assert_allclose((paths == 0).mean(axis=2), forecast.p_zero, atol=0.015)


def test_what_the_series_share_follows_its_own_shift_and_not_the_margins(shared_shocks):
    def covariance(**shifts):
        forecast = shifted(shared_shocks.forecast(1, samples=20_000), **shifts)
        paths = shared_shocks.paths(forecast)[:, 0].astype(float)
        return paths.sum(axis=0).var() - paths.var(axis=1).sum()

    assert covariance(shared=np.log(2)) / covariance() == pytest.approx(2, rel=0.1)
    assert covariance(spread=np.log(2)) / covariance() == pytest.approx(1, rel=0.15)


def test_only_the_plans_own_features_follow_a_price_cut():
    price = np.where(np.random.default_rng(0).random((200, 40)) < 0.2, 1.0, 2.0)
    store = Store(busy_units(rate=10 / price), price).update()
    usual, cut = (describe(store.forecast(7, price=own)) for own in (2.0, 1.0))
    assert (cut["plan: price"] - usual["plan: price"] > 0.4).all()
    for name in usual:
        if not name.startswith("plan"):
            np.testing.assert_array_equal(cut[name], usual[name], name)
