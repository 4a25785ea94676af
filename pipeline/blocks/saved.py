"""State that outlives a run: Parquet files with checksums, under a versioned manifest."""

import io
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.storage import Folder

Migration = Callable[[dict[str, Any]], dict[str, Any]]  # of a manifest, to the present format

_MANIFEST = "manifest.json"
_REMEDY = "Restore it from a backup, or give the whole history with --refit."
_SMALL_PAGES = {"data_page_size": 2**18, "write_batch_size": 64}  # they stay in the cache


@dataclass(frozen=True)
class SavedFile:
    """A Parquet file that is only ever read as it was written."""

    folder: Folder
    name: str
    checksum: int

    @classmethod
    def write(cls, folder: Folder, name: str, table: pa.Table) -> "SavedFile":
        """Write a table, and remember the checksum of its bytes."""
        sink = pa.BufferOutputStream()
        # Most of a state is the digits of floats, which no dictionary shortens.
        packed = {f.name for f in table.schema if _is_bytes(f.type)}
        floats = packed | {f.name for f in table.schema if pa.types.is_floating(f.type)}
        pq.write_table(
            table,
            sink,
            compression="lz4" if packed else "zstd",  # a seventh larger, and twice as fast
            use_dictionary=[name for name in table.column_names if name not in floats],
            write_statistics=False,
            **(_SMALL_PAGES if packed else {}),
        )
        data = memoryview(sink.getvalue())
        folder.write_bytes(name, data)
        return cls(folder, name, zlib.crc32(data))

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Read some columns, or all. Raises InputError if the file is missing or has changed."""
        return pq.ParquetFile(pa.BufferReader(self._bytes())).read(columns, use_threads=False)

    def verify(self) -> None:
        """Raise InputError if the file is missing or has changed."""
        self._bytes()

    def _bytes(self) -> bytes:
        try:
            data = self.folder.read_bytes(self.name)
        except FileNotFoundError:
            raise damaged(self.folder, f"{self.name} is missing") from None
        if zlib.crc32(data) != self.checksum:
            raise damaged(self.folder, f"{self.name} is not as it was written")
        return data


def _is_bytes(kind: pa.DataType) -> bool:
    return bool(pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind))


def damaged(folder: Folder, reason: str) -> InputError:
    """The error to raise for a saved state that cannot be trusted."""
    return InputError(f"The saved state in {folder} is damaged: {reason}. {_REMEDY}")


def write_manifest(
    folder: Folder, version: int, content: Mapping[str, Any], name: str = _MANIFEST
) -> None:
    """Write a state's manifest: its content, with the format version and a checksum."""
    folder.write_json(name, {"format_version": version, "checksum": _sum(content), **content})


def read_manifest(
    folder: Folder,
    version: int,
    migrations: Mapping[int, Migration] | None = None,
    name: str = _MANIFEST,
) -> dict[str, Any]:
    """The content of a whole manifest of this format version, or of one that has a migration."""
    migrations = {version: dict, **(migrations or {})}
    try:
        content = folder.read_json(name)
        found = int(content.pop("format_version"))
    except FileNotFoundError:
        raise damaged(folder, f"{name} is missing") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(folder, f"{name} cannot be read") from None
    if found > version:
        raise InputError(
            f"The saved state in {folder} has format {found}, from a newer dlfm; this one reads "
            f"{version}. Upgrade dlfm, or give the whole history with --refit."
        )
    if content.pop("checksum", None) != _sum(content) or found not in migrations:
        raise damaged(folder, f"{name} is not as it was written")
    return migrations[found](content)


def require_same_settings(folder: Folder, saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to continue a state that was learned under other settings."""
    now = json.loads(json.dumps(now))
    changes = [
        f"{name} was {_shown(saved.get(name))} and is now {_shown(now.get(name))}"
        for name in sorted({*saved, *now})
        if saved.get(name) != now.get(name)
    ]
    if changes:
        raise InputError(
            f"The saved state in {folder} was learned with other settings: {'; '.join(changes)}. "
            "Change them back, or give the whole history with --refit."
        )


def _shown(setting: Any) -> str:
    return "not set" if setting in (None, []) else json.dumps(setting)


def _sum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def pack_records(**arrays: np.ndarray) -> pa.Table:
    """Structured arrays (N,) as columns, with a record's bytes in each row. Nothing is copied.

    The fields' names, types and shapes are in the table's metadata.
    """
    columns = {
        name: pa.FixedSizeBinaryArray.from_buffers(
            pa.binary(records.itemsize),
            len(records),
            [None, pa.py_buffer(np.ascontiguousarray(records).view(np.uint8))],
        )
        for name, records in arrays.items()
        if records.itemsize
    }
    layouts = {name: json.dumps(records.dtype.descr) for name, records in arrays.items()}
    return pa.table(columns, metadata=layouts)


def unpack_records(table: pa.Table, name: str) -> np.ndarray:
    """One of the arrays that `pack_records` took. It is not to be written to."""
    dtype = np.dtype([*map(tuple, json.loads(table.schema.metadata[name.encode()]))])
    if not (dtype.itemsize and len(table)):
        return np.empty(len(table), dtype)
    column = table[name].chunk(0) if table[name].num_chunks == 1 else table[name].combine_chunks()
    return np.frombuffer(column.buffers()[1], dtype, len(table), column.offset * dtype.itemsize)


def pack_arrays(arrays: Mapping[tuple[str, ...], np.ndarray]) -> pa.Table:
    """Arrays of any shape as a table: a row for each, with its key, and its data as `.npy`."""

    def as_bytes(array: np.ndarray) -> bytes:
        np.save(sink := io.BytesIO(), array, allow_pickle=False)
        return sink.getvalue()

    keys = pa.array([*arrays], pa.list_(pa.string()))
    return pa.table(
        {"key": keys, "npy": pa.array(map(as_bytes, arrays.values()), pa.large_binary())}
    )


def unpack_arrays(table: pa.Table) -> dict[tuple[str, ...], np.ndarray]:
    """The arrays that `pack_arrays` took."""
    rows = table.to_pylist()
    return {(*row["key"],): np.load(io.BytesIO(row["npy"]), allow_pickle=False) for row in rows}
