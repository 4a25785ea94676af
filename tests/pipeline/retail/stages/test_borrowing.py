"""What the chain lends its stores, and the series each other, must reach the right ones."""

import numpy as np
import pandas as pd
import pytest

from dlfm import retail
from tests.support.retail import assert_same_tables, make_events, make_items, make_sales, spy_on

# Some stores lack some items, and one item is only in the plan.
SALES = make_sales(stores=5, items=5, days=30).query("store + item not in ('s01i0', 's04i3')")
ITEMS = make_items(6).assign(dept=list("abbacd"))
GROUPED = {"items": ITEMS, "group": "dept"}


@pytest.mark.parametrize("block_size", [1, 3, 99])
def test_each_series_is_given_the_three_sums_that_it_belongs_to(shop, monkeypatch, block_size):
    series = SALES[["store", "item"]].drop_duplicates()
    series = pd.concat([series, series[:1].assign(item="i5")]).merge(ITEMS)
    series["price"] = 2 + np.arange(len(series)) / 64  # by which a series is recognised
    lent, given = spy_on(monkeypatch, "lend"), spy_on(monkeypatch, "forecast_items")
    plan = series.drop(columns="dept").assign(date=SALES["date"].max() + pd.Timedelta(days=1))
    shop.run(SALES, plan=plan, block_size=block_size, **GROUPED)

    def by_series(calls, values):
        frames = [pd.DataFrame(values(*call[1:]), call[0][2].price[0]) for call in calls]
        return pd.concat(frames).loc[series["price"]].reset_index(drop=True)

    rows = by_series(lent, lambda _, result: result)
    assert len(rows) == len(series)
    assert rows.any(axis=None)
    ways = {"by_item": ["item"], "by_store_group": ["store", "dept"], "by_group": ["dept"]}
    for way, keys in ways.items():
        expected = rows.groupby([series[key] for key in keys]).transform("sum")
        if way == "by_group":  # there each item counts once, for all its stores
            by_item = rows.groupby([series["dept"], series["item"]]).sum()
            spec, _, plan, _ = lent[0][0]
            by_item[:] = retail.lend_as_items(spec, len(plan.price), by_item.to_numpy())
            expected = by_item.groupby("dept").sum().loc[series["dept"]].reset_index(drop=True)
        found = by_series(given, lambda named, _, way=way: getattr(named["pooled"], way))
        pd.testing.assert_frame_equal(found, expected)


def test_the_chain_learns_from_every_store_and_only_the_events_of_all(shop, monkeypatch):
    chain, stores = spy_on(monkeypatch, "update_chain"), spy_on(monkeypatch, "update_stores")
    events = make_events((3, "fair"), (5, "match", "s00"))
    shop.run(SALES, events=events, block_size=2, **GROUPED)
    for (_, (_, groups, sums, calendar), first_step), _, (_, history) in chain:
        calls = [args for args, _, _ in stores if args[2] == first_step]
        own = [store for args in calls for store in args[1]]
        assert len(own) == 5
        for args in calls:
            np.testing.assert_array_equal(args[3].b, history.b)
        assert groups == ("a", "b", "c")
        assert calendar.events == ("fair",)
        shares = [retail.share_of_chain(calls[0][0], store.by_group) for store in own]
        np.testing.assert_array_equal(sums, sum(shares))


def test_the_chain_goes_on_from_its_saved_state(shop, fresh, monkeypatch):
    forecasts = spy_on(monkeypatch, "forecast_chain")
    shop.run(SALES.query("day < 27"), **GROUPED)
    shop.run(SALES.query("day >= 27"), block_size=2, **GROUPED)
    assert_same_tables(shop.tables(), fresh(SALES, **GROUPED))
    _, continued, replayed = (args[1].state for args, _, _ in forecasts)
    np.testing.assert_equal(continued.arrays, replayed.arrays)
