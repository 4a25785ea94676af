"""What the input's rows mean. Each untidy input must give the tables of its tidy equivalent."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from dlfm.retail import DAY
from pipeline.errors import InputError
from pipeline.retail.ingest.public_holidays import public_holidays
from tests.support.retail import (
    assert_same_tables,
    day,
    make_events,
    make_items,
    make_sales,
    mentions,
)

SALES = make_sales()
STATES = pd.DataFrame({"store": ["s00", "s01"], "state": ["CA", "TX"]})


def plan_of(items, price, **columns):
    rows = [(item, day(number), price) for item in items for number in range(60, 67)]
    return pd.DataFrame(rows, columns=["item", "date", "price"]).assign(**columns)


def test_till_lines_are_summed_and_their_prices_weighted_by_units(shop, fresh):
    lines = [
        SALES.assign(units=3.0, price=SALES["price"] - 0.25),
        SALES.assign(units=1.0, price=SALES["price"] + 0.75),
        SALES.assign(price=np.nan),
        SALES.assign(units=-4.0, price=9.0),
    ]
    summary = shop.run(pd.concat(lines).sample(frac=1, random_state=0))
    assert_same_tables(shop.tables(), fresh(SALES))
    assert mentions(summary.notes, "1,440 rows were added to another")
    assert summary.warnings == []


def test_net_returns_count_as_zero_and_stray_fractions_are_rounded(shop, fresh):
    units = SALES["units"].where(SALES["units"] > 0, -2) + 0.3 * SALES.eval(
        "item == 'i0' and day == 40"
    )
    summary = shop.run(SALES.assign(units=units))
    assert_same_tables(shop.tables(), fresh(SALES))
    assert mentions(summary.notes, f"{(SALES['units'] == 0).sum()} series-days had more returns")
    assert mentions(summary.warnings, "2 series of whole units had fractions rounded")


def test_a_day_without_a_row_is_a_zero_and_one_with_empty_units_is_not(shop, fresh):
    sales = SALES.drop(columns="price")
    is_gap = (sales["units"] == 0) & sales["day"].between(1, 58)
    summary = shop.run(sales[~is_gap])
    assert_same_tables(shop.tables(), fresh(sales))
    assert mentions(summary.notes, f"{is_gap.sum()} series-days between a series' rows")
    unknown = fresh(sales.assign(units=sales["units"].mask(is_gap)))
    assert unknown["forecasts"]["p_zero"].mean() < 0.7 * shop.tables()["forecasts"]["p_zero"].mean()


def test_a_file_given_twice_gets_warnings(shop):
    warnings = shop.run([SALES, SALES[SALES["day"] > 55]]).warnings
    assert mentions(warnings, "32 rows are exact repeats")
    assert mentions(warnings, "32 series-days have rows in more than one file")


def test_rows_after_the_as_of_date_leave_no_trace(shop, fresh):
    later = make_sales(stores=3, items=5, days=70, seed=1).query("day >= 60")
    summary = shop.run(pd.concat([SALES, later]), as_of=day(59))
    assert_same_tables(shop.tables(), fresh(SALES))
    assert mentions(summary.notes, "150 rows after the as-of date")


def test_one_row_is_enough(fresh):
    tables = fresh(SALES[:1].drop(columns="store"))
    assert tables["series"][["store", "item", "status"]].to_numpy().tolist() == [
        ["all", "i0", "new"]
    ]
    assert tables["forecasts"]["mean"].between(0.01, 100).all()


def with_date(row, date):
    sales = SALES.copy()
    sales.loc[row, "date"] = date
    return sales


@pytest.mark.parametrize(
    ("sales", "settings", "message"),
    [
        (with_date(4, dt.date(2106, 1, 5)), {}, r"0\.parquet, row 5: the date 2106-01-05"),
        (with_date(4, dt.date(2106, 1, 5)), {"as_of": day(59)}, "row 5: the date 2106-01-05"),
        (with_date(6, dt.date(1970, 1, 1)), {}, "row 7: the date 1970-01-01"),
        (
            pd.concat([make_sales(4), SALES[:1].assign(date=day(400))]),
            {},
            "row 961.*an --as-of",
        ),
        (SALES.query("day % 7 == 0"), {"step": "month"}, "one date a week"),
        (SALES.query("day in (0, 31, 59)"), {}, "leave open"),
        (SALES, {"as_of": day(60)}, "sales for 2024-03-01 have not arrived"),
        (SALES.query("day != 50"), {"as_of": day(60), "require_as_of_sales": True}, "not arrived"),
        (SALES, {"as_of": day(-1)}, "before the first sales, on 2024-01-01"),
        (SALES[:0].astype({"date": "datetime64[s]"}), {}, "has no rows"),
        (pd.concat([SALES[:1].assign(units=9e9)] * 2), {}, "'i0' in store 's00' on 2024-01-01 add"),
        (SALES, {"group": "dept"}, "--group names 'dept'"),
        (SALES, {"levels": ["state"], "items": make_items()}, "--level names 'state'"),
        (SALES, {"country": "Atlantis"}, "--country 'Atlantis' is unknown"),
        (
            SALES,
            {"group": "dept", "items": pd.concat([make_items(), make_items(1).assign(dept="x")])},
            "different rows for the item 'i0'",
        ),
    ],
)
def test_bad_input_is_refused_and_nothing_is_published(shop, sales, settings, message):
    with pytest.raises(InputError, match=message):
        shop.run(sales, **settings)
    assert shop.files() == {}


@pytest.mark.parametrize(
    ("sales", "settings"),
    [
        (SALES.query("day % 7 != 6 and day < 56"), {"require_as_of_sales": True}),
        (SALES.query("day < 55"), {"events": make_events((55, "Closed"))}),
        (SALES.query("day in (0, 9, 23, 31, 47)"), {}),
    ],
    ids=["shut on Sundays", "announced closure", "a few orders a month"],
)
def test_an_as_of_day_without_rows_is_accepted_where_that_is_plausible(shop, sales, settings):
    assert shop.run(sales, as_of=day(55), **settings).as_of == (day(55),)


def test_attributes_may_come_as_columns_of_the_sales(fresh):
    settings = {"group": "dept", "levels": ["state,dept", "state,item"]}
    expected = fresh(SALES, items=make_items(), stores=STATES, **settings)
    assert_same_tables(fresh(SALES.merge(make_items()).merge(STATES), **settings), expected)


def test_an_attribute_that_changes_in_the_sales_keeps_its_earliest_value(shop):
    sales = SALES.merge(make_items())
    sales.loc[(sales["item"] == "i1") & (sales["day"] > 2), "dept"] = "art"
    warnings = shop.run(sales[::-1], group="dept").warnings
    assert set(shop.tables()["series"]["group"]) == {"food", "toys"}
    assert mentions(warnings, "1 items have more than one dept")


def test_ids_missing_from_their_tables_are_forecast_under_unknown(shop):
    settings = {"items": make_items(3), "stores": STATES[:1], "levels": ["state,dept"]}
    warnings = shop.run(SALES, **settings).warnings
    totals = shop.tables()["totals"]
    assert set(totals["state"]) == {"CA", "unknown"}
    assert set(totals["dept"]) == {"food", "toys", "unknown"}
    assert mentions(warnings, "1 items have no dept and are forecast under `unknown`, such as 'i3'")
    assert mentions(warnings, "1 stores have no state")


def test_a_planned_price_cut_raises_that_series_and_moves_no_other_store(fresh):
    sales = make_sales(days=60).assign(price=lambda s: s["price"].mask(s["day"] == 59, 2.0))
    cut = fresh(sales, plan=plan_of(["i0"], 1.5, store="s01"))["forecasts"]
    ratio = (cut["mean"] / fresh(sales)["forecasts"]["mean"]).groupby([cut["store"], cut["item"]])
    assert ratio.min().pop(("s01", "i0")) > 1.1
    assert (ratio.max().drop("s01") == 1).all()
    assert ratio.mean()["s01"].drop("i0").between(0.9, 1.1).all()  # it is a rival of theirs


def test_a_plan_without_stores_is_for_those_with_the_item_or_all_if_it_is_new(fresh):
    sales = SALES.query("store != 's01' or item != 'i1'")
    own = plan_of(["i0"], 3.0, store="s01")
    spelled_out = [
        plan_of(["i0", "i1", "launch"], 1.5, store="s00"),
        plan_of(["launch"], 1.5, store="s01"),
    ]
    tables = fresh(sales, plan=pd.concat([plan_of(["i0", "i1", "launch"], 1.5), own]), block_size=1)
    assert_same_tables(tables, fresh(sales, plan=pd.concat([*spelled_out, own])))
    launched = tables["series"].query("item == 'launch'")
    assert launched["status"].tolist() == ["new", "new"]
    assert launched["first_sale"].isna().all()


def test_a_store_and_a_group_that_are_only_in_the_plan_are_forecast(shop):
    plan = plan_of(["i0", "i4"], 2.0, store="opening")
    items = make_items(5).assign(dept=list("aabbc"))
    warnings = shop.run(SALES, plan=plan, items=items, group="dept").warnings
    assert (shop.tables()["forecasts"].query("store == 'opening'")["mean"] > 0).sum() == 14
    assert mentions(warnings, "1 stores in the plan have no sales, such as 'opening'")


def test_a_plan_for_other_days_gets_a_warning(shop):
    assert mentions(shop.run(SALES, plan=SALES).warnings, "no rows within the horizon")


def test_days_ahead_that_no_plan_covers_get_a_warning(shop):
    sales, plan = SALES.assign(heat=20.0), plan_of(["i0"], 2.0, heat=20.0)
    assert shop.run(sales, plan=plan, covariates=["heat"]).warnings == []
    assert mentions(shop.run(sales, covariates=["heat"]).warnings, "so heat will be off, or at")
    warnings = shop.run(sales, plan=plan[:3], covariates=["heat"]).warnings
    assert mentions(warnings, f"The plan ends on {day(62)}, and the horizon on {day(66)}")


def test_a_plan_of_changes_covers_the_horizon_if_it_goes_on_past_it(shop):
    def warnings(*days):
        plan = pd.DataFrame({"item": "i0", "date": map(day, days), "price": 2.0})
        return [found.code for found in shop.run(SALES, plan=plan).warnings]

    assert warnings(50, 70) == warnings(61, 70) == []
    assert warnings(70, 80) == ["plan-dropped", "plan-short"]


def test_planned_items_without_sales_get_a_warning(shop):
    warnings = shop.run(SALES, plan=plan_of(["i0", "I1"], 2.0)).warnings
    assert [found.what for found in warnings] == [
        "1 items are spelled almost like another, such as 'I1' for 'i1'",
        "1 items in the plan have no sales, such as 'I1'",
    ]


@pytest.mark.parametrize("columns", [{}, {"store": "s00"}])
def test_plan_rows_that_disagree_get_a_warning(shop, columns):
    regular, offer = (plan_of(["i0"], price, **columns) for price in (2.0, 1.0))
    assert shop.run(SALES, plan=pd.concat([regular, regular])).warnings == []
    assert mentions(shop.run(SALES, plan=pd.concat([regular, offer[:2]])).warnings, "2 plan rows")


def test_a_stores_plan_row_without_a_price_takes_that_for_every_store(fresh):
    chain, own = plan_of(["i0"], 1.0), plan_of(["i0"], np.nan, store="s01")
    assert_same_tables(fresh(SALES, plan=pd.concat([chain, own])), fresh(SALES, plan=chain))


def test_sales_that_end_in_zeros_get_a_warning(shop):
    padded = SALES.assign(units=(SALES["units"] + 10) * (SALES["day"] < 30))
    assert mentions(shop.run(padded).warnings, f"2 busy stores have no sales on {day(59)}")
    assert shop.tables()["forecasts"]["p_zero"].between(0.5, 1, "neither").all()


def test_a_covariate_is_learned_from_the_sales_and_applied_from_the_plan(fresh):
    promo = np.random.default_rng(0).random(len(SALES)) < 0.3
    sales = SALES.assign(promo=promo * 1.0, units=SALES["units"] * (1 + promo))
    plan = plan_of(["i0"], 2.0, promo=[0.0, 1, 0, 0, 0, 0, 0])
    mean = fresh(sales, plan=plan, covariates=["promo"])["forecasts"]["mean"]
    assert 1.4 < mean[1] / mean[0] < 2.6


def test_a_countrys_holidays_are_events(fresh):
    named = make_events((0, "New Year's Day"), (14, "Martin Luther King Jr. Day"))
    sales = SALES.query("day < 30")
    assert_same_tables(fresh(sales, country="US"), fresh(sales, events=named))


def test_holiday_names_do_not_follow_the_locale(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    holidays = public_holidays("DE-BY", DAY.step_of(day(0)), DAY.step_of(day(9)))
    assert holidays["event"][:2].tolist() == ["New Year's Day", "Epiphany"]
