"""An output folder, opened for writing."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from importlib.metadata import version
from typing import Any, Literal

from pipeline.errors import InputError
from pipeline.publishing import commit, layout
from pipeline.publishing.commit import PublishingError
from pipeline.publishing.locks import LockError, lock_for
from pipeline.schemas import NETWORK_TABLES, RETAIL_TABLES
from pipeline.storage import Folder, Receipt

# Written when a run starts and removed first when its folder is cleared. A journal without it
# comes from a run that woke up after losing its lock, and is void.
_STARTED = "started.json"


@contextmanager
def open_output(location: Folder | str | os.PathLike[str]) -> Iterator["Output"]:
    """Lock an output folder, and first finish or clear whatever earlier runs left in it."""
    out = location if isinstance(location, Folder) else Folder(location)
    lock = lock_for(out)
    try:
        lock.acquire()
    except (NotADirectoryError, FileExistsError, FileNotFoundError, PermissionError) as error:
        raise unwritable(out, error) from None
    try:
        _recover(out, lock.check)
        output = Output(out, lock.check)
        output.staging.write_json(_STARTED, {"started": _now()})
        try:
            yield output
        finally:
            # What cannot be tidied now is left to the next command, and must not hide an error.
            with suppress(OSError, LockError):
                _recover(out, lock.check)
    finally:
        lock.release()


class Output:
    """A locked output folder, with this run's staging folder in it.

    Workers write anywhere under `staging`; `publish` moves their files into the tables.
    """

    def __init__(self, folder: Folder, check_lock: Callable[[], None]) -> None:
        self.folder = folder
        self.staging = folder / layout.STAGING / uuid.uuid4().hex
        self._check_lock = check_lock

    def record(self, as_of: date) -> dict[str, Any]:
        """A published date's commit record."""
        return layout.read_record(self.folder, as_of)

    def days(self) -> list[date]:
        """The published dates, oldest first."""
        return layout.published_days(self.folder)

    def is_whole(self, as_of: date) -> bool:
        """Whether a published date still has the files that its record lists."""
        return all(
            {file["name"]: file["bytes"] for file in table["files"]}.items()
            <= layout.partition(self.folder, name, as_of).sizes().items()
            for name, table in self.record(as_of)["tables"].items()
        )

    def refuse_other_kind(self, kind: Literal["retail", "network"]) -> None:
        """Refuse a folder of the other kind, whose dates and state this run would replace."""
        names = set(self.folder.list())
        for other, tables in (("retail", RETAIL_TABLES), ("network", NETWORK_TABLES)):
            if other != kind and any(table.name in names for table in tables):
                raise InputError(
                    f"{self.folder} holds {other} forecasts. Give the {kind} run its own --out."
                )

    def state(self) -> Folder | None:
        """The folder that was last published as the state."""
        day = layout.state_day(self.folder)
        return None if day is None else layout.partition(self.folder, layout.STATE, day)

    def publish(
        self,
        as_of: date,
        tables: Mapping[str, Sequence[Receipt]],
        record: Mapping[str, Any],
        state: Folder | None = None,
        expected_rows: Mapping[str, int] | None = None,
    ) -> None:
        """Publish a date, in place of all that was published for it before.

        `record` is what the commit record should say besides its files: `settings`, `timings`,
        `warnings`. `state` is a folder in staging that replaces the saved state; None keeps it.
        """
        self._check_lock()
        _verify(tables, expected_rows or {})
        files = self._sources(tables)
        if state is not None:
            files[layout.STATE] = {name: self._in_staging(state, name) for name in state.sizes()}
            if not files[layout.STATE]:
                raise PublishingError(f"Nothing was published: no state was written to {state}.")
        full_record = {
            **record,
            "format_version": layout.FORMAT_VERSION,
            "dlfm_version": version("dlfm"),
            "as_of": str(as_of),
            "published_at": _now(),
            "tables": _describe(tables),
        }
        self._commit(as_of, files, sorted(self._tables_of(as_of) - files.keys()), full_record)

    def add(self, as_of: date, tables: Mapping[str, Sequence[Receipt]]) -> None:
        """Add tables to a published date, or replace them, and leave its others as they are."""
        self._check_lock()
        _verify(tables, {})
        record = layout.read_record(self.folder, as_of)
        record["tables"] |= _describe(tables)
        self._commit(as_of, self._sources(tables), [], record)

    def _commit(
        self,
        as_of: date,
        files: dict[str, dict[str, str]],
        dropped: list[str],
        record: dict[str, Any],
    ) -> None:
        if commit.read_journal(self.staging):
            raise PublishingError("Publishing was cut short. The next command will complete it.")
        prepared = commit.prepare(self.folder, self.staging, as_of, files, dropped, record)
        self._check_lock()
        commit.write_journal(self.staging, prepared)
        commit.finish(self.folder, self.staging, prepared, self._check_lock)

    def _tables_of(self, as_of: date) -> set[str]:
        """The tables that have this date now. Without a record, any of ours might."""
        if (self.folder / layout.RECORDS).exists(f"{as_of}.json"):
            return set(layout.read_record(self.folder, as_of)["tables"])
        names = (table.name for table in (*RETAIL_TABLES, *NETWORK_TABLES))
        ours = {"scores", *names} & set(self.folder.list())
        return {table for table in ours if layout.partition(self.folder, table, as_of).exists()}

    def _sources(self, tables: Mapping[str, Sequence[Receipt]]) -> dict[str, dict[str, str]]:
        return {
            table: {_file_name(file): self._in_staging(file.folder, file.name) for file in receipts}
            for table, receipts in tables.items()
            if receipts
        }

    def _in_staging(self, folder: Folder, name: str) -> str:
        path, inside = folder.path(name), self.staging.path() + "/"
        if not path.startswith(inside):
            raise ValueError(f"{folder / name} is not under {self.staging}")
        return path.removeprefix(inside)


