"""The correction in whole runs: what it learns, and that it keeps every promise of the state."""

import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import pipeline
from dlfm import retail
from dlfm.retail.correction import schedule
from pipeline.blocks.saved import unpack_arrays
from pipeline.publishing import layout
from pipeline.publishing.rollback import roll_back
from pipeline.retail.state.saved import read_checkpoint
from pipeline.storage import Folder
from tests.support import stored_state
from tests.support.retail import (
    FIRST,
    Shop,
    assert_same_tables,
    day,
    make_events,
    make_items,
    make_sales,
    mentions,
)

PROMOTED = [f"i{n}" for n in range(6)]  # as many as on a usual day
OFF = {"model": {"correction": False}}


def saved_correction(shop):
    out = Folder(shop.out)
    state = layout.partition(out, layout.STATE, layout.state_day(out))
    return read_checkpoint(state)[0].correction


def record_of(shop):
    arrays = unpack_arrays(saved_correction(shop).rehearsal.arrays.read())
    return arrays.get(("record", "series"), [])


def first_night_of_a_fit(after):
    """The number of the first day after this one that is forecast with a newer fit."""
    first = retail.DAY.step_of(FIRST)
    date_for = retail.Schedule.of(retail.DAY, first).fit_date_for
    return next(n for n in range(after, 999) if date_for(first + n) > date_for(first + after))


@pytest.fixture(scope="module")
def pantry(tmp_path_factory):
    """A cut doubles sales, and halves the next day's, for which the DCMM has no state."""
    rng, (items, days) = np.random.default_rng(0), (40, 407)
    is_cut = rng.random((items, days)) < 0.15
    is_cut[:, 399:] = False
    is_cut[: len(PROMOTED), 401] = True
    rate = 20.0 * np.where(is_cut, 2, 1) * np.where(np.roll(is_cut, 1, axis=1), 0.5, 1)
    rows = make_sales(1, items, days).assign(price=np.where(is_cut, 1.4, 2.0).ravel())
    rows["units"] = rng.poisson(rate).ravel().astype(float)
    shop, plan = Shop(tmp_path_factory.mktemp("pantry")), rows.query("day >= 400")
    shop.run(rows.query("day < 400"), plan=plan)
    return shop, rows.query("day < 400"), plan


def daily_means(tables):
    return tables["forecasts"].query("item in @PROMOTED").groupby("date")["mean"].mean().to_numpy()


def test_it_learns_what_the_model_cannot_and_explains_it(pantry, fresh):
    shop, sales, plan = pantry
    true = np.array([20, 40, 10, 20, 20, 20, 20])
    assert daily_means(fresh(sales, plan=plan, **OFF))[2] > 17
    np.testing.assert_allclose(daily_means(shop.tables()), true, rtol=0.2)

    why = pipeline.explain(shop.out, item="i3")
    assert why["correction"][2] < 0.75
    np.testing.assert_allclose(why.loc[:, "baseline":"override"].prod(axis=1), why["mean"])
    published = shop.tables()["forecasts"].query("item == 'i3'")
    np.testing.assert_array_equal(why["mean"], published["mean"])


def test_a_scenario_keeps_the_size_of_a_price_cut(pantry, tmp_path):
    shop, *_ = pantry
    cut = pd.DataFrame({"item": PROMOTED, "date": day(400), "price": 1.4})
    pipeline.scenario(shop.out, plan=cut, into=tmp_path / "out")
    before, after = daily_means(shop.tables()), daily_means(Shop(tmp_path).tables())
    np.testing.assert_allclose(after[2:], before[2:], rtol=1e-6)
    assert after[0] / before[0] == pytest.approx(2, rel=0.1)


def test_bulk_orders_are_not_counted_twice(fresh):
    sales, rng = make_sales(1, 30, 600).drop(columns="price"), np.random.default_rng(0)
    sales["units"] = rng.poisson(3 + 60 * (rng.random(len(sales)) < 0.03)).astype(float)
    with_it, without = (fresh(sales, **own)["forecasts"]["mean"].mean() for own in ({}, OFF))
    assert with_it == pytest.approx(without, rel=0.03)


def test_with_little_history_it_does_nothing(fresh):
    assert_same_tables(fresh(make_sales(days=68)), fresh(make_sales(days=68), **OFF))


