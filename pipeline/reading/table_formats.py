"""Recognising the folders of Delta Lake, Iceberg and Hudi.

Their Parquet files include some that were removed from the table, so they are never read as a
plain folder is: that would count overwritten rows twice.
"""

import re
from collections.abc import Collection
from contextlib import suppress

import fsspec

from pipeline.errors import InputError
from pipeline.reading.files import File

MARKS = {  # the path, from a table's folder, of a file that only this format writes
    "Delta": re.compile(r"/_delta_log/."),
    "Hudi": re.compile(r"/\.hoodie/."),
    "Iceberg": re.compile(r"/metadata/[^/]*\.metadata\.json(\.gz)?$"),
}
_DATA_FOLDERS = re.compile(r"(/[^/]*=[^/]*)*/[^/]*$")  # hive folders, and then a file's name


def find_delta_tables(
    filesystem: fsspec.AbstractFileSystem, base: str, found: Collection[str], data: Collection[str]
) -> list[str]:
    """The folders of the Delta tables that some files lie in. Refuses Iceberg and Hudi tables.

    `found` is all that a location under `base` names, and `data` those of them that are not
    hidden. A glob or a partition names no marks, so they are also looked for above the data.
    """
    marks = set(found)
    for folder in {_DATA_FOLDERS.sub("", path) for path in [*data, f"{base}/"]} | {base}:
        is_listed = any(path.startswith(f"{folder}/_delta_log/") for path in found)
        if not is_listed and not folder.startswith(("http://", "https://")):
            marks.update(_marks_around(filesystem, folder))
    folders = {
        name: {path[: match.start()] for path in marks if (match := mark.search(path))}
        for name, mark in MARKS.items()
    }
    for name in ("Hudi", "Iceberg"):
        for folder in sorted(folders[name] - folders["Delta"]):  # a table may be in two formats
            raise InputError(
                f"{File.at(filesystem, folder).name} is an Apache {name} table, which dlfm cannot "
                "read. Export its current rows as Parquet or as a Delta table."
            )
    return sorted(folders["Delta"])


def _marks_around(filesystem: fsspec.AbstractFileSystem, folder: str) -> list[str]:
    places = [f"{folder}/_delta_log", f"{folder}/.hoodie"]
    if folder.endswith("/data"):
        places.append(folder.removesuffix("data") + "metadata")
    marks = []
    for place in places:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            marks += filesystem.ls(place, detail=False)
    return marks
