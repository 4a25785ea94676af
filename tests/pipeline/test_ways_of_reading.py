"""Each way of reading that the docs show, on dates that differ in version, quantiles and levels."""

import re

import duckdb
import pandas as pd
import polars as pl
import pytest

import pipeline
from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.examples import DOCS
from tests.support.processes import REPOSITORY
from tests.support.retail import Shop, day
from tests.support.stored_state import unpack

OLD, NEW = day(39), day(40)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """`out` has the first release's date, and then one of ours with other columns."""
    shop = Shop(tmp_path_factory.mktemp("mixed"), horizon=14, windows=[14], refit=True)
    history, night, settings = unpack(shop.out)
    changes = {"quantiles": [0.5, 0.95, 0.99], "level": ["store", "dept"]}
    pd.concat([history, night]).to_parquet(sales := shop.folder / "all.parquet")
    shop.run(sales, **settings, **changes, delta=shop.folder / "lake")
    score(ScoreSettings(sales=sales, out=shop.out), InProcessRunner())
    return shop.folder


def examples(page, language):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf8"), re.M | re.S)
    return [block.replace("2016-04-24", str(NEW)).replace("backtest/", "out/") for block in blocks]


def assert_has_both_dates(totals):
    """Only the later date has `q990` and `dept`, and only the earlier `q025`."""
    is_new = totals["as_of"].astype(str) == str(NEW)
    assert set(totals["as_of"].astype(str)) == {str(OLD), str(NEW)}
    assert (totals["q990"].notna() == is_new).all()
    assert (totals["q025"].isna() == is_new).all()
    assert "dept" in totals


@pytest.mark.parametrize("page", ["tables.md", "warehouse.md"])
def test_pandas_and_polars(folder, monkeypatch, page):
    monkeypatch.chdir(folder)
    (code,), names = examples(page, "python"), {}
    exec(code, names)
    assert_has_both_dates(names["in_pandas"])
    assert_has_both_dates(
        names["in_polars"].with_columns(pl.col("as_of").cast(str)).collect().to_pandas()
    )
    assert "one_date" not in names or "q990" in names["one_date"]


def test_every_query_in_the_docs(folder, monkeypatch):
    monkeypatch.chdir(folder)
    queries = [query for page in DOCS.glob("*.md") for query in examples(page.name, "sql")]
    queries = [query for query in queries if re.search(r"out/(windows|scores)/", query)]
    assert len(queries) >= 2
    for query in queries:
        assert duckdb.connect().sql(query).fetchall(), query
        assert duckdb.connect().sql(query.replace("q950", "q990")).fetchall(), query


def test_the_duckdb_views_and_read_latest(folder):
    with duckdb.connect() as database:
        database.execute("SET VARIABLE dlfm_out = ?", [str(folder / "out")])
        database.execute((REPOSITORY / "infra" / "warehouse" / "duckdb.sql").read_text())
        assert_has_both_dates(database.sql("FROM totals").df())
    assert pipeline.read_latest(folder / "out", "totals")["q990"].notna().all()
