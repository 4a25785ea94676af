"""Mistakes in one night's input, each of which must be told of, refused or undone."""

import shutil
import unicodedata

import pandas as pd
import pytest

from pipeline.checking import rehearse
from pipeline.errors import InputError
from pipeline.publishing.rollback import roll_back
from pipeline.runner import InProcessRunner
from pipeline.settings import RunSettings
from pipeline.storage import Folder
from tests.support.retail import Shop, assert_same_tables, day, make_sales

WHOLE = make_sales(stores=3, items=12, days=75).replace({"s00": "Köln_1", "s01": "TX_1"})
HISTORY, TONIGHT = WHOLE.query("day < 60"), WHOLE.query("day == 60")
PLAN = WHOLE.query("day >= 60").drop(columns="units").assign(price=2.0)
IN_TEXAS = TONIGHT["store"] == "TX_1"


@pytest.fixture(scope="module")
def last_night(tmp_path_factory):
    shop = Shop(tmp_path_factory.mktemp("last-night"))
    assert shop.run(HISTORY, plan=PLAN).warnings == []
    return shop


@pytest.fixture
def shop(last_night, tmp_path):
    shutil.copytree(last_night.out, tmp_path / "out")
    return Shop(tmp_path, plan=PLAN)


@pytest.fixture(scope="module")
def good_tables(last_night, tmp_path_factory):
    shop = Shop(tmp_path_factory.mktemp("good-night"), plan=PLAN)
    shutil.copytree(last_night.out, shop.out)
    assert shop.run(TONIGHT, strict=True).warnings == []
    return shop.tables()


def by_code(summary):
    return {found.code: found for found in summary.warnings}


@pytest.mark.parametrize("factor", [0.1, 10])
def test_plan_prices_in_another_unit(shop, factor):
    found = by_code(shop.run(TONIGHT, plan=PLAN.assign(price=2 * factor)))
    assert found["price-level"].number == 36
    assert f"item 'i0' in store 's02' at {2 * factor:g} against " in found["price-level"]


def test_one_wrong_price_is_told_of_on_a_first_night_too(tmp_path):
    is_wrong = (PLAN["item"] == "i1") & (PLAN["store"] == "TX_1") & (PLAN["day"] == 63)
    plan = PLAN.assign(price=PLAN["price"].mask(is_wrong, 200))
    (found,) = Shop(tmp_path).run(HISTORY, plan=plan).warnings
    assert (found.code, found.number) == ("price-level", 1)
    assert found.example == "item 'i1' in store 'TX_1'"


def test_sales_prices_in_cents_are_not_blamed_on_the_plan(shop):
    (found,) = (
        found
        for found in shop.run(TONIGHT.assign(price=TONIGHT["price"] * 100)).warnings
        if found.code == "price-level"
    )
    assert "36 series last sold at" in found


@pytest.mark.parametrize(
    ("plan", "stores", "example"), [(None, 3, "Köln_1"), (PLAN.query("store != 'TX_1'"), 1, "TX_1")]
)
def test_a_plan_or_one_store_of_it_goes_missing(shop, plan, stores, example):
    found = by_code(shop.run(TONIGHT, plan=plan))["plan-dropped"]
    assert (found.number, found.example) == (stores, example)


def test_a_promotion_that_is_over_is_not_missed(shop):
    short = PLAN.query("store != 'TX_1' or day <= 61")
    shop.run(TONIGHT, plan=short)
    assert shop.run(WHOLE.query("day == 61"), plan=short).warnings == []


def test_sales_that_end_on_a_deep_cut_need_a_plan(tmp_path):
    is_cut = (HISTORY["day"] >= 58) & (HISTORY["item"] == "i0")
    sales = HISTORY.assign(price=HISTORY["price"].mask(is_cut, 1.0))
    (found,) = Shop(tmp_path / "without").run(sales).warnings
    assert (found.code, found.number) == ("price-cut-held", 3)
    assert Shop(tmp_path / "with").run(sales, plan=PLAN).warnings == []


