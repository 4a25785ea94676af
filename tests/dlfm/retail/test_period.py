"""Steps and their dates, against pandas' own calendar."""

import numpy as np
import pandas as pd
import pytest

from dlfm.retail import DAY, Period

DATES = pd.date_range("1968-11-03", "2032-03-05")
DAYS = (DATES - pd.Timestamp("1970")).days.to_numpy()


@pytest.mark.parametrize(
    ("period", "frequency"),
    [
        (DAY, "D"),
        (Period("week"), "W-SUN"),
        (Period("week", week_start=3), "W-WED"),
        (Period("week", week_start=6, dated_on=-1), "W-SAT"),
        (Period("month"), "M"),
        (Period("month", dated_on=-1), "M"),
    ],
)
def test_each_day_falls_in_the_step_that_the_calendar_gives(period, frequency):
    spans, steps = DATES.to_period(frequency), period.steps_of(DAYS)
    first, last = spans.start_time, spans.end_time.normalize()
    dated = last if period.dated_on else first
    for found, expected in [
        (period.first_day, first),
        (period.last_day, last),
        (period.days_of, dated),
    ]:
        assert (found(steps).astype("datetime64[D]") == expected).all()
    assert (period.days_in(steps) == (last - first).days + 1).all()
    assert (steps == spans.asi8 - pd.Period("1970-01-01", frequency).ordinal).all()
    assert period.date_of(period.step_of(DATES[-1].date())) == dated[-1].date()


def test_a_week_forgets_as_much_as_its_seven_days():
    week = Period("week")
    assert week.discount(0.99) == pytest.approx(np.prod([0.99] * 7))
    assert week.pace(0.1) == pytest.approx(sum(0.1 * 0.9**age for age in range(7)))
    assert (week.variance(2), week.steps(90), Period("month").steps(7)) == (14, 13, 1)
    assert (DAY.discount(0.99), DAY.pace(0.1), DAY.variance(0.3)) == (0.99, 0.1, 0.3)


def test_a_step_has_the_season_of_its_middle_day():
    week = Period("week")
    monday = DATES.get_loc("2020-12-28")  # of a 53rd week, whose Thursday is the year's last day
    assert week.phase("year", week.steps_of(DAYS[[monday, monday + 7]])).tolist() == [
        365 / 366,
        6 / 365,
    ]


@pytest.mark.parametrize(
    ("step", "date", "later"),
    [
        ("day", "2023-03-01", "2024-03-01"),
        ("day", "2024-02-29", "2025-03-01"),
        ("week", "2024-12-25", "2025-12-26"),  # the week of its middle day, a Thursday
        ("month", "2024-02-10", "2025-02-10"),
    ],
)
def test_a_year_after_is_the_step_of_the_same_dates(step, date, later):
    period = Period(step)
    first, second = (period.step_of(pd.Timestamp(day).date()) for day in (date, later))
    assert period.a_year_after(np.array([first])).tolist() == [second]
