"""Scenarios and explanations, which are made from a saved state alone."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pipeline
from flows.cli import app
from flows.scenario import SCENARIO
from pipeline import InputError
from pipeline.retail.scenario import scenario
from pipeline.runner import InProcessRunner
from pipeline.settings import ScenarioSettings
from tests.support.decisions import (
    KEY,
    REASON,
    codes,
    make_overrides,
    make_plan,
    make_stock,
    paths_of,
    sales_by,
)
from tests.support.retail import (
    Shop,
    assert_same_tables,
    day,
    make_events,
    make_items,
    make_sales,
    spy_on,
)

SALES = make_sales().assign(promo=lambda rows: (rows["day"] % 9 == 0) * 1.0)
PLAN = make_plan(items=5).assign(promo=lambda rows: (rows["day"] == 63) * 1.0)  # i4 is a launch
PARTS = ["baseline", "weekday", "season", "event", "price", "covariates", "correction", "override"]


def run_two_nights(folder, plan):
    """With every kind of input, none of which is left afterwards."""
    shop = Shop(
        folder,
        items=make_items(5).assign(pack=[1, 2, 3, 4, 6]),
        events=make_events((20, "Fair"), (41, "Fair"), (62, "Fair"), (65, "closed", "s01")),
        stock=make_stock(PLAN),
        overrides=make_overrides(("i1", None, 61, 62, 1.5, REASON), ("i2", "s01", 64, None, 0)),
        group="dept",
        levels=["all", "store,dept"],
        covariates=["promo"],
        lead_time=2,
        seed=5,
        save_paths=True,
        block_size=6,
    )
    shop.run(SALES.query("day < 59"), plan=plan)
    shop.run(SALES.query("day == 59"), plan=plan)
    for table in set(folder.iterdir()) - {shop.out}:
        shutil.rmtree(table)
    return shop


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return run_two_nights(tmp_path_factory.mktemp("shop"), PLAN)


def what_if(shop, folder, plan):
    other = Shop(folder)
    folder.mkdir(exist_ok=True)
    plan.drop(columns="day", errors="ignore").to_csv(folder / "plan.csv", index=False)
    settings = ScenarioSettings(out=shop.out, plan=folder / "plan.csv", into=other.out)
    return other, scenario(settings, InProcessRunner())


@pytest.mark.parametrize("rows", [slice(None), slice(3, 4)])
def test_an_unchanged_plan_gives_the_published_tables(shop, tmp_path, rows):
    before = shop.files(), sorted(shop.out.rglob("*"))
    other, summary = what_if(shop, tmp_path, PLAN[rows])
    assert_same_tables(other.tables(), shop.tables())
    assert not summary.change[["change", "low", "high"]].any(axis=None)
    assert (shop.files(), sorted(shop.out.rglob("*"))) == before


def test_a_scenario_is_the_run_that_had_its_plan(shop, tmp_path):
    change = pd.DataFrame(
        [(None, "i0", day(63), 1.5), ("s01", "i0", day(63), 1.6), ("s00", "i7", day(62), 2.0)],
        columns=[*KEY, "date", "price"],
    )
    plan = pd.concat([PLAN, change[2:].assign(promo=0.0)])
    plan.loc[plan.eval("item == 'i0' and day == 63").to_numpy(), "price"] = [1.5, 1.6]
    other, summary = what_if(shop, tmp_path / "scenario", change)
    after, before = other.tables(), shop.tables()
    assert_same_tables(after, run_two_nights(tmp_path / "run", plan).tables())

    def takings(tables, plan):
        price = tables["forecasts"].merge(plan, how="left")["price"].fillna(2).to_numpy()
        worth = np.stack([price**0, price])
        return worth @ tables["forecasts"]["mean"], worth @ paths_of(tables).reshape(len(price), -1)

    (old, old_paths), (new, new_paths) = takings(before, PLAN), takings(after, plan)
    expected = [old, new, new - old, *np.quantile(new_paths - old_paths, [0.025, 0.975], axis=1)]
    assert (
        pytest.approx(np.array(expected), abs=1e-3)
        == summary.change.drop(columns="measure").to_numpy().T
    )
    units = SCENARIO.report(summary).rows[0]
    assert (units["measure"], units["change"]) == ("units", f"{new[0] - old[0]:+.1f}")


def test_only_the_plan_makes_a_difference_and_not_the_noise(shop):
    cut = PLAN.query("item == 'i0' and day == 61")[[*KEY, "date"]].assign(price=1.5)
    tables = pipeline.scenario(shop.out, cut)
    difference = paths_of(tables) - paths_of(shop.tables())
    # The rest of its group may lose sales to it, or gain some.
    is_rival = (tables["series"]["group"] == "food").to_numpy()
    assert not difference[~is_rival].any()
    assert not difference[:, 0].any()
    # The days after the cut may dip, so that some paths lose.
    assert max(tables["change"]["low"][0], 0) < tables["change"]["change"][0]


def test_a_covariate_alone_leaves_the_prices(tmp_path):
    plan = PLAN.query("store == 's00' and item != 'i4'").drop(columns="store").assign(price=1.5)
    first, second = (Shop(tmp_path / name, covariates=["promo"]) for name in "ab")
    first.run(SALES, plan=plan)
    change = pd.DataFrame({"store": ["s01"], "item": "i1", "date": day(60), "promo": 1.0})
    second.run(SALES, plan=pd.concat([plan, change]))
    assert_same_tables(what_if(first, tmp_path / "c", change)[0].tables(), second.tables())


def test_prices_that_nothing_has_had_are_warned_of(tmp_path):
    shop, sales = Shop(tmp_path / "shop"), make_sales()
    shop.run(sales.assign(price=sales["price"].where(sales["item"] != "i1", 2.0)))

    def published(item, price, days=range(60, 67)):
        plan = pd.DataFrame({"item": item, "date": map(day, days), "price": price})
        return what_if(shop, tmp_path / "other", plan)[1].published

    assert not published("i0", 1.5).warnings
    borrowed = published("i1", 1.6)
    assert not borrowed.warnings
    assert "their group has had such changes, such as 'i1'" in borrowed.notes[-1]
    for price in (1.2, 20):
        warning = codes(published("i0", price))["price-unseen"]
        assert f"'i0' at {price}, whose prices were 1.5 to 2" in warning


def test_only_a_promotion_that_never_ends_is_warned_of(tmp_path):
    shop = Shop(tmp_path / "shop")
    usual = pd.DataFrame({"item": "i1", "date": [day(60), day(66)], "price": 2.0})
    sales = make_sales()
    assert sales.query("item == 'i0' and day == 59")["price"].tolist() == [1.5, 2]
    shop.run(sales, plan=usual)
    cut = pd.DataFrame({"item": "i0", "date": [day(61), day(63)], "price": [1.5, 2.0]})
    assert not what_if(shop, tmp_path / "ended", cut)[1].published.warnings
    (found,) = what_if(shop, tmp_path / "held", cut[:1])[1].published.warnings
    assert (found.code, found.example) == ("plan-short", "item 'i0' in store 's01'")
    assert "keep the scenario's last price" in found


@pytest.mark.parametrize("step", ["week", "month", "summed"])
def test_other_steps_and_weighed_goods(tmp_path, step):
    sales, ahead = sales_by("day" if step == "summed" else step)
    settings = {"step": "week"} if step == "summed" else {}
    plan = pd.DataFrame({"item": "i0", "date": ahead[1:], "price": 1.5})
    first, second = (Shop(tmp_path / name, **settings) for name in "ab")
    first.run(sales)
    second.run(sales, plan=plan)
    assert_same_tables(what_if(first, tmp_path / "c", plan)[0].tables(), second.tables())
    rows = pipeline.explain(second.out, item="i0")
    published = pipeline.read_latest(second.out, "forecasts").query("item == 'i0'")
    assert rows["date"].tolist() == published["date"].tolist()
    assert rows[PARTS].prod(axis=1).to_numpy() == pytest.approx(published["mean"], rel=1e-12)
    assert (rows["weekday"] == 1).all()


@pytest.mark.parametrize("sales_by_day", [True, False])
@pytest.mark.parametrize("plan_by_day", [True, False])
def test_a_scenario_in_weeks_replaces_the_rows_that_the_plan_has(
    tmp_path, sales_by_day, plan_by_day
):
    """Of a daily plan, those of its dates. Of a weekly one, its week's, however that is dated."""
    sales = make_sales(days=140).assign(promo=lambda rows: (rows["day"] % 21 < 7) * 1.0)
    sales = sales if sales_by_day else sales.query("day % 7 == 0")
    plan = make_plan(range(140, 189)).assign(promo=lambda rows: (rows["day"] % 7 == 0) * 1.0)
    plan = plan if plan_by_day else plan.query("day % 7 == 0")
    days, replaced = ([151, 152], [151, 152]) if plan_by_day else ([153], [147])
    cut = pd.DataFrame({"item": "i0", "date": map(day, days), "price": 1.5})
    is_cut = (plan["item"] == "i0") & plan["day"].isin(replaced)
    first, second = (Shop(tmp_path / name, step="week", covariates=["promo"]) for name in "ab")
    first.run(sales, plan=plan)
    second.run(sales, plan=plan.assign(price=np.where(is_cut, 1.5, 2.0)))
    other, summary = what_if(first, tmp_path / "c", cut)
    assert_same_tables(other.tables(), second.tables())
    assert summary.change["change"][0] > 0


