"""What `rollback` and `prune` share: taking a date away, and no file that dlfm did not write."""

from datetime import date
from typing import Any

from pipeline.errors import InputError
from pipeline.publishing import layout
from pipeline.publishing.steps import SetDate, Sources
from pipeline.storage import Folder


def require_output(out: Folder) -> None:
    """Refuse a folder that dlfm has never written to, before locking it would leave a mark."""
    if not {layout.RECORDS, layout.LOCK} & set(out.list()):
        raise InputError(f"Nothing is published in {out}. Give the --out of a finished run.")


def withdraw(
    out: Folder,
    as_of: date,
    earlier_record: dict[str, Any] | None = None,
    earlier_files: dict[str, Sources] | None = None,
) -> SetDate:
    """The step that removes a date, or puts an earlier version in its place.

    Only the files that the date's record lists are removed.
    """
    files = earlier_files or {}
    listed = (layout.find_record(out, as_of) or {"tables": {}})["tables"]
    spared = {}
    for table in sorted({*listed, *files}):
        ours = {file["name"] for file in listed.get(table, {"files": []})["files"]}
        found = layout.partition(out, table, as_of).list()
        if others := sorted(set(found) - ours - files.get(table, {}).keys()):
            spared[table] = others
    return SetDate(str(as_of), files, sorted(listed.keys() - files.keys()), earlier_record, spared)
