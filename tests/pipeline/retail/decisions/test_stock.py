"""`--stock` and the table `orders`."""

import numpy as np
import pandas as pd
import pytest

from pipeline import InputError
from pipeline.checking import describe_files
from pipeline.settings import RunSettings, load_settings
from tests.support.decisions import KEY, codes, make_overrides, make_stock, paths_of, sales_by
from tests.support.retail import Shop, assert_same_tables, day, make_items, make_sales

SALES = make_sales()


@pytest.mark.parametrize("step", ["day", "week", "month"])
def test_an_order_is_the_least_that_serves_the_published_paths(tmp_path, step):
    sales, ahead = sales_by(step)
    shelf = make_stock(sales, 4.0)
    stock = pd.concat([shelf, *(shelf.assign(units=1.0, arrives=ahead[n]) for n in (1, 3))])
    more = make_overrides(("i1", None, -3000, None, 1.5))
    shop = Shop(tmp_path, save_paths=True, lead_time=2, review=3, service_level=0.9)
    assert not shop.run(sales, stock=stock, overrides=more).warnings
    tables = shop.tables()

    def play(demand, quantity):
        left, lost = 4.0, []
        for wanted, arriving in zip(demand, [0, 1, quantity, 1, 0], strict=False):
            lost.append(np.maximum(wanted - left - arriving, 0))
            left = np.maximum(left + arriving - wanted, 0)
        return sum(lost[2:]), left, sum(lost[:2])

    scales = tables["paths"]["scale"][::7]
    assert (scales < 1).sum() == 2
    for order, demand, unit in zip(
        tables["orders"].itertuples(), paths_of(tables), scales, strict=True
    ):
        lost, left, before = play(demand, order.quantity)
        assert order.quantity % unit == 0
        assert order.p_stockout == (lost > 0).mean() <= 0.1
        assert order.quantity == 0 or (play(demand, order.quantity - unit)[0] > 0).mean() > 0.1
        found = order.expected_lost, order.expected_left, order.expected_lost_before
        assert found == pytest.approx((lost.mean(), left.mean(), before.mean()))
        price = sales.query("store == @order.store and item == @order.item")["price"].iloc[-1]
        assert order.lost_revenue == pytest.approx(price * (lost + before).mean())
        assert order.arrives == ahead[2]


def orders(tmp_path, name, **settings):
    shop = Shop(tmp_path / name)
    shop.run(SALES, **settings)
    return shop.tables()["orders"].set_index(KEY)


def test_the_stock_wins_over_the_items_and_they_over_the_flags(tmp_path):
    stock = make_stock(SALES)
    costs = {"holding_cost": 0.3, "shortage_cost": 1.0}
    by_level = orders(tmp_path, "level", stock=stock, lead_time=1, service_level=0.8)
    by_cost = orders(tmp_path, "cost", stock=stock, lead_time=3, review=2, **costs)

    items = pd.DataFrame([{"item": "i0", "lead_time": 3, "review": 2, **costs}])
    own = {"lead_time": 1, "review": 1, "service_level": 0.8}
    stock.loc[0, [*own]] = [*own.values()]
    stock.loc[1, ["pack", "min_order"]] = 12, 100
    mixed = orders(tmp_path, "mixed", stock=stock, items=items, lead_time=1, service_level=0.8)
    assert mixed.loc["s01", "i0"].equals(by_cost.loc["s01", "i0"])
    assert mixed.loc["s00", "i1"]["quantity"] == 108
    same = mixed.index.difference([("s01", "i0"), ("s00", "i1")])
    assert mixed.loc[same].equals(by_level.loc[same])


def test_orders_change_no_other_table_and_do_not_depend_on_the_cut(tmp_path):
    stock = pd.concat([make_stock(SALES, units, arrives=day(61)) for units in (0.1, 0.2, 2.3)])
    terms = {"lead_time": 1, "holding_cost": 0.1, "shortage_cost": 1}
    shops = [Shop(tmp_path / name) for name in "abc"]
    shops[0].run(SALES, stock=stock, **terms)
    shops[1].run(SALES, stock=stock[::-1], block_size=1, **terms)
    shops[2].run(SALES)
    tables = shops[0].tables()
    assert_same_tables(shops[1].tables(), tables)
    assert tables.pop("orders")["quantity"].sum() > 0
    assert_same_tables(shops[2].tables(), tables)


