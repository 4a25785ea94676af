"""Covariates that are empty, and those that are text."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.retail.scenario import scenario
from pipeline.runner import InProcessRunner
from pipeline.settings import ScenarioSettings
from tests.support.retail import (
    Shop,
    assert_same_tables,
    day,
    given_to_model,
    make_sales,
    mentions,
    spy_on,
)

DEAL = {"covariates": ["deal"]}


def with_deals(sales):
    """A flyer triples the sales; from day 50 on there is also a display, which does nothing."""
    number = sales["day"] + sales["item"].str[1:].astype(int)
    deal = np.select(
        [number % 9 == 0, (number % 9 == 4) & (sales["day"] >= 50)], ["flyer", "display"], None
    )
    return sales.assign(deal=deal, units=sales["units"] * np.where(deal == "flyer", 3, 1))


SALES = with_deals(make_sales(days=80))


def test_what_the_sales_or_the_plan_leave_empty_reaches_the_model_as_nan(shop, monkeypatch):
    past, ahead = spy_on(monkeypatch, "tally"), spy_on(monkeypatch, "forecast_items")
    sales = make_sales(1, 1, 23).assign(heat=lambda rows: rows["day"].where(rows["day"] % 2 > 0))
    summary = shop.run(sales[:20], plan=sales[20:], covariates=["heat"])
    nan = np.nan
    np.testing.assert_array_equal(given_to_model(past).covariates[0, -3:, 0], [17, nan, 19])
    np.testing.assert_array_equal(ahead[0][0][2].covariates[0, :4, 0], [nan, 21, nan, nan])
    assert mentions(summary.warnings, "covariates are off, or at their usual values")
    assert np.isfinite(shop.tables()["forecasts"]["mean"]).all()


def test_an_empty_day_is_a_flag_off_in_its_week_but_no_measurement(shop, monkeypatch):
    calls = spy_on(monkeypatch, "tally")
    sales = make_sales(1, 1, 28)
    given = sales["day"] % 7 < 2
    sales = sales.assign(heat=np.where(given, 20, np.nan), promo=np.where(given, 1, np.nan))
    shop.run(sales, covariates=["heat", "promo"], step="week")
    np.testing.assert_allclose(given_to_model(calls).covariates[:, -1, 0], [20, 2 / 7])


@pytest.mark.parametrize("step", ["day", "week"])
def test_text_is_forecast_as_a_column_of_0_and_1_for_each_value_would_be(fresh, step):
    flags = {f"deal={value}": SALES["deal"] == value for value in ("display", "flyer")}
    shouted = SALES["deal"].mask(SALES["day"] % 2 == 0, SALES["deal"].str.upper())
    text, numbers = (
        fresh(sales.query("day < 70"), plan=sales, covariates=names, step=step)
        for sales, names in [
            (SALES.assign(deal=shouted), ["deal"]),
            (SALES.assign(**flags), [*flags]),
        ]
    )
    assert_same_tables(text, numbers)
    best_seller = text["series"].iloc[0]
    assert best_seller["deal=flyer_effect"] > best_seller["deal=display_effect"]


def test_nights_equal_a_replay_as_values_appear(shop, fresh):
    for days in ("day < 45", "day == 45", "46 <= day < 52", "day <= 60", "day > 60"):
        summary = shop.run(SALES.query(days), block_size=3, **DEAL)
        assert mentions(summary.notes, "Continued") == (days != "day < 45")
    assert_same_tables(shop.tables(), fresh(SALES, **DEAL))


def test_a_night_without_any_value_keeps_the_covariate_as_text(shop, fresh):
    sales = SALES.assign(deal=SALES["deal"].where(SALES["day"] < 79))
    shop.run(sales.query("day < 79"), **DEAL)
    shop.run(sales.query("day == 79").assign(deal=np.nan), **DEAL)
    assert_same_tables(shop.tables(), fresh(sales, **DEAL))


def test_a_value_that_is_corrected_away_leaves_no_trace(shop, fresh):
    shop.run(SALES.assign(deal=SALES["deal"].mask(SALES["day"] == 79, "flyre")), **DEAL)
    shop.run(SALES, **DEAL)
    assert_same_tables(shop.tables(), fresh(SALES, **DEAL))


def test_a_backfill_does_not_know_a_value_before_it_appears(shop, fresh):
    shop.backfill(SALES, 48, 52, every=4, **DEAL)
    for as_of in (48, 52):
        assert_same_tables(shop.tables(as_of), fresh(SALES.query(f"day <= {as_of}"), **DEAL))


def test_a_planned_value_that_never_sold_counts_as_none_with_a_warning(shop, fresh):
    history, plan = SALES.query("day < 70"), SALES.query("day >= 70")
    summary = shop.run(history, plan=plan.assign(deal="radio"), **DEAL)
    assert mentions(summary.warnings, "such as 'deal=radio'")
    assert_same_tables(shop.tables(), fresh(history, plan=plan.assign(deal=None), **DEAL))


def test_till_lines_take_the_value_that_sold_most(shop, monkeypatch):
    calls = spy_on(monkeypatch, "tally")
    lines = pd.DataFrame({"units": [9, 2, 3, 1], "deal": [None, "a", "b", "c"]})
    shop.run(lines.assign(item="x", date=day(0)), **DEAL)
    np.testing.assert_array_equal(given_to_model(calls).covariates[:, -1, 0], [0, 1, 0])


def test_too_many_values_are_refused_also_when_they_come_over_several_nights(shop):
    sales = SALES.assign(deal="campaign " + SALES["day"].astype(str))
    shop.run(sales.query("day < 20"), **DEAL)
    before = shop.files()
    with pytest.raises(InputError, match=r"21 values or more, most of them in 'deal'.*limit is 20"):
        shop.run(sales.query("day == 20"), **DEAL)
    assert shop.files() == before


def test_a_scenario_takes_values_that_look_like_numbers_as_the_text_they_are(shop, fresh, tmp_path):
    history = SALES.query("day < 70").replace({"deal": {"flyer": "10%"}})
    history["deal"] = history["deal"].mask(history["day"] == 3, "radio")
    plan = SALES.query("70 <= day < 77").assign(
        deal=lambda p: np.where(p["day"] == 71, "10%", None)
    )
    changed = plan.assign(deal=plan["deal"].mask(plan["day"] == 73, "10%"))
    shop.run(history, plan=plan, **DEAL)
    changed.query("day == 73").to_csv(path := tmp_path / "change.csv", index=False)
    into = Shop(tmp_path / "into")
    scenario(ScenarioSettings(out=shop.out, plan=path, into=into.out), InProcessRunner())
    expected = fresh(history, plan=changed, **DEAL)
    pd.testing.assert_frame_equal(into.tables()["forecasts"], expected["forecasts"])
