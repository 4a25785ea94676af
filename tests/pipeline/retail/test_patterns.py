"""The patterns that every planner knows, and their opposites, in simulated shops.

A forecast is held against the simulation's own expected demand. The margins allow for the noise in
the history and for some shrinkage, and leave out what a model that missed the pattern would say.
"""

import holidays
import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy import stats

from tests.support.patterns import Chain

WEEKS, MONTHS = {"freq": "7D", "horizon": 8}, {"freq": "MS", "horizon": 6}


def events_on(dates, name, **columns):
    return pd.DataFrame({"date": dates, "event": name, **columns})


# Memory of earlier years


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


# Closures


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
    assert outlook.mean(shut, item=None) == 0
    assert outlook.over_truth(~shut, item=None) == approx(1, abs=0.1)


def test_a_closure_moves_with_its_holiday():
    chain = Chain("2025-04-05", 1150)
    calendar = holidays.country_holidays("GB", "ENG", range(2022, 2026))
    shut = chain.dates.isin(pd.to_datetime(calendar.get_named("Easter Monday")))
    chain.add_others(8, 12 * ~shut)
    assert chain.forecast(country="GB-ENG").mean(shut, item=None) == 0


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
    assert outlook.mean(day & ~in_season, item=None) == 0
    assert outlook.over_truth(day & in_season, item=None) == approx(1, abs=0.2)


# Events and covariates


@pytest.mark.parametrize(("country", "name", "lift"), [("EG", "Adha", 2.5), ("ID", "Fitr", 0.5)])
def test_a_holiday_is_the_same_when_its_date_is_an_estimate(country, name, lift):
    calendar = holidays.country_holidays(country, years=range(2020, 2050), language="en_US")
    days = pd.to_datetime(sorted(calendar.get_named(name)))
    first_estimate = next(day for day in days if "estimated" in calendar[day])
    chain = Chain(first_estimate - pd.Timedelta(days=10), 1500)
    feast = chain.dates.isin(days)
    chain.add_others(8, 15 * lift**feast)
    assert chain.forecast(country=country).over_truth(feast, item=None) == approx(1, abs=0.22)


@pytest.mark.parametrize(("lower", "upper", "lift"), [(0, 5, 1.8), (-9, 2, 0.6)])
def test_an_event_covers_its_window(lower, upper, lift):
    chain = Chain("2025-05-01", 800)
    dates = pd.to_datetime(["2023-06-20", "2023-11-02", "2024-04-09", "2024-10-15", "2025-05-14"])
    offset = (chain.dates.to_numpy()[:, None] - dates.to_numpy()) / np.timedelta64(1, "D")
    inside = ((lower <= offset) & (offset <= upper)).any(axis=1)
    chain.add_others(10, 15 * lift**inside)
    events = events_on(dates, "regatta", lower_window=lower, upper_window=upper)
    outlook = chain.forecast(events=events)
    assert outlook.over_truth(inside, item=None) == approx(1, abs=0.15)
    assert outlook.over_truth(~inside, item=None) == approx(1, abs=0.1)


@pytest.mark.parametrize(("unit", "offset"), [(0.003, 0), (5000, 0), (-0.25, 1), (10, 1000)])
def test_a_covariate_works_in_any_unit_and_around_any_mean(unit, offset):
    chain = Chain("2025-09-10", 250)
    on = chain.ahead % 30 // 5 == 1
    chain.add_others(8, 10 * 2.0**on, offer=offset + unit * on)
    outlook = chain.forecast(planned=28, covariate=["offer"])
    assert outlook.over_truth(on, item=None) == approx(1, abs=0.12)
    assert outlook.over_truth(~on, item=None) == approx(1, abs=0.12)


