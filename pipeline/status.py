"""What an output folder holds, and what is going on in it."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

from pipeline.errors import InputError
from pipeline.publishing import LockError, layout, open_output
from pipeline.publishing.failures import Failure, last_failure
from pipeline.publishing.locks import describe, lock_for
from pipeline.publishing.output import has_started, pending_commit
from pipeline.publishing.undo import KeptRun, kept_runs
from pipeline.storage import Folder


@dataclass(frozen=True)
class Status:
    """What an output folder holds, and any work in it that is running or was cut short."""

    published: list[date]
    state_day: date | None
    last_run: dict[str, Any] | None  # the commit record that was written last
    running: str | None  # who holds the lock
    unfinished: list[str]
    undoable: list[KeptRun]  # oldest first
    last_failure: Failure | None

    def problems(self, max_age: float) -> list[str]:
        """Why a scheduler that expects a run every so many hours should raise the alarm."""
        found = ["The last run failed"] if self.last_failure else []
        if not self.last_run:
            return [*found, "Nothing is published"]
        age = datetime.now(UTC) - datetime.fromisoformat(self.last_run["published_at"])
        hours = age.total_seconds() / 3600
        return found + [f"Nothing was published for {hours:,.1f} hours"] * (hours > max_age)


def read_status(out: Folder) -> Status:
    """Look at an output folder.

    Changes nothing, except to complete a commit that a dead run left halfway.
    """
    if not out.exists():
        raise InputError(f"--out {out} does not exist. Check the path.")
    holder = lock_for(out).holder()
    unfinished = [] if holder else _unfinished_work(out)
    records = (record for _, record in layout.each_record(out))
    last_run = max(records, key=lambda record: record["published_at"], default=None)
    running = describe(holder) if holder else None
    state_day = layout.state_day(out)
    if state_day and layout.partition(out, layout.STATE, state_day).exists(layout.VOID_STATE):
        unfinished.append(
            f"A --refit was cut short: the dates after {state_day} are from before it. "
            "Run it again, with the whole history."
        )
        state_day = None
    days = layout.published_days(out)
    failure = last_failure(out) or (None if holder else _killed(out))
    return Status(days, state_day, last_run, running, unfinished, kept_runs(out), failure)


def _killed(out: Folder) -> Failure | None:
    """A run that was killed leaves no record, but it does leave its staging folder."""
    runs = (out / layout.STAGING / name for name in (out / layout.STAGING).list())
    started = max(filter(None, map(has_started, runs)), default=None)
    message = "The run stopped before it finished"
    return Failure(at=started, code="killed", message=message) if started else None


def _unfinished_work(out: Folder) -> list[str]:
    runs = [out / layout.STAGING / name for name in (out / layout.STAGING).list()]
    if cut_short := next(filter(None, map(pending_commit, runs)), None):
        with suppress(InputError, LockError, OSError), open_output(out):
            return [f"{cut_short.action} was cut short, and has now been completed."]
        return [f"{cut_short.action} was cut short. The next run will complete it."]
    return [
        f"A run that started at {started} stopped before it finished. Run it again."
        for started in filter(None, map(has_started, runs))
    ]
