"""Stock, overrides, scenarios and explanations that name an item by an id it no longer has."""

import pandas as pd
import pytest

import pipeline
from tests.support.decisions import KEY, codes, make_overrides, make_plan, make_stock
from tests.support.retail import Shop, assert_same_tables, day, make_sales, mentions

SALES = make_sales()
LINE = pd.DataFrame({"item": ["i0", "old"], "replaces": ["old", "older"]})
RENAMED = SALES.assign(
    item=SALES["item"]
    .mask(SALES.eval("item == 'i0' and day < 40"), "old")
    .mask(SALES.eval("item == 'i0' and day < 20"), "older")
)
PLAN = make_plan().assign(price=1.8)


def test_the_forerunners_stock_is_the_heirs_and_so_are_terms_that_the_heir_lacks(tmp_path):
    others = make_stock(SALES.query("item != 'i0'"))
    given = pd.DataFrame(
        [
            ("s00", "i0", 3, None, None),
            ("s00", "old", 4, 2, 50),
            ("s01", "older", 5, 3, None),
            ("s01", "old", 1, None, None),
        ],
        columns=[*KEY, "units", "lead_time", "pack"],
    )
    as_one = pd.DataFrame([("s00", "i0", 7, 2, 6), ("s01", "i0", 6, 3, 6)], columns=given.columns)
    found, expected = (Shop(tmp_path / name, lead_time=1) for name in "ab")
    items = LINE.assign(pack=[6, None])
    assert not found.run(RENAMED, items=items, stock=pd.concat([given, others])).warnings
    expected.run(SALES, stock=pd.concat([as_one, others]))
    assert_same_tables(found.tables(), expected.tables())


def test_a_forerunners_override_scales_the_heir_but_does_not_delist_it(tmp_path):
    overrides = make_overrides(
        ("old", "s00", 60, 62, 2), ("i0", None, 62, 63, 3), ("older", None, 50, None, 0)
    )
    shop = Shop(tmp_path)
    summary = shop.run(RENAMED, items=LINE, overrides=overrides)
    assert {code: found.example for code, found in codes(summary).items()} == {
        "overrides-inherited": "item 'i0' in store 's00'"
    }
    assert mentions(summary.notes, "such as 'older', and do not apply to its heir")
    rows = shop.tables()["forecasts"].query("item == 'i0'")
    factors = [2, 2, 3, 3, 1, 1, 1, 1, 1, 3, 3, 1, 1, 1]
    assert (rows["mean"] / rows["model_mean"]).tolist() == pytest.approx(factors)


@pytest.mark.parametrize(("planned", "asked"), [("i0", "old"), ("old", "i0")])
def test_a_scenario_and_an_explanation_take_either_id(tmp_path, planned, asked):
    shop, expected = (Shop(tmp_path / name) for name in "ab")
    shop.run(RENAMED, items=LINE, plan=PLAN.replace({"item": {"i0": planned}}))
    cut = pd.DataFrame({"item": [asked], "date": day(62), "price": 0.5})
    with pytest.warns(UserWarning, match="'i0' at 0.5"):
        pipeline.scenario(shop.out, cut, into=tmp_path / "c" / "out")
    is_cut = PLAN.eval("item == 'i0' and day == 62")
    expected.run(SALES, plan=PLAN.assign(price=PLAN["price"].mask(is_cut, 0.5)))
    assert_same_tables(Shop(tmp_path / "c").tables(), expected.tables())
    assert pipeline.explain(shop.out, "s00", asked)["item"].tolist() == ["i0"] * 7
