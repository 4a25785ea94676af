"""Filling a database and reading it back, with none of the product's queries."""

import pandas as pd
import pyarrow as pa

from pipeline.databases import Database
from pipeline.publishing import each_record, partition
from pipeline.storage import Folder


def execute(url, *queries):
    """The rows of the last query."""
    with Database.at(url).cursor(writes=True) as cursor:
        for query in queries:
            cursor.execute(query)
        return cursor.fetch_arrow_table() if query.startswith("SELECT") else None


def fill(url, name, frame):
    rows = pa.Table.from_pandas(frame.drop(columns="day", errors="ignore"), preserve_index=False)
    with Database.at(url).cursor(writes=True) as cursor:
        cursor.adbc_ingest(name, rows, "create_append")
    return f"{url}#{name}"


def _in_order(rows):
    rows = rows.astype(dict.fromkeys({"date", "as_of"} & {*rows}, str))
    rows = rows.dropna(axis="columns", how="all").sort_index(axis="columns")
    return rows.sort_values([*rows.select_dtypes(exclude="float")]).reset_index(drop=True)


def in_database(url, table):
    return _in_order(execute(url, f'SELECT * FROM "{table}"').to_pandas())


def assert_copied(out, url, tables=("forecasts", "totals", "windows")):
    """Against the Parquet files that the commit records list."""
    out = Folder(str(out))
    for name in tables:
        parts = [
            partition(out, name, as_of).read_table(file["name"]).to_pandas().assign(as_of=as_of)
            for as_of, record in each_record(out)
            for file in record["tables"][name]["files"]
        ]
        expected = _in_order(pd.concat(parts, ignore_index=True))
        found = in_database(url, name)
        pd.testing.assert_frame_equal(
            found, expected, check_dtype=False, check_exact=True, obj=name
        )
