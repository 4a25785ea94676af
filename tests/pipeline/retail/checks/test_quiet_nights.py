"""Good input that once raised a false alarm, or was quietly taken wrongly."""

import numpy as np
import pandas as pd
import pytest

from pipeline import InputError
from pipeline.publishing.layout import published_days
from pipeline.publishing.pruning import prune
from pipeline.retail.ingest.public_holidays import public_holidays
from pipeline.storage import Folder
from tests.support.decisions import codes
from tests.support.retail import day, make_sales


def till(dates, rate, seed=0):
    """One item's lines, with none on a day without a sale."""
    units = np.random.default_rng(seed).poisson(rate, len(dates))
    return pd.DataFrame({"item": "jam", "date": dates, "units": 1.0 * units}).query("units > 0")


DAYS = pd.date_range("2024-01-01", periods=400)
STALL = till(DAYS[DAYS.day_of_week.isin([1, 5])], 40)


@pytest.mark.parametrize(
    "sales",
    [
        pd.concat([STALL, pd.DataFrame({"item": ["jam"], "date": DAYS[392], "units": -1.0})]),
        till(DAYS, 1.5),
        till(DAYS[(DAYS.day_of_year % 60 > 4) | (DAYS.year == 2025)], 40),
    ],
    ids=["a stall with a refund on a Monday", "a quiet shop", "a shop that often shuts"],
)
def test_days_without_rows_that_are_no_lost_files(shop, sales):
    assert not codes(shop.run(sales))


def test_a_lost_file_is_told_of_in_a_shop_that_often_shuts(shop):
    dates = DAYS[(DAYS.day_of_year % 60 > 4) | (DAYS.year == 2025)].drop(DAYS[-3])
    sales = pd.concat(till(dates, 8, n).assign(item=f"i{n}") for n in range(8))
    assert codes(shop.run(sales))["dates-missing"].number == 1


def test_added_rows_are_not_added_again_after_another_items_correction(shop, fresh):
    sales = make_sales(stores=1)
    is_late = (sales["item"] == "i0") & (sales["day"] == 59)
    shop.run(sales[~is_late])
    shop.run(sales[is_late], add=True)
    shop.run(sales.query("item == 'i1' and day == 59"))
    assert "added-before" in codes(shop.run(sales[is_late], add=True))
    assert shop.tables()["forecasts"].equals(fresh(sales)["forecasts"])


def test_a_one_item_stores_zeros_do_not_depend_on_its_unit(fresh):
    sales = till(DAYS, 2)
    whole, scaled = (
        fresh(sales.assign(units=sales["units"] * unit))["forecasts"].mean(numeric_only=True)
        for unit in (1, 0.45)
    )
    assert scaled["p_zero"] == pytest.approx(whole["p_zero"], abs=0.02)
    assert scaled["mean"] == pytest.approx(0.45 * whole["mean"], rel=0.05)


def test_prune_keeps_the_date_of_a_state_that_was_set_back(shop):
    sales = make_sales(stores=1)
    shop.run(sales)
    shop.run(sales, as_of=day(50), refit=True)
    prune(Folder(shop.out), keep=1)
    assert published_days(Folder(shop.out)) == [day(50), day(59)]


@pytest.mark.parametrize("country", ["CN", "RU", "HU"])
def test_bridge_days_are_one_event(country):
    events = public_holidays(country, 19_000, 20_000)["event"]
    assert (events == "Day off").sum() > 3
    assert not events.str.contains(r"\d{4}").any()


@pytest.mark.parametrize("gaps", [(28, 28, 35), (28,), (14,)])
def test_fiscal_periods_are_not_taken_for_months(shop, gaps):
    dates = DAYS[0] + pd.to_timedelta(np.resize(gaps, 24).cumsum(), "D")
    with pytest.raises(InputError, match="export the sales by day or by week") as refusal:
        shop.run(till(dates, 3000))
    assert "--step month" not in str(refusal.value)
    assert "step-assumed" in codes(shop.run(till(dates, 3000), step="month"))


def test_an_item_that_now_and_then_sells_in_parts_is_told_of_once(shop):
    sales = make_sales(stores=1)
    sales.loc[(sales["item"] == "i0") & sales["day"].isin([50, 59]), "units"] += 0.33
    assert "units-rounded" in codes(shop.run(sales.query("day < 59")))
    assert not codes(shop.run(sales.query("day == 59")))
