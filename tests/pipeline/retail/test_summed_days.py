"""Daily sales with gaps, forecast by weeks or months."""

import numpy as np
import pandas as pd
import pytest

import pipeline
from tests.support.decisions import codes
from tests.support.retail import Shop, assert_same_tables

END = pd.Timestamp("2025-06-29")  # a Sunday
WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.2, 1.6, 0.7])


def daily(rates, end=END, days=364, seed=0, week=None):
    """One store's Poisson sales, at a rate for each item."""
    dates, rng = pd.date_range(end=end, periods=days), np.random.default_rng(seed)
    shape = np.ones(days) if week is None else week[dates.day_of_week]
    return pd.concat(
        pd.DataFrame({"item": item, "date": dates, "units": 1.0 * rng.poisson(rate * shape)})
        for item, rate in rates.items()
    ).reset_index(drop=True)


def means(sales, step, horizon=2, **settings):
    """The forecast's means, with a column for each item."""
    settings = {"samples": 20, "model": {"correction": False}} | settings
    rows = pipeline.forecast(sales, step=step, horizon=horizon, **settings)["forecasts"]
    return rows.pivot(index="date", columns="item", values="mean")


def selling_out(sales, rows, stock):
    """Those of the `rows` whose demand reaches the `stock` sell only that."""
    is_out = rows & (sales["units"] >= stock)
    return sales.assign(units=sales["units"].mask(is_out, stock), in_stock=~is_out)


def test_unknown_sundays_count_as_ordinary_days():
    sales = daily({"bread": 50})
    sales.loc[sales["date"].dt.day_of_week == 6, "units"] = np.nan
    assert means(sales, "week")["bread"].to_numpy() == pytest.approx(350, rel=0.06)


def test_a_launch_at_the_end_of_a_month_is_taken_at_its_daily_rate():
    sales = daily({"new": 20, "old": 10}, "2025-06-30", 730).query(
        "item == 'old' or date >= '2025-06-28'"
    )
    july = means(sales, "month").iloc[0]
    assert july["new"] == pytest.approx(620, rel=0.2)
    assert july["old"] == pytest.approx(310, rel=0.08)


@pytest.mark.parametrize(("step", "days"), [("week", 7), ("month", 31)])
@pytest.mark.parametrize("cause", ["high demand", "little stock"])
def test_sell_outs_on_three_days_in_ten(step, days, cause):
    sales = daily({"milk": 10}, "2025-06-30", 730)
    is_short = np.random.default_rng(1).random(len(sales)) < 0.3
    sales = selling_out(sales, *((True, 12) if cause == "high demand" else (is_short, 5)))
    assert 0.27 < 1 - sales["in_stock"].mean() < 0.33
    assert means(sales, step)["milk"].iloc[0] / days == pytest.approx(10, rel=0.08)


def promoted():
    """Sales that double at half the price, on Monday to Wednesday of every fourth week."""
    sales = daily({"jam": 20, "tea": 20})
    week = (END - sales["date"]).dt.days // 7
    is_cut = (sales["item"] == "jam") & (week % 4 == 0) & (sales["date"].dt.day_of_week < 3)
    return sales.assign(units=sales["units"] * (1 + is_cut), price=np.where(is_cut, 1.0, 2.0))


def test_the_last_days_price_holds_after_a_cut_in_the_last_week():
    assert means(promoted(), "week", 3)["jam"].to_numpy() == pytest.approx(140, rel=0.08)


def test_the_last_days_price_holds_after_a_planned_cut():
    dates = pd.date_range("2025-06-30", periods=7)
    plan = pd.DataFrame({"item": "jam", "date": dates, "price": [1.0] * 3 + [2.0] * 4})
    with pytest.warns(UserWarning, match="plan-short"):
        first, *later = means(promoted(), "week", 3, plan=plan)["jam"]
    assert first > 170
    assert later == pytest.approx([140, 140], rel=0.08)


@pytest.mark.parametrize(
    ("step", "name", "first", "last"),
    [
        ("day", "2025-W28", "2025-07-07", "2025-07-13"),
        ("day", "2025-07", "2025-07-01", "2025-07-31"),
        ("week", "2025-W28", "2025-07-13", "2025-07-13"),
        ("month", "2025-07", "2025-07-31", "2025-07-31"),
    ],
)
def test_a_week_or_month_stands_for_all_its_days(step, name, first, last):
    sales = daily({"jam": 20}, "2025-06-30").assign(price=2.0)
    tables = {
        "events": pd.DataFrame({"date": [name, "2025-01-06"], "event": ["closed", "fair"]}),
        "overrides": pd.DataFrame({"item": ["jam"], "from": name, "to": name, "factor": 0}),
    }
    for table, rows in tables.items():
        jam = means(sales, step, {"day": 35, "week": 4, "month": 2}[step], **{table: rows})["jam"]
        assert jam.index[jam == 0].tolist() == pd.date_range(first, last).tolist(), table