def unwritable(out: Folder, error: OSError) -> InputError:
    """The error to raise for an output folder that cannot be written to."""
    reason = error.strerror or str(error)
    return InputError(f"Cannot write to {out}: {reason}. Give --out a folder you may write to.")


def _verify(tables: Mapping[str, Sequence[Receipt]], expected_rows: Mapping[str, int]) -> None:
    folders = {file.folder for receipts in tables.values() for file in receipts}
    sizes = {folder: folder.sizes() for folder in folders}
    problems = []
    for table, receipts in tables.items():
        if len({_file_name(file) for file in receipts}) < len(receipts):
            problems.append(f"two files of {table} have the same name")
        for file in receipts:
            if sizes[file.folder].get(file.name) != file.size:
                problems.append(f"{file.folder / file.name} is missing or not as it was written")
            if file.not_finite:
                problems.append(f"{table} has values that are not finite in {file.not_finite[0]}")
    for table, expected in expected_rows.items():
        rows = sum(file.rows for file in tables.get(table, ()))
        if rows != expected:
            problems.append(f"{table} has {rows:,} rows instead of {expected:,}")
    if problems:
        raise PublishingError(f"Nothing was published: {problems[0]}.")


def _describe(tables: Mapping[str, Sequence[Receipt]]) -> dict[str, Any]:
    return {
        table: {
            "rows": sum(file.rows for file in receipts),
            "files": [
                {"name": _file_name(file), "rows": file.rows, "bytes": file.size}
                for file in sorted(receipts, key=_file_name)
            ],
        }
        for table, receipts in tables.items()
        if receipts
    }


def _file_name(file: Receipt) -> str:
    return file.name.rpartition("/")[2]


def has_started(staging: Folder) -> str | None:
    """The time at which a staging folder's run started; None if the folder has been given up."""
    note = layout.read_note(staging, _STARTED)
    return note["started"] if note else None


def pending_commit(staging: Folder) -> commit.Commit | None:
    """The commit that a run began in its staging folder and did not finish."""
    return commit.read_journal(staging) if staging.exists(_STARTED) else None


def _recover(out: Folder, check_lock: Callable[[], None]) -> None:
    for run in (out / layout.STAGING).list():
        staging = out / layout.STAGING / run
        check_lock()
        if pending := pending_commit(staging):
            commit.finish(out, staging, pending, check_lock)
        with suppress(NotADirectoryError):  # a stray file, such as a file browser leaves
            staging.remove(_STARTED)
        with suppress(OSError):  # a dead run's workers may still be writing here
            staging.remove()


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
