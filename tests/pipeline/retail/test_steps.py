"""Sales by the week and by the month, as they come or summed from days."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline.errors import InputError
from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.retail import Shop, assert_same_tables, day, make_events, make_sales, mentions

DAILY = make_sales(days=140)  # 20 weeks from a Monday, and January to mid-May
WEEK = {"step": "week"}


def dated(dates):
    """Sales with one row for each series and date."""
    dates = pd.DatetimeIndex(dates).date
    sales = make_sales(days=len(dates))
    return sales.assign(date=dates[sales["day"]], units=5 * sales["units"])


def every(frequency, count=30, start="2020-06-01"):
    return dated(pd.date_range(start, periods=count, freq=frequency))


def summed(daily, frequency):
    """With pandas: a row for each step, dated by its last day."""
    date = pd.DatetimeIndex(daily["date"]).to_period(frequency).end_time.date
    rows = daily.assign(date=date, paid=daily["units"] * daily["price"])
    steps = rows.groupby(["store", "item", "date"], as_index=False).agg(
        units=("units", "sum"), paid=("paid", "sum"), listed=("price", "mean")
    )
    price = (steps["paid"] / steps["units"]).fillna(steps["listed"])
    return steps[["store", "item", "date", "units"]].assign(price=price)


@pytest.mark.parametrize("frequency", ["W-MON", "W-SAT", "MS", "ME"])
def test_dates_ahead_follow_the_inputs_habit_and_windows_count_steps_and_days(shop, frequency):
    dates = pd.date_range("2020-06-01", periods=37, freq=frequency).date  # over a 53rd week
    assert shop.run(every(frequency)).as_of == (dates[29],)
    tables = shop.tables()
    assert tables["forecasts"]["date"][:7].tolist() == [*dates[30:]]
    assert tables["forecasts"]["horizon"][:7].tolist() == [*range(1, 8)]
    assert set(tables["factors"]["date"]) == {*dates[30:]}
    assert tables["series"]["last_sale"][0] == dates[29]
    ahead = pd.DatetimeIndex(dates[30:])
    days = np.cumsum([7] * 7 if frequency[0] == "W" else ahead.days_in_month)
    for name in ("windows", "total_windows"):
        assert tables[name][["steps", "days"]][:2].to_numpy().tolist() == [
            [3, days[2]],
            [7, days[6]],
        ]


@pytest.mark.parametrize(
    ("frequency", "horizon", "windows"), [("W", 13, [2, 4, 13]), ("MS", 12, [3, 6, 12])]
)
def test_the_defaults_suit_the_step(frequency, horizon, windows):
    tables = pipeline.forecast(every(frequency), samples=20)
    assert tables["forecasts"]["horizon"].max() == horizon
    assert sorted(set(tables["windows"]["steps"])) == windows


@pytest.mark.parametrize("frequency", ["W-THU", "ME"])
def test_nights_and_late_rows_equal_a_replay(shop, fresh, frequency):
    sales = every(frequency).query("day != 12")
    is_late = (sales["day"] == 27) & (sales["store"] == "s01")
    shop.run(sales.query("day < 27"))
    for rows in (sales[~is_late].query("day == 27"), sales.query("day == 28"), sales[is_late]):
        assert mentions(shop.run(rows).notes, "Continued")
    shop.run(sales.query("day == 29"), block_size=3)
    assert_same_tables(shop.tables(), fresh(sales))


@pytest.mark.parametrize(
    ("settings", "frequency"),
    [(WEEK, "W-SUN"), (WEEK | {"week_start": "Sat"}, "W-FRI"), ({"step": "month"}, "M")],
)
def test_days_are_summed_to_whole_steps(fresh, settings, frequency):
    """Where every day was seen, and the last price of all is its step's mean one."""
    daily = DAILY.query(f"{5 * (frequency == 'W-FRI')} <= day < 136")
    daily = daily.assign(units=daily["units"] + 1, price=daily["price"].mask(daily["day"] > 89, 2))
    steps = summed(daily, frequency)
    steps = steps[steps["date"] < steps["date"].max()]
    assert_same_tables(fresh(daily, **settings), fresh(steps, dated_by="last", **settings))


