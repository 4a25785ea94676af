"""The numbers in a report, against the input and the published tables."""

import numpy as np
import pandas as pd
import pytest

from pipeline import InputError, read_latest
from pipeline.errors import OperationalError
from pipeline.report import learned, selection
from pipeline.report import network as network_report
from pipeline.report.rows import choose_bands, rounded
from tests.support.network_runs import table
from tests.support.reports import EVENT, ITEM, NODE, STORE, content, eventful_sales
from tests.support.retail import Shop, make_sales, mentions

SHORTENED = {"rtol": 5e-3, "atol": 1e-5}


def keys(data):
    return [(series["store"], series["item"]) for series in data["series"]]


def test_each_series_has_its_own_sales_and_forecasts(shop):
    data, sales = content(shop.out), eventful_sales()
    sold = sales.set_index(["store", "item", "day"])["units"].unstack(fill_value=0).iloc[:, -56:]
    forecasts, windows, facts = (
        read_latest(shop.out, name).set_index(["store", "item"])
        for name in ("forecasts", "windows", "series")
    )
    assert keys(data) == list(forecasts["mean"].groupby(level=[0, 1]).sum().nlargest(12).index)
    for key, series in zip(keys(data), data["series"], strict=True):
        np.testing.assert_array_equal(np.array(series["history"], float), sold.loc[key])
        fan = pd.DataFrame(series["fan"])
        assert list(fan) == ["mean", "q025", "q975", "q250", "q750"]
        np.testing.assert_allclose(fan, forecasts.loc[key, list(fan)], **SHORTENED)
        assert [row["q900"] for row in series["windows"]] == list(windows.loc[key, "q900"])
        elasticity = facts.loc[key, "price_elasticity"]
        np.testing.assert_allclose(series["price_elasticity"], elasticity, **SHORTENED)
    assert not data["left_out"]


def test_the_chain_and_its_stores_have_their_totals_and_effects(shop):
    data, totals = content(shop.out), read_latest(shop.out, "totals")
    sold = eventful_sales().pivot_table("units", "day", "store", "sum")[-56:]
    assert data["chain"]["history"] == list(sold.sum(axis=1))
    assert data["chain"]["fan"]["q975"] == list(totals.query("level == 'all'")["q975"])
    assert [place["store"] for place in data["stores"]] == list(sold)
    for place in data["stores"]:
        assert place["history"] == list(sold[place["store"]])
        assert place["fan"]["q025"] == list(totals[totals["store"] == place["store"]]["q025"])
    week = [day["mean"] for day in data["chain"]["effects"]["weekdays"]]
    assert min(week[5:]) > 5 > max(week[:5])  # weekends were simulated 30% above weekdays
    assert {event["name"] for event in data["chain"]["effects"]["events"]} == {EVENT, "__proto__"}


def test_accuracy_is_the_mean_over_the_scored_dates(shop):
    scores = pd.read_parquet(shop.out / "scores").query("level == 'store,item'")
    mean = scores.groupby("metric")["value"].mean()
    level = content(shop.out)["accuracy"]["levels"][0]
    assert (level["level"], level["outcomes"]) == ("store,item", 2 * mean["overall_outcomes"])
    names = ["", "_weekday_quantiles", "_seasonal_naive"]
    expected = [mean[f"overall_weighted_pinball{name}"] for name in names]
    assert level["errors"][0]["values"] == pytest.approx(expected)
    assert dict(level["calibration"])[0.9] == pytest.approx(mean["overall_pit_q900"])
    assert read_latest(shop.out, "scores")["as_of"].max() == pd.Timestamp("2024-02-26")