def test_a_named_week_is_the_step_that_holds_its_monday():
    overrides = pd.DataFrame({"item": ["jam"], "from": "2025-W28", "to": "2025-W28", "factor": 0})
    jam = means(daily({"jam": 20}), "week", 3, overrides=overrides, week_start="sunday")["jam"]
    assert jam.index[jam == 0].tolist() == [pd.Timestamp("2025-07-12")]


@pytest.mark.parametrize("padded", [False, True])
def test_closed_days_take_their_share_of_the_usual_trade(tmp_path, padded):
    week = np.array([1, 1, 1, 1, 1, 3, 0])
    sales = daily({"jam": 20, "vase": 0.1}, week=week).query("units > 0 or @padded")
    shut = [*pd.date_range("2025-07-07", "2025-07-12"), pd.Timestamp("2025-07-19")]
    events = pd.DataFrame({"date": shut, "event": "closed"})
    found = means(sales, "week", 3, events=events, out=tmp_path)
    assert found["jam"].tolist() == pytest.approx([160, 0, 100], rel=0.07)
    assert found["vase"].iloc[1] == 0
    parts = pipeline.explain(tmp_path, item="jam")
    assert parts["event"].tolist() == pytest.approx([1, 0, 5 / 8], rel=0.04)


def with_gaps(seed):
    """Six items, with unknown days, sell-outs, a launch, and closures both told and untold."""
    rng = np.random.default_rng(seed)
    rates = dict(zip("abcdef", np.exp(rng.uniform(1, 4, 6)), strict=True))
    sales = daily(rates, "2025-08-31", 500, seed, WEEK ** rng.uniform(0, 1.5))
    item, dates = sales["item"], pd.DatetimeIndex(sales["date"].unique())
    is_gap = rng.random(len(sales)) < rng.uniform(0.1, 0.4)
    sales = selling_out(sales, is_gap & (item == "b"), np.ceil(rates["b"] * rng.uniform(0.4, 1.2)))
    sales.loc[is_gap & (item == "a"), "units"] = np.nan
    sales.loc[(item == "c") & (sales["date"].dt.day_of_week == rng.integers(5)), "units"] = np.nan
    told, untold = (dates[-rng.integers(6, 25) :][: rng.integers(1, 5)] for _ in range(2))
    is_early = (item == "d") & (sales["date"] < dates[-rng.integers(10, 40)])
    ahead = pd.date_range("2025-09-01", periods=28)[rng.integers(20) :][:4]
    events = pd.DataFrame({"date": told.union(ahead), "event": "closed"})
    return sales[~is_early & ~sales["date"].isin(told.union(untold))], events


@pytest.mark.filterwarnings("ignore:.*dates-missing")
@pytest.mark.parametrize("seed", range(4))
def test_weeks_and_months_agree_with_the_sum_of_the_days(seed):
    sales, events = with_gaps(seed)
    by_day = means(sales, "day", 30, events=events)
    for step, steps, days in [("week", 4, 28), ("month", 1, 30)]:
        summed = means(sales, step, steps, events=events).sum()
        # Each forecast of an item is itself off its true rate, by an sd of up to a tenth.
        expected = by_day[:days].sum()
        assert summed.to_numpy() == pytest.approx(expected.to_numpy(), rel=0.25), step
        assert summed.sum() == pytest.approx(expected.sum(), rel=0.12), step


def test_nights_with_gaps_equal_one_run(tmp_path):
    sales, events = with_gaps(0)
    sales["price"] = np.where(sales["date"].dt.day % 9 < 2, 1.5, 2.0)
    nightly, once = (Shop(tmp_path / name, step="week", events=events) for name in "ab")
    for since, until in [("2024", "07-09"), ("2025-07-10", "08-14"), ("2025-08-15", "08-31")]:
        nightly.run(sales[sales["date"].between(since, f"2025-{until}")])
    once.run(sales)
    assert_same_tables(nightly.tables(), once.tables())


@pytest.mark.parametrize("step", ["week", "month"])
def test_a_bad_day_is_told_of_on_its_own_night(tmp_path, step):
    rates = dict.fromkeys("abcdef", 20)
    stores = [daily(rates, "2025-06-26", 200, n, WEEK).assign(store=str(n)) for n in range(2)]
    sales = pd.concat(stores, ignore_index=True)
    is_thursday, shop = sales["date"] == "2025-06-26", Shop(tmp_path, step=step)
    shop.run(sales[~is_thursday])
    good = sales[is_thursday]
    is_busy = good["store"] == "1"
    for code, bad in {
        "store-silent": good[~is_busy],
        "store-volume": good.assign(units=good["units"] * np.where(is_busy, 10, 1)),
    }.items():
        with pytest.raises(pipeline.InputError, match=f"'1'.*{code}"):
            shop.run(bad, strict=True)
    assert not codes(shop.run(good, strict=True))