def test_a_week_that_the_run_took_as_unfinished_is_so_again(tmp_path):
    """The shop never opens on Sundays, and is forecast as of a Saturday."""
    shop, plan = Shop(tmp_path, step="week"), make_plan(range(49, 98))
    shop.run(make_sales(days=55).query("day % 7 < 6"), as_of=day(54), plan=plan)
    assert shop.record()["as_of"] == str(day(48))
    assert_same_tables(what_if(shop, tmp_path / "scenario", plan)[0].tables(), shop.tables())
    published = pipeline.read_latest(shop.out, "forecasts").query("item == 'i0'")
    assert pipeline.explain(shop.out, item="i0")["date"].tolist() == published["date"].tolist()


def test_a_scenario_refuses_what_would_harm_or_mean_nothing(shop, tmp_path):
    filled = Shop(tmp_path / "filled")
    filled.backfill(SALES, 59, 59)
    before = shop.files(), filled.files()
    for message, (out, plan, into) in {
        "--into is within --out": (shop.out, PLAN, shop.out / ".." / "out"),
        "where a table of --into would go": (tmp_path / "forecasts", PLAN, tmp_path),
        "not a scenario's": (shop.out, PLAN, filled.out),
        "no saved state": (filled.out, PLAN, None),
        "no rows from 2024-03-01 to 2024-03-07": (shop.out, PLAN.assign(date=day(3)), None),
        "no column `price` or `promo`": (shop.out, PLAN[[*KEY, "date"]], None),
        "Run one more night": (Path(__file__).parents[3] / "fixtures/state-1/out", PLAN, None),
    }.items():
        with pytest.raises(InputError, match=message):
            pipeline.scenario(out, plan, into=into)
    assert (shop.files(), filled.files()) == before


