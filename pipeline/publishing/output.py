"""An output folder, opened for writing."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import partial
from importlib.metadata import version
from typing import Any, Literal

from pipeline.errors import InputError, as_flag
from pipeline.publishing import commit, layout, undo
from pipeline.publishing.commit import Journal, PublishingError
from pipeline.publishing.copies import Copy, catch_up
from pipeline.publishing.database import find_database_copy
from pipeline.publishing.delta import find_delta_copy
from pipeline.publishing.locks import LockError, lock_for
from pipeline.publishing.steps import Remove, SetDate, SetState, Site, Step
from pipeline.runner import InProcessRunner, Runner
from pipeline.schemas import (
    NETWORK_TABLES,
    RETAIL_TABLES,
    TABLES,
    TOTAL_WINDOWS,
    TOTALS,
    quantile_level,
)
from pipeline.settings.upkeep import KEPT_STATES
from pipeline.storage import Folder, Receipt, retried

# Written when a run starts and removed first when its folder is cleared. A journal without it
# comes from a run that woke up after losing its lock, and is void.
_STARTED = "started.json"


@contextmanager
def open_output(
    location: Folder | str | os.PathLike[str],
    keep_states: int = KEPT_STATES,
    delta: str | None = None,
    runner: Runner | None = None,
    database: str | None = None,
) -> Iterator["Output"]:
    """Lock an output folder, and first finish or clear whatever earlier runs left in it.

    All that is published through it is one run, which `rollback` undoes as a whole. `keep_states`
    is how many of the latest runs can be undone. At the end, the output's copies, which are in
    `delta` and `database` or where they last were, are brought up to date by `runner`'s workers.
    These also move and copy the files of a large commit.
    """
    out = location if isinstance(location, Folder) else Folder(location)
    lock = lock_for(out)
    try:
        lock.acquire()
    except (NotADirectoryError, FileExistsError, FileNotFoundError, PermissionError) as error:
        raise unwritable(out, error) from None
    try:
        _recover(out, lock.check)
        output = Output(out, lock.check, keep_states, runner)
        output.copies = [
            *filter(None, [find_delta_copy(out, delta), find_database_copy(out, database)])
        ]
        output.staging.write_json(_STARTED, {"started": output.started})
        try:
            yield output
            for copy in output.copies:
                runner = runner or InProcessRunner()
                runner.stage(copy.kind, partial(retried, catch_up, out, copy, runner, lock.check))
        finally:
            # What cannot be tidied now is left to the next command, and must not hide an error.
            with suppress(OSError, LockError):
                _recover(out, lock.check)
    finally:
        lock.release()


@dataclass(frozen=True)
class NewDate:
    """A date to publish.

    `record` is what its commit record should say besides its files: `settings`, `timings`,
    `warnings`. `expected_rows` is checked against the tables' receipts.
    """

    as_of: date
    tables: Mapping[str, Sequence[Receipt]]
    record: Mapping[str, Any]
    expected_rows: Mapping[str, int] = field(default_factory=dict)


class OutputReader:
    """An output folder to look at, which needs no lock."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def record(self, as_of: date) -> dict[str, Any]:
        """A published date's commit record."""
        return layout.read_record(self.folder, as_of)

    def days(self) -> list[date]:
        """The published dates, oldest first."""
        return layout.published_days(self.folder)

    def is_whole(self, as_of: date) -> bool:
        """Whether a published date still has the files that its record lists."""
        return layout.is_whole(self.folder, as_of)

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


