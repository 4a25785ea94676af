"""Delta Lake tables, at their current snapshot.

deltalake reads the log, which says what files count. Workers read those as any Parquet file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch, fnmatchcase
from glob import has_magic
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from pipeline.delta_lake import address, errors_explained, require_deltalake
from pipeline.errors import InputError
from pipeline.reading.files import File
from pipeline.reading.parquet import ParquetSource, open_parquet
from pipeline.reading.source import Chunk
from pipeline.reading.values import as_mask, constant

_KNOWN_FEATURES = {
    *("deletionVectors", "columnMapping", "timestampNtz", "typeWidening", "typeWidening-preview"),
    *("v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview"),
}
_STORED_NAME = b"delta.columnMapping.physicalName"


@dataclass(frozen=True)
class DeltaFile:
    """A data file of a Delta table, and what the log says about it."""

    file: File
    schema: pa.Schema  # of the table; an older file may lack some of its columns
    partition: dict[str, Any]  # the values of the columns that the table is partitioned by
    deleted: np.ndarray  # positions of the rows that a deletion vector removes


@dataclass(frozen=True)
class DeltaSource:
    """Some row groups of a Delta table's file, with the table's columns. A `Source`."""

    entry: DeltaFile
    parquet: ParquetSource

    description = "Delta table"
    usual_decimal = "."

    @property
    def header(self) -> tuple[str, ...]:
        """The table's columns, under the names that its users see."""
        return tuple(self.entry.schema.names)

    def column_type(self, position: int) -> pa.DataType:
        """The column's type in the table."""
        return self.entry.schema.types[position]

    def split(self) -> list["DeltaSource"]:
        """Runs of row groups, as of any Parquet file."""
        return [replace(self, parquet=part) for part in self.parquet.split()]

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions, without the deleted rows."""
        fields = [self.entry.schema.field(position) for position in positions]
        names = [name.lower() for name in self.parquet.header]  # Delta's names have no case
        stored = {
            field.name: names.index(name)
            for field in fields
            if (name := _stored_name(field).lower()) in names
            and field.name not in self.entry.partition
        }
        for chunk in self.parquet.chunks([*stored.values()] or [0]):
            read, numbers = dict(zip(stored, chunk.columns, strict=False)), chunk.numbers
            columns = [self._column(field, read.get(field.name), len(numbers)) for field in fields]
            if len(self.entry.deleted):
                kept = ~np.isin(np.asarray(numbers) - 1, self.entry.deleted)
                columns = [column.filter(kept) for column in columns]
                numbers = np.asarray(numbers)[kept]
            yield Chunk(columns, numbers)

    def _column(self, field: pa.Field, stored: pa.Array | None, rows: int) -> pa.Array:
        if stored is None:
            value = self.entry.partition.get(field.name)
            if pa.types.is_string(field.type):
                return constant(value, rows)
            return pa.repeat(pa.scalar(value, field.type), rows)
        if pa.types.is_timestamp(field.type):  # the table, not the file, says if it has a zone
            return stored.cast(field.type, safe=False)
        return stored


def open_delta_file(entry: DeltaFile) -> DeltaSource:
    """A data file of a Delta table as a source of rows."""
    return DeltaSource(entry, open_parquet(entry.file))


def read_snapshot(folder: File, within: Sequence[str]) -> tuple[pa.Schema, list[DeltaFile]]:
    """A Delta table's columns, and its current files in order of name.

    `within` are the parts of a location below the table's folder, such as `store=7` or `*.parquet`.
    """
    deltalake = require_deltalake(f"{folder.name} is a Delta table. Reading it")
    url, options = address(folder.filesystem, folder.path)
    with errors_explained(folder.name, "read"):
        table = deltalake.DeltaTable(url, storage_options=options)
        schema = pa.schema(table.schema().to_arrow())
        _refuse_unknown_features(folder, table)
        added = pa.table(table.get_add_actions())
        deleted = _deleted_rows(table)
    files = []
    for add in added.select(sorted({"path", "partition"} & {*added.column_names})).to_pylist():
        if "://" in add["path"] or add["path"].startswith(("/", "file:")):
            raise _unreadable(folder, "files outside its folder, as a shallow clone does")
        path = f"{folder.path}/{unquote(add['path'])}"
        removed = deleted.pop(unquote(add["path"]), np.zeros(0, np.int64))
        partition = add.get("partition") or {}
        if all(_is_within(folder, part, partition, path) for part in within):
            files.append(DeltaFile(File.at(folder.filesystem, path), schema, partition, removed))
    if deleted:  # or rows that were deleted would be read
        raise _unreadable(folder, f"a deletion vector for the unknown file {min(deleted)!r}")
    return schema, sorted(files, key=lambda entry: entry.file.path)


def _is_within(folder: File, part: str, partition: dict[str, Any], path: str) -> bool:
    """Whether a file is in a partition, by the log: its folder need not be named after that."""
    key, is_partition, pattern = part.partition("=")
    if not is_partition:
        return any(fnmatchcase(name, part) for name in path.removeprefix(folder.path).split("/"))
    values = [value for name, value in partition.items() if fnmatch(name.lower(), key.lower())]
    if not values:
        raise InputError(f"The Delta table {folder.name} is not partitioned by {key!r}.")
    text = "__HIVE_DEFAULT_PARTITION__" if values[0] is None else str(values[0])
    text = text.lower() if isinstance(values[0], bool) else text
    return text == unquote(pattern) or (has_magic(pattern) and fnmatchcase(text, unquote(pattern)))


def _deleted_rows(table: Any) -> dict[str, np.ndarray]:
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    root = unquote(table.table_uri).rstrip("/") + "/"
    return {
        unquote(url.as_py()).removeprefix(root): np.flatnonzero(~as_mask(kept.values))
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors())
        for url, kept in zip(batch["filepath"], batch["selection_vector"], strict=True)
    }


def _stored_name(field: pa.Field) -> str:
    return (field.metadata or {}).get(_STORED_NAME, field.name.encode()).decode()


def _refuse_unknown_features(folder: File, table: Any) -> None:
    for feature in sorted(set(table.protocol().reader_features or ()) - _KNOWN_FEATURES):
        raise _unreadable(folder, f"the feature {feature}")
    about = table.metadata()
    if about.configuration.get("delta.columnMapping.mode") == "id":
        raise _unreadable(folder, "the feature columnMapping, by id")


def _unreadable(folder: File, cause: str) -> InputError:
    return InputError(
        f"The Delta table {folder.name} has {cause}, which dlfm cannot read. "
        "Copy its rows to a table without that, or to Parquet."
    )