@pytest.mark.parametrize(("usual", "sd", "planned"), [(288, 5, 7), (-8, 3, 2), (1013, 9, 0)])
def test_a_measurement_is_as_usual_where_the_plan_is_silent(usual, sd, planned):
    chain = Chain("2025-02-10", 300)
    z = np.where(chain.past, chain.rng.normal(size=len(chain.dates)), chain.ahead <= planned)
    chain.add_others(8, 15 * np.exp(0.25 * z), weather=usual + sd * z)
    outlook = chain.forecast(planned=planned, covariate=["weather"])
    assert outlook.over_truth(chain.ahead > planned, item=None) == approx(1, abs=0.12)
    if planned:
        assert outlook.over_truth(chain.ahead <= planned, item=None) == approx(1, abs=0.12)


@pytest.mark.parametrize("share", [0.15, 0.7])
def test_a_flag_is_off_where_the_plan_is_silent(share):
    chain = Chain("2025-02-10", 300)
    on = np.where(chain.past, chain.rng.random(len(chain.dates)) < share, chain.ahead <= 3)
    chain.add_others(8, 10 * 2.0**on, promo=on)
    outlook = chain.forecast(planned=3, covariate=["promo"])
    assert outlook.over_truth(chain.ahead > 3, item=None) == approx(1, abs=0.12)


def test_each_kind_of_promotion_has_its_own_effect():
    chain = Chain("2025-02-10", 300)
    kinds, kind = np.array(["", "leaflet", "display"]), np.maximum(chain.ahead // 2 % 7 - 4, 0)
    chain.add_others(8, 10 * np.array([1, 1.4, 3])[kind], promo=kinds[kind])
    outlook = chain.forecast(planned=28, covariate=["promo"])
    for each in range(3):
        assert outlook.over_truth(kind == each, item=None) == approx(1, abs=0.12)


# Borrowing strength


@pytest.mark.parametrize(
    ("steps", "step", "others", "rate", "lift"),
    [(250, {}, 8, 25, 2), (500, {}, 50, 2, 4), (90, WEEKS, 15, 40, 2.5), (250, {}, 15, 10, 1)],
)
def test_a_first_promotion_works_as_the_neighbours_did(steps, step, others, rate, lift):
    chain = Chain("2025-03-03", steps, **step)
    first = (chain.ahead == 2) | (chain.ahead == 3)
    chain.add(rate * lift**first, promo=first)
    for n in range(others):
        on = chain.past & (chain.rng.random(len(first)) < 0.12)
        chain.add(rate * lift**on, f"other {n}", promo=on)
    outlook = chain.forecast(planned=chain.horizon, covariate=["promo"])
    assert outlook.over_truth(first) == approx(1, abs=0.25)


def test_a_first_price_cut_works_as_in_the_items_other_stores():
    chain = Chain("2025-03-03", 300)
    first = (chain.ahead > 0) & (chain.ahead <= 5)
    for store in ("north", "south", "east", "west", "centre"):
        cut = first if store == "north" else chain.past & (chain.rng.random(len(first)) < 0.12)
        chain.add(12 * (0.7**-3) ** cut, store=store, price=4 * 0.7**cut)
        chain.add_others(6, 12, store=store, price=3.0)
    assert chain.forecast(planned=28).over_truth(first) == approx(1, abs=0.28)


def test_an_items_own_promotions_outweigh_its_neighbours():
    chain = Chain("2025-03-03", 400)
    for n in range(15):
        on = (chain.ahead + 3 * n) % 20 < 3
        chain.add(10 * 3.0**on if n else 10, f"other {n}" if n else "x", promo=on)
    outlook = chain.forecast(planned=28, covariate=["promo"])
    assert outlook.over_truth(chain.ahead % 20 < 3) == approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "size"), [(150, {}, 60, 0.3), (300, {}, 0.8, 1), (60, WEEKS, 90, 2)]
)
def test_a_known_item_starts_in_a_new_store_as_it_sells_elsewhere(steps, step, rate, size):
    chain = Chain("2025-03-03", steps, **step)
    for store in ("south", "east", "west", "centre"):
        chain.add(rate, store=store, price=2.0)
        chain.add_others(10, 10, store=store, price=2.0)
    chain.add(size * rate, listed=~chain.past, price=2.0)
    chain.add_others(10, size * 10, price=2.0)
    assert chain.forecast(planned=chain.horizon).over_truth() == approx(1, abs=0.4)


