"""The files that a path, folder, glob or URL stands for."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import fsspec
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import glob_translate

from pipeline.errors import InputError, LateSales
from pipeline.reading.files import File, outages_raised, reason
from pipeline.reading.table_formats import find_delta_tables
from pipeline.storage import without_credentials

_TABLE_SUFFIXES = {
    *("", ".parquet", ".parq", ".pq", ".csv", ".tsv", ".tab", ".psv", ".txt", ".dat"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx", ".xlsm", ".xls"),
}


@dataclass(frozen=True)
class Listing:
    """What is at a location, in order of name."""

    files: list[File]  # that are read as they are
    others: list[File] = field(default_factory=list)  # that are no tables, such as a README
    delta_tables: list[File] = field(default_factory=list)  # their folders
    within: tuple[str, ...] = ()  # the patterns that choose among those tables' files, by name


def list_files(location: str, table: str) -> Listing:
    """List a table's location. Raises InputError if no table is there, and OSError in an outage."""
    shown = without_credentials(location)
    try:
        with outages_raised():
            listing = _list(location, shown)
    except (ImportError, ValueError, PermissionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"--{table} {shown} cannot be opened: {reason(error)}.") from error
    if not listing.files and not listing.delta_tables:
        raise (LateSales if table == "sales" else InputError)(
            f"--{table} {shown}: no Parquet, CSV or xlsx file is there. Check the path."
        )
    return listing


def is_hidden(path: str) -> bool:
    """Whether a path is a marker, a checksum, work in progress, or S3's stand-in for a folder."""
    parts = [part for part in path.split("/") if "=" not in part]
    return path.endswith("/") or any(part.startswith((".", "_", "~$")) for part in parts)


def is_table(path: str) -> bool:
    """Whether a file's name allows that it holds a table."""
    name = PurePosixPath(path.lower())
    return name.suffix in _TABLE_SUFFIXES and name.stem != "readme"


def _list(location: str, shown: str) -> Listing:
    filesystem, root = fsspec.core.url_to_fs(location)
    filesystem.invalidate_cache()  # a long-lived process must see tonight's delivery
    kind = _kind(filesystem, root)
    if kind == "file":
        return Listing([File(filesystem, root, shown)])
    if kind == "directory" or not glob.has_magic(root):  # a Delta partition needs no folder
        base = root.rstrip("/")
        found = set(_files_in(filesystem, root) if kind else ())
    else:
        base = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
        found = set(_matches(filesystem, root))
    paths = sorted(path for path in found if not is_hidden(path.removeprefix(base)))
    if isinstance(filesystem, LocalFileSystem):
        paths = _each_once(paths, base)

    tables = find_delta_tables(filesystem, base, found, paths)
    paths = [path for path in paths if not any(path.startswith(f"{top}/") for top in tables)]
    tables = [top for top in tables if not is_hidden(top[len(base) :])]
    if isinstance(filesystem, LocalFileSystem):
        tables = _each_once(tables, base)
    is_whole = any("/_delta_log/" in path for path in found)
    depth = min((top.count("/") for top in tables), default=0)
    return Listing(
        [File.at(filesystem, path) for path in paths if is_table(path)],
        [File.at(filesystem, path) for path in paths if not is_table(path)],
        [File.at(filesystem, top) for top in tables],
        () if is_whole else tuple(filter(None, root.split("/")[depth + 1 :])),
    )


def _kind(filesystem: fsspec.AbstractFileSystem, path: str) -> str | None:
    """Whether a path is a `file` or a `directory`; None if it is neither.

    fsspec's `isfile` and `isdir` would take an outage for a no.
    """
    if isinstance(filesystem, LocalFileSystem):
        return "directory" if os.path.isdir(path) else "file" if os.path.exists(path) else None
    try:
        with outages_raised():
            return filesystem.info(path)["type"]
    except FileNotFoundError:
        return None
    except PermissionError:
        if glob.has_magic(path):  # a policy may allow listing, and no look at a name like this
            return None
        raise


def _matches(filesystem: fsspec.AbstractFileSystem, pattern: str) -> Iterator[str]:
    if isinstance(filesystem, LocalFileSystem):  # fsspec's own glob stops at a linked folder
        names = [name.replace(os.sep, "/") for name in _local_glob(pattern)]
        is_folder = {name.rstrip("/"): os.path.isdir(name) for name in names}
    else:
        found = filesystem.glob(pattern, detail=True)
        is_folder = {name: details["type"] == "directory" for name, details in found.items()}
    for name in is_folder:
        yield from _files_in(filesystem, name) if is_folder[name] else [name]


def _local_glob(pattern: str) -> list[str]:
    if "**" not in pattern:
        return glob.glob(pattern, include_hidden=True)
    # Python's own `**` would follow links round a circle.
    tops = glob.glob(pattern.partition("**")[0].rpartition("/")[0] + "/", include_hidden=True)
    files = [PurePosixPath(path) for top in tops for path in _walk(top)]
    names = {str(name) for file in files for name in (file, *file.parents)}
    return list(filter(re.compile(glob_translate(pattern)).match, names))


def _files_in(filesystem: fsspec.AbstractFileSystem, folder: str) -> Iterable[str]:
    return _walk(folder) if isinstance(filesystem, LocalFileSystem) else filesystem.find(folder)


def _walk(folder: str, above: frozenset[str] = frozenset()) -> Iterator[str]:
    """A local folder's files, through links to other folders, but not round in a circle."""
    if (real := os.path.realpath(folder)) in above:
        return
    for entry in os.scandir(folder):
        if not entry.is_dir():
            yield entry.path.replace(os.sep, "/")
        elif os.access(entry.path, os.R_OK) or not is_hidden(entry.name):
            yield from _walk(entry.path, above | {real})


def _each_once(paths: list[str], base: str) -> list[str]:
    """One path for each real file.

    A link such as `latest`, beside the folder that it points to, must not double its rows.
    """
    real_base, chosen = os.path.realpath(base), {}
    for path in sorted(paths, key=lambda path: path.count("/")):
        real = os.path.realpath(path)
        if real not in chosen or real == real_base + path.removeprefix(base):
            chosen[real] = path
    return sorted(chosen.values())
