"""`--overrides`: in every table, in no model, and scored against the model."""

import numpy as np
import pandas as pd
import pytest

from flows.scoring import SCORE
from pipeline import InputError, read_latest
from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.decisions import (
    KEY,
    REASON,
    codes,
    make_overrides,
    make_stock,
    paths_of,
    sales_by,
)
from tests.support.retail import Shop, assert_same_tables, day, make_sales, mentions

SALES = make_sales()


@pytest.mark.parametrize("step", ["day", "week", "month"])
def test_every_table_is_scaled_and_the_means_add_up(tmp_path, step):
    sales, ahead = sales_by(step)
    overrides = pd.DataFrame(
        [
            ("i0", ahead[1], ahead[2], 1.3),
            ("i1", ahead[0], None, 0),
            ("i2", ahead[3], None, 2),
            ("i3", ahead[0], None, 0.4),
        ],
        columns=["item", "from", "to", "factor"],
    )
    factor = np.tile([[1, 1.3, 1.3, 1, 1, 1, 1], [0] * 7, [1] * 3 + [2] * 4, [0.4] * 7], (2, 1))
    settings = {
        "samples": 4000,
        "save_paths": True,
        "stock": make_stock(sales, 0.0),
        "lead_time": 1,
    }
    plain, scaled = (Shop(tmp_path / name, **settings) for name in "ab")
    plain.run(sales)
    scaled.run(sales, overrides=overrides)
    before, after = plain.tables(), scaled.tables()

    old, new, each = before["forecasts"], after["forecasts"], factor.ravel()
    assert new["model_mean"].tolist() == old["mean"].tolist() == old["model_mean"].tolist()
    assert new["mean"].to_numpy() == pytest.approx(old["mean"] * each, abs=1e-7)
    assert new[each == 1].equals(old[each == 1])
    for name in ("sd", "q100", "q500", "q975"):
        assert new[name][each % 1 == 0].equals((old[name] * each)[each % 1 == 0])
    assert (new["p_zero"][each == 0] == 1).all()

    paths = paths_of(after)
    scale = after["paths"]["scale"].to_numpy().reshape(8, 7, 1)
    rounding = (paths - paths_of(before) * factor[..., None]) / scale
    assert abs(rounding).max() < 1
    assert abs(rounding.mean(axis=2)).max() < 4 * 0.5 / 4000**0.5
    assert new["p_zero"].to_numpy() == pytest.approx((paths == 0).mean(axis=2).ravel(), abs=0.03)

    week, chain = after["windows"].query("steps == 7"), after["totals"].query("level == 'all'")
    assert week["mean"].tolist() == new.groupby(KEY)["mean"].sum().tolist()
    assert chain["mean"].tolist() == new.groupby("date")["mean"].sum().tolist()
    for table, sums in ((week, paths.sum(axis=1)), (chain, paths.sum(axis=0))):
        assert (
            table["q900"].tolist() == np.quantile(sums, 0.9, axis=1, method="inverted_cdf").tolist()
        )
    assert not after["orders"].query("item == 'i1'")["quantity"].any()
    assert before["orders"].query("item == 'i1'")["quantity"].all()
    assert after["overrides"]["factor"].tolist() == each[each != 1].tolist()


def test_nothing_is_learned_from_them_and_the_cut_does_not_matter(tmp_path):
    overrides = make_overrides(("i0", None, 0, None, 2.7))
    plain, scaled, cut = (Shop(tmp_path / name) for name in "abc")
    scaled.run(SALES.query("day < 59"), overrides=overrides)
    cut.run(SALES.query("day < 59"), overrides=overrides, block_size=1)
    assert_same_tables(cut.tables(), scaled.tables())
    plain.run(SALES.query("day < 59"))
    for shop in (plain, scaled):
        shop.run(SALES.query("day == 59"))
    assert_same_tables(scaled.tables(), plain.tables())


def test_a_backfill_takes_them_as_a_run_does_and_notices_a_change(tmp_path):
    overrides = make_overrides(("i0", None, 58, 62, 2.5))
    filled, nightly = Shop(tmp_path / "a"), Shop(tmp_path / "b")
    filled.backfill(SALES, 58, 59)
    assert len(filled.backfill(SALES, 58, 59, overrides=overrides).as_of) == 2
    assert not filled.backfill(SALES, 58, 59, overrides=overrides).as_of
    nightly.run(SALES, overrides=overrides)
    assert_same_tables(filled.tables(), nightly.tables())


