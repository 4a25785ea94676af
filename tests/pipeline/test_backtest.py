"""`dlfm backtest`: its dates, the user's own forecasts, the replay and what it says."""

import json

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline import InputError
from pipeline.backtesting import intervals, replay
from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.decisions import KEY, make_stock
from tests.support.retail import QUICK, Shop, day, make_sales

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SALES = make_sales(stores=3, items=3, days=98).drop(columns="day")
PERFECT = SALES[[*KEY, "date"]].assign(forecast=SALES["units"])
TERMS = {"lead_time": 1, "shelf_life": 3, "waste_cost": 1, "shortage_cost": 2, "holding_cost": 0.1}
FEW = {"from_date": day(90), "to_date": day(90), "horizon": 5, "windows": (3,)}


def backtest(sales=SALES, **settings):
    return pipeline.backtest(sales, **QUICK | settings)


def overall(found, metric, level="store,item"):
    rows = found["scores"]
    return rows[(rows["level"] == level) & (rows["metric"] == f"overall_{metric}")]["value"]


def dates_of(found):
    return [(date.date() - day(0)).days for date in found["scores"]["as_of"].unique()]


def test_it_needs_only_sales_and_its_sentences_agree_with_the_tables(tmp_path):
    found = backtest(out=tmp_path)
    assert dates_of(found) == [48, 55, 62, 69, 76, 83, 90]
    assert "replay" not in found
    both = pd.read_parquet(tmp_path / "forecasts").astype({"store": str, "item": str}).merge(SALES)
    wape = (both["q500"] - both["units"]).abs().sum() / both["units"].sum()
    first, second, *_ = found["summary"]["sentence"]
    assert first.startswith("dlfm forecast better than") or "too short" in first
    assert f"was {wape:.1%} of the units sold" in second
    assert json.dumps(second)[1:-1] in (tmp_path / "report.html").read_text()


def test_a_perfect_forecast_has_no_error_and_the_first_sentence_says_so():
    with pytest.warns(UserWarning, match="may flatter"):
        found = backtest(against=PERFECT, lead_time=1)
    for level in ("store,item", "store", "all"):
        assert (overall(found, "wape_against", level) == 0).all()
        assert (overall(found, "wape", level) > 0).all()
    assert (found["scores"].query("metric == 'window_wape_against'")["value"] == 0).all()
    first = found["summary"]["sentence"][0]
    assert first.startswith("dlfm forecast worse than your forecast; its orders did worse")
    theirs = found["replay"].query("policy == 'against'")
    assert (
        theirs["lost"].sum() <= SALES[SALES["date"] == day(49)]["units"].sum()
    )  # before any order


def test_a_short_history_is_called_so():
    found = backtest(SALES[(SALES["store"] == "s00") & (SALES["date"] < day(20))])
    assert found["summary"]["sentence"][0].startswith("The history is too short to tell")
    with pytest.raises(InputError, match="no day to forecast from"):
        backtest(SALES[SALES["date"] == day(0)])


def test_rows_that_only_one_side_has_are_left_out_of_both(tmp_path):
    shop = Shop(tmp_path)
    shop.backfill(SALES, 80, 80)
    ahead = PERFECT[PERFECT["date"].between(day(81), day(87))]
    theirs = ahead.sample(40, random_state=0).assign(forecast=3.0, as_of=day(80))
    others = [theirs[:2].assign(item="new"), theirs.assign(as_of=day(79), forecast=1e6)]
    pd.concat([theirs, *others]).to_csv(tmp_path / "theirs.csv", index=False)
    SALES.to_csv(tmp_path / "sales.csv", index=False)
    files = {"sales": tmp_path / "sales.csv", "against": tmp_path / "theirs.csv"}
    summary = score(ScoreSettings(out=shop.out, **files), InProcessRunner())
    assert (
        "40 forecasts that both have. Left out are 23 that only dlfm has, and 2"
        in summary.notes[-1]
    )

    found = {"scores": summary.scores}
    both = shop.tables()["forecasts"].merge(theirs).merge(SALES)
    for metric, column in {"wape": "q500", "wape_against": "forecast"}.items():
        wape = (both[column] - both["units"]).abs().sum() / both["units"].sum()
        assert overall(found, metric).item() == pytest.approx(wape)
    daily = both.groupby("date")[["units", "forecast", "mean"]].sum()
    wape = (daily["forecast"] - daily["units"]).abs().sum() / daily["units"].sum()
    assert overall(found, "wape_against", "all").item() == pytest.approx(wape)
    bias = daily["mean"].sum() / daily["units"].sum() - 1
    assert overall(found, "bias", "all").item() == pytest.approx(bias)


