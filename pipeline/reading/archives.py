"""Zip archives that hold one table."""

import re
import zipfile
from dataclasses import replace

from pipeline.errors import InputError
from pipeline.limits import MAX_ZIP_BYTES
from pipeline.reading.files import File
from pipeline.reading.listing import is_hidden, is_table
from pipeline.reading.table_formats import MARKS

_OFFICE_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
_PARTITION = re.compile(r"=[^/]*/")


def file_in_archive(archive: File) -> File | None:
    """The one table in a zip archive; None if the archive is itself an office document."""
    with archive.open() as stream, archive.as_zip(stream) as opened:
        members = opened.infolist()
    if _OFFICE_PARTS & {member.filename for member in members}:
        return None
    if archive.member:
        raise InputError(f"{archive.name} is a zip archive within another. Unpack it first.")
    _refuse_folder_of_table(archive, members)
    tables = [m for m in members if is_table(m.filename) and not is_hidden(m.filename)]
    if not tables:
        raise InputError(f"{archive.name} is a zip archive with no Parquet, CSV or xlsx file.")
    if len(tables) > 1:
        raise InputError(
            f"{archive.name} is a zip archive of several files ({len(tables):,}), such as "
            f"{tables[0].filename!r} and {tables[1].filename!r}. Unpack it, or zip each on its own."
        )
    _refuse_unreadable(archive, tables[0])
    name = tables[0].filename
    return replace(archive, member=name, name=f"{archive.name} ({name!r})")


def _refuse_folder_of_table(archive: File, members: list[zipfile.ZipInfo]) -> None:
    """Refuse a zipped folder of hive partitions, or of a table format such as Delta.

    Such a folder says which of a file's rows count, or holds some of their columns.
    """
    for kind, mark in (MARKS | {"partitioned": _PARTITION}).items():
        if any(mark.search(f"/{member.filename}") for member in members):
            raise InputError(f"{archive.name} is a zipped {kind} table. Unpack it first.")


def _refuse_unreadable(archive: File, member: zipfile.ZipInfo) -> None:
    if member.flag_bits & 1:
        raise InputError(f"{archive.name} is a zip archive with a password. Unpack it first.")
    if member.file_size > MAX_ZIP_BYTES:  # zipfile never unpacks more than the stated size
        raise InputError(
            f"{archive.name} unpacks to {member.file_size:,} bytes; the limit for a zip archive "
            f"is {MAX_ZIP_BYTES:,}. Unpack it first."
        )
