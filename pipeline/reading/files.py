"""One input file, and what it means when reading it fails."""

import errno
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from gzip import BadGzipFile
from typing import Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from pipeline.errors import InputError
from pipeline.storage import is_client_error, is_forbidden, without_credentials

_BLOCK_BYTES = 8 << 20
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
    member: str | None = None  # the file meant, if `path` is a zip archive

    @classmethod
    def at(cls, filesystem: fsspec.AbstractFileSystem, path: str) -> "File":
        """The file at a path, named by its URL."""
        is_local = isinstance(filesystem, LocalFileSystem)
        url = path if is_local else without_credentials(filesystem.unstrip_protocol(path))
        return cls(filesystem, path, url)

    @contextmanager
    def open(self, *, read_ahead: bool = False) -> Iterator[Any]:
        """The file's bytes. What goes wrong in decoding them is reported as bad input.

        Without `read_ahead`, a remote file fetches exactly the ranges that are read.
        """
        cache = "readahead" if read_ahead or self.member else "none"
        self.filesystem.invalidate_cache(self.path)  # a worker may remember yesterday's size
        try:
            with outages_raised(), self._open(cache) as stream:
                if self.member is None:
                    yield stream
                else:
                    with self.as_zip(stream) as archive, archive.open(self.member) as unpacked:
                        yield unpacked
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"{self.name} cannot be opened: {reason(error)}.") from error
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

    @contextmanager
    def as_zip(self, stream: Any) -> Iterator[zipfile.ZipFile]:
        """The open file as a zip archive."""
        try:
            with zipfile.ZipFile(stream) as archive:
                yield archive
        except (RuntimeError, ValueError, OverflowError, OSError) as error:
            # These are zipfile's words for a bad directory, or for a method that it lacks.
            is_ours = isinstance(error, InputError)
            if is_ours or getattr(error, "errno", None) not in (None, errno.EINVAL):
                raise
            raise self.damaged(error) from error

    def damaged(self, error: Exception) -> InputError:
        """The error to raise when the file's bytes cannot be decoded."""
        return InputError(f"{self.name} is damaged or cut short ({reason(error)}). Save it again.")

    @property
    def partitions(self) -> dict[str, str]:
        """The values of hive folders such as `store=007`, as written."""
        pairs = (part.split("=", 1) for part in self.path.split("/")[:-1] if "=" in part)
        return {
            unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, value in pairs
        }


@contextmanager
def outages_raised() -> Iterator[None]:
    """Raise ConnectionError for any error that a failed connection caused, so it is tried again.

    fsspec reports a web server that is away as a missing file, and zipfile as a damaged one.
    """
    try:
        yield
    except Exception as error:
        if is_forbidden(error):
            raise PermissionError(reason(error)) from None
        cause: BaseException | None = error
        while cause and not _is_outage(cause):
            cause = cause.__cause__ or cause.__context__
        if cause:
            raise ConnectionError(reason(cause)) from None
        raise


def _is_outage(error: BaseException) -> bool:
    status = getattr(error, "status", None) or getattr(error, "code", None)  # of a server's answer
    is_refusal = isinstance(status, int) and 400 <= status < 500 and status not in (408, 429)
    return isinstance(error, ConnectionError | TimeoutError) or (
        is_client_error(error) and not is_refusal
    )


def reason(error: BaseException) -> str:
    """An error in one short line, without credentials."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    line = without_credentials(text).strip().split("\n")[0]
    return "".join(filter(str.isprintable, line))[:120].rstrip(".")
