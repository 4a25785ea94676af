"""Changing an output folder so that a crash cannot leave the change halfway.

A commit is a list of steps. They are prepared in the run's staging folder, and then written there
as a journal. Until the journal exists nothing published has changed. Once it does, whoever next
holds the lock finishes its steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

from pipeline.errors import OperationalError
from pipeline.publishing.files import flush, flush_tree
from pipeline.publishing.layout import STATE, read_note
from pipeline.publishing.steps import SetDate, SetState, Site, Step
from pipeline.storage import Folder

JOURNAL = "commit.json"

_STEPS = {kind.__name__: kind for kind in get_args(Step)}


class PublishingError(OperationalError):
    """A run's results failed the checks that come before publishing."""


@dataclass(frozen=True)
class Journal:
    """A commit that has begun: what it does, such as "Publishing 2025-06-22", and its steps."""

    action: str
    steps: Sequence[Step]


def commit(site: Site, journal: Journal) -> None:
    """Take a journal's steps. After a crash, either none was taken or all of them will be."""
    if read_journal(site.staging):
        raise PublishingError("Publishing was cut short. The next command will complete it.")
    for step in journal.steps:
        step.prepare(site)
        flush_tree(site.staging / step.workspace, site.runner)
    site.check_lock()
    write_journal(site.staging, journal)
    finish(site, journal)


def write_journal(staging: Folder, journal: Journal) -> None:
    """Save a journal in staging. From here on it will be completed, by this run or the next."""
    steps = [[type(step).__name__, vars(step)] for step in journal.steps]
    staging.write_json(JOURNAL, {"action": journal.action, "steps": steps})
    if staging.is_local:
        flush(staging.path(JOURNAL))
        flush(staging.path())


def finish(site: Site, journal: Journal) -> None:
    """Carry out a journal, or what is left of it."""
    for step in journal.steps:
        site.check_lock()
        step.carry_out(site)
    site.staging.remove(JOURNAL)
    for workspace in sorted({step.workspace for step in journal.steps} & {*site.staging.list()}):
        site.staging.remove(workspace)


def read_journal(staging: Folder) -> Journal | None:
    """The journal in a staging folder, or None.

    A journal that a power cut tore was never flushed, so none of its steps was taken.
    """
    saved = read_note(staging, JOURNAL)
    if not saved:
        return None
    if "steps" not in saved:
        return _from_format_1(saved)
    return Journal(saved["action"], [_STEPS[kind](**fields) for kind, fields in saved["steps"]])


def _from_format_1(saved: dict[str, Any]) -> Journal:
    """A journal of the first release, which has one date, and the state among its tables."""
    state = saved["files"].pop(STATE, None)
    steps: list[Step] = [SetDate(**saved)]
    if state:
        steps.append(SetState(saved["as_of"], state, saved["workspace"]))
    return Journal(f"Publishing {saved['as_of']}", steps)
