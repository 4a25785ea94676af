"""Reading dlfm's Delta tables back."""

import fsspec
import polars as pl
import pyarrow as pa
from deltalake import DeltaTable

from pipeline.delta_lake import address
from pipeline.publishing import each_record, partition
from pipeline.storage import Folder


def open_delta(lake, table):
    url, options = address(*fsspec.url_to_fs(f"{lake}/{table}"))
    return DeltaTable(url, storage_options=options)


def in_order(table, columns):
    rows = pl.from_arrow(table).select(columns)
    return rows.sort([name for name in columns if name != "samples"])


def assert_mirrored(out, lake):
    """Against the Parquet files that the commit records list."""
    out, expected = (
        Folder(str(out)),
        {name: [] for name in Folder(str(lake)).list() if name[0] != "_"},
    )
    for as_of, record in each_record(out):
        for name, table in record["tables"].items():
            for file in table["files"]:
                rows = partition(out, name, as_of).read_table(file["name"])
                expected[name].append(rows.append_column("as_of", pa.repeat(as_of, len(rows))))
    assert expected
    for name, parts in expected.items():
        found = open_delta(lake, name).to_pyarrow_table()
        assert len(found) == sum(map(len, parts)), name
        if parts:
            rows = pa.concat_tables(parts, promote_options="default")
            assert in_order(found, rows.column_names).equals(in_order(rows, rows.column_names))
