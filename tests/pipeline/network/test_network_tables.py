import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline.errors import InputError
from pipeline.network import fanout
from pipeline.publishing import open_output
from tests.support.network_runs import (
    assert_same_tables,
    one_trip_a_row,
    run_on,
    simulated_flows,
    table,
)


@pytest.fixture(scope="module")
def flows(tmp_path_factory):
    flows = simulated_flows(tmp_path_factory.mktemp("flows"))
    flows.loc[(flows["destination"] == "N2") & (flows["time"] == "2025-06-04 08:00"), "count"] *= 30
    return flows


@pytest.fixture(scope="module")
def out(flows, tmp_path_factory):
    out = tmp_path_factory.mktemp("plain") / "out"
    run_on(flows, out)
    return out


def test_every_trip_is_in_the_tables_and_totals_add_up(flows, out):
    forecasts, totals = table(out, "flow_forecasts"), table(out, "flow_totals")
    key = ["origin", "destination", "time"]
    given = flows.set_index(key)["count"].sort_index()
    assert forecasts.set_index(key).query("count > 0")["count"].to_dict() == given.to_dict()
    assert set(forecasts.groupby(key[:2])["time"].diff().dropna()) == {pd.Timedelta("1h")}
    for direction, end in (("in", "destination"), ("out", "origin")):
        sums = forecasts.groupby([end, "time"])[["count", "mean"]].sum()
        assert np.array_equal(totals[totals["direction"] == direction][["count", "mean"]], sums)
    assert (totals["q025"] <= totals["q500"]).all()
    assert [path.name for path in (out / "flow_scores").iterdir()] == ["as_of=2025-06-04"]


def test_alerts_name_the_node_and_are_ranked(out):
    alerts = table(out, "flow_alerts").sort_values("rank")
    assert alerts["units_at_stake"].is_monotonic_decreasing
    spike = alerts[(alerts["node"] == "N2") & (alerts["direction"] == "in")].iloc[0]
    assert (spike["kind"], spike["time"]) == ("spike", pd.Timestamp("2025-06-04 08:00"))


def test_blocks_windows_row_order_and_workers_change_nothing(
    flows, out, tmp_path, monkeypatch, dask_runner
):
    monkeypatch.setattr(fanout, "_SAMPLES_PER_WINDOW", 10_000)
    run_on(flows.sample(frac=1, random_state=0), tmp_path / "out", dask_runner, block_size=3)
    assert len(list((tmp_path / "out/flow_scores").glob("*/*"))) == 12
    assert_same_tables(out, tmp_path / "out")


def test_one_trip_a_row_is_the_same_as_counts(flows, out, tmp_path):
    summary = run_on(one_trip_a_row(flows), tmp_path / "out")
    assert not summary.warnings
    assert_same_tables(out, tmp_path / "out")


def test_ids_stay_as_written(flows, tmp_path):
    names = {"N1": "007", "N2": "1:7", "N3": "NA", "N4": "7/<b>é"}
    run_on(flows.replace(names).head(100), tmp_path / "out")
    forecasts = table(tmp_path / "out", "flow_forecasts")
    assert set(forecasts["origin"]) == set(forecasts["destination"]) == set(names.values())


def test_an_empty_count_is_unknown_and_not_zero(flows, tmp_path):
    blank = (flows["origin"] == "N1") & flows["time"].between(
        "2025-06-03 07:00", "2025-06-03 12:00"
    )
    summary = run_on(flows.assign(count=flows["count"].mask(blank)), tmp_path / "out")
    assert f"{blank.sum()} flows with an empty count, taken as unknown" in summary.notes
    assert table(tmp_path / "out", "flow_forecasts")["count"].isna().sum() == blank.sum()
    totals = table(tmp_path / "out", "flow_totals").query("node == 'N1' and direction == 'out'")
    assert totals["count"].isna().sum() == 6
    assert not table(tmp_path / "out", "flow_alerts")["time"].dt.day.eq(3).any()


@pytest.mark.parametrize("days", [(2, 5), (3, 12)])
def test_a_pair_that_is_unknown_for_days_does_not_spoil_the_others(tmp_path, days):
    flows = simulated_flows(tmp_path, days=10)
    run_on(flows, tmp_path / "known")
    its = (flows["origin"] == "N2") & (flows["destination"] == "N1")
    blank = its & flows["time"].dt.day.between(*days)
    run_on(flows.assign(count=flows["count"].mask(blank)), tmp_path / "blank")

    def error(out):
        rows = table(out, "flow_forecasts").query("origin != 'N2' or destination != 'N1'")
        return (rows["mean"] - rows["count"]).abs().sum()

    assert error(tmp_path / "blank") < 1.05 * error(tmp_path / "known")


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("count", [0, 5])
def test_the_smallest_inputs_run(flows, tmp_path, rows, count):
    run_on(flows.head(rows).assign(count=count), tmp_path / "out")
    assert table(tmp_path / "out", "flow_forecasts")["mean"].tolist() == [0] * rows