@pytest.mark.parametrize("sales", [TONIGHT, WHOLE.query("day <= 60"), TONIGHT[:0]])
def test_a_row_dated_four_days_after_the_rest_is_refused(shop, sales):
    sales, before = pd.concat([sales, TONIGHT[:1].assign(date=day(64))]), shop.files()
    with pytest.raises(InputError, match=rf"row {len(sales)}: the date {day(64)} is far"):
        shop.run(sales)
    assert shop.files() == before


@pytest.mark.parametrize(
    ("known", "twin"),
    [("TX_1", "tx_1"), ("TX_1", "ＴＸ_１"), ("Köln_1", unicodedata.normalize("NFD", "Köln_1"))],
)
def test_a_phantom_store_is_named_and_a_rollback_clears_it(shop, good_tables, known, twin):
    found = by_code(shop.run(TONIGHT.replace({known: twin})))["ids-respelled"]
    assert f"{twin!r} for {known!r}" in found
    assert twin in set(shop.tables()["series"]["store"])

    roll_back(Folder(shop.out))
    assert shop.run(TONIGHT).warnings == []
    assert_same_tables(shop.tables(), good_tables)


def test_a_new_item_is_no_twin(shop):
    assert shop.run(pd.concat([TONIGHT, TONIGHT[:1].assign(item="i100", units=1)])).warnings == []


def test_a_file_without_its_store_column_is_refused(shop):
    with pytest.raises(InputError, match="has no store column, but the saved state is of 3 stores"):
        shop.run(TONIGHT.drop(columns="store"))


def test_a_days_file_in_an_empty_output(tmp_path):
    assert "only 1 day of history" in by_code(Shop(tmp_path).run(TONIGHT))["history-short"]


def test_a_refit_on_a_days_file_is_undone_by_a_rollback(shop, good_tables):
    assert {"history-lost", "history-short"} <= by_code(shop.run(TONIGHT, refit=True)).keys()
    roll_back(Folder(shop.out))
    shop.run(TONIGHT)
    assert_same_tables(shop.tables(), good_tables)