def test_a_new_store_starts_from_what_each_item_sells_elsewhere():
    chain = Chain("2025-03-03", 150)
    for store in ("north", "south", "east", "west"):
        listed = (store != "north") | ~chain.past
        chain.add(50, store=store, listed=listed, price=2.0)
        chain.add_others(10, 4, store=store, listed=listed, price=2.0)
    outlook = chain.forecast(planned=28)
    assert outlook.over_truth() == approx(1, abs=0.4)
    assert outlook.over_truth(item="other 0") == approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "since"), [(200, {}, 2, 6), (400, {}, 150, 1), (70, WEEKS, 90, 1)]
)
def test_a_renumbered_item_goes_on_in_each_store(steps, step, rate, since):
    chain = Chain("2025-03-03", steps, **step)
    is_new = chain.ahead > -since
    for store, size in (("north", 1), ("south", 3)):
        chain.add(size * rate * ~is_new, "former", store, listed=~is_new)
        first_step_is_short = np.where(chain.ahead == 1 - since, 0.4, 1)
        chain.add(size * rate * first_step_is_short, store=store, listed=is_new)
        chain.add_others(8, 15, store=store)
    outlook = chain.forecast(items=pd.DataFrame({"item": ["x"], "replaces": ["former"]}))
    rows = outlook.forecasts
    for store in ("north", "south"):
        assert outlook.over_truth(store=store) == approx(1, abs=0.25)
    assert rows["mean"][rows["item"] == "former"].sum() < 0.05 * rate * chain.horizon


# An item's own behaviour


@pytest.mark.parametrize(
    ("steps", "others", "by_weekday"),
    [
        (120, 5, [0, 0, 0, 0, 0, 9, 9]),
        (600, 30, [0, 3, 0, 0, 0, 0, 0]),
        (250, 12, [40, 10, 10, 10, 10, 10, 10]),
    ],
)
def test_an_item_has_weekdays_of_its_own(steps, others, by_weekday):
    chain = Chain("2025-10-08", steps)
    rate = np.array(by_weekday)[chain.dates.day_of_week]
    chain.add(rate)
    chain.add_others(others, 10 * np.where(chain.dates.day_of_week == 4, 1.4, 1))
    outlook, best = chain.forecast(), rate == rate.max()
    assert outlook.over_truth(best) == approx(1, abs=0.25)
    assert outlook.mean(~best) == approx(rate.min(), abs=0.06 * rate.max())


@pytest.mark.parametrize(("steps", "rate"), [(100, 3), (800, 20)])
def test_steady_items_have_no_weekdays_growth_or_season(steps, rate):
    chain = Chain("2025-10-08", steps)
    for store in "abcd":  # a store's own luck moves all its items
        chain.add_others(30, rate, store=store)
    outlook = chain.forecast()
    rows = pd.concat([outlook.rows(item=None, store=store) for store in "abcd"])
    error = np.log(rows["mean"] / rows["truth"])
    # An item's forecasts move from day to day by far less than one day's own noise.
    assert error.groupby([rows["store"], rows["item"]]).std().mean() < 0.15 / np.sqrt(rate)
    late = rows[rows["horizon"] > 21]
    assert late["mean"].sum() == approx(late["truth"].sum(), rel=0.04)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "growth"),
    [(150, {}, 90, 0.015), (300, {}, 25, -0.008), (60, WEEKS, 300, 0.04)],
)
def test_growth_and_decline_go_on(steps, step, rate, growth):
    chain = Chain("2025-10-06", steps, **step)
    chain.add(rate * np.exp(growth * chain.ahead))
    chain.add_others(15, 40)
    outlook = chain.forecast()
    assert outlook.over_truth(chain.ahead <= chain.horizon / 4) == approx(1, abs=0.12)
    early, late = outlook.mean(chain.ahead == 1), outlook.mean(chain.ahead == chain.horizon)
    assert 0.3 < np.log(late / early) / (growth * (chain.horizon - 1)) < 1.3  # it may be damped


