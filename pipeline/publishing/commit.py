"""Moving a finished date from staging into the tables, so that a crash cannot leave it halfway.

A commit is prepared in the run's staging folder, then written there as a journal. Until the
journal exists nothing published has changed. Once it does, every step can be repeated, and whoever
next holds the lock finishes them:

1. withdraw the date's record, so that no record describes a mixture of two runs;
2. replace each partition, and drop those that the new run lacks;
3. write the new record;
4. switch the state, which is therefore never ahead of the tables, and prune the old one.
"""

import errno
import os
import uuid
from collections.abc import Callable
from dataclasses import asdict, dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.errors import OperationalError
from pipeline.publishing.layout import RECORDS, STATE, partition, read_note, state_days
from pipeline.storage import Folder, for_each, retried

JOURNAL = "commit.json"


class PublishingError(OperationalError):
    """A run's results failed the checks that come before publishing."""


@dataclass(frozen=True)
class Commit:
    """The journal of one date's publication: which staged files go where.

    `files` has, for each table and the state, the name that each file gets and its path in staging.
    `dropped` names the tables that the date had and no longer has.
    """

    as_of: str
    files: dict[str, dict[str, str]]
    dropped: list[str]
    record: dict[str, Any]
    workspace: str  # a folder in staging for the new partitions, and then the old ones

    @property
    def day(self) -> date:
        """The as-of date."""
        return date.fromisoformat(self.as_of)


def prepare(
    out: Folder,
    staging: Folder,
    as_of: date,
    files: dict[str, dict[str, str]],
    dropped: list[str],
    record: dict[str, Any],
) -> Commit:
    """Gather a date's files in staging, and return the commit that will publish them.

    All that needs disk space is done now, so that a full disk cannot stop the commit halfway.
    """
    commit = Commit(str(as_of), files, dropped, record, f"commit-{uuid.uuid4().hex}")
    if not out.is_local:
        return commit
    workspace = staging / commit.workspace
    workspace.write_json("record.json", record)
    for table, sources in files.items():
        for name, source in sources.items():
            target = Path((workspace / table).path(name))
            retried(target.parent.mkdir, parents=True, exist_ok=True)
            _rename(staging.path(source), str(target))
    for folder in [*files, RECORDS]:
        retried(os.makedirs, out.path(folder), exist_ok=True)
    for_each(_flush, [*Path(workspace.path()).rglob("*"), workspace.path()])
    return commit


def write_journal(staging: Folder, commit: Commit) -> None:
    """Save a commit in staging. From here on it will be completed, by this run or the next."""
    staging.write_json(JOURNAL, asdict(commit))
    if staging.is_local:
        _flush(staging.path(JOURNAL))
        _flush(staging.path())


def read_journal(staging: Folder) -> Commit | None:
    """The commit saved in a staging folder, or None.

    A journal that a power cut tore was never flushed, so none of its steps was taken.
    """
    journal = read_note(staging, JOURNAL)
    return Commit(**journal) if journal else None


def finish(out: Folder, staging: Folder, commit: Commit, check_lock: Callable[[], None]) -> None:
    """Carry out a journal, or what is left of it."""
    mover = (_Renames if out.is_local else _Copies)(out, staging, commit)
    check_lock()
    if not mover.has_written_record():
        (out / RECORDS).remove(f"{commit.as_of}.json")
        for table in [*commit.files, *commit.dropped]:
            if table != STATE:
                check_lock()
                mover.replace(table)
        check_lock()
        mover.write_record()
    if STATE in commit.files:
        check_lock()
        mover.replace(STATE)
        for day in set(state_days(out)) - {commit.day}:
            check_lock()  # or this could be a later run's state
            partition(out, STATE, day).remove()
    staging.remove(JOURNAL)
    staging.remove(commit.workspace)


@dataclass(frozen=True)
class _Renames:
    """On a file system a partition comes and goes whole, by renaming its folder."""

    out: Folder
    staging: Folder
    commit: Commit

    def replace(self, table: str) -> None:
        workspace = self.staging / self.commit.workspace
        target = partition(self.out, table, self.commit.day)
        is_waiting = workspace.exists(table)
        if table in self.commit.files and not is_waiting:
            return
        if target.exists():
            _rename(target.path(), workspace.path(f"{table}.old"))
        if is_waiting:
            _rename(workspace.path(table), target.path())
            _flush(self.out.path(table))

    def has_written_record(self) -> bool:
        return not (self.staging / self.commit.workspace).exists("record.json")

    def write_record(self) -> None:
        source = (self.staging / self.commit.workspace).path("record.json")
        _rename(source, (self.out / RECORDS).path(f"{self.commit.as_of}.json"))
        _flush(self.out.path(RECORDS))


@dataclass(frozen=True)
class _Copies:
    """An object store cannot rename: files are copied, and count once the record exists."""

    out: Folder
    staging: Folder
    commit: Commit

    def replace(self, table: str) -> None:
        target = partition(self.out, table, self.commit.day)
        sources = self.commit.files.get(table, {})
        target.remove_files(target.sizes().keys() - sources.keys())
        staged = map(self.staging.path, sources.values())
        for_each(partial(retried, target.fs.cp_file), staged, map(target.path, sources))

    def has_written_record(self) -> bool:
        return (self.staging / self.commit.workspace).exists("recorded")

    def write_record(self) -> None:
        (self.out / RECORDS).write_json(f"{self.commit.as_of}.json", self.commit.record)
        (self.staging / self.commit.workspace).write_bytes("recorded", b"")


def _rename(source: str, target: str) -> None:
    try:
        retried(os.replace, source, target)
    except FileNotFoundError:
        # A network file system can carry out a rename and still report an error.
        if not os.path.exists(target):
            raise


def _flush(path: str | Path) -> None:
    """Make a file, or a folder's list of names, outlast a power cut."""
    if os.name != "posix":
        return
    descriptor = retried(os.open, path, os.O_RDONLY)
    try:
        os.fsync(descriptor)  # never retried: a lost write is reported once, and then forgotten
    except OSError as error:
        if error.errno != errno.EINVAL:  # how some file systems say that they cannot flush this
            raise
    finally:
        os.close(descriptor)
