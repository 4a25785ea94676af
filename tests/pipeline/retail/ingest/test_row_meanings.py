"""What the rows mean, from the file to the published tables."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from tests.support.small_sales import LAST_DAY, days_ago, publish, shop

AHEAD = pd.date_range(LAST_DAY, periods=8)[1:]


def assert_same_forecasts(one, other):
    pd.testing.assert_frame_equal(one["forecasts"], other["forecasts"], rtol=1e-6)


def assert_said(published, kind, words):
    assert any(words in line for line in published.record[kind]), published.record[kind]


def store_alerts(published):
    alerts = published["alerts"]
    own = alerts[alerts["item"].isna()]
    return set(zip(own["store"], pd.to_datetime(own["date"]), own["kind"], strict=True))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return publish(tmp_path_factory.mktemp("clean"), shop())


def test_a_day_without_a_row_is_a_zero(tmp_path):
    sales = pd.concat([shop(), shop("z", mean=0.5)])
    kept = (sales["units"] > 0) | sales["date"].isin([days_ago(83), LAST_DAY])
    sparse = publish(tmp_path / "sparse", sales[kept])
    assert_same_forecasts(sparse, publish(tmp_path / "dense", sales))
    assert_said(sparse, "notes", f"{(~kept).sum()} series-days between")


def test_rows_before_the_listing_teach_nothing(tmp_path):
    waiting = shop("yz").assign(units=0.0, price=np.nan)
    listed = shop("y", days=20, seed=1)
    early = waiting[(waiting["item"] == "z") | (waiting["date"] <= days_ago(20))]
    plan = pd.DataFrame({"item": "z", "date": AHEAD[3:], "price": 2.0})
    padded = publish(tmp_path / "padded", pd.concat([shop(), early, listed]), plan=plan)
    bare = publish(tmp_path / "bare", pd.concat([shop(), listed]))
    assert padded.forecast("y")["mean"].tolist() == pytest.approx(bare.forecast("y")["mean"])
    assert (padded.forecast("z")["mean"] > 0).tolist() == [False] * 3 + [True] * 4
    assert padded.forecast("z")["q975"].tolist()[:3] == [0] * 3


def test_unknown_demand_teaches_nothing_and_widens_the_forecast(tmp_path, clean):
    sales = shop()
    lately = (sales["item"] == "a") & (sales["date"] > days_ago(28))
    empty = publish(tmp_path / "empty", sales.assign(units=sales["units"].mask(lately)))
    out = publish(tmp_path / "out", sales.assign(units=sales["units"] * ~lately, in_stock=~lately))
    assert_same_forecasts(empty, out)
    unknown, known = out.forecast("a").iloc[0], clean.forecast("a").iloc[0]
    assert unknown["mean"] == pytest.approx(8, rel=0.25)
    assert unknown["sd"] ** 2 / unknown["mean"] > known["sd"] ** 2 / known["mean"]
    assert_said(out, "notes", "28 series-days have unknown demand")


def test_till_lines_are_summed_and_their_prices_weighted(tmp_path):
    day = shop(mean=2).assign(price=lambda rows: 2 + rows["date"].dt.day % 3)
    day["units"] = 4 * (day["units"] + 1)
    large = day.assign(units=day["units"] * 3 / 4, price=day["price"] - 0.5)
    small = day.assign(units=day["units"] / 4, price=day["price"] + 1.5)
    plan = pd.DataFrame({"item": "a", "date": AHEAD, "price": 2.0})
    lines = publish(tmp_path / "lines", pd.concat([large, small]), plan=plan)
    assert_same_forecasts(lines, publish(tmp_path / "days", day, plan=plan))
    assert_said(lines, "notes", f"{len(day):,} rows were added")
    assert not any("repeats" in warning for warning in lines.record["warnings"])


def test_many_exact_repeats_get_a_warning(tmp_path):
    doubled = publish(tmp_path, pd.concat([shop(), shop()]))
    assert doubled["forecasts"]["mean"].mean() == pytest.approx(16, rel=0.15)
    assert_said(doubled, "warnings", f"{len(shop()):,} rows are exact repeats")


@pytest.mark.parametrize("mean", [0.2, 1, 8])
def test_till_lines_of_single_units_are_doubted_only_if_doubled(tmp_path, mean):
    days = shop(mean=mean).reset_index(drop=True)
    lines = days.loc[days.index.repeat(days["units"].astype(int))].assign(units=1)
    assert not any("repeats" in text for text in publish(tmp_path / "1", lines).record["warnings"])
    assert_said(publish(tmp_path / "2", pd.concat([lines, lines])), "warnings", "exact repeats")


def test_returns_are_netted_within_the_day_and_floored(tmp_path):
    sales = shop()
    returns = sales[sales["item"] == "a"].assign(units=-6.0)
    net = sales["units"] - 6 * (sales["item"] == "a")
    returned = publish(tmp_path / "returned", pd.concat([sales, returns]))
    assert_same_forecasts(returned, publish(tmp_path / "net", sales.assign(units=net.clip(0))))
    assert_said(returned, "notes", f"{(net < 0).sum()} series-days had more returns")


def test_a_stray_fraction_is_rounded_and_its_series_named(tmp_path, clean):
    sales = shop()
    is_stray = sales["date"] == days_ago(20)
    sales["units"] += is_stray * sales["item"].map({"a": 0.4, "b": -0.4}).fillna(0)
    rounded = publish(tmp_path, sales)
    assert_same_forecasts(rounded, clean)
    assert_said(rounded, "warnings", "2 series of whole units had fractions rounded")


def test_a_price_that_is_none_takes_the_last_known(tmp_path):
    sales = shop().assign(price=lambda rows: np.where(rows["date"] > days_ago(10), 1.5, 2.0))
    holes = sales.copy()
    for ago, price in {0: 0, 1: -3, 2: np.nan, 10: 0}.items():
        holes.loc[holes["date"] == days_ago(ago), "price"] = price
    filled = publish(tmp_path / "holes", holes)
    assert_same_forecasts(filled, publish(tmp_path / "whole", sales))
    assert_said(filled, "notes", "48 series-days have no price")


def test_a_busy_store_without_sales_is_taken_as_closed(tmp_path):
    sales = pd.concat([shop(), shop(store="t", seed=1)], ignore_index=True)
    silent = (sales["store"] == "s") & (sales["date"] >= days_ago(1))
    closed = publish(tmp_path / "closed", sales[~silent])
    unknown = publish(tmp_path / "unknown", sales.assign(units=sales["units"].mask(silent)))
    # There is a small chance that it has closed down, so these are the means of a sale.
    means = [
        (rows["mean"] / (1 - rows["p_zero"])).to_numpy()
        for rows in (closed["forecasts"], unknown["forecasts"])
    ]
    assert means[0] == pytest.approx(means[1], rel=0.02)
    assert {("s", days_ago(ago), "no_data") for ago in (0, 1)} <= store_alerts(closed)
    assert_said(closed, "notes", "2 store-days")


def test_a_quiet_store_has_real_zeros(tmp_path):
    stores, rng = [shop(days=360)], np.random.default_rng(0)
    for number in range(20):  # each has an order of 30 on one day in ten
        orders = shop("abc", days=360, mean=30, store=f"quiet {number}", seed=number)
        stores.append(orders[orders["date"].isin(rng.choice(orders["date"][:360], 36, False))])
    published = publish(tmp_path, pd.concat(stores), horizon=28)
    means = published["forecasts"].query("store != 's'")["mean"]
    assert means.min() > 0
    assert means.mean() == pytest.approx(3, rel=0.3)
    assert not any("taken as closed" in note for note in published.record["notes"])


def test_only_announced_closing_days_are_forecast_as_exactly_zero(tmp_path):
    sales = pd.concat([shop(), shop(store="t", seed=1)], ignore_index=True)
    sales = sales[(sales["store"] == "t") | (sales["date"].dt.day_name() != "Saturday")]
    events = pd.DataFrame({"date": AHEAD[:2], "event": "closed", "store": [None, "t"]})
    published = publish(tmp_path, sales, events=events)
    assert 0.95 < published.forecast("a", "s")["p_zero"].iloc[5] < 1  # its Saturday
    for store, shut, announced in [("s", [0, 5], 1), ("t", [0, 1], 2)]:
        rows = published.forecast("a", store)
        found = rows.iloc[:announced][["mean", "sd", "q975", "p_zero"]]
        assert found.to_numpy().tolist() == [[0, 0, 0, 1]] * announced
        assert rows["mean"].drop(rows.index[shut]).tolist() == pytest.approx([8] * 5, rel=0.3)


def test_a_last_day_far_below_its_forecast_raises_an_alert(tmp_path, clean):
    sales = shop()
    sales.loc[sales["date"] == LAST_DAY, "units"] //= 4
    assert ("s", LAST_DAY, "partial_day") in store_alerts(publish(tmp_path, sales))
    assert not store_alerts(clean)


@pytest.mark.parametrize("saved", ["naive", "own zone", "UTC", "text"])
def test_timestamps_across_a_clock_change_keep_their_business_day(tmp_path, clean, saved):
    zone, sales = "America/New_York", shop()
    clock = sales["date"] + pd.to_timedelta(np.where(sales["item"] < "g", "00:10:00", "23:50:00"))
    local = clock.dt.tz_localize(zone)
    stamps = {
        "naive": clock,
        "own zone": local,
        "UTC": local.dt.tz_convert("UTC"),
        "text": local.astype(str),
    }
    flags = {"timezone": zone} if saved == "UTC" else {}
    assert_same_forecasts(publish(tmp_path, sales.assign(date=stamps[saved]), **flags), clean)


@pytest.mark.parametrize("step", ["W", "MS", "ME"])
def test_weekly_and_monthly_rows_are_forecast_by_their_step(tmp_path, step):
    dates = pd.date_range("2015", periods=15, freq=step)
    sales = pd.DataFrame({"item": "a", "date": dates[:-1], "units": 5})
    first = publish(tmp_path, sales)["forecasts"].iloc[0]
    assert pd.Timestamp(first["date"]) == dates[-1]
    assert first["mean"] == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize("date", ["2106-10-01", "1970-01-01"])
@pytest.mark.parametrize("as_of", [None, "2016-11-13"])
def test_a_date_decades_from_the_rest_is_refused_by_row(tmp_path, date, as_of):
    sales = shop()
    sales.loc[40, "date"] = pd.Timestamp(date)
    sales.to_csv(tmp_path / "sales.csv", index=False)
    with pytest.raises(InputError, match=rf"sales\.csv, row 42: the date {date}"):
        publish(tmp_path, tmp_path / "sales.csv", as_of=as_of)
    assert not list(tmp_path.glob("out/forecasts/*"))


def test_ids_missing_from_their_tables_go_under_unknown(tmp_path):
    sales = pd.concat([shop("789", store="1"), shop("789", store="2")])
    published = publish(
        tmp_path,
        sales,
        items=pd.DataFrame({"item": [7, 8], "dept": "dairy"}),
        stores=pd.DataFrame({"store": [1], "state": "CA"}),
        group="dept",
        levels=["state,dept"],
    )
    totals = published["totals"].groupby(["state", "dept"])["mean"].sum()
    assert len(totals) == 4
    assert totals["unknown", "unknown"] == pytest.approx(published.forecast("9", "2")["mean"].sum())
    assert_said(published, "warnings", "1 items have no dept")
    assert_said(published, "warnings", "1 stores have no state")
