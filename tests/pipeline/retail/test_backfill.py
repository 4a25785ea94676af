"""A backfill is many runs for the price of one read, and knows no more than they would."""

import shutil
from concurrent.futures import Future
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from dlfm.retail.item import update as item_update
from pipeline.errors import InputError
from pipeline.publishing import Output
from pipeline.retail import backfill_dates
from pipeline.runner import InProcessRunner, Watcher
from tests.support.retail import (
    Shop,
    assert_same_tables,
    day,
    make_events,
    make_items,
    make_sales,
    mentions,
    spy_on,
)

SALES = make_sales(days=50)


def test_each_date_equals_a_run_though_stores_items_and_attributes_appear_later(
    shop, fresh, dask_runner
):
    sales = make_sales(stores=3, items=6, days=50).merge(make_items(6).assign(dept=list("aabbac")))
    sales = sales.query("(store != 's01' or day >= 25) and (item != 'i5' or day >= 33)")
    sales = sales.assign(dept=sales["dept"].mask((sales["item"] == "i2") & (sales["day"] < 33)))
    settings = {
        "plan": pd.concat(
            [sales.query("item != 'i5'"), sales.query("item == 'i5'").drop(columns="store")]
        ),
        "events": make_events((10, "fair"), (35, "match", "s00"), (44, "fair")),
        "group": "dept",
        "levels": ["all", "store,dept", "item"],
    }
    summary = shop.backfill(sales, 4, 45, dask_runner, every=13, block_size=9, **settings)
    assert summary.as_of == (day(4), day(17), day(30), day(43))
    for as_of in (4, 17, 30, 43):
        assert_same_tables(shop.tables(as_of), fresh(sales.query("day <= @as_of"), **settings))


@pytest.mark.parametrize("step", ["day", "week"])
def test_dates_that_are_forecast_side_by_side_equal_runs_and_warn_of_a_gap_once(
    shop, fresh, dask_runner, step
):
    """They start from checkpoints of several ages, and an item, a store and an event come late."""
    sales = make_sales(stores=3, days=230 if step == "week" else 70)
    days = range(*{"day": (20, 70, 3), "week": (62, 230, 14)}[step])
    sales = sales.query("(store != 's01' or day >= 45) and (item != 'i2' or day >= 40)")
    settings = {
        "events": make_events((10, "fair"), (47, "match", "s00"), (64, "fair")),
        "step": step,
    }
    sales, every = sales.query("day != 33"), {"day": 3, "week": 2}[step]
    summary = shop.backfill(sales, days[0], days[-1], dask_runner, every=every, **settings)
    assert summary.as_of == tuple(map(day, days))
    for as_of in days[3::4]:
        assert_same_tables(shop.tables(as_of), fresh(sales.query("day <= @as_of"), **settings))
    warned = [n for n in days if mentions(shop.record(n)["warnings"], str(day(33)))]
    assert warned == [next(n for n in days if n >= 33)]


def test_only_the_checkpoints_that_are_in_use_wait_in_staging(shop, monkeypatch):
    publish, waiting = Output.publish, []

    def look(output, *args):
        waiting.append(sum(name.startswith("night-") for name in output.staging.list()))
        publish(output, *args)

    monkeypatch.setattr(Output, "publish", look)
    shop.backfill(make_sales(days=140), 20, 139, every=10)
    assert max(waiting) <= 4 < len(waiting) / 2


class Eager(InProcessRunner):
    """It starts dates as far ahead as eight workers would."""

    workers = 8


def test_neither_a_breakdown_nor_a_note_depends_on_the_checkpoint_that_a_date_starts_from(
    shop, tmp_path, monkeypatch
):
    update = item_update.run_filter

    def breaking(rules, G, design, prior, y, *rest):
        posterior = update(rules, G, design, prior, y, *rest)
        posterior.m[:, (y == 776).any(axis=0)] = np.nan
        return posterior

    monkeypatch.setattr(item_update, "run_filter", breaking)
    sales, other = make_sales(days=80), Shop(tmp_path / "other")
    sales.loc[sales.eval("store == 's00' and item == 'i0' and day == 52"), "units"] = 777
    events = make_events((25, "closed"), (41, "closed"))
    shop.backfill(sales, 20, 79, every=8, events=events)
    other.backfill(sales, 20, 79, Eager(), every=8, events=events)
    assert mentions(shop.record(76)["warnings"], "restarted")
    assert mentions(shop.record(44)["notes"], f"2 store-days since {day(37)} were taken as closed")
    for as_of in range(20, 79, 8):
        assert_same_tables(other.tables(as_of), shop.tables(as_of))
        assert other.record(as_of)["notes"] == shop.record(as_of)["notes"]