def test_a_stores_own_override_wins_and_unknown_ids_are_named(tmp_path):
    overrides = make_overrides(
        ("i0", "s01", 61, 62, 3, REASON),
        ("i0", None, 62, 63, 2),
        ("i9", None, 60, None, 2),
        ("i1", None, 10, 20, 2),
        ("i1", None, 15, 59, 2),  # these overlap, but are over
    )
    shop = Shop(tmp_path)
    found = codes(shop.run(SALES, overrides=overrides))
    assert {code: warning.example for code, warning in found.items()} == {
        "ids-unknown": "item 'i9'",
        "overrides-overlap": "item 'i0' in store 's01'",
    }
    rows = shop.tables()["overrides"].fillna({"reason": ""})
    assert rows[["store", "date", "factor", "reason"]].to_numpy().tolist() == [
        ["s00", day(62), 2, ""],
        ["s00", day(63), 2, ""],
        ["s01", day(61), 3, REASON],
        ["s01", day(62), 3, REASON],
        ["s01", day(63), 2, ""],
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("i0", None, 50, None, 2), ("i0", None, 63, 64, 2)], "'i0' overlap on 2024-03-04"),
        ([("i0", "s00", 60, 61, 2), ("i0", "s00", 61, 61, 3)], "'s00' overlap on 2024-03-02"),
        ([("i0", None, 62, 61, 2)], "from 2024-03-03 ends before it begins"),
        *(([("i0", None, 60, 61, f)], "needs a factor from 0 to") for f in (-0.1, np.nan, 1e6)),
    ],
)
def test_senseless_overrides_are_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        Shop(tmp_path).run(SALES, overrides=make_overrides(*rows))


def test_scores_by_series_and_what_each_override_gained(tmp_path):
    sales = make_sales(days=65)
    sales.loc[sales.eval("item == 'i0' and day >= 60"), "units"] *= 3
    sales.loc[sales.eval("item == 'i1' and day == 61"), "units"] = np.nan
    overrides = make_overrides(("i0", None, 60, None, 3, REASON), ("i1", "s01", 61, 63, 5))
    shop = Shop(tmp_path, block_size=3)
    shop.run(sales, overrides=overrides, as_of=day(59))
    settings = ScoreSettings(sales=shop.record()["settings"]["sales"], out=shop.out)
    notes = SCORE.report(score(settings, InProcessRunner())).notes

    rows = shop.tables()["forecasts"].merge(sales.dropna())
    error = rows["mean"] - rows["units"]
    rows = rows.assign(
        error=error,
        gain=abs(rows["model_mean"] - rows["units"]) - abs(error),
        is_covered=rows["units"].between(rows["q100"], rows["q900"]),
    ).groupby(KEY)
    found = read_latest(shop.out, "series_scores").set_index(KEY)
    assert found["outcomes"].tolist() == [5, 4, 5, 5] * 2
    assert found["override_outcomes"].tolist() == [5, 0, 0, 0, 5, 2, 0, 0]
    assert found["bias"].to_numpy() == pytest.approx(rows["error"].sum() / rows["units"].sum())
    assert found["coverage_80"].to_numpy() == pytest.approx(rows["is_covered"].mean())
    gain = rows["gain"].sum().where(found["override_outcomes"] > 0)
    assert found["override_gain"].to_numpy() == pytest.approx(gain, nan_ok=True)
    scores = read_latest(shop.out, "scores").set_index(["level", "metric"])["value"].sort_index()
    assert found["pinball"].mean() == pytest.approx(scores["store,item", "overall_pinball"].item())
    assert mentions(notes, f"Overrides for {REASON!r} gained {gain[:, 'i0'].sum():,.1f} units")
    assert mentions(notes, f"without a reason lost {-gain['s01', 'i1']:,.1f} units over 2 ")

    shop.run(sales, as_of=day(59))
    assert not [*shop.out.glob("series_scores/*/*"), *shop.out.glob("overrides/*/*")]
