"""What must hold of any run's tables."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from pipeline.schemas import RETAIL_TABLES, quantile_level
from pipeline.settings import level_keys
from tests.support.decisions import make_overrides, make_stock
from tests.support.retail import (
    Shop,
    assert_same_tables,
    day,
    make_events,
    make_items,
    make_sales,
)

LEVELS = ["all", "store", "dept", "state,dept", "store,dept", "item", "state,item", "store,item"]
SAMPLES = 400
SALES = make_sales(stores=5, items=6, days=70)
SALES = SALES[(SALES["store"] != "s01") | (SALES["item"] != "i2")]
ITEMS = make_items(6)
STORES = pd.DataFrame({"store": SALES["store"].unique(), "state": ["007", "NA", "007", "NA", "x"]})
SETTINGS = {
    "items": ITEMS,
    "stores": STORES,
    "plan": SALES.assign(date=[day(number + 30) for number in SALES["day"]]),
    "events": make_events((20, "fair"), (72, "fair"), (73, "closed", "s00")),
    "stock": make_stock(SALES),
    "overrides": make_overrides(("i1", None, 71, 74, 1.0)),
    "group": "dept",
    "levels": LEVELS,
    "samples": SAMPLES,
    "save_paths": True,
}


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    shop = Shop(tmp_path_factory.mktemp("published"))
    shop.run(SALES, **SETTINGS)
    return shop


@pytest.fixture(scope="module")
def tables(published):
    return published.tables()


def quantiles_of(table):
    names = [name for name in table if quantile_level(name)]
    return np.array([quantile_level(name) for name in names]), table[names].to_numpy()


def test_every_series_has_every_day_and_window(tables):
    rows = {name: len(table) for name, table in tables.items()}
    totals = 1 + 5 + 2 + 6 + 10 + 6 + 18 + 29
    assert (rows["series"], rows["forecasts"], rows["windows"]) == (29, 29 * 7, 29 * 2)
    assert (rows["totals"], rows["total_windows"]) == (totals * 7, totals * 2)
    ahead = tables["forecasts"][["date", "horizon"]].drop_duplicates().to_numpy().tolist()
    assert ahead == [[day(69 + horizon), horizon] for horizon in range(1, 8)]


@pytest.mark.parametrize("name", ["forecasts", "windows", "totals", "total_windows"])
def test_quantiles_are_finite_ordered_and_not_negative(tables, name):
    _, values = quantiles_of(tables[name])
    assert np.isfinite(values).all()
    assert (np.diff(values, prepend=0) >= 0).all()


@pytest.mark.parametrize("level", LEVELS)
def test_totals_are_the_sums_of_the_means_and_paths_beneath(tables, level):
    series = tables["forecasts"].merge(tables["paths"]).merge(ITEMS).merge(STORES)
    keys = ["level", *level_keys(level)]
    summed = series.assign(level=level).groupby([*keys, "date"])
    mean = summed["mean"].sum().to_numpy().reshape(-1, 7)
    paths = np.stack([np.sum(list(rows), axis=0) for _, rows in summed["samples"]])
    paths = paths.reshape(-1, 7, SAMPLES)
    expected = {
        "totals": ("date", mean, paths),
        "total_windows": ("days", mean.cumsum(1)[:, [2, 6]], paths.cumsum(1)[:, [2, 6]]),
    }
    for name, (period, mean, paths) in expected.items():
        rows = tables[name][tables[name]["level"] == level].sort_values([*keys, period])
        levels, values = quantiles_of(rows)
        paths = paths.reshape(-1, SAMPLES)
        np.testing.assert_array_equal(rows["mean"], mean.ravel())
        np.testing.assert_allclose(rows["sd"], paths.std(axis=1, ddof=1), rtol=1e-12)
        np.testing.assert_array_equal(
            values, np.quantile(paths, levels, 1, method="inverted_cdf").T
        )
        assert rows[list({"store", "item", "state", "dept"} - {*keys})].isna().all(axis=None)


def test_a_series_windows_are_those_of_its_own_total(tables):
    totals = tables["total_windows"].query("level == 'store,item'")
    totals = totals[tables["windows"].columns].sort_values(["store", "item", "days"])
    pd.testing.assert_frame_equal(totals.reset_index(drop=True), tables["windows"])


def test_sampled_margins_match_the_analytic_ones(tables):
    both = tables["forecasts"].merge(tables["paths"]).query("sd > 0")
    paths = np.stack(both["samples"])
    errors = (paths.mean(axis=1) - both["mean"]) / (both["sd"] / np.sqrt(SAMPLES))
    assert np.abs(errors).max() < 4.5
    assert np.abs((paths == 0).mean(axis=1) - both["p_zero"]).max() < 4.5 * 0.5 / np.sqrt(SAMPLES)


def test_forecasts_belong_to_their_own_series(tables):
    sold = SALES.groupby(["store", "item"])["units"].mean()
    forecast = tables["forecasts"].query("horizon != 4").groupby(["store", "item"])["mean"].mean()
    np.testing.assert_allclose(forecast, sold, rtol=0.35, atol=0.4)


def test_an_announced_closure_is_forecast_as_zero_in_that_store_only(tables):
    by_store = tables["forecasts"].query("horizon == 4").groupby("store")["mean"].sum()
    assert (by_store == 0).tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("block_size", [2, 11])
def test_tables_do_not_depend_on_blocks_workers_files_or_row_order(
    shop, tables, dask_runner, block_size
):
    shuffled = SALES.sample(frac=1, random_state=block_size)
    files = [shuffled[:500], shuffled[500:]]
    shop.run(files, dask_runner, **SETTINGS, block_size=block_size)
    assert_same_tables(shop.tables(), tables)


@pytest.mark.parametrize("block_size", [3, 30])
def test_totals_do_not_depend_on_how_many_a_task_has_room_for(
    shop, tables, monkeypatch, block_size
):
    monkeypatch.setattr("pipeline.blocks.shards._MOST_TOTALS", 2)
    monkeypatch.setattr("pipeline.retail.stages.total_tasks._SHARDS_AT_ONCE", 1)
    monkeypatch.setattr("pipeline.retail.stages.overrides._SAMPLES_AT_ONCE", 1)
    monkeypatch.setattr("pipeline.retail.stages.totals._PARTS_PER_CALL", 2)
    shop.run(SALES, **SETTINGS, block_size=block_size)
    assert_same_tables(shop.tables(), tables)


def test_the_seed_and_the_copula_move_the_samples_but_not_the_margins(fresh):
    base = fresh(make_sales())
    for change in ({"seed": 1}, {"copula": "t"}):
        other = fresh(make_sales(), **change)
        assert other["forecasts"].equals(base["forecasts"])
        assert other["totals"]["mean"].equals(base["totals"]["mean"])
        assert not other["totals"]["sd"].equals(base["totals"]["sd"])


@pytest.mark.parametrize("schema", RETAIL_TABLES, ids=lambda schema: schema.name)
def test_duckdb_pandas_and_polars_read_a_table_as_it_is(published, tables, schema):
    folder, expected = published.out / schema.name, tables[schema.name]
    frames = [
        duckdb.execute("FROM read_parquet(?)", [f"{folder}/*/*.parquet"]).df(),
        pd.read_parquet(folder),
        pl.read_parquet(folder).to_pandas(),
    ]
    for frame in frames:
        assert list(frame) == [*expected, "as_of"]
        assert len(frame) == len(expected)
        assert set(frame["store"].dropna()) == set(expected["store"].dropna())
        assert set(frame["as_of"].astype(str)) <= {str(day(69))}


@pytest.mark.parametrize("schema", RETAIL_TABLES, ids=lambda schema: schema.name)
def test_each_file_is_sorted_by_its_key(published, schema):
    for path in (published.out / schema.name).glob("*/*.parquet"):
        table = pq.ParquetFile(path).read()
        key = table.column_names[: table.column_names.index(schema.values[0].name)]
        assert table.sort_by([(name, "ascending") for name in key]).equals(table)


def test_the_record_counts_the_rows_and_times_the_stages(published, tables):
    record = published.record()
    assert {name: entry["rows"] for name, entry in record["tables"].items()} == {
        name: len(table) for name, table in tables.items()
    }
    stages = ["read", "shuffle", "assemble", "stores", "items", "forecast", "totals"]
    assert list(record["timings"]) == stages
    assert record["settings"]["levels"] == LEVELS


def test_a_horizon_shorter_than_any_window_leaves_the_windows_empty(fresh):
    tables = fresh(make_sales(), horizon=2, windows=None)
    assert (len(tables["forecasts"]), len(tables["windows"])) == (16, 0)


def test_alerts_are_ranked_by_units_at_stake(shop):
    sales = make_sales(items=8, days=90).set_index(["store", "item", "day"])
    sales.loc[("s00", "i2", 88), "units"] = 300
    sales.loc[("s01", "i1", 87), "units"] = 900
    shop.run(sales.reset_index().query("store != 's00' or day != 85"))
    alerts = shop.tables()["alerts"].sort_values("rank")
    assert alerts["rank"].tolist() == list(range(1, len(alerts) + 1))
    assert alerts["units_at_stake"].is_monotonic_decreasing
    np.testing.assert_allclose(
        alerts["units_at_stake"], abs(alerts["observed"] - alerts["expected"])
    )
    spikes = alerts.dropna(subset="item")[["store", "item", "date", "observed"]][:2]
    assert spikes.to_numpy().tolist() == [["s01", "i1", day(87), 900], ["s00", "i2", day(88), 300]]
    silent = alerts.query("kind == 'no_data'")
    assert silent[["store", "date"]].to_numpy().tolist() == [["s00", day(85)]]
    assert silent[["item", "group"]].isna().all(axis=None)
