"""Ids for what is simulated, and Parquet files of it at a path or URL."""

from collections.abc import Iterator
from contextlib import contextmanager

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq


def numbered(prefix: str, count: int) -> list[str]:
    """Ids such as S01 to S12, which sort in their order."""
    return [f"{prefix}{number:0{len(str(count))}}" for number in range(1, count + 1)]


def write_columns(url: str, **columns: object) -> None:
    """Write a whole table."""
    table = pa.table(columns)
    with parquet_writer(url, table.schema) as writer:
        writer.write(table)


@contextmanager
def parquet_writer(url: str, schema: pa.Schema) -> Iterator[pq.ParquetWriter]:
    """Open a file to write a table to in parts."""
    filesystem, path = fsspec.core.url_to_fs(url)
    filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    # Without Arrow's own schema in the file, other programs see the ids as plain strings.
    with (
        filesystem.open(path, "wb") as stream,
        pq.ParquetWriter(stream, schema, compression="zstd", store_schema=False) as writer,
    ):
        yield writer
