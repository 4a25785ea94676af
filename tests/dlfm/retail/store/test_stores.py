"""M0, its factors and the store's trading days."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from dlfm import retail
from dlfm.kernels.records import SCALE, from_triangle
from dlfm.retail import NO_ROW
from dlfm.retail.keys import events_on
from dlfm.retail.patterns.records import VARIANCE
from dlfm.retail.spec import PARTS
from dlfm.retail.store import tallies
from dlfm.retail.store.bank import bank_noise, dated_rows, weigh
from dlfm.retail.store.calendar import Dates, follow_calendar
from dlfm.retail.store.factors import LEVEL, SHOCK, reference_level
from tests.support.retail_arrays import FIRST_DAY, Store, busy_units

NEAR_ZERO = 0.1  # of the usual sales: a closure that was not announced is only likely


def shut_days(forecast):
    """The steps ahead on which some series' store or group is likelier shut than open."""
    return list(np.flatnonzero((forecast.is_open < 0.5).any(axis=1)))


def eventful(seed=0):
    rng = np.random.default_rng(seed)
    units = busy_units(150, 45, shock=0.2, seed=seed)
    units[:60, 30:], units[70], units[rng.random(units.shape) < 0.02] = NO_ROW, 0, np.nan
    return Store(
        units,
        rng.choice([2.0, 2.5, 0.0], units.shape),
        rng.random((1, *units.shape)),
        np.arange(45) // 15,
        {"early": [20, 90, 160], "b late": [120, 155]},
    )


@pytest.mark.parametrize("seed", range(3))
def test_updating_in_pieces_equals_one_update(seed):
    whole, pieces = eventful(seed).update(), eventful(seed)
    for until in sorted(np.random.default_rng(seed).integers(0, 110, 4)):
        pieces.update(until, events=("early",))
    pieces.update(149).update(149).update()
    assert pieces.items.tobytes() == whole.items.tobytes()
    for name, array in whole.state.arrays.items():
        np.testing.assert_array_equal(pieces.state.arrays[name], array, err_msg=name)
    np.testing.assert_array_equal(pieces.paths(pieces.forecast()), whole.paths(whole.forecast()))


