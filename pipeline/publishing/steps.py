"""The steps that a journal can hold. They are the only changes made to what is published.

A step is first prepared in its `workspace`, a folder in staging. All that needs disk space is done
then, so that a full disk cannot stop a commit halfway. It is carried out later, and can be repeated
from its start any number of times.

On a file system a partition comes and goes whole, by renaming its folder. An object store cannot
rename: files are copied, and count once the date's record exists.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from pipeline.publishing.files import copy_as, flush, link, move_files, rename
from pipeline.publishing.layout import RECORDS, REPLACING, STATE, partition, state_days
from pipeline.runner import Runner
from pipeline.storage import Folder, retried

_MARKER = b"{}\n"  # a warehouse's external table sees only the files that have a row
Sources = dict[str, str]  # the name that each file of a partition gets, and its path in staging


@dataclass(frozen=True)
class Site:
    """Where steps are taken: an output folder, a run's staging folder in it, and its lock."""

    out: Folder
    staging: Folder
    check_lock: Callable[[], None]
    runner: Runner | None = None  # whose workers take on a step's files, if there are many


def _new_workspace() -> str:
    return f"commit-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class SetDate:
    """Publish a date, or withdraw it if `record` is None.

    The old record goes first, so that no record describes a mixture of two runs. Then each table
    in `files` is replaced and each in `dropped` removed, and the new record is written last.
    """

    as_of: str
    files: dict[str, Sources]
    dropped: list[str]
    record: dict[str, Any] | None
    spared: dict[str, list[str]] = field(default_factory=dict)  # by table: others' files, to stay
    workspace: str = field(default_factory=_new_workspace)

    def prepare(self, site: Site) -> None:
        """Gather the new partitions and the record in the workspace."""
        if not site.out.is_local:
            return
        workspace = site.staging / self.workspace
        workspace.write_bytes("marker", _MARKER)
        workspace.write_json("record.json", self.record)
        for table, names in self.spared.items():
            _link_spared(self._partition(site, table), workspace / table, names)
        for table, sources in self.files.items():
            move_files(site.staging, workspace / table, sources, site.runner)
        for folder in [*self.files, RECORDS]:
            retried(os.makedirs, site.out.path(folder), exist_ok=True)

    def carry_out(self, site: Site) -> None:
        """Replace the date."""
        records, marker = site.out / RECORDS, f"{self.as_of}{REPLACING}"
        if not self._is_recorded(site):
            if self.record and records.exists(f"{self.as_of}.json"):
                self._mark(site, marker)
            records.remove(f"{self.as_of}.json")
            for table in [*self.files, *self.dropped]:
                site.check_lock()
                self._replace(site, table)
            site.check_lock()
            self._write_record(site)
        records.remove(marker)

    def _partition(self, site: Site, table: str) -> Folder:
        return partition(site.out, table, date.fromisoformat(self.as_of))

    def _mark(self, site: Site, marker: str) -> None:
        """Tell readers that the date is only away, or they would take the one before as latest."""
        workspace = site.staging / self.workspace
        if not site.out.is_local:
            (site.out / RECORDS).write_bytes(marker, _MARKER)
        elif workspace.exists("marker"):
            rename(workspace.path("marker"), (site.out / RECORDS).path(marker))

    def _replace(self, site: Site, table: str) -> None:
        target = self._partition(site, table)
        if site.out.is_local:
            has_successor = table in self.files or table in self.spared
            _swap(site.staging / self.workspace, table, target, has_successor)
        else:
            _copy_over(site, self.files.get(table, {}), target, self.spared.get(table, []))

    def _is_recorded(self, site: Site) -> bool:
        workspace = site.staging / self.workspace
        if site.out.is_local:
            return not workspace.exists("record.json")
        return workspace.exists("recorded")

    def _write_record(self, site: Site) -> None:
        workspace, records = site.staging / self.workspace, site.out / RECORDS
        if site.out.is_local:
            if self.record:
                rename(workspace.path("record.json"), records.path(f"{self.as_of}.json"))
            flush(records.path())
        elif self.record:
            records.write_json(f"{self.as_of}.json", self.record)
            workspace.write_bytes("recorded", b"")


@dataclass(frozen=True)
class SetState:
    """Make `files` the one saved state, or leave none if `as_of` is None."""

    as_of: str | None
    files: Sources
    workspace: str = field(default_factory=_new_workspace)

    def prepare(self, site: Site) -> None:
        """Gather the new state in the workspace."""
        if site.out.is_local and self.as_of:
            move_files(site.staging, site.staging / self.workspace / STATE, self.files, site.runner)
            retried(os.makedirs, site.out.path(STATE), exist_ok=True)

    def carry_out(self, site: Site) -> None:
        """Put the new state in place, and then remove any other."""
        day = date.fromisoformat(self.as_of) if self.as_of else None
        if day and site.out.is_local:
            _swap(site.staging / self.workspace, STATE, partition(site.out, STATE, day), True)
        elif day:
            _copy_over(site, self.files, partition(site.out, STATE, day), [])
        for other in state_days(site.out):
            if other != day:
                site.check_lock()  # or this could be a later run's state
                partition(site.out, STATE, other).remove()


@dataclass(frozen=True)
class WriteNote:
    """Write a small JSON file, at `path` from the output folder."""

    path: str
    content: Mapping[str, Any]
    workspace: str = field(default_factory=_new_workspace)

    def prepare(self, site: Site) -> None:
        """Write the note in the workspace."""
        if site.out.is_local:
            (site.staging / self.workspace).write_json("note.json", self.content)
            retried(os.makedirs, Path(site.out.path(self.path)).parent, exist_ok=True)

    def carry_out(self, site: Site) -> None:
        """Put the note in place."""
        workspace = site.staging / self.workspace
        if not site.out.is_local:
            site.out.write_json(self.path, self.content)
        elif workspace.exists("note.json"):
            rename(workspace.path("note.json"), site.out.path(self.path))
            flush(Path(site.out.path(self.path)).parent)


@dataclass(frozen=True)
class Remove:
    """Remove files or folders of dlfm's own, in order, at `paths` from the output folder."""

    paths: list[str]
    workspace: str = field(default_factory=_new_workspace)

    def prepare(self, site: Site) -> None:
        """Nothing: removing needs no space."""

    def carry_out(self, site: Site) -> None:
        """Remove those that are still there."""
        for path in self.paths:
            site.out.remove(path)


Step = SetDate | SetState | WriteNote | Remove


def _link_spared(old: Folder, new: Folder, names: list[str]) -> None:
    """Link others' files into a partition's successor, so that swapping the two keeps them."""

    def ours(folder: str, found: list[str]) -> set[str]:
        return set(found) - set(names) if folder == old.path() else set()

    shutil.copytree(old.path(), new.path(), symlinks=True, ignore=ours, copy_function=link)


def _swap(workspace: Folder, name: str, target: Folder, has_successor: bool) -> None:
    """Rename a partition away into the workspace, and its successor from there into its place."""
    is_waiting = workspace.exists(name)
    if has_successor and not is_waiting:
        return
    if target.exists():
        rename(target.path(), workspace.path(f"{name}.old"))
    if is_waiting:
        rename(workspace.path(name), target.path())
        flush(Path(target.path()).parent)


def _copy_over(site: Site, sources: Sources, target: Folder, spared: list[str]) -> None:
    stale = target.sizes().keys() - sources.keys()
    target.remove_files(name for name in stale if name.partition("/")[0] not in spared)
    copy_as(site.staging, target, sources, site.runner)
