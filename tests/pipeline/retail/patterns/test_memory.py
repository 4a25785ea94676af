"""Seasons, peaks and paydays that come again, and freaks that do not."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from tests.support.patterns import MONTHS, WEEKS, Chain, events_on


@pytest.mark.parametrize(
    ("as_of", "steps", "step", "others", "rate", "season", "lift"),
    [
        ("2024-04-20", 900, {}, 6, 30, ("05-05", "05-16"), 2.5),
        ("2023-08-10", 1500, {}, 40, 1.5, ("08-22", "09-05"), 2),
        ("2024-11-04", 170, WEEKS, 12, 50, ("12-04", "12-24"), 4),
        ("2024-08-01", 44, MONTHS, 15, 40, ("11-01", "11-30"), 3),
    ],
)
def test_a_shops_short_season_comes_again(as_of, steps, step, others, rate, season, lift):
    chain = Chain(as_of, steps, **step)
    share = chain.share_of_days(*season)
    chain.add_others(others, rate * (1 + (lift - 1) * share))
    outlook = chain.forecast()
    assert outlook.over_truth(share > 0.5, item=None) == approx(1, abs=0.2)
    assert outlook.over_truth(share <= 0.5, item=None) == approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("as_of", "steps", "step", "season", "lift"),
    [
        ("2024-08-28", 1150, {}, ("07-10", "08-31"), 2.5),
        ("2025-02-18", 850, {}, ("02-01", "02-20"), 0.4),
        ("2024-12-16", 160, WEEKS, ("11-25", "12-22"), 3),
    ],
)
def test_a_season_ends_as_it_did_before(as_of, steps, step, season, lift):
    chain = Chain(as_of, steps, **step)
    chain.add_others(10, 15 * lift ** chain.yearly(*season))
    a_week_on = chain.dates > pd.Timestamp(as_of) + pd.Timedelta(days=7)
    assert chain.forecast().over_truth(a_week_on, item=None) == approx(1, abs=0.2)


@pytest.mark.parametrize("whole_shop", [True, False])
@pytest.mark.parametrize(("years", "freak_year"), [(1.4, 2024), (3.3, 2024), (3.3, 2023)])
def test_one_freak_week_is_no_season(years, freak_year, whole_shop):
    chain = Chain("2025-03-05", round(365 * years))
    week = chain.yearly("03-17", "03-23")
    rate = 10 * 3.0 ** (week & (chain.dates.year == freak_year))
    chain.add(rate)
    chain.add_others(12, rate if whole_shop else 10)
    # With no other year to say otherwise, a week that every item shared may be half believed.
    most = np.sqrt(3) if whole_shop and years < 2 else 1.25
    assert 0.85 < chain.forecast().over_truth(week) < most


@pytest.mark.parametrize(
    ("date", "as_of", "steps", "usual", "peak", "others", "named"),
    [
        ("10-31", "2024-10-12", 1500, 1, 25, 8, True),
        ("03-08", "2025-03-01", 800, 20, 120, 30, True),
        ("11-11", "2024-11-01", 1200, 6, 60, 10, False),
    ],
)
def test_an_items_own_peak_comes_again(date, as_of, steps, usual, peak, others, named):
    chain = Chain(as_of, steps)
    day = chain.yearly(date)
    chain.add(np.where(day, peak, usual))
    chain.add_others(others, 12)
    outlook = chain.forecast(events=events_on(chain.dates[day], "feast") if named else None)
    assert 0.55 < outlook.over_truth(day) < 1.35
    assert outlook.over_truth(~day) == approx(1, abs=0.3)
    assert outlook.over_truth(day, item="other 0") == approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("as_of", "steps", "step", "season", "low", "high"),
    [
        ("2025-05-20", 1200, {}, ("06-01", "08-15"), 0, 25),
        ("2025-05-20", 800, {}, ("06-01", "08-15"), 0, 25),
        ("2024-02-20", 900, {}, ("03-01", "04-15"), 1, 6),
        ("2024-08-05", 190, WEEKS, ("09-01", "10-31"), 0, 80),
    ],
)
def test_an_items_own_season_comes_again(as_of, steps, step, season, low, high):
    chain = Chain(as_of, steps, **step)
    chain.add(np.where(chain.yearly(*season), high, low))
    chain.add_others(12, 20)
    outlook, begins = chain.forecast(), pd.Timestamp(f"{as_of[:4]}-{season[0]}")
    margin = pd.Timedelta(days=7)
    assert 0.55 < outlook.over_truth(chain.dates >= begins + margin) < 1.35
    assert outlook.mean(chain.dates < begins - margin) < low + 0.2 * high


def test_an_item_that_sells_on_one_day_a_year_does_so_again():
    chain = Chain("2026-02-01", 1200)
    day = chain.yearly("02-14")
    chain.add(30 * day)
    chain.add_others(20, 20)
    outlook = chain.forecast()
    assert 0.55 < outlook.over_truth(day) < 1.35
    assert outlook.mean(~day) < 0.2


@pytest.mark.parametrize(("steps", "step", "rate"), [(1200, {}, 20), (170, WEEKS, 140)])
def test_the_rise_of_a_smooth_season_is_no_growth(steps, step, rate):
    chain = Chain("2025-06-30", steps, **step)
    chain.add(rate * np.exp(1.2 * np.cos(2 * np.pi * (chain.dates.day_of_year - 200) / 365.25)))
    chain.add_others(20, rate)
    assert chain.forecast().over_truth() == approx(1, abs=0.2)


@pytest.mark.parametrize("again", [True, False])
def test_a_yearly_promotion_is_no_season(again):
    chain = Chain("2025-11-01", 1200)
    on = chain.yearly("11-05", "11-25") & (chain.past | again)
    chain.add(10 * 3.0**on, promo=on)
    chain.add_others(20, 20, promo=False)
    outlook = chain.forecast(planned=28, covariate=["promo"])
    assert outlook.over_truth(chain.yearly("11-05", "11-25")) == approx(1, abs=0.2)


def test_a_small_shop_remembers_its_december():
    chain = Chain("2025-11-30", 1430)
    chain.add_others(6, np.where(chain.yearly("12-01", "12-24"), 1 + chain.dates.day / 12, 1))
    assert chain.forecast().over_truth(chain.yearly("12-15", "12-24"), item=None) > 0.7


def test_an_items_own_season_ends_again():
    chain = Chain("2025-08-25", 1300)
    chain.add(15 * chain.yearly("05-01", "08-31"))
    chain.add_others(12, 20)
    assert chain.forecast().mean(chain.ahead > 14) < 0.2 * 15


@pytest.mark.parametrize(("days", "steps", "lift"), [((25,), 500, 2), ((15, 16), 900, 1.6)])
def test_paydays_recur_each_month(days, steps, lift):
    chain = Chain("2025-03-05", steps)
    paid = chain.dates.day.isin(days)
    chain.add_others(10, 20 * lift**paid)
    outlook = chain.forecast()
    assert outlook.over_truth(paid, item=None) == approx(1, abs=0.18)
    assert outlook.over_truth(~paid, item=None) == approx(1, abs=0.07)


def test_a_months_last_day_recurs_whatever_its_number():
    chain = Chain("2025-02-10", 750)
    chain.add_others(10, 20 * 2.0**chain.dates.is_month_end)
    assert chain.forecast().over_truth(chain.dates.is_month_end, item=None) == approx(1, abs=0.25)