def test_the_dates_are_those_of_the_users_forecasts():
    made = [PERFECT[PERFECT["date"] > day(n)].assign(as_of=day(n)) for n in (30, 61, 71)]
    assert dates_of(backtest(against=pd.concat(made))) == [30, 61, 71]
    assert dates_of(backtest(against=PERFECT[PERFECT["date"] > day(90)])) == [90]


def test_daily_forecasts_are_summed_to_whole_weeks():
    found = backtest(against=PERFECT[PERFECT["date"] < day(94)], step="week", horizon=2, windows=())
    assert len(overall(found, "wape_against")) > 1
    assert (overall(found, "wape_against") == 0).all()


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        (PERFECT.assign(item="0" + PERFECT["item"]), "the item '0i0', and they have such as 'i0'"),
        (PERFECT.assign(store="x"), "the store 'x'"),
        (PERFECT.drop(columns="store"), "without a store"),
        (PERFECT.assign(date=PERFECT["date"] + pd.Timedelta(days=400)), "its dates, 2025-02-04 to"),
        (PERFECT.assign(as_of=day(300)), "its `as_of` dates"),
        (pd.concat([PERFECT, PERFECT]), "several forecasts of item 'i0' in store 's00'"),
    ],
)
def test_forecasts_that_match_nothing_are_refused_with_the_cause(theirs, cause):
    with pytest.raises(InputError, match=cause):
        backtest(against=theirs, every=40)


def test_units_are_conserved_and_unknown_demand_is_the_same_for_all():
    sales = SALES.assign(in_stock=(SALES["item"] != "i0") | (SALES["date"] != day(93)))
    items = pd.DataFrame({"item": ["i0", "i1"], "pack": [6, 1], "delivery_days": [None, "Mon Thu"]})
    found = backtest(sales, items=items, **TERMS, from_date=day(76))
    rows = found["replay"].set_index(["policy", *KEY])
    assert np.allclose(rows["sold"] + rows["lost"], rows["demand"])
    assert np.allclose(rows["sold"] + rows["wasted"] + rows["left"], rows["received"])
    assert np.allclose(rows["cost"], 2 * rows["lost"] + rows["wasted"] + 2.1 * rows["mean_stock"])
    known = sales[sales["in_stock"] & (sales["date"] > day(76))].groupby(KEY)["units"].sum()
    for policy in ("dlfm", "rule"):
        own = rows.loc[policy]
        assert (own["demand"] - own["unknown"]).tolist() == known.tolist()
        assert own["unknown"].equals(rows.loc["dlfm"]["unknown"])
        assert own["wasted"].sum() > 0
    assert f"{own['unknown'].sum():,.0f} units" in found["summary"]["sentence"].iloc[-1]


def test_later_sales_change_no_earlier_order():
    """With a lead time of 1, what has come by the last step was ordered before the last two."""
    later = SALES.assign(units=SALES["units"].mask(SALES["date"] >= day(94), 500))
    before, after = (backtest(own, **TERMS, **FEW)["replay"] for own in (SALES, later))
    assert after["received"].equals(before["received"])
    assert (after["demand"] > before["demand"]).all()


def test_the_replay_equals_real_nights(tmp_path):
    stock = make_stock(SALES, 9.0, expires=day(92))
    found = backtest(stock=stock, **TERMS, **FEW, block_size=4)["replay"].query("policy == 'dlfm'")
    shop = Shop(tmp_path, **TERMS, horizon=5, windows=(3,))
    stock, lost = stock.assign(arrives=None), pd.Series(0.0, found.set_index(KEY).index)
    wasted = lost.copy()
    for night in range(90, 95):
        shop.run(SALES[SALES["date"] <= day(night)], stock=stock)
        orders = shop.tables()["orders"].rename(columns={"quantity": "units"})
        orders = orders[[*KEY, "units", "arrives"]].assign(expires=day(night + 4))
        stock = pd.concat([stock[stock["expires"] > day(night)], orders], ignore_index=True)
        stock["arrives"] = stock["arrives"].where(stock["arrives"] == day(night + 2), None)
        wanted = SALES[SALES["date"] == day(night + 1)].set_index(KEY)["units"].to_dict()
        for at, batch in stock[stock["arrives"].isna()].iterrows():
            key = batch["store"], batch["item"]
            sold = min(batch["units"], wanted[key])
            stock.loc[at, "units"], wanted[key] = batch["units"] - sold, wanted[key] - sold
            wasted[key] += (batch["units"] - sold) * (batch["expires"] == day(night + 1))
        lost += pd.Series(wanted)
    left = stock[stock["arrives"].isna() & (stock["expires"] > day(95))].groupby(KEY)["units"].sum()
    assert found["lost"].tolist() == lost.tolist()
    assert found["wasted"].tolist() == wasted.tolist()
    assert found["left"].tolist() == left.tolist()