def test_daily_files_night_by_night_equal_a_replay_in_weeks(shop, fresh):
    launch = DAILY.query("item == 'i0' and day >= 127").assign(item="new")
    sales = pd.concat([DAILY, launch])
    wrong = sales["day"] == 128
    shop.run(sales.query("day < 125"), **WEEK)
    for number in range(125, 135):
        rows = sales[sales["day"] == number]
        summary = shop.run(rows.assign(units=0.0) if number == 128 else rows)
        assert summary.as_of == (day((number + 1) // 7 * 7 - 1),)
        if number == 127:
            assert_same_tables(shop.tables(), fresh(sales.query("day <= 127"), **WEEK))
    shop.run(sales[wrong])
    assert_same_tables(shop.tables(), fresh(sales.query("day < 135"), **WEEK))


def test_a_week_is_over_when_only_a_closing_day_is_left(shop):
    assert shop.run(DAILY.query("day % 7 != 6"), **WEEK).as_of == (day(139),)


def test_a_part_week_at_the_end_of_weekly_rows_is_not_learned(shop, fresh):
    dates = pd.date_range("2024-01-07", periods=12, freq="W")
    sales = dated([*dates, dates[-1] + pd.Timedelta(days=3)])
    assert mentions(shop.run(sales).warnings, "2024-03-27 were taken for part of a week")
    assert_same_tables(shop.tables(), fresh(sales.query("day < 12")))


@pytest.mark.parametrize(("sales", "settings"), [(every("W-MON", 20, "2024"), {}), (DAILY, WEEK)])
def test_a_backfill_equals_runs_and_counts_steps(shop, fresh, sales, settings):
    dates = shop.backfill(sales, 97, 126, every=2, **settings).as_of
    assert dates == tuple(day(n - bool(settings)) for n in (98, 112, 126))
    for date in dates[1:]:
        expected = fresh(sales[sales["date"] <= date], **settings)
        assert_same_tables(shop.tables((date - day(0)).days), expected)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"as_of": day(70)}, 70),
        ({"as_of": "2024-W11"}, 70),
        ({"as_of": day(72)}, 63),
        ({"as_of": day(70), "require_as_of_sales": True}, 63),
        ({"as_of": day(76), "require_as_of_sales": True}, 70),
    ],
)
def test_an_as_of_date_is_a_weeks_own_or_stands_for_the_last_that_is_over(shop, settings, expected):
    assert shop.run(every("W-MON", 20, "2024"), **settings).as_of == (day(expected),)


@pytest.mark.parametrize(("dated_by", "horizon"), [("first", 1), ("last", 2)])
def test_a_closure_falls_in_the_week_that_holds_it(fresh, dated_by, horizon):
    sales = every("W-MON", 20, "2024")  # up to day 133
    first = 140 + (dated_by == "last")
    events = make_events(*((first + n, "closed") for n in range(8)))  # a week and a day
    means = fresh(sales, events=events, dated_by=dated_by)["forecasts"].groupby("horizon")["mean"]
    assert means.sum().loc[lambda mean: mean == 0].index.tolist() == [horizon]


def test_a_daily_plan_is_averaged_over_each_week(fresh):
    sales = every("W-MON", 20, "2024")
    daily = pd.DataFrame(
        {"item": "i0", "date": map(day, range(140, 147)), "price": [1] * 6 + [2.75]}
    )
    weekly = pd.DataFrame({"item": "i0", "date": [day(140), day(147)], "price": [1.25, 2.75]})
    assert_same_tables(fresh(sales, plan=daily), fresh(sales, plan=weekly))


@pytest.mark.parametrize("days", [range(140, 154), (140, 147)], ids=["daily", "weekly"])
def test_a_stores_own_row_replaces_the_chains_of_its_day_or_its_week(fresh, days):
    chain = pd.DataFrame({"item": "i0", "date": map(day, days), "price": 2.0})
    own = pd.DataFrame([{"store": "s00", "item": "i0", "date": day(152), "price": 1.5}])
    by_store = pd.concat([chain.assign(store=store) for store in ("s00", "s01")], ignore_index=True)
    replaced = day(152 if 152 in days else 147)
    by_store.loc[(by_store["store"] == "s00") & (by_store["date"] == replaced), "price"] = 1.5
    given = fresh(DAILY, plan=pd.concat([chain, own]), **WEEK)
    assert_same_tables(given, fresh(DAILY, plan=by_store, **WEEK))


@pytest.mark.parametrize(
    ("sales", "settings", "message"),
    [
        (every("2W"), {}, "such as Sunday 2021-06-20.*--step day"),
        (every("4W"), {}, "a fiscal period"),
        (every("QS"), {}, "a period of 92 days"),
        (every("BME"), {}, "leave open"),
        (every("W", 2), {}, "leave open"),
        (DAILY.query("day in (0, 21, 28, 70, 98)"), {}, "leave open"),
        (DAILY.query("day % 7 == (day > 60)"), {}, "Monday 2024-02-26 is followed by Tuesday"),
        (DAILY.query("day % 7 == (day > 60)"), WEEK, "the weekday changes"),
        (every("W"), {"step": "month"}, "cannot be summed to months"),
        (every("MS"), {"dated_by": "last"}, "--dated-by last does not fit"),
        (DAILY.query("1 <= day < 12"), WEEK, "no whole week"),
    ],
)
def test_dates_that_fit_no_step_or_two_are_refused(shop, sales, settings, message):
    with pytest.raises(InputError, match=message):
        shop.run(sales, **settings)
    assert shop.files() == {}