def test_stores_in_one_batch_are_each_as_they_are_alone():
    stores = [
        eventful(),
        Store(busy_units(len(eventful().units), seed=1)),
        Store(busy_units(len(eventful().units), 2, 0.2, seed=2), closed=(30,)),
        Store(busy_units(len(eventful().units), shock=0.2, seed=3), group=np.arange(40) // 39),
    ]
    spec = stores[1].spec
    stores = [replace(one, covariates=None) for one in stores]
    sales = [
        retail.StoreSales(
            None,
            one.groups,
            retail.tally(spec, one.items, one.sales, one.group, len(one.groups)),
            one.calendar,
        )
        for one in stores
    ]
    together = retail.update_stores(spec, sales, FIRST_DAY)
    plans = [
        retail.StorePlan(one.name, state, one.groups, one.calendar)
        for one, (state, _) in zip(stores, together, strict=True)
    ]
    forecasts = retail.forecast_stores(spec, plans, 28, retail.Sampling(32))
    for one, (state, history), forecast in zip(stores, together, forecasts, strict=True):
        np.testing.assert_equal(state.arrays, one.update().state.arrays)
        np.testing.assert_equal(asdict(history), asdict(one.history))
        np.testing.assert_equal(asdict(forecast), asdict(one.factors()))


def test_joint_factor_moments_match_the_state_recursion():
    store, horizon = eventful().update(), 12
    spec, arrays, states = store.spec, store.state.arrays, store.spec.aggregate_states
    steps = range(store.state.step + 1, store.state.step + 1 + horizon)
    dates = Dates(steps, *events_on(store.calendar, steps, store.state.events))
    no_sales = np.zeros((tallies.COVARIATES + 1, horizon, 1 + len(store.groups)))
    _, effects, regressors = follow_calendar(spec, arrays, dates, None, no_sales, None)
    rows = dated_rows(spec, steps).copy()
    for block, values in regressors.items():
        rows[:, states[block]] = values[..., 1].T
    F = rows[:, None] * (states.parts(PARTS) == np.arange(3)[:, None])
    G, m, C = states.G, arrays["m"], from_triangle(arrays["C"])
    first, second = 0, 0
    for member, weight in enumerate(weigh(spec, arrays["score"])[:, 1]):
        S = arrays["learned"][SCALE, member, 1]
        a, R = m[:, member, 1], S * C[..., member, 1]
        mean, cov = np.zeros((horizon, 3)), np.zeros((horizon, 3, horizon, 3))
        for j in range(horizon):
            a, R = G @ a, G @ R @ G.T + S * np.diag(bank_noise(spec)[:, member])
            mean[j] = F[j] @ a
            for h in range(j, horizon):
                cov[h, :, j] = F[h] @ np.linalg.matrix_power(G, h - j) @ R @ F[j].T
                cov[j, :, h] = cov[h, :, j].T
        first, second = (
            first + weight * mean,
            second + weight * (cov + np.multiply.outer(mean, mean)),
        )
    factors = store.factors(horizon)
    source = factors.source[0]
    expected = second - np.multiply.outer(first, first)
    expected[:, 2, :, 2] += np.diag(effects.patterns[VARIANCE, :, 1])
    np.testing.assert_allclose(factors.B[source][:, :3, :, :3], expected, atol=1e-10)
    first[:, 0] -= reference_level(arrays["reference"])[1]
    np.testing.assert_allclose(factors.b[source][:, :3], first, atol=1e-10)


def test_weekday_and_event_effects_are_recovered():
    days, fairs = np.arange(500), np.arange(10, 500, 45)
    saturday = np.is_busday((FIRST_DAY + days).astype("datetime64[D]"), weekmask="Sat")
    rate = 20 * np.exp(0.35 * saturday + 0.4 * np.isin(days, fairs))
    units = busy_units(500, 30, rate[:, None], shock=0.1)
    store = Store(units, events={"fair": fairs}).update()
    effects = retail.describe_calendar(store.spec, store.state.arrays)
    np.testing.assert_allclose(effects["weekday"], 0.35 * (np.arange(7) == 5) - 0.05, atol=0.04)
    assert effects["event"][0] == pytest.approx(0.4, abs=0.1)


def test_a_small_group_leans_on_its_store_and_a_tiny_store_on_nothing():
    units = np.column_stack([busy_units(shock=0.2), busy_units(items=2, rate=0.3)])
    factors = Store(units, group=np.arange(42) // 40).update().factors()
    sd_of_log_total = np.sqrt(factors.B[factors.source, 0, :, 0].sum(axis=(1, 2)))
    np.testing.assert_allclose(sd_of_log_total, 0.2, rtol=0.2)
    tiny = Store(busy_units(items=2, rate=0.3)).update().factors()
    assert not tiny.factor_mean[..., [LEVEL, SHOCK]].any()
    assert not tiny.factor_sd[..., [LEVEL, SHOCK]].any()
    assert abs(tiny.factor_mean).max() < 0.1  # it has no weekdays, so they are shrunk away


def test_unknown_demand_does_not_look_like_a_fall():
    units = busy_units(items=4, rate=200, shock=0.05)
    usual = Store(units).update().forecast().mean
    units[-10:, 0] = np.nan
    np.testing.assert_allclose(Store(units).update().forecast().mean, usual, rtol=0.05)


def test_a_closure_with_stray_units_teaches_nothing():
    units = busy_units(rate=10)
    units[-3] = np.arange(40) == 0
    closed = Store(units).update()
    assert list(np.flatnonzero(closed.history.closed)) == [197]
    assert list(closed.history.alerts.kind) == ["no_data"]
    units[-3] = np.nan
    found, unknown = closed.forecast(), Store(units).update().forecast()
    np.testing.assert_allclose(found.mean / found.is_open.T, unknown.mean / unknown.is_open.T, 1e-9)
    np.testing.assert_allclose(found.is_open, unknown.is_open, atol=0.002)


@pytest.mark.parametrize("rate", [0.1, 5.0])
def test_a_weekly_closing_day_survives_one_opening(rate):
    units = busy_units(203, rate=rate)
    units[2:190:7] = units[198] = 0
    assert shut_days(Store(units, closed=(207,)).update().forecast(14)) == [2, 4, 9]


def test_a_store_that_starts_opening_on_its_closing_day_is_forecast_on_it():
    units = busy_units(203)
    units[2:185:7] = 0
    assert shut_days(Store(units).update().forecast(7)) == []


def test_a_store_that_closes_down_is_forecast_zero_until_it_reopens():
    units = busy_units(250)
    units[200:245] = NO_ROW
    store = Store(units)
    assert store.update(240).forecast().mean.max() < NEAR_ZERO * 5
    assert store.update().forecast().mean.mean() == pytest.approx(5, rel=0.1)


def test_a_partial_last_day_is_flagged_and_moves_little():
    units = busy_units(rate=10, shock=0.05)
    usual = Store(units).update().forecast().mean.sum()
    units[-1] = busy_units(1, rate=2)
    store = Store(units).update()
    assert list(store.history.alerts.kind) == ["partial_day"]
    assert len(store.alerts.kind) == 0
    assert store.forecast().mean.sum() == pytest.approx(usual, rel=0.03)


@pytest.mark.parametrize("lift", [0.6, 1, 2, 5])
def test_a_large_event_is_learned_in_two_sightings(lift):
    fairs = [100, 300, 505]
    rate = np.where(np.isin(np.arange(500), fairs), 10 * lift, 10)[:, None]
    store = Store(busy_units(500, 40, rate, shock=0.05), events={"fair": fairs}).update()
    mean = store.forecast().mean.mean(axis=0)
    np.testing.assert_allclose(mean[[2, 5, 8]], [10, 10 * lift, 10], rtol=0.15)


def test_a_group_can_have_a_closing_day_of_its_own():
    units = busy_units(140)
    units[6::7, 20:] = 0
    mean = Store(units, group=np.arange(40) // 20).update().forecast(7).mean
    np.testing.assert_allclose(mean[20:, :6].mean(axis=0), 5, rtol=0.12)
    assert mean[20:, 6].max() < NEAR_ZERO * 5
    np.testing.assert_allclose(mean[:20].mean(axis=0), 5, rtol=0.12)


def test_a_quiet_store_has_no_closing_days_after_a_long_closure():
    units = busy_units(249, items=5, rate=3)
    units[200:242] = NO_ROW
    assert shut_days(Store(units).update().forecast(7)) == []


def test_a_stall_is_forecast_on_its_market_day_only():
    units = busy_units(182, items=20, rate=20) * (np.arange(182) % 7 == 0)[:, None]
    mean = Store(units).update().forecast(7).mean.mean(axis=0)
    assert mean[0] == pytest.approx(20, rel=0.25)
    assert mean[1:].max() < NEAR_ZERO * 20


def test_a_huge_first_row_does_not_make_ordinary_days_look_closed():
    units = busy_units(130, items=8, rate=4)
    units[:, 0] = NO_ROW
    units[100, 0] = 80_000
    assert not Store(units).update().history.closed.any()


def test_intervals_hold_when_a_series_gains_and_loses_its_factors():
    store, widths, has_factors = Store(busy_units(700, 1, 200, shock=0.68)).update(200), [], set()
    for until in range(210, 700, 10):
        low, high = store.update(until).forecast(1).quantiles([0.05, 0.95])[0, 0]
        widths.append(np.log(high / low))
        has_factors.add(store.factors().factor_mean[..., LEVEL].any())
    assert has_factors == {True, False}
    true_width = 2 * 1.645 * 0.68
    assert min(widths) > 0.9 * true_width
    assert np.median(widths) == pytest.approx(true_width, rel=0.1)


def test_a_store_alert_gives_the_units_that_sold():
    units = busy_units(items=5, rate=20)
    units[-1, 0] = 5000
    assert list(Store(units).update().history.alerts.observed) == [units[-1].sum()]
