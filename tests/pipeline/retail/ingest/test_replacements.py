"""An item that replaces another goes on from its history, as if they had been one all along."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.retail import assert_same_tables, day, make_sales, mentions

# `z` is one product under three ids, which lie in different blocks. The stores change over apart.
AS_ONE = make_sales(days=70).replace({"item": {"i0": "z"}}).assign(dept="food")
_CHANGED = AS_ONE["day"] - 2 * (AS_ONE["store"] == "s01")
_ID = np.select([_CHANGED < 30, _CHANGED < 60], ["m", "a"], "z")
SALES = AS_ONE.assign(item=AS_ONE["item"].mask(AS_ONE["item"] == "z", _ID))


def replacing(**forerunners):
    return pd.DataFrame({"item": [*forerunners, "i1"], "replaces": [*forerunners.values(), None]})


LINE = replacing(a="m", z="a")


def test_a_line_of_items_is_forecast_once_as_the_newest(fresh, dask_runner):
    found = fresh(SALES, items=LINE, runner=dask_runner, block_size=2)
    assert_same_tables(found, fresh(AS_ONE))


def test_sales_add_up_where_both_sell_and_padding_does_not_count(fresh):
    own, others = AS_ONE.query("item == 'z'"), AS_ONE.query("item != 'z'")
    old_share = np.select([own["day"] < 30, own["day"] < 40], [own["units"], own["units"] // 2], 0)
    old = own.assign(item="a", units=old_share, in_stock=own["day"] < 40)
    new = own.assign(units=own["units"] - old_share, in_stock=own["day"] >= 30)
    old["price"], new["price"] = (
        old["price"].where(old["in_stock"], 9),
        new["price"].where(new["in_stock"]),
    )
    sales = pd.concat([old, new, others.assign(in_stock=True)])
    assert_same_tables(fresh(sales, items=replacing(z="a")), fresh(AS_ONE))


def test_the_newer_item_s_plan_comes_first(fresh):
    plan = AS_ONE.query("day >= 65")
    plans = pd.concat(
        [plan.query("day < 68"), plan.query("item == 'z' and day >= 68").assign(item="a")]
    )
    plans = pd.concat([plans, plan.query("item == 'z' and day < 68").assign(item="a", price=0.5)])
    expected = fresh(AS_ONE.query("day < 65"), plan=plan.query("day < 68 or item == 'z'"))
    assert_same_tables(fresh(SALES.query("day < 65"), plan=plans, items=LINE), expected)


@pytest.mark.parametrize("whole", [False, True], ids=["recent sales", "whole history"])
def test_nights_equal_a_replay_when_replacements_are_declared_a_few_days_late(shop, fresh, whole):
    overlap = SALES.query("item == 'z' and day == 61").assign(item="a", units=2.0, price=1.0)
    sales, settings, last = pd.concat([SALES, overlap]), {"group": "dept", "block_size": 2}, -1
    # The last two nights rely on the state to remember the replacements.
    for as_of, items in [
        (33, None),
        (34, replacing(a="m")),
        (63, None),
        (64, replacing(z="a")),
        (69, None),
    ]:
        given = sales[sales["day"].between(0 if whole else last + 1, as_of)]
        summary = shop.run(given, items=items, **settings)
        assert mentions(summary.notes, "Continued") == (last > 0)
        assert not mentions(summary.warnings, "replac")
        last = as_of
    assert_same_tables(shop.tables(), fresh(sales, items=LINE, **settings))


def test_an_heir_that_is_declared_long_after_its_launch_needs_the_whole_history(shop, fresh):
    items, history = replacing(a="m"), SALES.query("day < 58")
    shop.run(history.query("day < 57"))
    alone = fresh(history)["series"].set_index(["item", "store"])
    summary = shop.run(history.query("day == 57"), items=items)
    assert mentions(summary.warnings, "such as 'a'")
    series = shop.tables()["series"].set_index(["item", "store"])
    assert "m" not in series.index
    pd.testing.assert_series_equal(series.loc["a", "first_sale"], alone.loc["a", "first_sale"])
    assert mentions(shop.run(history).notes, "Learned from the whole history again")
    assert_same_tables(shop.tables(), fresh(history, items=items))


def test_a_forerunner_without_sales_is_named_once(shop):
    first = shop.run(AS_ONE.query("day < 69"), items=replacing(z="typo"))
    assert mentions(first.warnings, "such as 'typo'")
    assert not mentions(
        shop.run(AS_ONE.query("day == 69"), items=replacing(z="typo")).warnings, "typo"
    )


@pytest.mark.parametrize(
    ("forerunners", "message"),
    [
        ({"a": "a"}, "'a' replaces 'a', which is a loop"),
        ({"a": "m", "m": "z", "z": "a"}, "'a' replaces 'm' replaces 'z' replaces 'a'"),
        ({"a": "m", "z": "m"}, "Both 'a' and 'z' replace the item 'm'"),
    ],
)
def test_loops_and_two_heirs_are_refused(shop, forerunners, message):
    with pytest.raises(InputError, match=message):
        shop.run(SALES, items=replacing(**forerunners))


def test_only_a_refit_undoes_a_replacement(shop, fresh):
    shop.run(SALES, items=replacing(a="m"))
    for items in (replacing(z="m"), replacing(a="i2"), replacing(m="a")):
        with pytest.raises(InputError, match=r"remembers a replacement.*--refit"):
            shop.run(SALES, items=items)
    shop.run(SALES, refit=True)
    assert_same_tables(shop.tables(), fresh(SALES))


def test_each_date_is_scored_with_the_replacements_that_it_was_forecast_with(tmp_path, shop):
    def scores(shop, sales, *nights):
        for as_of, items in nights:
            shop.run(sales, as_of=day(as_of), items=items)
        sales.to_parquet(path := shop.folder / "all.parquet")
        table = score(ScoreSettings(sales=path, out=shop.out), InProcessRunner()).scores
        return [rows.reset_index(drop=True) for _, rows in table.groupby("as_of")]

    early, late = scores(shop, SALES, (27, None), (57, LINE))
    [without] = scores(type(shop)(tmp_path / "without"), SALES, (27, None))
    [as_one] = scores(type(shop)(tmp_path / "as-one"), AS_ONE, (57, None))
    pd.testing.assert_frame_equal(early, without)
    pd.testing.assert_frame_equal(late, as_one, rtol=1e-4)
