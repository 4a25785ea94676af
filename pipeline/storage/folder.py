"""A folder on a local disk or an object store, and the files in it."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline import s3
from pipeline.errors import InputError
from pipeline.storage.credentials import refuse_keys_in_url, without_credentials
from pipeline.storage.retries import is_forbidden, retried
from pipeline.storage.threads import CALLS_AT_ONCE, for_each

_LONGEST_INDENTED = 2**18  # characters of JSON: no one reads more, and indenting is slow
_AZURE_PREFIXES = ("abfs://", "abfss://", "az://")


@dataclass(frozen=True)
class Receipt:
    """What a worker reports of a Parquet file that it wrote."""

    folder: "Folder"
    name: str
    rows: int
    size: int
    not_finite: tuple[str, ...]  # float columns that hold a null, NaN or infinity


class Folder:
    """An absolute location that can be sent to workers. It need not exist until written to.

    A file appears whole or not at all, so a task that writes one is safe to run twice.
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        text = os.fspath(url).removeprefix("file://")
        self.is_local = "://" not in text
        self._url = os.path.abspath(os.path.expanduser(text)) if self.is_local else text
        self._parts: tuple[str, ...] = ()

    def __truediv__(self, name: str) -> "Folder":
        child = object.__new__(Folder)  # the URL is already absolute
        child.is_local, child._url, child._parts = self.is_local, self._url, (*self._parts, name)
        return child

    def __str__(self) -> str:
        return "/".join([_shown(self._url), *self._parts])

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Folder) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """The fsspec file system that holds this folder."""
        return self._resolve()[0]

    def path(self, name: str = "") -> str:
        """Where `fs` finds this folder, or a file in it."""
        root = self._url.replace(os.sep, "/") if self.is_local else self._resolve()[1]
        return "/".join([root.rstrip("/"), *self._parts, name]).rstrip("/")

    def exists(self, name: str = "") -> bool:
        """Whether this folder, or a name in it, is there."""
        try:
            retried(self.fs.info, self.path(name))  # `fs.exists` would take an error for a no
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def list(self) -> list[str]:
        """Sorted names of the files and folders directly inside; none if there is no folder."""
        try:
            paths = retried(self.fs.ls, self.path(), detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        inside = {path.rstrip("/") for path in paths} - {self.path()}
        return sorted(path.rpartition("/")[2] for path in inside)

    def sizes(self) -> dict[str, int]:
        """The size in bytes of every file at any depth, by its path from here."""
        if self.is_local:
            return dict(sorted(retried(_sizes_on_disk, self.path()).items()))
        found = retried(self.fs.find, self.path(), detail=True)
        inside = self.path() + "/"
        return {
            path.removeprefix(inside): info["size"]
            for path, info in sorted(found.items())
            if path.startswith(inside) and info["type"] == "file"
        }

    def read_bytes(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        """Read a file, or its bytes from `start` up to `end`."""
        return retried(self.fs.cat_file, self.path(name), start=start, end=end)

    def write_bytes(self, name: str, data: bytes | memoryview) -> None:
        """Write a file whole, making its folders as needed."""
        if self.is_local:
            retried(_write_whole, Path(self.path(name)), data)
        else:
            retried(self.fs.pipe_file, self.path(name), bytes(data))

    def put(self, file: Path, name: str) -> None:
        """Copy a local file here, all or nothing, without holding it in memory."""
        if not self.is_local:
            self.fs.put_file(str(file), self.path(name))
            return
        target = Path(self.path(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{name}.{os.getpid()}.part")
        try:
            shutil.copyfile(file, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def copy_object(self, source: str, target: str) -> None:
        """Copy an object of this folder's store, between two paths of `fs`, and wait for it."""
        if not self._url.startswith(_AZURE_PREFIXES):
            self.fs.cp_file(source, target)
            return
        # adlfs only starts a copy, which fails if its source is deleted before it ends.
        with self.fs.open(source, "rb") as reader, self.fs.open(target, "wb") as writer:
            shutil.copyfileobj(reader, writer)

    def read_json(self, name: str) -> Any:
        """Read a JSON file."""
        return json.loads(self.read_bytes(name))

    def write_json(self, name: str, value: Any) -> None:
        """Write a JSON file. Dates and folders are written as their text."""
        text = json.dumps(value, default=str)
        if len(text) <= _LONGEST_INDENTED:
            text = json.dumps(value, indent=1, default=str)
        self.write_bytes(name, text.encode() + b"\n")

    def read_table(
        self,
        name: str,
        columns: Sequence[str] | None = None,
        row_groups: Sequence[int] | None = None,
    ) -> pa.Table:
        """Read a Parquet file, fetching only the columns and row groups asked for.

        A damaged file raises `pyarrow.ArrowInvalid`.
        """

        def read() -> pa.Table:
            with self.fs.open(self.path(name), "rb") as stream:
                try:
                    file = pq.ParquetFile(stream, page_checksum_verification=True)
                    if row_groups is None:
                        return file.read(columns, use_threads=False)
                    return file.read_row_groups(row_groups, columns, use_threads=False)
                except OSError as error:
                    is_bare = type(error) is OSError and error.errno is None
                    if is_bare and not is_forbidden(error):  # the decoder's own
                        raise pa.ArrowInvalid(f"{self / name} is damaged: {error}") from None
                    raise

        return retried(read)

    def write_table(self, name: str, table: pa.Table, **parquet_options: Any) -> Receipt:
        """Write a Parquet file, with the options of `pyarrow.parquet.write_table`."""
        options = {"compression": "zstd", "write_page_checksum": True, **parquet_options}
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, **options)
        data = sink.getvalue()
        self.write_bytes(name, memoryview(data))
        not_finite = tuple(own.name for own in table.schema if not _is_finite(table[own.name], own))
        return Receipt(self, name, table.num_rows, data.size, not_finite)

    def remove(self, name: str = "") -> None:
        """Remove a file or a whole folder, if it is there."""
        with suppress(FileNotFoundError):
            if self.is_local:
                retried(self.fs.rm, self.path(name), recursive=True)
            else:
                self._remove_paths(retried(self.fs.find, self.path(name)))

    def remove_files(self, names: Iterable[str]) -> None:
        """Remove the files at these paths from here, those that are there."""
        self._remove_paths([self.path(name) for name in names])

    def _remove_paths(self, paths: Sequence[str]) -> None:
        fs = self.fs

        def remove(path: str) -> None:
            with suppress(FileNotFoundError):
                retried(fs.rm_file, path)  # `fs.rm` reads brackets and stars as a pattern

        if self._is_s3 and len(paths) > 1:
            paths = retried(s3.delete_in_batches, fs, paths)
        for_each(remove, paths)

    @property
    def _is_s3(self) -> bool:
        return self._url.startswith(s3.PREFIXES)

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), Path(self._url).as_posix()
        refuse_keys_in_url(self._url)
        options = s3.options(CALLS_AT_ONCE) if self._is_s3 else {}
        try:
            # Other processes write here too, so a remembered listing would be wrong.
            return fsspec.url_to_fs(self._url, use_listings_cache=False, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {without_credentials(str(error))}") from None


@lru_cache  # folders are compared by their text, once for each file of a run
def _shown(url: str) -> str:
    return without_credentials(url).rstrip("/")


def _sizes_on_disk(folder: str) -> dict[str, int]:
    """The size of each file under a local folder.

    fsspec's `find` would take a folder that it failed to list for an empty one.
    """
    sizes: dict[str, int] = {}
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                inside = _sizes_on_disk(entry.path)
                sizes |= {f"{entry.name}/{name}": size for name, size in inside.items()}
            elif entry.is_file():
                with suppress(FileNotFoundError):  # a draft that has just been renamed
                    sizes[entry.name] = entry.stat().st_size
    return sizes


def _write_whole(path: Path, data: bytes | memoryview) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write does not say where
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def _is_finite(column: pa.ChunkedArray, field: pa.Field) -> bool:
    may_be_null = field.nullable and field.metadata  # as a published table's schema declares
    for values in (column.drop_null() if may_be_null and column.null_count else column).chunks:
        if hasattr(values, "flatten") and hasattr(values.type, "value_field"):
            values = values.flatten()
        if pa.types.is_floating(values.type) and (
            values.null_count or not np.isfinite(values.to_numpy()).all()
        ):
            return False
    return True
