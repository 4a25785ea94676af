"""A planner's other means: revenue, `like`, and overrides by attribute, by store and in units."""

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline import InputError
from tests.support.decisions import KEY, codes, make_plan, make_stock, paths_of, sales_by
from tests.support.retail import Shop, assert_same_tables, day, make_events, make_items, make_sales

SALES = make_sales(stores=3)
ITEMS = make_items().assign(brand=["a", "a", "b", "b"])
STORES = pd.DataFrame({"store": ["s00", "s01", "s02"], "state": ["CA", "CA", "TX"]})


def test_revenue_is_the_mean_at_its_price_and_adds_up(tmp_path):
    shop = Shop(tmp_path, levels=["all", "store", "item"], block_size=5)
    sales = SALES.assign(price=SALES["price"].mask(SALES["item"] == "i3"))
    plan = make_plan(stores=3).query("item != 'i3'").assign(price=lambda rows: rows["day"] / 30)
    shop.run(sales, plan=plan)
    tables = shop.tables()
    rows = tables["forecasts"].merge(plan, how="left")
    assert np.allclose(rows["revenue"], rows["mean"] * rows["price"], equal_nan=True)
    week = rows.groupby(KEY)["revenue"].sum(min_count=1)
    assert np.array_equal(tables["windows"].query("days == 7")["revenue"], week, equal_nan=True)
    by_day = tables["totals"].query("level == 'store'")["revenue"]
    assert by_day.tolist() == rows.groupby(["store", "date"])["revenue"].sum().tolist()
    by_item = tables["total_windows"].query("level == 'item' and days == 7")["revenue"]
    assert np.array_equal(by_item, week.groupby("item").sum(min_count=1), equal_nan=True)


def means(shop):
    return shop.tables()["forecasts"].groupby(KEY)["mean"].mean().unstack()


def with_new(like="i0", **columns):
    return pd.concat([ITEMS, pd.DataFrame([{"item": "new", "like": like, **columns}])])


def test_a_new_item_starts_as_its_model_does_in_each_store(tmp_path):
    sales = SALES.assign(price=2.0).query("item != 'i0' or store != 's02'")
    plain, shop, cut = (Shop(tmp_path / name, samples=400) for name in "abc")
    plain.run(sales)
    items = pd.concat([with_new(like_factor=0.5), pd.DataFrame([{"item": "z", "like": "new"}])])
    assert not shop.run(sales, items=items, save_paths=True).warnings
    found = means(shop)
    for item in ("new", "z"):
        assert np.allclose(found[item], 0.5 * found["i0"], rtol=0.03, equal_nan=True)
    assert np.allclose(found[[*ITEMS["item"]]], means(plain), rtol=0.01, equal_nan=True)
    tables = shop.tables()
    assert np.allclose(paths_of(tables).mean(axis=(1, 2)), found.stack().dropna(), rtol=0.1)
    why = pipeline.explain(shop.out, "s01", "new")
    assert (
        why["mean"].tolist()
        == tables["forecasts"].query("store == 's01' and item == 'new'")["mean"].tolist()
    )
    cut.run(sales, items=items, save_paths=True, block_size=2)
    assert_same_tables(cut.tables(), tables)
    cut.backfill(sales, 58, 59, items=items, save_paths=True)
    assert_same_tables(cut.tables(), tables)
    assert codes(shop.run(sales))["table-dropped"].example == "items"


def test_a_plan_says_when_and_where_it_starts(tmp_path):
    shop = Shop(tmp_path, items=with_new())
    plan = pd.DataFrame({"store": ["s01"], "item": "new", "date": day(63), "price": 2.0})
    shop.run(SALES, plan=plan)
    rows = (
        shop.tables()["forecasts"]
        .query("store == 's01'")
        .pivot(index="date", columns="item", values="mean")
    )
    assert (rows["new"][:3] == 0).all()
    assert np.allclose(rows["new"][3:], rows["i0"][3:], rtol=0.25)
    assert means(shop)["new"].count() == 1
    shop.run(SALES, plan=plan.assign(date=day(100)))
    assert "new" not in means(shop)


def test_it_stays_in_the_other_stores_after_its_first_sale_with_its_models_price(tmp_path):
    shop, first = Shop(tmp_path, items=with_new()), SALES.iloc[[59]].assign(item="new")
    shop.run(pd.concat([SALES, first]), events=make_events((62, "closed")))
    assert means(shop)["new"].count() == 3
    rows = (
        shop.tables()["forecasts"]
        .query("store == 's01'")
        .groupby("item")[["mean", "revenue"]]
        .sum()
    )
    prices = rows["revenue"] / rows["mean"]
    assert prices["new"] == pytest.approx(prices["i0"])
    baseline = pipeline.explain(shop.out, "s01", "new")["baseline"]
    assert baseline[2] == pytest.approx(baseline.median(), rel=0.2)


def test_it_is_weighed_if_its_model_is_and_may_come_to_replace_it(tmp_path):
    sales, shop = sales_by("day")[0].query("store == 's00'").assign(price=2.0), Shop(tmp_path)
    sales = sales.assign(units=sales["units"] / np.where(sales["item"] == "i0", 5, 1))
    shop.run(sales, items=with_new())
    rows = shop.tables()["forecasts"].groupby("item")[["p_zero", "q500"]].mean()
    assert np.allclose(rows.loc["new"], rows.loc["i0"], atol=0.1)
    shop.run(sales, items=with_new(replaces="i0"))
    assert "i0" not in means(shop)


