"""Orders from stock as stores keep it: batches, calendars, further columns and empty shelves."""

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline import InputError
from tests.support.decisions import codes, make_overrides, make_stock
from tests.support.retail import Shop, assert_same_tables, day, make_events, make_sales

DAYS, RATES = 126, {"jam": 20, "bun": 100, "tart": 1.5}  # the first day ahead is a Monday


def simulated(out_for=0, days=DAYS):
    rng = np.random.default_rng(0)
    rows = [(item, day(n), n, rng.poisson(RATES[item])) for n in range(days) for item in RATES]
    sales = pd.DataFrame(rows, columns=["item", "date", "day", "units"]).assign(price=2.0)
    sales.loc[(sales["item"] == "jam") & (sales["day"] >= days - out_for), "units"] = 0
    return sales


SALES = simulated()


@pytest.fixture
def order(tmp_path):
    """The order of the first row's item. The function keeps its last `shop` and `summary`."""

    def run(*rows, sales=SALES, **settings):
        run.shop = Shop(tmp_path / str(len([*tmp_path.iterdir()])), samples=400, horizon=14)
        run.summary = run.shop.run(sales, stock=pd.DataFrame(rows), **{"lead_time": 1} | settings)
        item = rows[0].get("item") or rows[0]["SKU"]
        return run.shop.tables()["orders"].set_index("item").loc[item]

    return run


def jam(units, **columns):
    return {"item": "jam", "units": units, **columns}


@pytest.mark.parametrize("days", [2, 7, 21])
@pytest.mark.parametrize("aim", [{}, {"holding_cost": 0.1, "shortage_cost": 1}])
def test_an_empty_shelf_gets_the_usual_order_and_an_alert(order, days, aim):
    usual = order(jam(0), review=3, **aim)["quantity"]
    assert "empty_shelf" not in {*order.shop.tables()["alerts"]["kind"]}
    found = order(jam(0), sales=simulated(days), review=3, **aim)["quantity"]
    assert found == pytest.approx(usual, rel=0.15)
    [alert] = (
        order.shop.tables()["alerts"]
        .query("item == 'jam' and date == date.max()")
        .to_dict("records")
    )
    assert alert["kind"] == "empty_shelf"
    assert alert["expected"] == pytest.approx(20 * days, rel=0.1)


def test_several_empty_shelves_are_ordered_for_however_the_chain_is_cut(tmp_path):
    sales = make_sales(stores=3)
    sales.loc[sales.eval("item in ('i0', 'i1') and day > 52 and store != 's02'"), "units"] = 0
    shops = [Shop(tmp_path / str(size), block_size=size, lead_time=0) for size in (1, 99)]
    for shop in shops:
        shop.run(sales, stock=make_stock(sales, 0.0))
    assert_same_tables(shops[0].tables(), tables := shops[1].tables())
    assert (tables["alerts"]["kind"] == "empty_shelf").sum() == 4
    usual = sales.query("day <= 52").groupby(["store", "item"])["units"].mean()
    out = tables["alerts"].query("kind == 'empty_shelf'")[["store", "item"]]
    assert out.merge(tables["orders"]).merge(usual.reset_index()).eval("quantity > units").all()


def test_silence_is_not_explained_by_a_shelf_that_has_stock_or_long_after(order):
    assert order(jam(5), sales=simulated(21), holding_cost=0.1, shortage_cost=1)["quantity"] < 5
    assert order(jam(0), sales=simulated(100, 200))["quantity"] == 0


@pytest.mark.parametrize(("life", "is_reordered"), [(3, False), (None, True)])
def test_nor_by_goods_that_expired_unsold_though_a_wrong_count_is_no_such_sign(
    tmp_path, life, is_reordered
):
    shop = Shop(tmp_path, lead_time=1, shelf_life=life, holding_cost=0.2, shortage_cost=1)
    sales = simulated(7)
    for night, units in {DAYS - 4: 30, DAYS - 2: 0, DAYS: 0}.items():
        shop.run(sales[sales["day"] < night], stock=pd.DataFrame([jam(units)]))
    [order] = shop.tables()["orders"].itertuples()
    assert order.last_stocked == day(DAYS - 5)
    assert (order.quantity > 15) == is_reordered


def test_day_fresh_goods_that_were_ordered_and_did_not_sell_are_not_missed(tmp_path):
    shop, sales = Shop(tmp_path, lead_time=0, shelf_life=1, service_level=0.7), simulated(7)
    for night in (DAYS - 7, DAYS - 1, DAYS, DAYS):
        shop.run(sales[sales["day"] < night], stock=pd.DataFrame([jam(0)]))
    assert shop.tables()["orders"]["quantity"].item() < 5