@pytest.mark.parametrize("item", ["i1", "i2", "i4"])
def test_the_factors_multiply_to_the_published_mean(shop, item):
    rows = pipeline.explain(shop.out, "s01", item)
    published = shop.tables()["forecasts"].query("store == 's01' and item == @item")
    assert list(rows) == [*KEY, "date", *PARTS, "mean", "reason"]
    assert rows["mean"].tolist() == published["mean"].tolist()
    assert rows[PARTS].prod(axis=1).to_numpy() == pytest.approx(published["mean"], rel=1e-12)
    assert (rows["baseline"] > 0).all()
    assert rows["event"][5] == 0  # closed
    assert (rows["covariates"] != 1).tolist() == [False] * 3 + [True] + [False] * 3


def test_the_command_shows_the_factors_and_the_reason_as_text(shop):
    words = ["explain", "--out", str(shop.out), "--store", "s00", "--item", "i1"]
    lines = CliRunner().invoke(app, words, catch_exceptions=False).output.splitlines()
    (line,) = [line for line in lines if str(day(61)) in line]
    *factors, mean = map(float, line.split()[1:10])
    assert (factors[-1], np.prod(factors)) == (1.5, pytest.approx(mean, rel=1e-3))
    assert REASON.replace("\x1b", r"\x1b") in line
    with pytest.raises(InputError, match="no forecast of item 'i1' in store '7'"):
        pipeline.explain(shop.out, 7, "i1")


def test_a_scenario_and_an_explanation_learn_no_step_again(shop, tmp_path, monkeypatch):
    items, stores = spy_on(monkeypatch, "update_items"), spy_on(monkeypatch, "update_stores")
    forecasts = spy_on(monkeypatch, "forecast_items")
    pipeline.explain(shop.out, "s01", "i1")
    assert (items, stores, [len(args[1]) for args, _, _ in forecasts]) == ([], [], [1])
    what_if(shop, tmp_path, PLAN)
    assert {len(args[2].units) for args, _, _ in items} == {0}
    assert {own.by_group.shape[1] for args, _, _ in stores for own in args[1]} == {0}


def test_a_scenario_has_the_nights_alerts(tmp_path):
    shop, sales = Shop(tmp_path / "shop"), make_sales()
    shop.run(sales.assign(units=sales["units"].mask(sales.eval("item == 'i0' and day > 55"), 0)))
    assert len(shop.tables()["alerts"])
    other, _ = what_if(shop, tmp_path / "scenario", make_plan().assign(price=1.5))
    pd.testing.assert_frame_equal(other.tables()["alerts"], shop.tables()["alerts"])


def test_a_store_and_a_group_that_are_only_in_the_plan_are_explained(tmp_path):
    plan = make_plan(items=5)
    plan = pd.concat([plan, plan.query("store == 's00'").assign(store="s09")])
    shop = Shop(tmp_path, items=make_items(5).assign(dept=list("aabbc")), group="dept")
    shop.run(make_sales(), plan=plan, block_size=2)
    for item in ("i0", "i4"):
        published = shop.tables()["forecasts"].query("item == @item")
        assert set(published["store"]) == {"s00", "s01", "s09"}
        assert pipeline.explain(shop.out, item=item)["mean"].tolist() == published["mean"].tolist()
