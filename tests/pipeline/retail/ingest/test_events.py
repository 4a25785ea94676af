"""The windows around events, and the names of public holidays."""

import datetime as dt

import holidays
import pandas as pd
import pytest

from dlfm.retail import DAY
from pipeline.errors import InputError
from pipeline.retail.ingest import public_holidays as named
from pipeline.retail.state import context
from tests.support.retail import (
    assert_same_tables,
    day,
    make_events,
    make_sales,
    mentions,
)

SALES = make_sales(days=60)
YEARS = DAY.step_of(dt.date(2022, 1, 1)), DAY.step_of(dt.date(2030, 1, 1))


def test_a_window_is_an_event_before_and_one_after(fresh):
    windows = make_events(
        (20, "fair"), (21, "fair"), (40, "closed", "s00"), (63, "fair"), (30, "run")
    )
    windows = windows.assign(lower_window=[-2, -2, 0, -1, None], upper_window=[1, 1, 1, None, None])
    spelled_out = make_events(
        *[(number, "fair (before)") for number in (18, 19, 62)],
        *[(number, "fair") for number in (20, 21, 63)],
        *[(22, "fair (after)"), (40, "closed", "s00"), (41, "closed", "s00"), (30, "run")],
    )
    assert_same_tables(fresh(SALES, events=windows), fresh(SALES, events=spelled_out))


def test_a_calendar_may_leave_out_a_past_event_whose_window_reaches_ahead(shop, fresh):
    events = make_events((10, "run"), (58, "fair"), (61, "match"))
    events = events.assign(lower_window=[0, 0, -55], upper_window=[0, 6, 0])
    shop.run(SALES.query("day < 59"), events=events)
    shop.run(SALES.query("day == 59"), events=events[2:])
    assert_same_tables(shop.tables(), fresh(SALES, events=events))


@pytest.mark.parametrize(
    ("column", "value"),
    [("lower_window", 2), ("upper_window", -1), ("upper_window", 1.5), ("lower_window", -400)],
)
def test_a_window_that_makes_no_sense_is_refused_by_its_row(shop, column, value):
    with pytest.raises(InputError, match=rf"row 1, column '{column}'.*whole number of days"):
        shop.run(SALES, events=make_events((5, "fair")).assign(**{column: value}))


@pytest.mark.parametrize("country", ["AE", "ID", "NG", "IN"])
def test_a_date_that_is_only_estimated_is_the_same_holiday(country):
    marked = holidays.country_holidays(country, years=2030, language="en_US")
    assert any("estimated" in name for name in marked.values())
    assert not named.public_holidays(country, *YEARS)["event"].str.contains("estimated").any()


def rename_in_library(monkeypatch, names):
    get_list = holidays.HolidayBase.get_list

    def renamed(self, date):
        return [names.get(name, name) for name in get_list(self, date)]

    monkeypatch.setattr(holidays.HolidayBase, "get_list", renamed)


@pytest.mark.parametrize("since", [50, 0], ids=["recent sales", "whole history"])
def test_a_holiday_that_the_library_renames_keeps_its_effect(shop, fresh, monkeypatch, since):
    sales = make_sales(1, 2, 378)  # to just before the second Martin Luther King Jr. Day
    sales["units"] *= 1 + 2 * (sales["date"] == day(14))
    expected = fresh(sales, country="US")
    shop.run(sales.query("day < 376"), country="US")
    [name] = holidays.country_holidays("US").get_list(day(14))
    with monkeypatch.context() as patch:
        rename_in_library(patch, {name: "Civil Rights Day"})
        first = shop.run(sales.query(f"{since} <= day < 377"), country="US")
        second = shop.run(sales.query("day == 377"), country="US")
    assert mentions(first.notes, f"{name!r} is now called 'Civil Rights Day'")
    assert not mentions(second.notes, "is now called")
    assert_same_tables(shop.tables(), expected)


def test_a_new_holiday_on_the_dates_of_one_that_stays_is_its_own():
    then = named.holiday_table([(1, "a", "a"), (366, "a", "a"), (9, "b", "b")])
    now = pd.concat([then, named.holiday_table([(1, "c", "c"), (366, "c", "c")])])
    pd.testing.assert_frame_equal(named.as_learned(now, then), now)


def test_a_state_without_dates_matches_what_its_names_allow():
    now = named.holiday_table([(1, "Eid", "Eid"), (5, "Diwali", "Diwali"), (99, "May", "May")])
    matched, gone = named.by_names_alone(now, ["Eid (estimated)", "Deepavali"], range(50))
    assert (matched["event"].tolist(), gone) == (["Eid (estimated)", "Deepavali", "May"], [])
    matched, gone = named.by_names_alone(now, ["Eid", "Deepavali", "Holi"], range(50))
    assert (matched["event"].tolist(), gone) == (["Eid", "Diwali", "May"], ["Deepavali", "Holi"])


def test_a_backfill_publishes_a_date_again_if_a_holiday_has_moved(shop, monkeypatch):
    def backfill(*days):
        table = named.holiday_table((DAY.step_of(day(n)), "Feast", "Feast") for n in days)
        monkeypatch.setattr(context, "public_holidays", lambda *_: table)
        return shop.backfill(SALES, 59, 59, country="US").as_of

    assert backfill(20, 62, 400) == (day(59),)
    assert backfill(20, 62, 401) == ()
    assert backfill(20, 63, 401) == (day(59),)


def test_the_whole_history_without_events_says_that_it_forgets_them(shop):
    shop.run(SALES, events=make_events((62, "closed")))
    assert not mentions(shop.run(SALES.query("day == 59")).notes, "forgotten")
    assert shop.tables()["forecasts"]["mean"].min() == 0
    assert mentions(shop.run(SALES).notes, "1 events of earlier nights were forgotten")
    assert shop.tables()["forecasts"]["mean"].min() > 0