def test_it_goes_on_where_it_was_stopped(tmp_path, monkeypatch):
    whole, played, real = backtest(**TERMS, **FEW), [], replay.play_night

    def play(night, *rest):
        played.append(night.spec.as_of)
        entries = real(night, *rest)
        if len(played) == 3:
            raise KeyboardInterrupt
        return entries

    monkeypatch.setattr(replay, "play_night", play)
    with pytest.raises(KeyboardInterrupt):
        backtest(**TERMS, **FEW, out=tmp_path)
    again = backtest(**TERMS, **FEW, out=tmp_path)
    assert (np.array(played) - played[0]).tolist() == [0, 1, 2, 2, 3, 4]
    for name in whole:
        pd.testing.assert_frame_equal(again[name], whole[name])
    dearer = backtest(**TERMS | {"shortage_cost": 20}, **FEW, out=tmp_path)
    assert len(played) == 11
    assert dearer["replay"]["received"].sum() > whole["replay"]["received"].sum()


def test_the_intervals_hold_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    units = rng.gamma(20, 5, (2000, 5))
    found = [intervals.ratio(own * rng.normal(0.3, 0.1, 5), own) for own in units]
    assert np.mean([one.low < 0.3 < one.high for one in found]) == pytest.approx(0.95, abs=0.015)
    assert intervals.stretches([0, 3, 7, 8, 20], 7).tolist() == [0, 0, 1, 1, 2]


def test_a_part_of_a_week_is_not_taken_for_the_whole():
    """Made on Mondays and Tuesdays, they lack the start of their first week."""
    made = [PERFECT[PERFECT["date"] > day(n)].assign(as_of=day(n)) for n in (63, 64, 70, 71)]
    found = backtest(against=pd.concat(made), step="week", horizon=2, windows=())
    assert (overall(found, "wape_against") == 0).all()
    assert {*found["scores"].query("metric == 'wape_against'")["horizon"]} == {2}


def test_forecasts_of_a_replaced_item_count_for_its_heir():
    is_new = (SALES["item"] == "i0") & (SALES["date"] > day(92))
    sales, theirs = (
        rows.assign(item=rows["item"].mask(is_new, "new")) for rows in (SALES, PERFECT)
    )
    items = pd.DataFrame({"item": ["new"], "replaces": ["i0"]})
    found = backtest(sales, against=theirs, items=items, **FEW)
    assert overall(found, "outcomes").item() == 9 * 5
    assert overall(found, "wape_against").item() == 0


@pytest.mark.parametrize("stock", [None, make_stock(SALES, 500.0)])
def test_a_series_that_starts_later_gets_its_stock_however_the_chain_is_cut(stock):
    sales = SALES[(SALES["item"] != "i1") | (SALES["date"] > day(91))]
    whole, cut = (backtest(sales, stock=stock, lead_time=1, block_size=n, **FEW) for n in (99, 1))
    pd.testing.assert_frame_equal(whole["replay"], cut["replay"])
    assert stock is None or (whole["replay"]["received"] >= 500).all()


def test_a_slow_sellers_unknown_demand_keeps_its_mean():
    slow = np.random.default_rng(0).poisson(0.4, len(SALES))
    sales = SALES.assign(units=SALES["units"].mask(SALES["item"] == "i2", slow))
    sales.loc[(sales["item"] == "i2") & (sales["date"] > day(83)), "units"] = None
    rows = backtest(sales, lead_time=0, from_date=day(83))["replay"].query("policy == 'rule'")
    assert rows["unknown"].sum() == pytest.approx(3 * 14 * 0.4, rel=0.35)


def test_only_the_last_backtests_replay_is_published(tmp_path):
    backtest(lead_time=0, out=tmp_path, **FEW)
    backtest(lead_time=0, out=tmp_path, **FEW | {"from_date": day(85), "to_date": day(85)})
    assert pipeline.read_latest(tmp_path, "replay")["as_of"].unique() == pd.Timestamp(day(85))
