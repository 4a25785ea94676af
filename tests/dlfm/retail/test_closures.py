"""Simulated stores whose closures are known, followed by the filter and then forecast."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from dlfm.retail import NO_ROW, Calendar, Period, Spec
from dlfm.retail.keys import NO_KIND, events_on
from dlfm.retail.store import tallies
from dlfm.retail.store.closures import Trading, follow_closures, new_trading
from tests.support.retail_arrays import Store, busy_units

SPEC = Spec()
DATES = pd.date_range("2019-01-01", "2026-12-31")
STEPS = DATES.to_numpy("M8[D]").astype(np.int64)
NEVER = np.zeros(len(DATES), bool)
SUNDAY, WEEKEND, DECEMBER = DATES.day_of_week == 6, DATES.day_of_week >= 5, DATES.month == 12
EASTER = DATES.isin(pd.to_datetime([easter(year) for year in range(2019, 2027)]))
HORIZON = 35
SERIES = np.array([20, 10, 10])  # in the store and in its two groups


def yearly(first, last=None):
    day = DATES.strftime("%m-%d")
    return (first <= day) & (day <= (last or first))


def between(first, last="2030"):
    return (first <= DATES) & (last >= DATES)


def units_of(shut, rate=200, group_shut=NEVER, begins="2019", seed=0):
    """The units (T, 3) of a store and two groups, of which the second has closures of its own."""
    units = np.random.default_rng(seed).poisson(rate / 2, (len(DATES), 2)) * ~shut[:, None]
    units[group_shut, 1] = 0
    return np.where(between(begins)[:, None], np.c_[units.sum(axis=1), units], np.nan)


def tallied(units):
    """The tallies of these units (T, 3), which fall evenly on the series."""
    sums, known = np.zeros((tallies.COVARIATES, *units.shape)), ~np.isnan(units)
    units = np.nan_to_num(units)
    sums[tallies.KNOWN] = sums[tallies.ESTABLISHED] = SERIES * known
    sums[tallies.ESTABLISHED_SELLING] = np.round(SERIES * (1 - (1 - 1 / SERIES) ** units))
    sums[tallies.UNITS] = tallies.FIXED_POINT * units
    return sums


def untaught(events, aggregates):
    return Trading(*(own[..., None].repeat(aggregates, -1) for own in new_trading(SPEC, events)))


def follow(trading, rows, on, sums):
    steps = range(STEPS[0] + rows.start, STEPS[0] + rows.stop)
    return follow_closures(SPEC, trading, steps, on[rows], sums)


def forecasts(units, origins, events=(NEVER,)):
    """For each as-of date in turn, the rows of the days ahead, and which are likelier shut."""
    names, on = tuple(map(str, range(len(events)))), np.column_stack(events)
    calendar = Calendar(STEPS[0] - 1, names, np.pad(on, [(1, 1), (0, 0)]), np.pad(NEVER, 1))
    names, (on, *_) = events_on(calendar, range(STEPS[0], STEPS[-1] + 1), ())
    trading, sums, done = untaught(len(names), 3), tallied(units), 0
    for end in DATES.get_indexer(pd.DatetimeIndex(origins)) + 1:
        new, ahead = slice(done, end), slice(end, end + HORIZON)
        (trading, _), done = follow(trading, new, on, sums[:, new]), end
        _, found = follow(trading, ahead, on, 0 * sums[:, ahead])
        yield ahead, np.maximum(found.scheduled, found.foreseen[:, :1]) > 0.5


def wrong_days(shut, first, last, events=(NEVER,), right=None, **store):
    """The dates that any forecast from these as-of dates, five days apart, gets wrong."""
    right, wrong = shut if right is None else right, set()
    origins = pd.date_range(first, last, freq="5D")
    for ahead, closed in forecasts(units_of(shut, **store), origins, events):
        wrong |= set(DATES[ahead][(closed != right[ahead, None]).any(axis=1)].strftime("%F"))
    return sorted(wrong)


HABITS = {
    "Christmas Day": yearly("12-25"),
    "holidays on one weekday": yearly("12-25", "12-26") | yearly("01-01"),
    "Christmas and Sundays": yearly("12-25") | SUNDAY,
    "Christmas and weekends": yearly("12-25") | WEEKEND,
    "three weeks in August": yearly("08-01", "08-21"),
    "all winter": ~yearly("03-01", "10-31"),
    "Sundays but in December": SUNDAY & ~DECEMBER,
    "and Christmas": (SUNDAY & ~DECEMBER) | yearly("12-25"),
    "Mondays but in summer": (DATES.day_of_week == 0) & ~yearly("06-01", "08-31"),
    "weekends in summer": WEEKEND & yearly("07-01", "08-31"),
    "Sundays but the first of October": SUNDAY & ~yearly("10-01", "10-07"),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_yearly_habit_is_expected_all_year_round(habit):
    assert wrong_days(HABITS[habit], "2023-01-01", "2026-11-01") == []


def test_two_years_are_enough():
    assert wrong_days(yearly("12-25"), "2025-11-21", "2025-12-30", begins="2023-12") == []


def test_a_moving_holiday_is_known_by_its_event_among_others_on_the_day():
    monday = np.roll(EASTER, 1)
    events = (DATES.day_of_week == 0, monday, DATES.day <= 10, monday & (DATES.year == 2024))
    assert wrong_days(monday, "2021-01-01", "2026-11-01", events) == []


def test_an_event_can_open_a_shut_weekday():
    fair = np.roll(EASTER, -14)
    assert wrong_days(SUNDAY & ~fair, "2021-01-01", "2026-11-01", (fair,)) == []


@pytest.mark.parametrize(
    ("first", "last"),
    [("2023-12-25", "2023-12-25"), ("2023-07-01", "2023-08-15"), ("2022-10-01", "2023-12-31")],
)
def test_one_closure_is_no_habit_however_long_and_whatever_its_events(first, last):
    events = (yearly("12-25"), yearly("07-03", "07-06"), DATES.day <= 10)
    assert wrong_days(between(first, last), "2024-01-05", "2025-12-31", events) == []


@pytest.mark.parametrize(
    ("shut", "known_from"),
    [
        (yearly("12-25") & (DATES.year < 2024), "2024-12-25"),
        (yearly("08-01", "08-21") & (DATES.year < 2024), "2024-08-02"),
        (SUNDAY & (DATES < "2024-05"), "2024-05-12"),
        (SUNDAY & (DATES > "2024-05"), "2024-05-19"),
        (SUNDAY & ~(DECEMBER & (DATES.year < 2024)), "2024-12-08"),
        (SUNDAY & ~DECEMBER & (DATES.year < 2025), "2025-01-12"),
        ((SUNDAY & ~DECEMBER) | between("2024-09-01"), "2024-10-15"),
    ],
)
def test_a_change_of_habit_outweighs_the_earlier_years(shut, known_from):
    assert wrong_days(shut, known_from, "2026-11-01", (yearly("12-25"),)) == []


def test_a_freak_closure_does_not_revive_an_old_routine():
    shut = SUNDAY & ((DATES < "2024-05") | (DATES == "2024-07-07"))
    assert wrong_days(shut, "2024-07-07", "2024-08-01") == []


@pytest.mark.parametrize("rate", [0.3, 1, 4])
def test_a_quiet_stores_zeros_add_no_closures(rate):
    origins = pd.date_range("2023-01-01", "2025-12-01", freq="30D")
    for _, closed in forecasts(units_of(NEVER, rate), origins, (EASTER,)):
        assert not closed.any()


def test_a_group_has_a_season_of_its_own_and_follows_its_store():
    store, group = yearly("12-25"), SUNDAY & ~yearly("05-01", "09-30")
    origins = pd.to_datetime(["2025-04-15", "2025-12-10"])
    for ahead, closed in forecasts(units_of(store, group_shut=group), origins):
        np.testing.assert_array_equal(closed, np.c_[store, store, store | group][ahead])


@pytest.mark.parametrize(("unit", "first"), [("week", "2025-07-07"), ("month", "2025-05-01")])
def test_weeks_and_months_repeat_too(unit, first):
    period = Period(unit)
    steps, now = np.unique(period.steps_of(STEPS)), period.step_of(pd.Timestamp(first).date())
    middle = (period.first_day(steps) + period.last_day(steps)) // 2
    august = pd.DatetimeIndex(middle.astype("M8[D]")).month == 8
    past, ahead = steps < now, (steps >= now) & (steps < now + 12)
    first_month, last_month = (
        Period("month").steps_of(day(steps[ahead])) for day in (period.first_day, period.last_day)
    )
    in_one_month = first_month == last_month
    for shut in (august, np.zeros_like(august)):
        units = busy_units(past.sum(), 20, rate=10) * ~shut[past, None]
        store = Store(units, period=period, first_step=int(steps[0])).update()
        closed = store.forecast(12).p_zero.mean(axis=0) > 0.5
        np.testing.assert_array_equal(closed[in_one_month], shut[ahead][in_one_month])


@pytest.mark.parametrize("seed", range(5))
def test_the_memory_is_the_same_for_any_updates_and_wherever_a_store_or_group_joins(seed):
    rng = np.random.default_rng(seed)
    units = rng.choice([200, 0, 1, np.nan], size=(2000, 3))
    on = np.where(rng.random((2000, 4)) < [0, 0.003, 0.05, 0.9], np.arange(4), NO_KIND)
    store_joins, group_joins = np.sort(rng.integers(600, 1900, 2))
    units[:store_joins] = rng.choice([np.nan, 0], (store_joins, 1))
    units[:group_joins, 2] = np.nan
    sums = tallied(units)
    at_once, _ = follow(untaught(4, 3), slice(0, 2000), on, sums)

    trading = untaught(4, 2)
    cuts = sorted([store_joins, group_joins, *rng.integers(store_joins, 2000, 20), 2000, 2000])
    for first, stop in pairwise(cuts):
        width = 2 + (first >= group_joins)
        pairs = zip(trading, untaught(4, 1), strict=True)
        trading = Trading(*(np.concatenate(pair, axis=-1)[..., :width] for pair in pairs))
        trading, _ = follow(trading, slice(first, stop), on, sums[:, first:stop, :width])
    np.testing.assert_equal(trading, at_once)


@pytest.mark.parametrize(
    "shut",
    [yearly("12-25"), SUNDAY, yearly("12-20", "12-31") | SUNDAY, between("2022-01-01")],
    ids=["Christmas", "Sundays", "both", "closed down"],
)
def test_only_an_announced_closure_is_certain(shut):
    days = DATES.get_loc("2025-12-15")
    units = np.where(shut[:days, None], NO_ROW, busy_units(days, 10, rate=20))
    store = Store(units, closed=(days + 2,), first_step=int(STEPS[0])).update()
    p_zero = store.forecast(14).p_zero
    assert (p_zero[:, shut[days : days + 14]] > 0.9).all()
    assert (p_zero[:, 2] == 1).all()
    assert (np.delete(p_zero, 2, axis=1).astype(np.float32) < 1).all()
