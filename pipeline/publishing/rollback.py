"""`dlfm rollback`: undo the latest run, or all that came after a date."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date

from pipeline.errors import InputError
from pipeline.publishing import layout, undo
from pipeline.publishing.files import copy_files
from pipeline.publishing.layout import STATE, describe_days, partition
from pipeline.publishing.output import Output, open_output
from pipeline.publishing.steps import SetState, Sources, Step, WriteNote
from pipeline.publishing.undo import KeptRun
from pipeline.publishing.withdrawing import require_output, withdraw
from pipeline.storage import Folder

_REFIT = "To replace the state, give the whole corrected history with --refit."


@dataclass(frozen=True)
class Rollback:
    """What a rollback changes."""

    withdrawn: list[date]
    restored: dict[date, KeptRun]  # dates that get back the tables from before this run
    state: KeptRun | None  # the state goes back to the one before this run; None leaves it
    forgotten: list[KeptRun]

    def describe(self) -> list[str]:
        """The changes, a line each."""
        lines = []
        if self.withdrawn:
            lines.append(f"Withdraw {describe_days(self.withdrawn)}")
        if self.restored:
            lines.append(f"Restore the earlier tables of {describe_days(sorted(self.restored))}")
        if self.state and self.state.earlier_state:
            lines.append(f"Restore the state of {self.state.earlier_state}")
        elif self.state:
            lines.append("Remove the state, as there was none before")
        return lines


def roll_back(
    out: Folder,
    to: date | None = None,
    dry_run: bool = False,
    announce: Callable[[str], None] = lambda line: None,
    delta: str | None = None,
    database: str | None = None,
) -> str:
    """Undo the latest run, or all after the date `to`, and say how it went.

    `announce` is told each change before any is made. If the last rollback was cut short, this
    one only completes it: running a failed command again must not undo a second night.
    """
    require_output(out)
    if dry_run:
        if to is None and out.exists(undo.ROLLBACK_NOTE):
            return "The last rollback was cut short. This one would only complete it."
        for line in plan_rollback(out, to).describe():
            announce(line)
        return "Nothing was changed, as this is a dry run."
    with open_output(out, delta=delta, database=database) as output:
        if to is None and (earlier := layout.read_note(out, undo.ROLLBACK_NOTE)):
            for line in earlier["changes"]:
                announce(line)
            outcome = "That rollback was cut short, and is now complete. Nothing more was done."
        else:
            plan = plan_rollback(out, to)
            for line in plan.describe():
                announce(line)
            if plan.describe() or plan.forgotten:
                output.commit("A rollback", _steps(output, plan))
            outcome = "Rolled back." if plan.describe() else "There was nothing to withdraw."
        days = output.days()
    out.remove(undo.ROLLBACK_NOTE)  # the very last call, so that no failure can follow it
    return f"{outcome} " + (f"The latest date is {days[-1]}." if days else "Nothing is published.")


def plan_rollback(out: Folder, to: date | None) -> Rollback:
    """Find what a rollback would change, or refuse it if what it needs was not kept."""
    runs, published = undo.kept_runs(out), layout.published_days(out)
    if to is None and not runs:
        raise InputError(
            f"No run in {out} can be undone: --keep-states says how many can, and the first "
            f"release kept none. --to DATE withdraws dates that the state has not learned. {_REFIT}"
        )
    if to and published and to < published[0] and not _had_state_by(runs, to):
        raise InputError(
            f"--to {to} is before the first published date, {published[0]}, so nothing would be "
            "left. Check the date."
        )
    undone = runs[-1:] if to is None else _nights_after(runs, to)
    state = next((run for run in undone if run.saved_state), None)
    state_day = state.earlier_state if state else layout.state_day(out)
    if to and state_day and state_day > to:
        raise InputError(
            f"The earliest state that is kept in {out} is of {state_day}, so --to can be no "
            f"earlier. --keep-states keeps more in future. {_REFIT}"
        )

    last = to or date.max
    first_by = {day: run for run in reversed(undone) for day in run.dates}
    restored = {
        day: run
        for day, run in first_by.items()
        if day <= last and day in layout.published_days(out / run.path)
    }
    withdrawn = [d for d in published if d > last or (d in first_by and d not in restored)]
    # Undoing a later backfill of these dates would bring back what is withdrawn now.
    overtaken = [
        run
        for run in runs
        if not run.saved_state
        and any(d > last or (d in first_by and first_by[d].path < run.path) for d in run.dates)
    ]
    plan = Rollback(withdrawn, restored, state, [r for r in runs if r in undone or r in overtaken])
    _require_whole(out, plan)
    return plan


def _had_state_by(runs: Sequence[KeptRun], day: date) -> bool:
    """Whether there is a state to go back to, though `prune` may have deleted its date."""
    return any(run.earlier_state and run.earlier_state <= day for run in runs)


def _nights_after(runs: Sequence[KeptRun], to: date) -> list[KeptRun]:
    """The runs that saved a state, from the first that published a later date on."""
    nights = [run for run in runs if run.saved_state]
    first = next((i for i, run in enumerate(nights) if max(run.dates) > to), len(nights))
    return nights[first:]


def _require_whole(out: Folder, plan: Rollback) -> None:
    for day, run in plan.restored.items():
        if not layout.is_whole(out / run.path, day):
            raise InputError(f"The copy of {day} in {out / run.path} is damaged. {_REFIT}")
    if (run_before := plan.state) and run_before.earlier_state:
        kept = partition(out / run_before.path, STATE, run_before.earlier_state)
        if not run_before.earlier_state_sizes.items() <= kept.sizes().items():
            raise InputError(f"The earlier state in {kept} is damaged. {_REFIT}")


def _steps(output: Output, plan: Rollback) -> list[Step]:
    """The state goes back first, so that it is never ahead of the tables."""
    out = output.folder

    def staged(run: KeptRun, table: str, day: date, names: Iterable[str]) -> Sources:
        names, folder = list(names), f"restored/{table}-{day}"
        copy_files(partition(out / run.path, table, day), output.staging / folder, names)
        return {name: f"{folder}/{name}" for name in names}

    steps: list[Step] = [WriteNote(undo.ROLLBACK_NOTE, {"changes": plan.describe()})]
    if plan.state and (state_day := plan.state.earlier_state):
        sources = staged(plan.state, STATE, state_day, plan.state.earlier_state_sizes)
        steps.append(SetState(str(state_day), sources))
    elif plan.state:
        steps.append(SetState(None, {}))
    steps += [withdraw(out, day) for day in reversed(plan.withdrawn)]
    for day, run in sorted(plan.restored.items(), reverse=True):
        record = layout.read_record(out / run.path, day)
        files = {
            name: staged(run, name, day, (file["name"] for file in table["files"]))
            for name, table in record["tables"].items()
        }
        steps.append(withdraw(out, day, record, files))
    return [*steps, undo.forget(plan.forgotten)]
