"""Parquet files, split by row group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.reading.files import File
from pipeline.reading.source import CHUNK_CELLS, Chunk
from pipeline.reading.values import is_text

_PIECE_ROWS = 1_000_000  # smaller row groups are read together
_INSTANT = pa.timestamp("us", "UTC")  # what Spark means by INT96, which names no zone


@dataclass(frozen=True)
class ParquetSource:
    """Some row groups of a Parquet file. A `Source`."""

    file: File
    header: tuple[str, ...]
    types: tuple[pa.DataType, ...]
    groups: dict[int, int]  # row group -> its number of rows
    first_row: int = 1

    description = "Parquet"
    usual_decimal = "."

    def column_type(self, position: int) -> pa.DataType:
        """The column's Arrow type."""
        return self.types[position]

    def split(self) -> list["ParquetSource"]:
        """Runs of row groups, each of about a million rows or more."""
        parts, groups, first_row, rows = [], {}, self.first_row, 0
        for group, size in self.groups.items():
            groups[group] = size
            rows += size
            if rows >= _PIECE_ROWS:
                parts.append(replace(self, groups=groups, first_row=first_row))
                groups, first_row, rows = {}, first_row + rows, 0
        if groups or not parts:
            parts.append(replace(self, groups=groups, first_row=first_row))
        return parts

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions, with their checksums verified."""
        names = [self.header[position] for position in positions]
        text = [self.header[position] for position in positions if is_text(self.types[position])]
        size = CHUNK_CELLS // max(len(names), 6)
        row = self.first_row
        with self.file.open() as stream:
            reader = _open(stream, read_dictionary=text, page_checksum_verification=True)
            for batch in reader.iter_batches(size, list(self.groups), names, use_threads=False):
                batch.validate(full=True)
                columns = [_as(batch[self.header[at]], self.types[at]) for at in positions]
                yield Chunk(columns, range(row, row + len(batch)))
                row += len(batch)
            if row - self.first_row != sum(self.groups.values()):
                raise pa.ArrowInvalid("rows are missing")


def open_parquet(file: File) -> ParquetSource:
    """A Parquet file as a source of rows. Only its footer is read."""
    with file.open() as stream:
        reader = _open(stream)
        schema, metadata = reader.schema_arrow, reader.metadata
        int96 = {column.path for column in reader.schema if column.physical_type == "INT96"}
        return ParquetSource(
            file,
            tuple(schema.names),
            tuple(_INSTANT if field.name in int96 else field.type for field in schema),
            {group: metadata.row_group(group).num_rows for group in range(reader.num_row_groups)},
        )


def _open(stream: Any, **options: Any) -> pq.ParquetFile:
    # In nanoseconds, a placeholder such as 9999-12-31 would wrap round to a plausible date.
    return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us", **options)


def _as(column: pa.Array, kind: pa.DataType) -> pa.Array:
    return column.cast(kind) if kind == _INSTANT else column
