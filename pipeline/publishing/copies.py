"""Copies of the published tables, in Delta Lake or in a database.

The commit records are the truth, and each copy is brought in line with them at the end of every
command that changes the output. So one step serves a new date, a rerun, a rollback, a prune and
the night after a crash. A copy notes the *edition* of each table's date, which shows what is stale.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, NamedTuple, Protocol

from pipeline.publishing import layout
from pipeline.runner import Runner
from pipeline.storage import Folder


class Edition(NamedTuple):
    """One publication of a table's date."""

    name: str
    folder: Folder
    files: list[dict[str, Any]]  # as the commit record lists them

    @property
    def label(self) -> str:
        """What a copy that holds all of it says it has."""
        return f"{self.name}/{len(self.files)}"


class Copy(Protocol):
    """A place that follows one output's tables."""

    kind: str  # names its stage

    def editions(self) -> dict[tuple[str, date], str]:
        """The label of the edition that it holds of each table's date; "" if that is not whole."""

    def replace(self, as_of: date, tables: Mapping[str, Edition | None], runner: Runner) -> None:
        """Put these editions in place of what one date had; None takes a table's date away."""

    def remove(self, dates: Mapping[str, list[date]]) -> None:
        """Take some dates out of some tables."""


def catch_up(out: Folder, copy: Copy, runner: Runner, check_lock: Callable[[], None]) -> None:
    """Make a copy hold exactly what is published. It is safe to cut short and repeat."""
    check_lock()
    held: dict[date, dict[str, str]] = {}
    for (table, as_of), label in copy.editions().items():
        held.setdefault(as_of, {})[table] = label
    for as_of, record in layout.each_record(out):
        own = held.pop(as_of, {})
        changes: dict[str, Edition | None] = dict.fromkeys(own.keys() - record["tables"].keys())
        for name, table in record["tables"].items():
            folder = layout.partition(out, name, as_of)
            edition = Edition(_edition(record, name), folder, table["files"])
            changes |= {} if own.get(name) == edition.label else {name: edition}
        if changes:
            check_lock()
            copy.replace(as_of, changes, runner)
    if held:
        check_lock()
        tables = sorted({table for own in held.values() for table in own})
        copy.remove({table: sorted(day for day in held if table in held[day]) for table in tables})


def _edition(record: Mapping[str, Any], table: str) -> str:
    written = record.get("added_at", {}).get(table, record["published_at"])
    described = json.dumps([written, record["tables"][table]], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:16]
