"""The tutorial's commands, run as written, and what its text says of their results."""

import re

import pandas as pd
import pytest

import pipeline
from tests.support.tutorial import PAGE, follow

EGGS = "981760"


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, follow(folder)


def sunday(out, table):
    return pd.read_parquet(out / table / "as_of=2017-11-05")


def test_the_commands_print_what_the_page_shows(followed):
    """Only the words are compared, since a figure's last digit may depend on the processor."""
    folder, page = followed
    shown, printed = (re.findall(r"[A-Za-z]+", text) for text in (PAGE.read_text("utf-8"), page))
    assert shown == printed, "run python -m tests.support.tutorial"
    assert (folder / "order.xlsx").exists()
    assert (folder / "out" / "report.html").exists()


def test_the_backtest_beats_the_simple_rules(followed):
    scores = pd.read_parquet(followed[0] / "backtest" / "scores").query("level == 'store,item'")
    means = scores.groupby("metric")["value"].mean()
    for rule in ("seasonal_naive", "weekday_quantiles"):
        assert means["overall_weighted_pinball"] < means[f"overall_weighted_pinball_{rule}"]


def test_the_orders_are_whole_cases_that_keep_the_promise(followed):
    orders = (
        sunday(followed[0] / "out", "orders").set_index("item").loc[[EGGS, "1029743", "5569230"]]
    )
    assert (orders["quantity"] > 0).tolist() == [True, True, False]
    assert (orders["quantity"] % [12, 4, 1] == 0).all()
    assert (orders["p_stockout"] <= 0.05).all()
    assert set(orders["arrives"].astype(str)) == {"2017-11-08"}


def test_the_offer_sells_more_eggs_on_its_own_days(followed):
    before, after = (
        sunday(followed[0] / out, "forecasts").query(f"item == '{EGGS}'")
        for out in ("out", "offer")
    )
    assert (after["mean"].to_numpy() > before["mean"].to_numpy()).tolist() == [0] * 11 + [1] * 3


def test_the_next_night_is_the_latest(followed):
    latest = pipeline.read_latest(followed[0] / "out", "forecasts")
    assert set(latest["as_of"]) == {pd.Timestamp("2017-11-06")}