def test_a_large_chain_is_cut_to_size_and_any_series_can_be_asked_for(shop, monkeypatch):
    whole = content(shop.out)
    monkeypatch.setattr(selection, "MOST_SERIES", 4)
    monkeypatch.setattr(selection, "MOST_STORES", 1)
    data = content(shop.out)
    assert keys(data) == [*keys(whole)[:3], (STORE, ITEM)]  # top sellers, and the alerted one
    assert [place["store"] for place in data["stores"]] == ["s02"]
    for part in ("history", "fan"):
        assert data["chain"][part] == whole["chain"][part]
    assert mentions(data["left_out"], "8 of 12 series")
    assert mentions(data["left_out"], "2 smallest stores")

    asked = content(shop.out, store="s00", item="i3")
    assert asked["series"][-1] == whole["series"][keys(whole).index(("s00", "i3"))]
    assert [place["store"] for place in asked["stores"]] == ["s00"]
    assert [item for _, item in keys(content(shop.out, item="i3"))].count("i3") == 3
    assert mentions(content(shop.out, item=["i3", "i1"])["left_out"], "name 6 series")


def test_a_backfill_with_no_totals_or_windows_says_what_is_missing(tmp_path):
    shop = Shop(tmp_path, levels=["item"], horizon=2, windows=None, quantiles=[0.9])
    shop.run(make_sales(days=20), as_of="2024-01-10")
    assert content(shop.out)["history_steps"] == 10
    shop.backfill(make_sales(days=20), 19, 19)
    data = content(shop.out)
    by_day = read_latest(shop.out, "forecasts").groupby("date")["mean"].sum()
    np.testing.assert_allclose(data["chain"]["fan"]["mean"], by_day, **SHORTENED)
    assert "history" not in data["chain"]  # the state's is of another date
    for missing in ("--level all", "--level store", "Recent sales", "dlfm score"):
        assert mentions(data["left_out"], missing)


def test_a_run_that_overtakes_the_report_is_not_taken_for_damage(tmp_path, monkeypatch):
    shop, read_checkpoint = Shop(tmp_path), learned.read_checkpoint
    shop.run(make_sales(days=20))

    def overtaken(folder):
        shop.run(make_sales(days=21))
        return read_checkpoint(folder)

    monkeypatch.setattr(learned, "read_checkpoint", overtaken)
    with pytest.raises(OperationalError, match="Try again"):
        content(shop.out)


def test_a_network_has_its_latest_steps_and_all_its_evidence(network, monkeypatch):
    monkeypatch.setattr(network_report, "MOST_NODES", 2)
    data, scores = content(network), table(network, "flow_scores")
    gain = (scores["log_density_joint"] - scores["log_density_decoupled"]).sum()
    assert data["evidence"]["values"][-1] == pytest.approx(gain, rel=5e-3)
    totals = table(network, "flow_totals").sort_values("time")
    for node in data["nodes"]:
        own = totals[(totals["node"] == node["node"]) & (totals["direction"] == "out")][-168:]
        assert node["out"]["count"] == list(own["count"])
        assert node["out"]["q975"] == list(own["q975"])
    assert any(NODE in (alert["node"], alert["origin"]) for alert in data["alerts"])
    assert mentions(data["left_out"], "1 of 3 nodes")


def test_what_cannot_be_reported_is_refused(shop, network, tmp_path):
    with pytest.raises(InputError, match="--item 'i9' has no forecasts as of 2024-03-10"):
        content(shop.out, store="s00", item=["i1", "i9"])
    with pytest.raises(InputError, match="Leave out --store"):
        content(network, store="s00")
    with pytest.raises(InputError, match="Nothing is published"):
        content(tmp_path / "none")
    assert not list(tmp_path.iterdir())


def test_numbers_are_shortened_but_counts_stay_exact():
    values = [0, 0.012345, -1.236, 99.96, 1234.4, 123456789012, np.nan]
    assert rounded(values) == [0, 0.0123, -1.24, 100, 1234, 123456789012, None]


def test_bands_are_central_where_the_quantiles_allow():
    assert choose_bands({"a": 0.1, "b": 0.5, "c": 0.9, "d": 0.99}) == [("a", "c")]
    assert choose_bands({"a": 0.5, "b": 0.9, "c": 0.99}) == [("a", "c")]
    assert choose_bands({"a": 0.5}) == []