@pytest.mark.parametrize("days", [7, 21, 60])
def test_a_shop_whose_only_item_is_out_has_not_shut(order, days):
    usual = order(jam(0), sales=SALES.query("item == 'jam'"), review=3)["quantity"]
    found = order(
        jam(0), sales=simulated(days).query("item == 'jam'"), review=3, as_of=day(DAYS - 1)
    )
    assert found["quantity"] == pytest.approx(usual, rel=0.25)
    assert "empty_shelf" in {*order.shop.tables()["alerts"]["kind"]}


def test_dates_within_a_summed_week_count_for_their_part(order):
    weekly = {"step": "week", "lead_time": 0, "horizon": 3, "windows": ()}
    counted = order(jam(200, counted=day(DAYS - 7)), **weekly)
    since = SALES.query("item == 'jam' and day > @DAYS - 7")["units"].sum()
    assert counted["on_hand"] == pytest.approx(200 - since, abs=8)
    assert order(jam(200, expires=day(DAYS)), **weekly)["on_hand"] == 0
    assert order(jam(200, expires=day(DAYS + 6)), **weekly)["on_hand"] == 200


def test_batches_that_expire_tonight_or_before_are_an_empty_shelf(order):
    batches = ({"item": "bun", "units": 300, "expires": day(DAYS - n)} for n in (1, 4))
    found = order(*batches, lead_time=0)
    assert "stock-repeated" not in codes(order.summary)
    assert found[:-1].equals(order({"item": "bun", "units": 0}, lead_time=0)[:-1])
    assert order({"item": "bun", "units": 300, "expires": day(DAYS)}, lead_time=0)["quantity"] == 0


def test_day_fresh_goods_get_the_days_quantile_whatever_is_left(order):
    terms = {"shelf_life": 1, "waste_cost": 1, "shortage_cost": 3}
    found = order({"item": "bun", "units": 60}, **terms)
    demand = order.shop.tables()["forecasts"].query("item == 'bun' and horizon == 2").iloc[0]
    assert found["quantity"] == pytest.approx(demand["q750"], abs=2)
    assert (found["on_hand"], found["expected_left"]) == (0, 0)
    assert found["p_stockout_before"] == pytest.approx(1 - demand["p_zero"], abs=0.01)
    sold = demand["mean"] - found["expected_lost"]
    assert found["expected_waste"] == pytest.approx(found["quantity"] - sold, abs=1.5)


def test_each_column_of_a_stock_file_counts(order):
    coming = order(jam(20), jam(30, arrives=day(DAYS + 1)), review=3)
    assert order(jam(20, on_order=30), review=3).equals(coming)
    assert any("no date" in note for note in order.summary.notes)
    assert order(jam(20, on_order=30, eta=day(DAYS + 1)), review=3).equals(coming)
    assert order(jam(60, on_order=5, eta=day(DAYS + 11)))["quantity"] == 0

    ten = order(jam(10))
    assert order(jam(110, reserved=100)).equals(ten)
    shopify = {"SKU": "jam", "Incoming": 0, "Committed": 100, "Available": 10}
    assert order(shopify).equals(ten)
    assert order(shopify | {"On hand": 110}).equals(ten)
    assert codes(order.summary)["column-unused"].example == "Available"
    since = SALES.query("item == 'jam' and day > @DAYS - 4")["units"].sum()
    assert order(jam(10 + since, counted=day(DAYS - 4))).equals(ten)
    came = jam(since, arrives=day(DAYS - 3))
    assert order(jam(10, counted=day(DAYS - 4)), came).equals(ten)

    packed = order(jam(10, case_size=12, moq=50))
    assert (*packed[["quantity", "packs", "value", "on_hand"]],) == (60, 5, 120, 10)
    assert order(jam(10, min_stock=6))["quantity"] == ten["quantity"] + 6
    assert order(jam(10, max_stock=25), lead_time=0)["quantity"] == 15


def test_unused_columns_get_no_advice_that_would_corrupt_the_order(order):
    order(jam(10, min_order_value=500, lead_time_sd=2))
    told = [found for found in order.summary.warnings if found.code == "column-unused"]
    assert [found.remedy.split()[-1] for found in told] == ["min_order_value=", "lead_time_sd="]
    order(jam(10, lead_time_sd=2), columns={"lead_time_sd": ""})
    assert "column-unused" not in codes(order.summary)