def test_an_item_that_changes_its_group_has_the_history_learned_again_only_a_few_times(
    shop, monkeypatch
):
    sales = SALES.assign(
        dept=pd.Series("a", SALES.index).mask(SALES.eval("item == 'i0' and day < 33"))
    )
    updates = spy_on(monkeypatch, "update_chain")
    shop.backfill(sales, 30, 42, group="dept")
    first_steps = [args[2] for args, _, _ in updates]
    assert 1 < first_steps.count(first_steps[0]) <= 3


def test_a_date_whose_task_failed_is_started_again_when_its_stage_is_retried(shop, monkeypatch):
    class Lazy(InProcessRunner):
        """As on a cluster, a task's error is kept until its result is asked for."""

        def submit(self, task, *args):
            future = Future()
            try:
                return super().submit(task, *args)
            except RuntimeError as error:
                future.set_exception(error)
                return future

    class Retrying(Watcher):
        def stage(self, name, work):
            with suppress(RuntimeError):
                return work()
            return work()

    forecast, outages = backfill_dates.fit_and_forecast, [day(41)]

    def failing_once(runner, spec, *rest):
        if spec.period.date_of(spec.as_of) in outages:
            raise RuntimeError(outages.pop())
        return forecast(runner, spec, *rest)

    monkeypatch.setattr(backfill_dates, "fit_and_forecast", failing_once)
    assert len(shop.backfill(SALES, 40, 42, Lazy(Retrying())).as_of) == 3
    assert not outages


def test_later_sales_move_no_earlier_forecast(shop, tmp_path):
    other = Shop(tmp_path / "other")
    future = make_sales(stores=3, items=5, days=50, seed=1).query("day > 41")
    shop.backfill(SALES, 40, 42)
    other.backfill(pd.concat([SALES.query("day <= 41"), future]), 40, 42)
    for as_of in (40, 41):
        assert_same_tables(other.tables(as_of), shop.tables(as_of))
    assert not other.tables(42)["totals"][:7].equals(shop.tables(42)["totals"][:7])


@pytest.mark.parametrize(
    ("change", "again"),
    [
        ({"sales": SALES[::-1], "block_size": 3}, []),
        ({"sales": SALES.assign(units=SALES["units"] + (SALES["day"] == 31))}, [40]),
        ({"plan": SALES.assign(price=SALES["price"] + (SALES["day"] == 37))}, [30]),
        ({"events": make_events((47, "fair"))}, [40]),
        ({"items": make_items().assign(dept="food")}, [30, 40]),
        ({"seed": 1}, [30, 40]),
    ],
    ids=["nothing that matters", "sales", "plan", "events", "attributes", "settings"],
)
def test_only_dates_whose_input_or_settings_changed_are_published_again(shop, change, again):
    given = {"sales": SALES, "plan": SALES, "items": make_items(), "levels": ["dept"]}
    shop.backfill(first=30, last=40, every=10, **given)
    summary = shop.backfill(first=30, last=40, every=10, **(given | change))
    assert summary.as_of == tuple(map(day, again))
    assert summary.skipped == tuple(day(number) for number in (30, 40) if number not in again)


def test_an_interrupted_backfill_resumes(shop, fresh, monkeypatch):
    publish = Output.publish

    def stop_at_the_third(output, as_of, *args):
        if as_of == day(42):
            raise KeyboardInterrupt
        publish(output, as_of, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Output, "publish", stop_at_the_third)
        with pytest.raises(KeyboardInterrupt):
            shop.backfill(SALES, 40, 43)
    assert shop.backfill(SALES, 40, 43).as_of == (day(42), day(43))
    assert_same_tables(shop.tables(43), fresh(SALES, as_of=day(43)))


def test_the_nightly_state_is_left_alone_and_its_dates_are_not_repeated(shop):
    shop.run(SALES.query("day < 45"))
    shop.run(SALES.query("day == 45"))
    assert shop.backfill(SALES, 43, 45).as_of == (day(43),)
    notes = shop.run(SALES.query("day == 46")).notes
    assert mentions(notes, f"Continued from the state of {day(45)}")


def test_a_date_that_has_lost_a_file_is_published_again(shop):
    shop.backfill(SALES, 40, 41)
    before = shop.tables(40)
    shutil.rmtree(shop.out / "windows" / f"as_of={day(40)}")
    assert shop.backfill(SALES, 40, 41).as_of == (day(40),)
    assert_same_tables(shop.tables(40), before)


def test_a_rolling_export_does_not_replace_the_nightly_forecasts(shop):
    shop.run(SALES)
    before = shop.files()
    with pytest.raises(InputError, match=f"learned from {day(0)} on, but .* start on {day(20)}"):
        shop.backfill(SALES.query("day >= 20"), 48, 49)
    assert shop.files() == before


def test_one_nights_file_after_a_backfill_is_not_taken_for_the_history(shop):
    shop.backfill(SALES, 48, 48)
    tonight = SALES.query("day == 49")
    with pytest.raises(InputError, match="no saved state"):
        shop.run(tonight)
    assert shop.run(tonight, refit=True).as_of == (day(49),)
