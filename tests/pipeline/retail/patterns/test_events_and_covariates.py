"""The effects of holidays, other events and covariates."""

import holidays
import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from tests.support.patterns import Chain, events_on


@pytest.mark.parametrize(("country", "name", "lift"), [("EG", "Adha", 2.5), ("ID", "Fitr", 0.5)])
def test_a_holiday_is_the_same_when_its_date_is_an_estimate(country, name, lift):
    calendar = holidays.country_holidays(country, years=range(2020, 2050), language="en_US")
    days = pd.to_datetime(sorted(calendar.get_named(name)))
    first_estimate = next(day for day in days if day.year > 2025 and "estimated" in calendar[day])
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
