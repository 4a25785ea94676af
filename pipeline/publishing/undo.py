"""What the latest runs replaced, kept so that `dlfm rollback` can put it back.

Each such run has a folder in `OUT/_undo/`, laid out like the output itself, with the state and the
dates as they were before it. The files are copied there before the run commits. The folder counts
once its note exists, which the commit itself writes.
"""

import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from pipeline.publishing import layout
from pipeline.publishing.files import copy_files, flush_tree
from pipeline.publishing.layout import RECORDS, STATE, UNDO, partition
from pipeline.publishing.steps import Remove, Step, WriteNote
from pipeline.runner import Runner
from pipeline.storage import Folder

# Says that a rollback was begun and its command has not yet told the user that it is done.
ROLLBACK_NOTE = f"{UNDO}/rollback.json"

_NOTE = "run.json"
_FOLDER_NAME = re.compile(r"\d{6,}-[0-9a-f]{8}")


@dataclass(frozen=True)
class KeptRun:
    """A run that can be undone."""

    path: str  # of its folder, from the output's
    started: str
    dates: tuple[date, ...]  # that it published
    saved_state: bool
    earlier_state: date | None  # the date of the state that it replaced, if it replaced one
    earlier_state_sizes: dict[str, int]

    def note(self) -> Step:
        """The step that makes the folder count."""
        content = {name: value for name, value in vars(self).items() if name != "path"}
        return WriteNote(f"{self.path}/{_NOTE}", content)


def kept_runs(out: Folder) -> list[KeptRun]:
    """The runs that can be undone, oldest first."""
    notes = {path: layout.read_note(out / path, _NOTE) for path in _paths(out)}
    return [_from_note(path, note) for path, note in notes.items() if note]


def new_run(out: Folder, started: str) -> KeptRun:
    """A run that has replaced nothing yet, numbered after those that are kept."""
    paths = _paths(out)
    number = _number(paths[-1]) + 1 if paths else 1
    # The random part keeps a run that has lost its lock out of its successor's folder.
    return KeptRun(f"{UNDO}/{number:06}-{uuid.uuid4().hex[:8]}", started, (), False, None, {})


def keep_date(
    out: Folder, run: KeptRun, as_of: date, record: dict[str, Any], runner: Runner | None
) -> None:
    """Copy a published date to a run's folder."""
    copy_files(out, out / run.path, [*files_of(as_of, record), f"{RECORDS}/{as_of}.json"], runner)
    flush_tree(out / run.path, runner)


def keep_state(out: Folder, run: KeptRun, day: date, runner: Runner | None) -> dict[str, int]:
    """Copy the saved state to a run's folder, and return the sizes of its files."""
    sizes = partition(out, STATE, day).sizes()
    copy_files(partition(out, STATE, day), partition(out / run.path, STATE, day), sizes, runner)
    flush_tree(out / run.path, runner)
    return sizes


def files_of(as_of: date, record: dict[str, Any]) -> list[str]:
    """The paths of the files that a record lists, from the output folder."""
    return [
        f"{name}/as_of={as_of}/{file['name']}"
        for name, table in record["tables"].items()
        for file in table["files"]
    ]


def beyond_limit(runs: Sequence[KeptRun], saved_state: bool, limit: int) -> list[KeptRun]:
    """Those to forget so that `limit` runs remain which did, or did not, save a state.

    The two kinds are counted apart, so that backfills do not crowd out the nights' states.
    """
    alike = [run for run in runs if run.saved_state == saved_state]
    surplus = alike[: max(len(alike) - limit, 0)]
    if saved_state and surplus:  # no rollback can get past a night that is forgotten
        return list(runs[: runs.index(surplus[-1]) + 1])
    return surplus


def forget(runs: Iterable[KeptRun]) -> Step:
    """The step that deletes what was kept for some runs."""
    return Remove([path for run in runs for path in (f"{run.path}/{_NOTE}", run.path)])


def clear_unfinished(out: Folder) -> None:
    """Delete the folders of runs that never committed."""
    for path in _paths(out):
        if not out.exists(f"{path}/{_NOTE}"):
            out.remove(path)


def _paths(out: Folder) -> list[str]:
    names = filter(_FOLDER_NAME.fullmatch, (out / UNDO).list())
    return sorted((f"{UNDO}/{name}" for name in names), key=_number)


def _number(path: str) -> int:
    return int(path.rpartition("/")[2].partition("-")[0])


def _from_note(path: str, note: dict[str, Any]) -> KeptRun:
    return KeptRun(
        path,
        note["started"],
        tuple(map(date.fromisoformat, note["dates"])),
        note["saved_state"],
        note["earlier_state"] and date.fromisoformat(note["earlier_state"]),
        note["earlier_state_sizes"],
    )
