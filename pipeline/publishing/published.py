"""Reading a published date back: the files that its record lists, and no others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import pyarrow as pa

from pipeline.errors import InputError, OperationalError
from pipeline.publishing import layout
from pipeline.schemas import SCORE_TABLES
from pipeline.storage import Folder, read_ahead


@dataclass(frozen=True)
class Published:
    """One published date, opened for reading.

    Readers take no lock, so they check that the date was not replaced under them.
    """

    out: Folder
    as_of: date
    record: dict[str, Any]

    def has(self, table: str) -> bool:
        """Whether this date has a table."""
        return table in self.record["tables"]

    def parts(self, table: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """A table, one file at a time; nothing if this date does not have it."""
        folder = layout.partition(self.out, table, self.as_of)

        def read(file: dict[str, Any]) -> pa.Table:
            try:
                return folder.read_table(file["name"], columns)
            except (FileNotFoundError, pa.ArrowInvalid):
                self.require_unchanged()
                raise InputError(
                    f"{folder / file['name']} is missing or damaged. Run {self.as_of} again."
                ) from None

        yield from read_ahead(
            read, self.record["tables"][table]["files"] if self.has(table) else ()
        )
        self.require_unchanged()

    def require_unchanged(self) -> None:
        """Raise `OperationalError` if the date has been replaced since it was opened."""
        if layout.find_record(self.out, self.as_of) != self.record:
            raise _replaced(self.as_of)


def newest_first(out: Folder) -> Iterator[Published]:
    """The published dates, latest first. Raises `InputError` if there is none."""
    days = layout.days_for_readers(out)
    if not days:
        raise InputError(f"Nothing is published in {out}. Give the --out of a finished run.")
    return (_open(out, day) for day in reversed(days))


def latest_with(out: Folder, table: str) -> Published:
    """The latest date, which must have this table; for scores, the latest that has been scored."""
    dates = newest_first(out)
    latest = next(dates)
    if table in {schema.name for schema in SCORE_TABLES} and not latest.has(table):
        latest = next((earlier for earlier in dates if earlier.has(table)), latest)
    if not latest.has(table):
        raise InputError(
            f"{latest.out} has no table {table!r} as of {latest.as_of}. "
            f"It has {', '.join(sorted(latest.record['tables']))}."
        )
    return latest


def _open(out: Folder, as_of: date) -> Published:
    if record := layout.find_record(out, as_of):
        return Published(out, as_of, record)
    raise _replaced(as_of)


def _replaced(as_of: date) -> OperationalError:
    return OperationalError(
        f"{as_of} was published anew while it was read. Try again. If this lasts, a run was cut "
        "short, and `dlfm status` completes it."
    )