def test_an_old_item_can_begin_to_grow():
    chain = Chain("2025-10-06", 900)
    chain.add(30 * np.exp(0.007 * np.maximum(chain.ahead + 170, 0)))
    chain.add_others(15, 40)
    assert chain.forecast().over_truth(chain.ahead > 14) == approx(1, abs=0.12)


def test_a_step_up_is_no_growth():
    chain = Chain("2025-10-06", 300)
    chain.add(np.where(chain.ahead > -40, 40, 15))
    chain.add_others(15, 20)
    assert chain.forecast().over_truth(chain.ahead > 14) == approx(1, abs=0.18)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "silent"), [(200, {}, 60, 35), (500, {}, 3, 120), (80, WEEKS, 50, 12)]
)
def test_an_item_that_has_stopped_selling_is_forecast_so(steps, step, rate, silent):
    chain = Chain("2025-10-06", steps, **step)
    for item in ("x", "y", "z"):  # others that have stopped are no sign that it will be back
        chain.add(rate * (chain.ahead <= -silent), item)
    chain.add_others(10, 20)
    assert chain.forecast().mean() < 0.06 * rate


def test_a_steady_seller_that_is_out_for_some_days_is_expected_back():
    chain = Chain("2025-10-06", 500)
    chain.add(15 * (chain.ahead <= -5))
    chain.add_others(10, 20)
    outlook = chain.forecast(quantiles=[0.5, 0.9])
    assert outlook.mean(chain.ahead == 1) < 0.2 * 15
    assert outlook.mean(chain.ahead > 7, column="q900") > 0.8 * 15


@pytest.mark.parametrize(("steps", "step", "gap"), [(1300, {}, 35), (190, WEEKS, 6)])
def test_outages_that_coincide_in_two_years_of_three_are_no_season(steps, step, gap):
    chain = Chain("2025-10-06", steps, **step)
    year = 52 if step else 364
    chain.add(40 * ~(((chain.ahead - 1) % year < gap) & (chain.ahead > -2 * year) & chain.past))
    chain.add_others(10, 20)
    assert 0.8 < chain.forecast().mean() / 40 < 1.15


def test_an_item_that_is_back_after_a_gap_sells_as_before():
    chain = Chain("2025-10-06", 300)
    chain.add(15 * ((chain.ahead <= -40) | (chain.ahead > -10)))
    chain.add_others(10, 20)
    assert chain.forecast().over_truth() == approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("steps", "step", "items", "rate"),
    [(700, {}, 150, 0.03), (250, {}, 80, 0.4), (120, WEEKS, 150, 0.25), (48, MONTHS, 200, 0.5)],
)
def test_slow_steady_items_are_not_forecast_high(steps, step, items, rate):
    chain = Chain("2025-09-01", steps, **step)
    chain.add_others(items, rate)
    assert chain.forecast().over_truth(item=None) == approx(1, abs=0.09)


@pytest.mark.parametrize(
    ("steps", "usual", "bulk", "chance"), [(900, 1, 40, 0.03), (400, 20, 300, 0.06)]
)
def test_bulk_orders_are_in_the_upper_tail_only(steps, usual, bulk, chance):
    chain = Chain("2025-10-06", steps)
    ordered = chain.rng.random(len(chain.dates)) < chance
    chain.add(usual + chance * bulk, units=chain.rng.poisson(usual + bulk * ordered))
    chain.add_others(12, 15)
    outlook = chain.forecast(quantiles=[0.5, 0.8, 0.99])
    assert 0.5 * bulk < outlook.mean(column="q990") < 1.7 * bulk
    assert outlook.mean(column="q500") == approx(usual, abs=0.5 + 0.15 * usual)
    assert outlook.mean(column="q800") <= stats.poisson.ppf(0.99, usual)
    assert outlook.over_truth() == approx(1, abs=0.35)