def test_its_own_sales_take_over(tmp_path):
    longer, gaps = make_sales(stores=3, days=160), []
    own = longer.query("item == 'i2' and day >= 60").assign(item="new")
    own["units"] = np.random.default_rng(0).poisson(3, len(own))
    for days in (1, 7, 28, 100):
        sales = pd.concat([longer, own]).query("day < 60 + @days")
        shops = [Shop(tmp_path / f"{name}{days}") for name in "ab"]
        shops[0].run(sales, items=with_new())
        shops[1].run(sales)
        gaps.append(np.log(means(shops[0])["new"] / means(shops[1])["new"]).mean())
    assert gaps[0] > gaps[1] > gaps[2] > gaps[3] == 0
    assert gaps[0] > 0.3
    assert gaps[2] < 0.06


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (with_new("i9"), "'new' is like 'i9', which has no sales"),
        (with_new("new"), "'new' is like 'new', which is a circle"),
        (ITEMS.assign(like=["i1", "i2", "i0", "i0"]), "'i2' is like 'i0', which is a circle"),
        (with_new(like_factor=-1), "like_factor of -1"),
    ],
)
def test_a_senseless_like_is_refused(tmp_path, items, message):
    with pytest.raises(InputError, match=message):
        Shop(tmp_path).run(SALES, items=items)


def overridden(tmp_path, *rows, sales=SALES, **settings):
    shop, table = Shop(tmp_path), pd.DataFrame(rows).assign(**{"from": day(60)})
    summary = shop.run(sales, items=ITEMS, stores=STORES, overrides=table, **settings)
    return shop, summary


def test_the_most_specific_override_wins(tmp_path):
    shop, summary = overridden(
        tmp_path,
        {"store": "s00", "factor": 2},
        {"dept": "food", "factor": 3},
        {"dept": "food", "state": "CA", "factor": 4},
        {"dept": "food", "store": "s00", "factor": 5},
        {"item": "i2", "factor": 6},
        {"brand": "c", "factor": 7},
    )
    rows = shop.tables()["forecasts"].query("horizon == 1").set_index(KEY)
    factors = (rows["mean"] / rows["model_mean"]).round(3).unstack().to_numpy().tolist()
    assert factors == [[5, 2, 6, 2], [4, 1, 6, 1], [3, 1, 6, 1]]
    assert codes(summary)["ids-unknown"].example == "brand 'c'"
    again = pipeline.scenario(shop.out, make_plan(stores=3))["overrides"]
    assert again["factor"].tolist() == shop.tables()["overrides"]["factor"].tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"dept": "food", "factor": 2}, {"brand": "a", "factor": 3}], "Neither is more specific"),
        (
            [{"dept": "food", "factor": 2}, {"store": "s00", "factor": 3}],
            "Neither is more specific",
        ),
        ([{"dept": "food", "factor": 2}] * 2, "two overrides of dept 'food' overlap"),
        ([{"item": None, "factor": 2}], "names no item"),
        ([{"store": "s00", "aisle": "4", "factor": 2}], "'aisle' that is in neither"),
        ([{"item": "i0", "factor": 2, "units": 3}], "both a factor and units"),
        ([{"dept": "food", "units": 3}], "each item's or their total"),
    ],
)
def test_a_tie_or_an_unclear_override_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        overridden(tmp_path, *rows)


def test_a_column_that_might_narrow_an_items_override_is_warned_of(tmp_path):
    _, summary = overridden(tmp_path, {"item": "i0", "region": "N", "factor": 0})
    assert codes(summary)["column-unused"].example == "region"


def test_units_set_the_mean_and_the_order_even_of_a_series_that_has_stopped(tmp_path):
    sales = SALES.assign(
        units=SALES["units"].mask((SALES["item"] == "i1") & (SALES["day"] > 20), 0)
    )
    rows = {"item": "i1", "units": 40, "to": day(62)}, {"item": "i0", "units": 0.5, "to": day(62)}
    more = {"stock": make_stock(sales, 1.0), "lead_time": 0, "samples": 1000, "save_paths": True}
    shop, _ = overridden(tmp_path, *rows, sales=sales, **more)
    tables = shop.tables()
    found = tables["forecasts"].assign(drawn=paths_of(tables).mean(axis=2).ravel())
    for item, units in {"i1": 40, "i0": 0.5}.items():
        own = found[(found["item"] == item) & (found["horizon"] <= 3)]
        assert (own["mean"] == units).all()
        assert np.allclose(own["drawn"], units, rtol=0.15)
    assert found.query("item == 'i1' and horizon == 1")["q500"].between(25, 45).all()
    assert tables["orders"].query("item == 'i1'")["quantity"].between(45, 110).all()
    assert found.query("horizon > 3").eval("mean == model_mean").all()
    why = pipeline.explain(shop.out, "s00", "i1").select_dtypes("float")
    assert np.allclose(why.drop(columns="mean").prod(axis=1), why["mean"])
