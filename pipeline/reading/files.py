"""The files that a path, folder, glob or URL stands for."""

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from gzip import BadGzipFile
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from pipeline.errors import InputError
from pipeline.storage import without_credentials

_BLOCK_BYTES = 8 << 20
_TABLE_SUFFIXES = {
    *("", ".parquet", ".parq", ".pq", ".csv", ".tsv", ".tab", ".psv", ".txt", ".dat"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx", ".xlsm", ".xls"),
}
_DAMAGE = (
    *(pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError, EOFError),
    *(BadGzipFile, zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


@dataclass(frozen=True)
class File:
    """One input file, on any file system. It can be sent to a worker."""

    filesystem: fsspec.AbstractFileSystem
    path: str = field(repr=False)  # a URL may hold a password, and Dask logs tasks' arguments
    name: str  # for messages and records: no credentials

    @contextmanager
    def open(self, *, read_ahead: bool = False) -> Iterator[Any]:
        """The file's bytes. What goes wrong in decoding them is reported as bad input.

        Without `read_ahead`, a remote file fetches exactly the ranges that are read.
        """
        cache = "readahead" if read_ahead else "none"
        self.filesystem.invalidate_cache(self.path)  # a worker may remember yesterday's size
        try:
            with self._open(cache) as stream:
                yield stream
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"{self.name} cannot be opened: {_reason(error)}.") from error
        except (*_DAMAGE, OSError) as error:
            # Decoders raise a bare OSError. A failing disk or network is worth a retry instead.
            if isinstance(error, _DAMAGE) or (type(error) is OSError and error.errno is None):
                raise self.damaged(error) from error
            raise

    def _open(self, cache: str) -> Any:
        # A web server that knows no ranges answers a request for one byte with the whole file.
        is_on_web = self.path.startswith(("http://", "https://"))
        if is_on_web and len(whole := self.filesystem.cat_file(self.path, 0, 1)) > 1:
            return io.BytesIO(whole)
        return self.filesystem.open(self.path, "rb", _BLOCK_BYTES, cache_type=cache)

    def damaged(self, error: Exception) -> InputError:
        """The error to raise when the file's bytes cannot be decoded."""
        return InputError(f"{self.name} is damaged or cut short ({_reason(error)}). Save it again.")

    @property
    def partitions(self) -> dict[str, str]:
        """The values of hive folders such as `store=007`, as written."""
        pairs = (part.split("=", 1) for part in self.path.split("/")[:-1] if "=" in part)
        return {
            unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, value in pairs
        }


def list_files(location: str, table: str) -> tuple[list[File], list[File]]:
    """The table's files in order of name, and the others that lie among them."""
    shown = without_credentials(location)
    try:
        filesystem, root = fsspec.core.url_to_fs(location)
        filesystem.invalidate_cache()  # a long-lived process must see tonight's delivery
        if filesystem.isfile(root):
            return [File(filesystem, root, shown)], []
        paths = _expand(filesystem, root)
    except (ImportError, ValueError, PermissionError) as error:
        raise InputError(f"--{table} {shown} cannot be opened: {_reason(error)}.") from error
    files = [File(filesystem, path, _name(filesystem, path)) for path in paths]
    tables = [file for file in files if _is_table(file.path)]
    if not tables:
        raise InputError(
            f"--{table} {shown}: no Parquet, CSV or xlsx file is there. Check the path."
        )
    return tables, [file for file in files if not _is_table(file.path)]


def _expand(filesystem: fsspec.AbstractFileSystem, root: str) -> list[str]:
    if filesystem.isdir(root):
        base, paths = root, filesystem.find(root)
    else:
        base = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
        paths = []
        for match, details in filesystem.glob(root, detail=True).items():
            paths += filesystem.find(match) if details["type"] == "directory" else [match]
    return sorted({path for path in paths if not _is_hidden(path.removeprefix(base))})


def _is_hidden(path: str) -> bool:
    """Markers, checksums, lock files and work in progress; and S3's stand-ins for folders."""
    parts = [part for part in path.split("/") if "=" not in part]
    return path.endswith("/") or any(part.startswith((".", "_", "~$")) for part in parts)


def _is_table(path: str) -> bool:
    name = PurePosixPath(path.lower())
    return name.suffix in _TABLE_SUFFIXES and name.stem != "readme"


def _name(filesystem: fsspec.AbstractFileSystem, path: str) -> str:
    if isinstance(filesystem, LocalFileSystem):
        return path
    return without_credentials(filesystem.unstrip_protocol(path))


def _reason(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    line = without_credentials(text).strip().split("\n")[0]
    return "".join(filter(str.isprintable, line))[:120].rstrip(".")