@pytest.mark.parametrize(
    ("frequency", "step", "first"),
    [("2W", "week", "2020-11-15"), ("BME", "month", "2021-06-30"), ("W", "day", "2020-08-24")],
)
def test_the_flag_settles_a_doubt(fresh, frequency, step, first):
    forecasts = fresh(every(frequency, 12), step=step)["forecasts"]
    assert forecasts["date"][0] == dt.date.fromisoformat(first)


@pytest.mark.parametrize(
    ("history", "tonight", "settings", "message"),
    [
        ("W-MON", "D", {}, "has the date Tuesday.*one row a week"),
        ("W-MON", "W-TUE", {}, "has the date Tuesday"),
        ("W-MON", "W-MON", {"step": "day"}, "earlier runs have weeks from Monday to Sunday"),
        ("W-MON", "W-MON", {"dated_by": "last"}, "earlier runs have weeks"),
        ("D", "W-MON", {}, "one date a week.*daily rows"),
    ],
)
def test_a_night_of_another_step_is_refused(shop, history, tonight, settings, message):
    shop.run(dated(pd.date_range(end="2024-03-03", periods=10, freq=history)))
    before = shop.files()
    with pytest.raises(InputError, match=message):
        shop.run(every(tonight, 3, "2024-03-04"), **settings)
    assert shop.files() == before


def test_weeks_are_not_published_beside_days(shop):
    shop.backfill(DAILY, 100, 100)
    with pytest.raises(InputError, match=r"forecast in weeks.*are in days"):
        shop.backfill(DAILY, 104, 104, **WEEK)


def scores_of(shop, sales):
    sales.drop(columns="day", errors="ignore").to_parquet(path := shop.folder / "sold.parquet")
    scores = score(ScoreSettings(sales=path, out=shop.out), InProcessRunner()).scores
    return scores.query("level == 'store,item'").set_index(["metric", "horizon"])["value"]


@pytest.mark.parametrize(("frequency", "year"), [("W-MON", 52), ("MS", 12)])
def test_scores_are_by_step_and_seasonal_naive_is_the_year_before(tmp_path, frequency, year):
    sales, shop = every(frequency, 70), Shop(tmp_path)
    shop.run(sales.query("day < 60"))
    scores, mean = (
        scores_of(shop, sales),
        shop.tables()["forecasts"].groupby("horizon")["mean"].sum(),
    )
    sold = sales.groupby("day")["units"].sum()
    recent = sold.loc[60 - min(26, 2 * year) : 59].mean()
    for ahead in (1, 7):
        expected = {
            "bias": mean[ahead],
            "bias_seasonal_naive": sold[59 + ahead - year],
            "bias_weekday_quantiles": recent,
        }
        for metric, forecast in expected.items():
            assert scores[metric, ahead] == pytest.approx(forecast / sold[59 + ahead] - 1)
    window = sold.loc[60 - year : 62 - year].sum() / sold.loc[60:62].sum() - 1
    assert scores["window_bias_seasonal_naive", 3] == pytest.approx(window)


def test_weekly_forecasts_score_alike_against_days_and_weeks(shop):
    weekly = summed(DAILY, "W-SUN")
    shop.run(weekly, as_of=day(111), dated_by="last")
    by_day = scores_of(shop, DAILY.query("day < 137"))
    pd.testing.assert_series_equal(by_day, scores_of(shop, weekly[weekly["date"] < day(137)]))


@pytest.mark.parametrize(
    ("frequency", "spelling"),
    [("W-MON", "%G-W%V"), ("W-MON", "%GW%V"), ("MS", "%Y-%m"), ("MS", "%m/%Y"), ("MS", "%b %Y")],
)
def test_weeks_and_months_are_dates_in_rows_and_in_headers(fresh, frequency, spelling):
    sales = every(frequency, 40).drop(columns=["price", "day"])  # over 2020-W53
    named = sales.assign(date=pd.DatetimeIndex(sales["date"]).strftime(spelling))
    wide = named.pivot(index=["store", "item"], columns="date", values="units").reset_index()
    expected = fresh(sales)
    assert_same_tables(fresh(named), expected)
    assert_same_tables(fresh(wide), expected)


@pytest.mark.parametrize(
    ("dates", "bad"),
    [(["2024-03-05", "2024-03"], "2024-03"), (["2021-W52", "2021-W53"], "2021-W53")],
)
def test_a_month_among_days_and_a_week_that_never_was_are_no_dates(shop, dates, bad):
    with pytest.raises(InputError, match=f"row 2, column 'date': '{bad}' is (not a date|a 53rd)"):
        shop.run(pd.DataFrame({"item": "a", "date": dates, "units": 1}))