def test_doubled_rows_are_pointed_out(flows, tmp_path):
    (warning,) = run_on(pd.concat([flows.head(50)] * 2), tmp_path / "out").warnings
    assert warning.startswith("50 rows are exact repeats")


def test_strict_publishes_nothing_until_the_warning_is_accepted(flows, tmp_path):
    doubled, out = pd.concat([flows.head(50)] * 2), tmp_path / "out"
    with pytest.raises(InputError, match="--accept rows-repeated"):
        run_on(doubled, out, strict=True)
    assert not list(out.rglob("*.parquet"))
    assert run_on(doubled, out, strict=True, accept="rows-repeated").as_of


def test_what_the_reader_assumed_is_a_warning_as_for_sales(flows, tmp_path):
    with pytest.raises(InputError, match=r"(?s)--column flag ignored.*--accept input-assumed"):
        run_on(flows.head(50), tmp_path / "out", strict=True, column="trips=count")


def steady(times):
    return pd.DataFrame({"origin": "a", "destination": "b", "time": times, "count": 10})


@pytest.mark.parametrize(("first", "hours"), [("2025-03-29", 23), ("2025-10-25", 25)])
def test_clock_changes(tmp_path, first, hours):
    times = pd.date_range(first, periods=48 + hours, freq="h", tz="Europe/Berlin")
    run_on(steady(times), tmp_path / "hours")
    by_hour = table(tmp_path / "hours", "flow_forecasts")
    assert by_hour["time"].tolist() == times.tolist()
    assert set(by_hour["count"]) == {10}

    run_on(steady(times.tz_convert("UTC")), tmp_path / "days", step="1d", timezone="Europe/Berlin")
    by_day = table(tmp_path / "days", "flow_forecasts")
    assert by_day["time"].tolist() == pd.date_range(first, periods=3).tolist()
    assert by_day["count"].tolist() == [240, 10 * hours, 240]

    # Without a zone the hour is missing or doubled, and is neither learned from nor an alert.
    naive = steady(times.tz_localize(None)).assign(count=1000)
    run_on(naive, tmp_path / "naive", timezone="Europe/Berlin")
    assert table(tmp_path / "naive", "flow_forecasts")["time"].tolist() == sorted({*naive["time"]})
    assert len(table(tmp_path / "naive", "flow_scores")) == 70
    assert table(tmp_path / "naive", "flow_alerts").empty


def test_hours_start_on_the_local_hour(tmp_path):
    times = pd.date_range("2025-08-01 00:10", periods=6, freq="20min", tz="Asia/Kolkata")
    run_on(steady(times), tmp_path / "out")
    forecasts = table(tmp_path / "out", "flow_forecasts")
    assert forecasts["time"].tolist() == times.floor("h").unique().tolist()
    assert forecasts["count"].tolist() == [30, 30]


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda flows: flows, {"step": "1w"}, "--step '1w': give a length from 1min to 1d"),
        (lambda flows: flows, {"step": "15min"}, "a time every 60 minutes, but --step is 15min"),
        (lambda flows: flows.head(0), {}, "no rows"),
        (lambda flows: flows.assign(count=9e6), {"step": "1d"}, "more than 10,000,000 in one step"),
        (
            lambda flows: pd.concat([flows.head(6), steady(pd.to_datetime(["2052-06-02"]))]),
            {},
            r"row 7: this time is 9,862 days",
        ),
    ],
)
def test_bad_input_is_refused_and_nothing_is_published(flows, tmp_path, change, flags, message):
    with pytest.raises(InputError, match=message):
        run_on(change(flows), tmp_path / "out", **flags)
    assert not (tmp_path / "out/_runs").exists()


def test_a_retail_folder_is_not_overwritten(flows, tmp_path):
    with open_output(tmp_path / "out") as output:
        file = output.staging.write_table("part.parquet", pa.table({"mean": [1.0]}))
        output.publish(pd.Timestamp("2025-06-04").date(), {"forecasts": [file]}, {})
    with pytest.raises(InputError, match="holds retail forecasts"):
        run_on(flows, tmp_path / "out", refit=True)