def growing_chain(days, every=1):
    """Stores, items, a group and a kind of promotion join, and push others from the sample."""
    sales = make_sales(stores=5, items=7, days=days)
    store, item = (sales[owner].str[1:].astype(int) for owner in ("store", "item"))
    sales = sales[sales["day"] >= days * np.maximum(store - 1, item - 2) // 4 - days // 9]
    kind = np.where(sales["day"] > 0.93 * days, "aisle", "flyer")
    sales = sales.assign(promo=np.where(sales["price"] < 2, kind, None))
    sales.loc[sales["day"] % 23 == 0, "units"] = np.nan
    items = make_items(7).assign(dept=lambda rows: rows["dept"].mask(rows.index == 6, "new"))
    events = make_events(
        *((n * every, "fair") for n in range(9, days, 31)), (80 * every, "closed", "s00")
    )
    settings = {"items": items, "events": events, "group": "dept", "covariates": ["promo"]}
    return sales.assign(date=[day(n * every) for n in sales["day"]]), settings


@pytest.fixture
def small_sample(monkeypatch):
    """Limits that so small a chain outgrows."""
    for unit, own in schedule._SCHEDULES.items():
        smaller = own._replace(stores=3, window=7 * own.horizon)
        monkeypatch.setitem(schedule._SCHEDULES, unit, smaller)
    monkeypatch.setattr(retail, "SAMPLED_SERIES", 12)
    monkeypatch.setattr(schedule, "RECORD", retail.Room(series=900, totals=300))


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(("every", "days", "look_back"), [(1, 300, 14), (1, 300, 70), (7, 130, 4)])
def test_nights_equal_a_replay_and_a_backfill_in_other_blocks(tmp_path, every, days, look_back):
    sales, settings = growing_chain(days, every)
    nights, replay, back = (Shop(tmp_path / name, **settings) for name in "abc")
    ends = [-1, 5, *(int(days * share) for share in (0.3, 0.55, 0.8, 0.95)), days - 1]
    for first, last in pairwise(ends):
        delivery = sales[sales["day"].between(first + 1, last)]
        summary = nights.run(delivery, look_back=look_back, step=["day", "week"][every > 1])
        assert not mentions(summary.warnings, "correction")
    replay.run(sales, look_back=look_back, block_size=4)
    assert_same_tables(nights.tables(), replay.tables())
    assert 600 < len(record_of(replay)) < 950
    assert record_of(nights).tobytes() == record_of(replay).tobytes()
    assert (pipeline.explain(replay.out, item="i0")["correction"] != 1).all()

    back.backfill(sales, ends[4] * every, ends[5] * every, every=ends[5] - ends[4])
    for last in ends[4:6]:
        assert_same_tables(back.tables(last * every), nights.tables(last * every))


def test_the_workers_make_no_difference(pantry, tmp_path, dask_runner):
    shop, sales, plan = pantry
    Shop(tmp_path).run(sales, dask_runner, plan=plan, block_size=7)
    assert_same_tables(Shop(tmp_path).tables(), shop.tables())


@pytest.fixture
def eve_of_a_fit(shop):
    night = first_night_of_a_fit(150)
    sales = make_sales(days=night + 2)
    shop.run(sales[sales["day"] < night])
    return sales, night


def test_rollback_undoes_a_fit(shop, eve_of_a_fit):
    (sales, night), before = eve_of_a_fit, saved_correction(shop)
    shop.run(sales[sales["day"] == night])
    assert saved_correction(shop).fit.checksum != before.fit.checksum
    roll_back(Folder(shop.out))
    assert saved_correction(shop) == before


def test_a_failed_fit_keeps_the_last_one_and_the_next_night_makes_up_for_it(
    shop, eve_of_a_fit, fresh, monkeypatch
):
    (sales, night), before = eve_of_a_fit, saved_correction(shop)
    with monkeypatch.context() as patch:
        patch.setattr(np.linalg, "inv", lambda matrix: np.nan * matrix)
        summary = shop.run(sales[sales["day"] == night], strict=True)
    assert [warning.code for warning in summary.warnings] == ["correction-failed"]
    assert saved_correction(shop).fit.checksum == before.fit.checksum
    why = pipeline.explain(shop.out, store="s00", item="i0")
    assert (why["correction"] != 1).all()
    np.testing.assert_array_equal(why["mean"], shop.tables()["forecasts"]["mean"][:7])

    assert not shop.run(sales[sales["day"] == night + 1]).warnings
    assert_same_tables(shop.tables(), fresh(sales))


def test_a_released_state_starts_with_an_empty_record_and_lends_it_its_models(shop, tmp_path):
    _, _, settings = stored_state.unpack_later(shop.out, 2, "day")
    shutil.copytree(shop.out, (at_once := Shop(tmp_path / "at once")).out)
    sales = make_sales(days=620, seed=1).query("day >= 420").eval("promo = price < 2")
    shop.run(sales.query("day < 425"), **settings)
    assert not len(record_of(shop))
    assert (pipeline.explain(shop.out, item="i0")["correction"] == 1).all()

    shop.run(sales.query("day >= 425"), **settings)
    at_once.run(sales, **settings)
    assert_same_tables(shop.tables(), at_once.tables())
    record = record_of(shop)
    assert record["origin"].min() > retail.DAY.step_of(day(400))
    assert record["features"]["state: youth"].max() < 0.2


def test_one_mistyped_series_does_not_move_the_others(pantry, fresh):
    shop, sales, plan = pantry
    noise = np.random.default_rng(0).lognormal(8, 2, len(sales)).round()
    wild = sales.assign(item="wild", units=noise, store="other")[: sales["day"].nunique()]
    tables = fresh(pd.concat([sales, wild]), plan=plan)
    np.testing.assert_allclose(daily_means(tables), daily_means(shop.tables()), rtol=0.1)
