"""Days on which a shop is always shut, with no event to say so."""

import holidays
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from tests.support.patterns import Chain


@pytest.mark.parametrize(
    ("as_of", "steps", "closure", "country"),
    [
        ("2025-04-20", 1000, ("05-01",), None),
        ("2024-12-15", 1200, ("12-25", "12-26"), "DE"),
        ("2025-07-25", 800, ("08-04", "08-17"), None),
    ],
)
def test_a_yearly_closure_needs_no_announcement(as_of, steps, closure, country):
    chain = Chain(as_of, steps)
    shut = chain.yearly(*closure)
    chain.add_others(8, 12 * ~shut)
    outlook = chain.forecast(country=country)
    assert 0.8 < outlook.mean(shut, "p_zero", item=None) < 1  # two years are not proof
    assert outlook.over_truth(~shut, item=None) == approx(1, abs=0.1)


def test_a_closure_moves_with_its_holiday():
    chain = Chain("2025-04-05", 1150)
    calendar = holidays.country_holidays("GB", "ENG", range(2022, 2026))
    shut = chain.dates.isin(pd.to_datetime(calendar.get_named("Easter Monday")))
    chain.add_others(8, 12 * ~shut)
    assert 0.9 < chain.forecast(country="GB-ENG").mean(shut, "p_zero", item=None) < 1


def test_one_closure_is_no_habit():
    chain = Chain("2025-02-01", 900)
    chain.add_others(8, 12 * (chain.dates != "2024-02-12"))
    assert chain.forecast().over_truth(chain.yearly("02-12"), item=None) == approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("as_of", "weekday", "season"),
    [
        ("2024-11-20", 6, ("12-01", "12-31")),
        ("2025-06-15", 0, ("07-01", "08-31")),
        ("2025-08-20", 0, ("07-01", "08-31")),
    ],
)
def test_a_weekday_is_open_in_its_season_only(as_of, weekday, season):
    chain = Chain(as_of, 1200)
    day, in_season = chain.dates.day_of_week == weekday, chain.yearly(*season)
    chain.add_others(8, 12 * (~day | in_season))
    outlook = chain.forecast()
    assert 0.9 < outlook.mean(day & ~in_season, "p_zero", item=None) < 1
    assert outlook.over_truth(day & in_season, item=None) == approx(1, abs=0.2)
