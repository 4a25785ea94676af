"""Where things are in an output folder. Reading them needs no lock."""

import json
import re
from collections.abc import Iterator
from datetime import date
from itertools import pairwise
from typing import Any

from pipeline.errors import InputError
from pipeline.storage import Folder, read_ahead

FORMAT_VERSION = 1

RECORDS = "_runs"
STATE = "_state"
STAGING = "_staging"
LOCK = "_lock"
UNDO = "_undo"
REPLACING = ".replacing"  # ends the name of a file that stands in for a withdrawn record
VOID_STATE = "void.json"  # in format 1, all the state that an unfinished `network --refit` left
SIMULATED = "simulated"  # the demo's input, which marks its output as not real

_DAY = r"(\d{4}-\d\d-\d\d)"


def partition(out: Folder, table: str, as_of: date) -> Folder:
    """The folder of one date of a table, or of the state."""
    return out / table / f"as_of={as_of}"


def published_days(out: Folder) -> list[date]:
    """The dates that have a commit record, oldest first."""
    return _days_in(out / RECORDS, rf"{_DAY}\.json")


def days_for_readers(out: Folder) -> list[date]:
    """`published_days`, and those whose record is away while they are published anew."""
    return sorted(set(_days_in(out / RECORDS, rf"{_DAY}(?:\.json|{re.escape(REPLACING)})")))


def describe_days(days: list[date]) -> str:
    """Dates as text. Long runs of consecutive days are shortened, so that a gap stands out."""
    if not days:
        return "nothing"
    runs = [[days[0]]]
    for previous, day in pairwise(days):
        if (day - previous).days > 1:
            runs.append([])
        runs[-1].append(day)
    return ", ".join(
        f"{run[0]} to {run[-1]} ({len(run)} days)" if len(run) > 7 else ", ".join(map(str, run))
        for run in runs
    )


def state_days(out: Folder) -> list[date]:
    """The dates of the saved states, oldest first. There are two only during a commit."""
    return _days_in(out / STATE, f"as_of={_DAY}")


def state_day(out: Folder) -> date | None:
    """The last day that the saved state has learned from."""
    return max(state_days(out), default=None)


def read_summaries(out: Folder) -> dict[date, dict[str, Any]]:
    """The commit records by date, with each table's row count in place of its list of files."""
    return {
        as_of: record
        | {"tables": {name: table["rows"] for name, table in record["tables"].items()}}
        for as_of, record in each_record(out)
    }


def each_record(out: Folder) -> Iterator[tuple[date, dict[str, Any]]]:
    """The commit records, oldest first and a few at a time: a large chain's list many files."""
    days = published_days(out)
    records = read_ahead(lambda as_of: find_record(out, as_of), days)
    return ((as_of, record) for as_of, record in zip(days, records, strict=True) if record)


def find_record(out: Folder, as_of: date) -> dict[str, Any] | None:
    """A date's commit record, or None: a run may withdraw one just after it was listed."""
    try:
        return read_record(out, as_of)
    except FileNotFoundError:
        return None


def read_record(out: Folder, as_of: date) -> dict[str, Any]:
    """A date's commit record. `record["tables"][name]` has the `rows` and `files` of a table."""
    where = out / RECORDS / f"{as_of}.json"
    try:
        record = (out / RECORDS).read_json(f"{as_of}.json")
    except ValueError:
        record = None
    if isinstance(record, dict) and isinstance(record.get("format_version"), int):
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{where} was written by a newer dlfm. Upgrade dlfm to use it.")
        if isinstance(record.get("tables"), dict):
            return record
    raise InputError(f"{where} is damaged. Delete it and run {as_of} again.")


def is_whole(out: Folder, as_of: date) -> bool:
    """Whether a published date still has the files that its record lists."""
    return all(
        {file["name"]: file["bytes"] for file in table["files"]}.items()
        <= partition(out, name, as_of).sizes().items()
        for name, table in read_record(out, as_of)["tables"].items()
    )


def read_note(folder: Folder, name: str) -> dict[str, Any] | None:
    """Read a small JSON file of a run's own; None if it is absent, or a power cut has torn it."""
    try:
        return folder.read_json(name)
    except (FileNotFoundError, NotADirectoryError, json.JSONDecodeError, UnicodeDecodeError):
        return None


def _days_in(folder: Folder, pattern: str) -> list[date]:
    matches = (re.fullmatch(pattern, name) for name in folder.list())
    return [date.fromisoformat(match[1]) for match in matches if match]
