"""Parquet files, split by row group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.reading.files import File
from pipeline.reading.source import CHUNK_CELLS, Chunk
from pipeline.reading.values import is_text

_PIECE_ROWS = 1_000_000  # smaller row groups are read together


@dataclass(frozen=True)
class ParquetSource:
    """Some row groups of a Parquet file. A `Source`."""

    file: File
    header: tuple[str, ...]
    text: frozenset[int]  # positions of the text columns
    groups: dict[int, int]  # row group -> its number of rows
    first_row: int = 1

    description = "Parquet"
    usual_decimal = "."

    def is_typed(self, position: int) -> bool:
        """Whether the column holds anything but text."""
        return position not in self.text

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
        text = [self.header[position] for position in positions if position in self.text]
        size = CHUNK_CELLS // max(len(names), 6)
        row = self.first_row
        with self.file.open() as stream:
            reader = pq.ParquetFile(stream, read_dictionary=text, page_checksum_verification=True)
            for batch in reader.iter_batches(size, list(self.groups), names, use_threads=False):
                batch.validate(full=True)
                yield Chunk([batch[name] for name in names], range(row, row + len(batch)))
                row += len(batch)
            if row - self.first_row != sum(self.groups.values()):
                raise pa.ArrowInvalid("rows are missing")


def open_parquet(file: File) -> ParquetSource:
    """A Parquet file as a source of rows. Only its footer is read."""
    with file.open() as stream:
        reader = pq.ParquetFile(stream)
        schema, metadata = reader.schema_arrow, reader.metadata
        return ParquetSource(
            file,
            tuple(schema.names),
            frozenset(position for position, kind in enumerate(schema.types) if is_text(kind)),
            {group: metadata.row_group(group).num_rows for group in range(reader.num_row_groups)},
        )