def test_an_order_is_placed_on_the_last_night_that_makes_its_delivery(order):
    thursday = order(jam(70, delivery_days="Mon Thu"), lead_time=3)
    assert thursday.equals(order(jam(70), lead_time=3, review=4))
    early = order(jam(70), lead_time=2, delivery_days="mon, thursday")
    assert (early["quantity"], early["arrives"]) == (0, day(DAYS + 3))
    assert early["p_stockout_before"] == thursday["p_stockout_before"]
    assert order(jam(70, delivery_days="Mon-Fri"), lead_time=5)["arrives"] == day(DAYS + 7)


def test_no_order_arrives_when_the_store_is_shut(order):
    shut = make_events((DAYS + 3, "closed"))
    assert order(jam(0), lead_time=3, events=shut)["arrives"] == day(DAYS + 4)
    monday = order(jam(0, delivery_days="Mon Thu"), lead_time=0, events=shut)
    assert monday.equals(order(jam(0), lead_time=0, review=7, events=shut))
    order(jam(0, delivery_days="Mon Thu"), lead_time=0, events=shut, horizon=4, windows=())
    assert "--horizon 7" in codes(order.summary)["horizon-short"]
    no_sundays = SALES.query("day % 7 != 6")
    assert order(jam(0), sales=no_sundays, lead_time=0)["arrives"] == day(DAYS)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"min_stock": 9, "max_stock": 8}, "min_stock above its max_stock"),
        ({"pack": 6, "min_order": 7, "max_stock": 11}, "none would fit"),
        ({"delivery_days": "Mon Thu", "review": 2}, "both delivery_days and a review"),
        ({"delivery_days": "Mon Fly"}, "delivery_days of 'Mon Fly'"),
        ({"delivery_days": "Mon", "lead_time": 8}, "--horizon 15 or more"),
        ({"waste_cost": 1, "shortage_cost": 1}, "a waste cost and a shelf life"),
        ({"shelf_life": 0}, "shelf_life of 0"),
    ],
)
def test_terms_that_contradict_each_other_are_refused(order, columns, message):
    with pytest.raises(InputError, match=f"item 'jam'.*{message}"):
        order(jam(0, **columns))


def test_a_life_that_is_shorter_than_the_cover_is_warned_of(order):
    found = order(jam(0), shelf_life=2, review=3)
    assert "shelf-life-short" in codes(order.summary)
    assert found["p_stockout"] > 0.95
    assert found["quantity"] == order(jam(0), review=2)["quantity"]


def test_a_night_is_held_against_the_last(tmp_path):
    shop, sales = Shop(tmp_path, lead_time=0), simulated(days=DAYS + 6)
    tables = {
        "items": pd.DataFrame({"item": [*RATES], "pack": 2}),
        "overrides": make_overrides(("tart", None, 0, None, 0)),
    }

    def night(number, units, **changes):
        stock = pd.DataFrame({"item": [*RATES], "units": units})
        given = {"stock": stock, **tables, **changes}
        summary = shop.run(sales.query("day < @DAYS + @number"), **given)
        return {(found.code, found.example) for found in summary.warnings}

    assert not night(0, [8, 20, 1])
    assert not night(0, [8, 20, 1])  # the same night again
    for _ in range(2):
        assert night(1, [8, 20, 1]) == {("stock-unchanged", str(day(DAYS - 1)))}
    assert night(2, [800, 2000, 100]) == {("order-unusual", None)}
    assert night(3, [9, 18, 0], items=None, overrides=None) == {
        ("table-dropped", "items"),
        ("table-dropped", "overrides"),
    }
    assert night(4, [7, 19, 0], lead_time=0, min_stock=200) == {("order-unusual", None)}
    sent = shop.tables()["orders"]
    shop.defaults.pop("lead_time")
    assert shop.backfill(sales, DAYS + 3, DAYS + 3, samples=50).as_of
    assert shop.tables()["orders"].equals(sent)
    assert night(5, 0, stock=None, strict=True) == {("stock-dropped", None)}


def test_a_scenario_orders_from_the_same_stock(order, tmp_path):
    stock = jam(90, counted=day(DAYS - 3), on_order=4, expires=day(DAYS + 1))
    found = order(stock, shelf_life=4, delivery_days="Tue Fri")
    plan = pd.DataFrame({"item": ["tart"], "date": [day(DAYS)], "price": [2.0]})
    again = pipeline.scenario(order.shop.out, plan)["orders"].iloc[0]
    assert again[["quantity", "on_hand"]].tolist() == found[["quantity", "on_hand"]].tolist()
    assert 0 < found["on_hand"] < 90