class Output(OutputReader):
    """A locked output folder, with this run's staging folder in it.

    Workers write anywhere under `staging`; `publish` moves their files into the tables.
    """

    def __init__(
        self,
        folder: Folder,
        check_lock: Callable[[], None],
        keep_states: int,
        runner: Runner | None,
    ) -> None:
        super().__init__(folder)
        self.staging = folder / layout.STAGING / uuid.uuid4().hex
        self.started = _now()
        self._check_lock, self._runner = check_lock, runner
        self._keep_states = keep_states
        self._kept: undo.KeptRun | None = None  # what this run has replaced so far
        self.copies: list[Copy] = []

    def refuse_columns(self, names: Iterable[str]) -> None:
        """Refuse columns of totals that a copy could not tell apart: its names have no case."""
        taken = {column.name: column.name for column in (*TOTALS.columns, *TOTAL_WINDOWS.columns)}
        for name in sorted({*names, "as_of"}, reverse=True) if self.copies else ():
            other = taken.setdefault(name.lower(), name)
            if other != name or quantile_level(name.lower()):
                raise InputError(
                    f"The {self.copies[0].kind} copy cannot tell the --level key {name!r} from "
                    f"{other.lower()!r}. Name it otherwise, as with --level key "
                    + as_flag("--column", f"key={name}")
                )

    def publish(
        self,
        as_of: date,
        tables: Mapping[str, Sequence[Receipt]],
        record: Mapping[str, Any],
        state: Folder | None = None,
        expected_rows: Mapping[str, int] | None = None,
    ) -> None:
        """Publish one date. The arguments are as for `NewDate` and `publish_together`."""
        self.publish_together([NewDate(as_of, tables, record, expected_rows or {})], state)

    def publish_together(self, dates: Sequence[NewDate], state: Folder | None) -> None:
        """Publish some dates in one commit, each in place of all that it had before.

        `state` is a folder in staging that becomes the saved state, as of the last of them, once
        they are all in place. None leaves the state as it is.
        """
        self._check_lock()
        new = [self._set_date(one) for one in dates]
        steps: list[Step] = [*new]
        if state is not None:
            files = {name: self._in_staging(state, name) for name in state.sizes()}
            if not files:
                raise PublishingError(f"Nothing was published: no state was written to {state}.")
            steps.append(SetState(new[-1].as_of, files))
        days = [one.as_of for one in dates]
        kept = self._kept
        runs = [run for run in undo.kept_runs(self.folder) if run != kept]
        if self._keep_states and not self._is_repeat(new, state):
            kept = self._keep_replaced(days, saves_state=state is not None)
            steps.append(kept.note())
        surplus = undo.beyond_limit([*runs, kept] if kept else runs, bool(state), self._keep_states)
        steps += [undo.forget(surplus), Remove([undo.ROLLBACK_NOTE])]
        self.commit(f"Publishing {layout.describe_days(days)}", steps)
        self._kept = kept

    def add(self, as_of: date, tables: Mapping[str, Sequence[Receipt]], **facts: Any) -> None:
        """Add tables to a published date, or replace them, and add `facts` to its record."""
        self._check_lock()
        _verify(tables, {})
        record = layout.read_record(self.folder, as_of) | facts
        record["tables"] |= _describe(tables)
        record["added_at"] = record.get("added_at", {}) | dict.fromkeys(tables, _now())
        self.commit(f"Publishing {as_of}", [SetDate(str(as_of), self._sources(tables), [], record)])

    def drop(self, as_of: date, table: str) -> None:
        """Take a table that was added away from its date."""
        record = layout.read_record(self.folder, as_of)
        del record["tables"][table]
        self.commit(f"Publishing {as_of}", [SetDate(str(as_of), {}, [table], record)])

    def commit(self, action: str, steps: Sequence[Step]) -> None:
        """Take some steps, all or none. `action` names them if they are cut short."""
        site = Site(self.folder, self.staging, self._check_lock, self._runner)
        commit.commit(site, Journal(action, steps))

    def _set_date(self, new: NewDate) -> SetDate:
        _verify(new.tables, new.expected_rows)
        files = self._sources(new.tables)
        record = {
            **new.record,
            "format_version": layout.FORMAT_VERSION,
            "dlfm_version": version("dlfm"),
            "as_of": str(new.as_of),
            "published_at": _now(),
            "tables": _describe(new.tables),
        }
        return SetDate(str(new.as_of), files, sorted(self._tables_of(new.as_of) - {*files}), record)

    def _is_repeat(self, dates: Sequence[SetDate], state: Folder | None) -> bool:
        """Whether this only publishes again what is there, as a retry does.

        Such a run is not one to undo, or retries would push the good states out. A state's JSON
        holds the checksums of its other files.
        """
        for new in dates:
            old = layout.find_record(self.folder, date.fromisoformat(new.as_of))
            if not (old and new.record) or any(
                old.get(key) != new.record.get(key) for key in ("tables", "fingerprint")
            ):
                return False
        saved = self.state()
        return state is None or (saved is not None and _outline(saved) == _outline(state))

    def _keep_replaced(self, days: Sequence[date], saves_state: bool) -> undo.KeptRun:
        """Copy what is about to be replaced, unless this run published it itself."""
        run = self._kept or undo.new_run(self.folder, self.started)
        for day in sorted({*days} - {*run.dates}):
            if (record := layout.find_record(self.folder, day)) and self.is_whole(day):
                undo.keep_date(self.folder, run, day, record, self._runner)
        if saves_state and not run.saved_state:
            earlier = layout.state_day(self.folder)
            sizes = undo.keep_state(self.folder, run, earlier, self._runner) if earlier else {}
            run = replace(run, saved_state=True, earlier_state=earlier, earlier_state_sizes=sizes)
        return replace(run, dates=tuple(sorted({*run.dates, *days})))

    def _tables_of(self, as_of: date) -> set[str]:
        """The tables that have this date now. Without a record, any of ours might."""
        if (self.folder / layout.RECORDS).exists(f"{as_of}.json"):
            return set(layout.read_record(self.folder, as_of)["tables"])
        ours = TABLES.keys() & self.folder.list()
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


def _outline(state: Folder) -> dict[str, bytes | int]:
    sizes = state.sizes().items()
    return {name: state.read_bytes(name) if name.endswith(".json") else n for name, n in sizes}


def _file_name(file: Receipt) -> str:
    return file.name.rpartition("/")[2]


def has_started(staging: Folder) -> str | None:
    """The time at which a staging folder's run started; None if the folder has been given up."""
    note = layout.read_note(staging, _STARTED)
    return note["started"] if note else None


def pending_commit(staging: Folder) -> Journal | None:
    """The commit that a run began in its staging folder and did not finish."""
    return commit.read_journal(staging) if staging.exists(_STARTED) else None


def _recover(out: Folder, check_lock: Callable[[], None]) -> None:
    for run in (out / layout.STAGING).list():
        staging = out / layout.STAGING / run
        check_lock()
        if pending := pending_commit(staging):
            commit.finish(Site(out, staging, check_lock), pending)
        with suppress(NotADirectoryError):  # a stray file, such as a file browser leaves
            staging.remove(_STARTED)
        with suppress(OSError):  # a dead run's workers may still be writing here
            staging.remove()
    check_lock()
    undo.clear_unfinished(out)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