@pytest.mark.parametrize("ago", [3, 150])
def test_one_bulk_order_is_no_habit(ago):
    chain = Chain("2025-10-06", 500)
    chain.add(6, units=chain.rng.poisson(6, len(chain.dates)) + 200 * (chain.ahead == -ago))
    chain.add_others(12, 15)
    outlook = chain.forecast(quantiles=[0.5, 0.99])
    assert outlook.mean(column="q990") < 2 * stats.poisson.ppf(0.99, 6)
    assert outlook.over_truth() == approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "shelf"),
    [(300, {}, 30, 29), (500, {}, 2, 2), (250, {}, 12, 18), (100, WEEKS, 200, 200)],
)
def test_a_sell_out_is_a_lower_bound_on_demand(steps, step, rate, shelf):
    chain = Chain("2025-10-06", steps, **step)
    for n, demand in enumerate(chain.rng.poisson(rate, (12, len(chain.dates)))):
        chain.add(rate, f"x{n}", units=np.minimum(demand, shelf), in_stock=demand < shelf)
    chain.add_others(40, 15, in_stock=True)
    rows = chain.forecast().rows(item=None)
    # Leaving the sell-outs out would be low by 0.8 sd or so, and taking them as demand by 0.4.
    found = rows["mean"][rows["item"].str.startswith("x")].mean()
    assert found == approx(rate, abs=0.35 * np.sqrt(rate))


def test_an_empty_shelf_says_nothing_of_demand():
    chain = Chain("2025-10-06", 200)
    stocked = (chain.ahead <= -12) & (chain.rng.random(len(chain.dates)) < 0.8)
    chain.add(10, units=chain.rng.poisson(10 * stocked), in_stock=stocked)
    chain.add_others(10, 15, in_stock=True)
    assert chain.forecast().over_truth() == approx(1, abs=0.15)


# Weighed goods

WEIGHED = {"x": 1, "ham": 0.5, "olives": 2, "brie": 3}  # their relative sizes


def weighed(kilos, unit, steps=200, counted=8, shape=8, **step):
    """Item x and three others sell by weight, beside `counted` items in whole units."""
    chain = Chain("2025-10-06", steps, **step)
    for item, size in WEIGHED.items():
        grams = chain.rng.gamma(shape, 1000 * size * kilos / shape, len(chain.dates)).round()
        chain.add(size * kilos * 1000 / unit, item, units=grams / unit)
    chain.add_others(counted, 10)
    return chain.forecast(quantiles=[0.1, 0.9])


@pytest.mark.parametrize(("kilos", "steps", "step"), [(0.06, 150, {}), (35, 80, WEEKS)])
def test_goods_sold_by_weight_are_forecast_in_fractions(kilos, steps, step):
    outlook = weighed(kilos, 1000, steps, **step)
    assert outlook.over_truth() == approx(1, abs=0.15)
    for column, level in (("q100", 0.1), ("q900", 0.9)):
        right = stats.gamma.ppf(level, 8, scale=kilos / 8)
        found = [outlook.mean(column=column, item=item) / size for item, size in WEIGHED.items()]
        assert np.mean(found) == approx(right, rel=0.2)


@pytest.mark.parametrize("counted", [0, 8])
@pytest.mark.parametrize("kilos", [0.4, 12])
def test_grams_and_kilograms_agree(kilos, counted):
    in_grams, in_kilos = (weighed(kilos, unit, counted=counted) for unit in (1, 1000))
    for column in ("mean", "q100", "q900"):
        assert in_grams.mean(column=column) == approx(1000 * in_kilos.mean(column=column), rel=0.02)
    if counted:
        assert in_grams.mean(item="other 0") == approx(in_kilos.mean(item="other 0"), rel=0.02)


@pytest.mark.parametrize("ago", [199, 60, 0])
def test_a_stray_fraction_is_no_weight(ago):
    chain = Chain("2025-10-06", 200)
    chain.add(3, units=np.where(chain.ahead == -ago, 2.5, chain.rng.poisson(3, len(chain.dates))))
    chain.add_others(8, 10)
    outlook = chain.forecast(quantiles=[0.1, 0.5, 0.9])
    assert (outlook.rows()[["q100", "q500", "q900"]] % 1 == 0).all(axis=None)
    assert outlook.over_truth() == approx(1, abs=0.2)
