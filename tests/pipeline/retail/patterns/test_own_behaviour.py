"""An item's own weekdays, growth, silences, bulk orders and sell-outs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy import stats

from tests.support.patterns import MONTHS, WEEKS, Chain


@pytest.mark.parametrize(
    ("steps", "others", "by_weekday"),
    [
        (120, 5, [0, 0, 0, 0, 0, 9, 9]),
        (600, 30, [0, 3, 0, 0, 0, 0, 0]),
        (250, 12, [40, 10, 10, 10, 10, 10, 10]),
    ],
)
def test_an_item_has_weekdays_of_its_own(steps, others, by_weekday):
    chain = Chain("2025-10-08", steps)
    rate = np.array(by_weekday)[chain.dates.day_of_week]
    chain.add(rate)
    chain.add_others(others, 10 * np.where(chain.dates.day_of_week == 4, 1.4, 1))
    outlook, best = chain.forecast(), rate == rate.max()
    assert outlook.over_truth(best) == approx(1, abs=0.25)
    assert outlook.mean(~best) == approx(rate.min(), abs=0.06 * rate.max())


@pytest.mark.parametrize(("steps", "rate"), [(100, 3), (800, 20)])
def test_steady_items_have_no_weekdays_growth_or_season(steps, rate):
    chain = Chain("2025-10-08", steps)
    for store in "abcd":  # a store's own luck moves all its items
        chain.add_others(30, rate, store=store)
    outlook = chain.forecast()
    rows = pd.concat([outlook.rows(item=None, store=store) for store in "abcd"])
    error = np.log(rows["mean"] / rows["truth"])
    # An item's forecasts move from day to day by far less than one day's own noise.
    assert error.groupby([rows["store"], rows["item"]]).std().mean() < 0.15 / np.sqrt(rate)
    late = rows[rows["horizon"] > 21]
    assert late["mean"].sum() == approx(late["truth"].sum(), rel=0.04)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "growth"),
    [(150, {}, 90, 0.015), (300, {}, 25, -0.008), (60, WEEKS, 300, 0.04)],
)
def test_growth_and_decline_go_on(steps, step, rate, growth):
    chain = Chain("2025-10-06", steps, **step)
    chain.add(rate * np.exp(growth * chain.ahead))
    chain.add_others(15, 40)
    outlook = chain.forecast()
    assert outlook.over_truth(chain.ahead <= chain.horizon / 4) == approx(1, abs=0.12)
    early, late = outlook.mean(chain.ahead == 1), outlook.mean(chain.ahead == chain.horizon)
    assert 0.3 < np.log(late / early) / (growth * (chain.horizon - 1)) < 1.3  # it may be damped


def test_an_old_item_can_begin_to_grow():
    chain = Chain("2025-10-06", 900)
    chain.add(30 * np.exp(0.007 * np.maximum(chain.ahead + 170, 0)))
    chain.add_others(15, 40)
    assert chain.forecast().over_truth(chain.ahead > 14) == approx(1, abs=0.12)


def test_a_step_up_is_no_growth():
    chain = Chain("2025-10-06", 300)
    chain.add(np.where(chain.ahead > -40, 40, 15))
    chain.add_others(15, 20)
    assert chain.forecast().over_truth(chain.ahead > 14) == approx(1, abs=0.18)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "silent"), [(200, {}, 60, 35), (500, {}, 3, 120), (80, WEEKS, 50, 12)]
)
def test_an_item_that_has_stopped_selling_is_forecast_so(steps, step, rate, silent):
    chain = Chain("2025-10-06", steps, **step)
    for item in ("x", "y", "z"):  # others that have stopped are no sign that it will be back
        chain.add(rate * (chain.ahead <= -silent), item)
    chain.add_others(10, 20)
    assert chain.forecast().mean() < 0.06 * rate


def test_a_steady_seller_that_is_out_for_some_days_is_expected_back():
    chain = Chain("2025-10-06", 500)
    chain.add(15 * (chain.ahead <= -5))
    chain.add_others(10, 20)
    outlook = chain.forecast(quantiles=[0.5, 0.9])
    assert outlook.mean(chain.ahead == 1) < 0.2 * 15
    assert outlook.mean(chain.ahead > 7, column="q900") > 0.8 * 15


@pytest.mark.parametrize(("steps", "step", "gap"), [(1300, {}, 35), (190, WEEKS, 6)])
def test_outages_that_coincide_in_two_years_of_three_are_no_season(steps, step, gap):
    chain = Chain("2025-10-06", steps, **step)
    year = 52 if step else 364
    chain.add(40 * ~(((chain.ahead - 1) % year < gap) & (chain.ahead > -2 * year) & chain.past))
    chain.add_others(10, 20)
    assert 0.8 < chain.forecast().mean() / 40 < 1.15


def test_an_item_that_is_back_after_a_gap_sells_as_before():
    chain = Chain("2025-10-06", 300)
    chain.add(15 * ((chain.ahead <= -40) | (chain.ahead > -10)))
    chain.add_others(10, 20)
    assert chain.forecast().over_truth() == approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("steps", "step", "items", "rate"),
    [(700, {}, 150, 0.03), (250, {}, 80, 0.4), (120, WEEKS, 150, 0.25), (48, MONTHS, 200, 0.5)],
)
def test_slow_steady_items_are_not_forecast_high(steps, step, items, rate):
    chain = Chain("2025-09-01", steps, **step)
    chain.add_others(items, rate)
    assert chain.forecast().over_truth(item=None) == approx(1, abs=0.09)


@pytest.mark.parametrize(
    ("steps", "usual", "bulk", "chance"), [(900, 1, 40, 0.03), (400, 20, 300, 0.06)]
)
def test_bulk_orders_are_in_the_upper_tail_only(steps, usual, bulk, chance):
    chain = Chain("2025-10-06", steps)
    ordered = chain.rng.random(len(chain.dates)) < chance
    chain.add(usual + chance * bulk, units=chain.rng.poisson(usual + bulk * ordered))
    chain.add_others(12, 15)
    outlook = chain.forecast(quantiles=[0.5, 0.8, 0.99])
    assert 0.5 * bulk < outlook.mean(column="q990") < 1.7 * bulk
    assert outlook.mean(column="q500") == approx(usual, abs=0.5 + 0.15 * usual)
    assert outlook.mean(column="q800") <= stats.poisson.ppf(0.99, usual)
    assert outlook.over_truth() == approx(1, abs=0.35)


@pytest.mark.parametrize("ago", [3, 150])
def test_one_bulk_order_is_no_habit(ago):
    chain = Chain("2025-10-06", 500)
    chain.add(6, units=chain.rng.poisson(6, len(chain.dates)) + 200 * (chain.ahead == -ago))
    chain.add_others(12, 15)
    outlook = chain.forecast(quantiles=[0.5, 0.99])
    assert outlook.mean(column="q990") < 2 * stats.poisson.ppf(0.99, 6)
    assert outlook.over_truth() == approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "shelf"),
    [(300, {}, 30, 29), (500, {}, 2, 2), (250, {}, 12, 18), (100, WEEKS, 200, 200)],
)
def test_a_sell_out_is_a_lower_bound_on_demand(steps, step, rate, shelf):
    chain = Chain("2025-10-06", steps, **step)
    for n, demand in enumerate(chain.rng.poisson(rate, (12, len(chain.dates)))):
        chain.add(rate, f"x{n}", units=np.minimum(demand, shelf), in_stock=demand < shelf)
    chain.add_others(40, 15, in_stock=True)
    found = mean_of_the_sold_out(chain)
    assert found == approx(rate, abs=0.35 * np.sqrt(rate))
    # Few sell-outs lose less than that margin, so the same sales are also forecast without flags.
    chain.series = [rows.drop(columns="in_stock") for rows in chain.series]
    lost = rate - np.minimum(np.arange(9 * rate), shelf) @ stats.poisson.pmf(range(9 * rate), rate)
    assert found - mean_of_the_sold_out(chain) > lost / 2


def mean_of_the_sold_out(chain):
    rows = chain.forecast().rows(item=None)
    return rows["mean"][rows["item"].str.startswith("x")].mean()


def test_an_empty_shelf_says_nothing_of_demand():
    chain = Chain("2025-10-06", 200)
    stocked = (chain.ahead <= -12) & (chain.rng.random(len(chain.dates)) < 0.8)
    chain.add(10, units=chain.rng.poisson(10 * stocked), in_stock=stocked)
    chain.add_others(10, 15, in_stock=True)
    assert chain.forecast().over_truth() == approx(1, abs=0.15)
