"""Goods that are weighed, and volumes from grams to billions, through the whole pipeline."""

import numpy as np
import pandas as pd
import pytest

from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.retail import assert_same_tables, day, make_sales

COUNTS = make_sales(days=90)
KILOS = np.random.default_rng(1).gamma(6, 0.05, len(COUNTS)).round(3)
# i1 is weighed throughout, and i2 from day 84 on.
MIXED = COUNTS.assign(
    units=np.where(COUNTS["item"] == "i1", KILOS, COUNTS["units"])
    + KILOS * COUNTS.eval("item == 'i2' and day >= 84")
)


def assert_sums_of_paths(tables):
    """The median of a total and of a window, from the published samples and their scale."""
    rows = tables["paths"]
    units = np.stack(rows["samples"]) * rows[["scale"]].to_numpy()
    units = units.reshape(-1, 7, units.shape[1])

    def median(samples):
        return np.quantile(samples, 0.5, axis=-1, method="inverted_cdf")

    chain = tables["totals"].query("level == 'all'")
    np.testing.assert_allclose(chain["q500"], median(units.sum(axis=0)), rtol=1e-7)
    week = tables["windows"].query("steps == 7")
    np.testing.assert_allclose(week["q500"], median(units.sum(axis=1)), rtol=1e-7)
    means = tables["forecasts"].groupby("date")["mean"].sum()
    np.testing.assert_allclose(chain["mean"], means, rtol=1e-14)


def test_weighed_and_counted_goods_are_forecast_and_summed_in_their_own_units(fresh):
    tables = fresh(MIXED, save_paths=True)
    assert_sums_of_paths(tables)
    scale = tables["paths"].groupby("item")["scale"].max()
    assert scale["i1"] < 0.01
    assert scale["i0"] == scale["i3"] == 1
    weighed = tables["forecasts"].query("item == 'i1'")
    assert weighed["q500"].between(0.2, 0.4).all()
    assert tables["windows"].query("item == 'i1' and steps == 7")["q500"].between(1.6, 2.7).all()


@pytest.mark.parametrize("step", ["day", "week"])
def test_nights_in_small_blocks_equal_a_replay_as_a_series_turns_out_weighed(shop, fresh, step):
    settings = {"step": step, "save_paths": True, "levels": ["all", "item"]}
    shop.run(MIXED.query("day < 84"), **settings)
    for rows in (MIXED.query("84 <= day < 87"), MIXED.query("day >= 87")):
        shop.run(rows.sample(frac=1, random_state=0), block_size=1, **settings)
    assert_same_tables(shop.tables(), fresh(MIXED, **settings))


def test_fractions_are_scored_as_they_were_sold(shop):
    sales = MIXED.query("item == 'i1'")
    shop.run(sales, as_of=day(82))
    settings = ScoreSettings(sales=shop.record()["settings"]["sales"], out=shop.out)
    bias = score(settings, InProcessRunner()).scores.query("metric == 'overall_bias'")["value"]
    expected = shop.tables()["forecasts"]["mean"].sum() / sales.query("day > 82")["units"].sum() - 1
    assert bias.tolist() == pytest.approx([expected] * 3, abs=1e-6)


def test_months_of_billions_are_forecast_and_summed(fresh):
    sales = make_sales(stores=6, items=4, days=30).drop(columns="price")
    noise = np.random.default_rng(2).normal(1, 0.05, len(sales))
    months = pd.date_range("2020", periods=30, freq="MS")
    sales = sales.assign(date=months[sales["day"]], units=np.rint(5e9 * noise))
    tables = fresh(sales, save_paths=True)
    assert_sums_of_paths(tables)
    chain = tables["total_windows"].query("level == 'all' and steps == 7").iloc[0]
    assert [chain["mean"], chain["q500"]] == pytest.approx([24 * 7 * 5e9] * 2, rel=0.15)


@pytest.mark.parametrize("step", ["day", "week", "month"])
def test_mixed_goods_give_the_same_tables_on_a_cluster(shop, fresh, dask_runner, step):
    settings = {"step": step, "save_paths": True, "levels": ["all", "store", "item"]}
    shop.run(MIXED.sample(frac=1, random_state=0), dask_runner, block_size=3, **settings)
    assert_same_tables(shop.tables(), fresh(MIXED, **settings))