def test_doubtful_stock_is_counted_named_and_mended(tmp_path):
    rows = [
        ("s00", "i0", -5, None),
        ("s00", "i1", 6, day(58)),
        ("s00", "i2", 1, None),
        ("s00", "i2", 2, None),
        (None, "i3", 1, None),
        ("s01", "i3", 0, None),
        ("s01", "i0", None, None),
        ("s01", "i0", 9, day(61)),
        ("s09", "i0", 1, None),
        ("s00", "7", 1, None),
    ]
    mended = [
        ("s00", "i0", 0),
        ("s00", "i1", 6),
        ("s00", "i2", 3),
        ("s00", "i3", 1),
        ("s01", "i3", 0),
    ]
    shop = Shop(tmp_path / "given")
    found = codes(shop.run(SALES, stock=pd.DataFrame(rows, columns=[*KEY, "units", "arrives"])))
    assert {code: (warning.number, warning.example) for code, warning in found.items()} == {
        "ids-unknown": (2, "item '7' in store 's00'"),
        "stock-negative": (1, "item 'i0' in store 's00'"),
        "stock-overdue": (1, "item 'i1' in store 's00'"),
        "stock-repeated": (1, "item 'i2' in store 's00'"),
        "stock-shared": (1, "item 'i3' in store 's00'"),
        "stock-missing": (3, "item 'i0' in store 's01'"),
        "lead-time-assumed": (5, "item 'i0' in store 's00'"),
    }
    assert "item 'i0' in store 's09'" in found["ids-unknown"]
    expected = orders(tmp_path, "mended", stock=pd.DataFrame(mended, columns=[*KEY, "units"]))
    expected.loc[("s00", "i1"), ["on_hand", "last_stocked"]] = 0, None  # its six are still to come
    assert shop.tables()["orders"].set_index(KEY).equals(expected)


def test_stock_given_in_the_middle_of_a_summed_week_is_questioned(tmp_path):
    shop = Shop(tmp_path, step="week", stock=make_stock(SALES), lead_time=1)
    assert not shop.run(SALES.query("day < 56")).warnings
    (found,) = shop.run(SALES.query("day >= 56")).warnings
    assert (found.code, found.number, found.example) == ("stock-mid-step", 4, str(day(55)))


@pytest.mark.parametrize("rows", [0, 1])
def test_a_stock_that_matches_nothing_gives_an_empty_table(tmp_path, rows):
    shop, stock = Shop(tmp_path), make_stock(SALES).assign(item="other")[:rows]
    assert codes(shop.run(SALES, stock=stock))["stock-missing"].number == 8
    assert shop.tables()["orders"].empty


def test_a_single_shop_needs_no_store_column(tmp_path):
    shop, sales = Shop(tmp_path, lead_time=0), make_sales(stores=1).drop(columns="store")
    stock = pd.DataFrame({"item": sales["item"].unique(), "units": 0})
    assert not shop.run(sales, stock=stock).warnings
    assert shop.tables()["orders"]["arrives"].tolist() == [day(60)] * 4
    assert "samples-too-few" in codes(shop.run(sales, stock=stock, service_level=0.99))


@pytest.mark.parametrize(
    ("columns", "flags", "message"),
    [
        (
            {"service_level": 95},
            {},
            "'i0' in store 's00' has a service_level of 95. It should be a",
        ),
        ({"lead_time": 1.5}, {}, "has a lead_time of 1.5. It should be a whole number"),
        ({"review": 0}, {}, "has a review of 0"),
        ({"pack": 0}, {}, "has a pack of 0"),
        ({"min_order": -1}, {}, "has a min_order of -1"),
        ({"holding_cost": 0, "shortage_cost": 1}, {}, "has a holding_cost of 0"),
        ({"holding_cost": 1}, {}, "needs both costs. Give --shortage-cost"),
        ({}, {"shortage_cost": 1}, "needs both costs. Give --holding-cost"),
        ({"holding_cost": 1, "shortage_cost": 1, "service_level": 0.9}, {}, "has both"),
        ({"store": "s00", "pack": range(1, 9)}, {}, "has rows that differ in pack"),
        ({"lead_time": range(8)}, {"review": 3}, "'i3' in store 's01'.* --horizon 10 or more"),
    ],
)
def test_senseless_terms_are_refused_and_nothing_is_published(tmp_path, columns, flags, message):
    shop = Shop(tmp_path)
    with pytest.raises(InputError, match=message):
        shop.run(SALES, stock=make_stock(SALES, **columns), **flags)
    assert not shop.files()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *(({"service_level": p}, "above 0 and below 1") for p in ("0", "1", "95", "nan")),
        ({"service_level": 0.9, "holding_cost": 1}, "either --service-level, or"),
        ({"lead_time": -1}, "--lead-time -1"),
        ({"holding_cost": "nan"}, "--holding-cost"),
    ],
)
def test_senseless_flags_are_refused(flags, message):
    with pytest.raises(InputError, match=message):
        load_settings(RunSettings, {"sales": "a", "out": "b", "stock": "c"} | flags)


def test_a_row_of_totals_under_the_items_changes_nothing(tmp_path):
    items = make_items().assign(pack=6)
    with_total = pd.concat([items, pd.DataFrame([{"item": "Total", "pack": 24}])])
    settings = {"stock": make_stock(SALES), "lead_time": 1, "group": "dept", "levels": ["dept"]}
    plain, other = (Shop(tmp_path / name, **settings) for name in "ab")
    plain.run(SALES, items=items)
    assert not other.run(SALES, items=with_total).warnings
    assert_same_tables(other.tables(), plain.tables())


def test_the_items_terms_are_shown_as_used_or_warned_of(shop, tmp_path):
    items = make_items().assign(lead_time=2, pack_qty=6, pack_type="tin")
    found = codes(shop.run(SALES, items=items, stock=make_stock(SALES), group="pack_type"))
    assert {code: one.example for code, one in found.items()} == {"column-unused": "pack_qty"}
    groups = {one.table: one for one in describe_files(RunSettings(**shop.record()["settings"]))}
    assert groups["items"].unused == ["dept", "pack_qty"]
