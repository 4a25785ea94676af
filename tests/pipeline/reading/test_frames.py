"""A frame of any library with the Arrow stream interface gives the same rows."""

from datetime import date

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import pipeline
from tests.support.reading import read
from tests.support.retail import QUICK, make_items, make_sales

TABLE = pa.table(
    {
        "store": ["Köln", "Köln", "Bonn"],
        "item": ["007", "a name too long to be held inline", "NA"],
        "date": [date(2016, 5, 20), date(2016, 5, 21), date(2016, 5, 22)],
        "units": [3, None, 5],
    }
)
FRAMES = {
    "pyarrow": lambda: TABLE,
    "chunks": lambda: pa.concat_tables([TABLE[:1], TABLE[:0], TABLE[1:]]),
    "batch": lambda: TABLE.to_batches()[0],
    "stream": TABLE.to_reader,
    "runs": lambda: TABLE.set_column(0, "store", pc.run_end_encode(TABLE["store"])),
    "polars": lambda: pl.DataFrame(TABLE),
    "categories": lambda: pl.DataFrame(TABLE).cast(
        {"store": pl.Enum(["Bonn", "Ulm", "Köln"]), "item": pl.Categorical, "units": pl.UInt8}
    ),
    "lazy": lambda: pl.DataFrame(TABLE).lazy(),
    "duckdb": lambda: duckdb.from_arrow(TABLE).select(
        "store::ENUM('Bonn', 'Köln') AS store, item, date::TIMESTAMP AS ds, units::HUGEINT AS y"
    ),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_give_the_same_rows(kind):
    assert read(FRAMES[kind]()) == {
        "store": ["Köln", "Köln", "Bonn"],
        "item": TABLE["item"].to_pylist(),
        "date": [16941, 16942, 16943],
        "units": [3, None, 5],
    }


def test_a_frame_without_rows_is_an_empty_table():
    assert read(pl.DataFrame(TABLE[:0]).cast({"store": pl.Categorical}))["store"] == []


@pytest.mark.parametrize("wrong", [pl.Series([1]), TABLE["units"], {"item": ["a"]}])
def test_what_is_no_frame_is_named(wrong):
    with pytest.raises(pipeline.InputError, match=r"sales is a .*Arrow stream interface"):
        pipeline.forecast(wrong)


def test_forecasts_from_polars_and_duckdb_equal_those_from_pandas():
    sales, items = make_sales(days=20), make_items()
    expected = pipeline.forecast(sales, items=items, group="dept", **QUICK)
    found = pipeline.forecast(
        pl.from_pandas(sales), items=duckdb.from_arrow(pa.table(items)), group="dept", **QUICK
    )
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, check_exact=True)