def test_a_second_file_lowers_the_counts_unless_it_is_added(shop, good_tables):
    late = TONIGHT.assign(units=TONIGHT["units"] // 4).query("units > 0")
    shop.run(TONIGHT.assign(units=TONIGHT["units"] - TONIGHT["units"] // 4))
    assert by_code(shop.run(late))["counts-lowered"].number == len(late)

    roll_back(Folder(shop.out))
    assert shop.run(late, add=True).warnings == []
    assert_same_tables(shop.tables(), good_tables)
    # A command may always be run again.
    assert by_code(shop.run(late, add=True)).keys() == {"added-before"}
    assert_same_tables(shop.tables(), good_tables)


def test_lines_are_not_added_again_after_other_nights_or_a_backfill(shop, tmp_path):
    late, tomorrow = TONIGHT[IN_TEXAS].assign(units=5.0), WHOLE.query("day == 61")
    shop.run(TONIGHT)
    shop.run(late, add=True)
    shop.run(TONIGHT[~IN_TEXAS])
    shop.run(tomorrow)
    shop.backfill(WHOLE, 61, 61)
    assert "added-before" in by_code(shop.run(late, add=True))
    together = Shop(tmp_path / "together", plan=PLAN)
    together.run(pd.concat([HISTORY, TONIGHT, late, tomorrow]))
    assert_same_tables(shop.tables(), together.tables())

    # The night's file takes their place, so a script that is run again may add them again.
    shop.run(TONIGHT)
    assert "added-before" not in by_code(shop.run(late, add=True))
    assert_same_tables(shop.tables(), together.tables())


def test_added_lines_equal_one_file_that_has_them_all(shop, tmp_path):
    late = TONIGHT.assign(units=2.0, price=[1.0, None] * 18)
    shop.run(TONIGHT)
    shop.run(late, add=True)
    together = Shop(tmp_path / "together", plan=PLAN)
    together.run(pd.concat([HISTORY, TONIGHT, late]))
    assert_same_tables(shop.tables(), together.tables())


@pytest.mark.parametrize("owner", ["store", "item"])
def test_dated_rows_of_totals_are_told_of_on_their_first_night(shop, owner):
    def with_sums(rows):
        keys = [key for key in ("store", "item", "date") if key != owner]
        sums = rows.groupby(keys, as_index=False)["units"].sum()
        return pd.concat([rows, sums.assign(**{owner: "Grand Total"})])

    assert by_code(shop.run(with_sums(TONIGHT)))["ids-total"].example == "Grand Total"
    assert "ids-total" not in by_code(shop.run(with_sums(WHOLE.query("day == 61"))))


def test_rows_cannot_be_added_to_a_state_that_is_set_aside(shop):
    with pytest.raises(ValueError, match="--refit would forget the rows that --add adds to"):
        shop.run(TONIGHT, add=True, refit=True)


def test_the_whole_history_cannot_be_added(shop):
    with pytest.raises(InputError, match="--add takes further rows from"):
        shop.run(WHOLE.query("day <= 60"), add=True)


def test_a_small_correction_in_a_rolling_export_passes(shop):
    recent = WHOLE.query("55 <= day <= 60").copy()
    recent.loc[recent["units"].idxmax(), "units"] -= 1
    assert shop.run(recent).warnings == []


def test_one_stores_lines_are_doubled(shop):
    found = by_code(shop.run(pd.concat([TONIGHT, TONIGHT[IN_TEXAS]])))
    assert found["rows-repeated"].example == "TX_1"


@pytest.mark.parametrize("factor", [0.1, 2.5])
def test_one_store_is_far_from_its_forecast(shop, factor):
    units = TONIGHT["units"].mask(IN_TEXAS, (TONIGHT["units"] * factor).round())
    forecast = shop.tables()["forecasts"].query("store == 'TX_1' and horizon == 1")["mean"].sum()
    found = by_code(shop.run(TONIGHT.assign(units=units), block_size=5))["store-volume"]
    assert (found.number, found.example) == (1, "TX_1")
    assert f"with {units[IN_TEXAS].sum():.0f} units on {day(60)} against {forecast:.3g}" in found


@pytest.mark.parametrize(("step", "scale"), [("7D", 1), ("MS", 1), ("D", 0.013)])
def test_weeks_months_and_weights_have_the_same_yardstick(tmp_path, step, scale):
    dates = pd.date_range("2018-01-01", periods=75, freq=step).date
    sales = WHOLE.assign(date=dates[WHOLE["day"]], units=WHOLE["units"] * scale)
    shop = Shop(tmp_path)
    assert shop.run(sales.query("day < 60")).warnings == []
    assert shop.run(sales.query("day == 60")).warnings == []
    bad = sales.query("day == 61")
    bad = bad.assign(units=bad["units"].mask(bad["store"] == "TX_1", bad["units"] * 4))
    assert by_code(shop.run(bad))["store-volume"].example == "TX_1"


def test_unknown_demand_is_not_taken_for_low_sales(shop):
    is_unknown = IN_TEXAS & (TONIGHT["item"] <= "i3")
    assert shop.run(TONIGHT.assign(units=TONIGHT["units"].mask(is_unknown))).warnings == []


def test_till_lines_of_one_weekday_may_be_days_or_weeks(tmp_path):
    lines = pd.concat([WHOLE, WHOLE.assign(units=1.0)]).query("day % 7 == 5")
    assert by_code(Shop(tmp_path / "a").run(lines)).keys() == {"step-assumed"}
    assert Shop(tmp_path / "b").run(lines, step="week").warnings == []


def test_a_stock_ledger_is_refused(shop):
    with pytest.raises(InputError, match=r"negative.*change their sign"):
        shop.run(TONIGHT.assign(units=-TONIGHT["units"]))


def test_a_jump_names_the_stores_and_items_that_moved_it(shop):
    before = shop.tables()["forecasts"].query("store == 'TX_1' and horizon > 1")["mean"].sum()
    is_moved = (WHOLE["store"] == "TX_1") & (WHOLE["item"] == "i1")
    sales = WHOLE.assign(units=WHOLE["units"].mask(is_moved, WHOLE["units"] * 12))
    found = by_code(shop.run(sales.query("day <= 60"), block_size=5))["forecast-jump"]
    after = shop.tables()["forecasts"].query("store == 'TX_1' and horizon < 7")["mean"].sum()
    assert f"in 1 stores, such as 'TX_1' from {before:,.0f} to {after:,.0f}" in found
    assert "moved most for item 'i1' in store 'TX_1'" in found


def test_a_night_goes_on_without_last_nights_forecasts(shop, good_tables):
    shutil.rmtree(shop.out / "forecasts")
    assert shop.run(TONIGHT).warnings == []
    assert_same_tables(shop.tables(), good_tables)


def test_strict_changes_nothing_until_each_code_is_accepted(shop):
    before, bad = shop.files(), TONIGHT.replace({"TX_1": "tx_1"})
    with pytest.raises(
        InputError, match=r"(?s)'tx_1' for 'TX_1'.*--accept .*ids-respelled"
    ) as stop:
        shop.run(bad, strict=True)
    codes = str(stop.value).rpartition("--accept ")[2].rstrip(".")
    with pytest.raises(InputError, match="ids-respelled"):
        shop.run(bad, strict=True, accept=codes.replace("ids-respelled", ""))
    assert shop.files() == before

    summary, record = shop.run(bad, strict=True, accept=codes), shop.record()
    assert record["warnings"] == summary.warnings
    assert [found["code"] for found in record["findings"]] == codes.split(",")
    assert all(
        found["count"] and found["example"] and found["remedy"] for found in record["findings"]
    )


def test_a_strict_backfill_stops_before_the_date_with_a_warning(tmp_path):
    shop = Shop(tmp_path)
    with pytest.raises(InputError, match="store-silent"):
        shop.backfill(HISTORY.query("day != 59 or store != 'TX_1'"), 58, 59, strict=True)
    assert shop.record()["as_of"] == str(day(58))


def test_a_rehearsal_warns_as_the_run_does_and_changes_nothing(shop, tmp_path):
    bad = TONIGHT.assign(units=TONIGHT["units"].mask(IN_TEXAS, 50))
    bad.drop(columns="day").to_parquet(sales := tmp_path / "bad.parquet")
    before, settings = shop.files(), RunSettings(sales=sales, out=shop.out, horizon=7)
    _, warnings = rehearse(settings, InProcessRunner(), Folder(tmp_path / "scratch"))
    assert shop.files() == before
    assert {"store-volume", "plan-dropped"} <= {found.code for found in warnings}
    assert warnings == shop.run(sales, plan=None).warnings


def test_an_alert_says_when_it_was_first_raised(shop):
    shop.run(WHOLE.query("60 <= day <= 64 and (store != 'TX_1' or day == 62)"))
    silent = shop.tables()["alerts"].query("kind == 'no_data'")
    assert silent["date"].tolist() == [day(60), day(61), day(63), day(64)]
    assert silent["first_raised"].tolist() == [day(60), day(60), day(63), day(63)]


@pytest.mark.parametrize("block_size", [5, 4096])
def test_rows_that_are_merged_or_floored_are_named_by_the_first(shop, block_size):
    again = TONIGHT.query("store != 'Köln_1' and item in ('i3', 'i7')")
    is_returned = (TONIGHT["store"] != "Köln_1") & (TONIGHT["item"] != "i0")
    sales = TONIGHT.assign(units=TONIGHT["units"].mask(is_returned, -9))
    other = PLAN.query("item == 'i5' and day in (63, 65)").drop(columns="store").assign(price=2.1)
    found = by_code(
        shop.run([sales, again], plan=[PLAN, other.assign(price=2.2), other], block_size=block_size)
    )
    assert found["files-overlap"].example == f"item 'i3' in store 'TX_1' on {day(60)}"
    assert found["units-negative"].example == f"item 'i1' in store 'TX_1' on {day(60)}"
    assert found["plan-conflict"].example == f"item 'i5' on {day(63)}"
