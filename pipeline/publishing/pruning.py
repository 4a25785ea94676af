"""`dlfm prune`: delete all but the latest dates."""

from collections.abc import Callable
from datetime import date
from functools import partial

from pipeline.publishing import layout, undo
from pipeline.publishing.layout import RECORDS, describe_days
from pipeline.publishing.output import open_output
from pipeline.publishing.steps import Remove, Step
from pipeline.publishing.withdrawing import require_output, withdraw
from pipeline.storage import Folder, read_ahead


def prune(
    out: Folder,
    keep: int,
    dry_run: bool = False,
    announce: Callable[[str], None] = lambda line: None,
    delta: str | None = None,
    database: str | None = None,
) -> str:
    """Delete all but the latest `keep` dates, and say how it went. The state and its date stay.

    `announce` is told what will go before anything does.
    """
    require_output(out)
    if dry_run:
        _choose(out, keep, announce)
        return "Nothing was changed, as this is a dry run."
    with open_output(out, delta=delta, database=database) as output:
        if old := _choose(out, keep, announce):
            steps: list[Step] = list(read_ahead(partial(withdraw, out), old))
            output.commit("Pruning", [*steps, _forget_copies(out, old)])
        kept = describe_days(output.days())
    return f"{'Pruned' if old else 'There was nothing to delete'}. Published: {kept}"


def _choose(out: Folder, keep: int, announce: Callable[[str], None]) -> list[date]:
    if keep < 1:
        raise ValueError("the latest date always stays")
    # After a --refit to an earlier date, the next night is held against that date's forecast.
    if old := [day for day in layout.published_days(out)[:-keep] if day != layout.state_day(out)]:
        records = read_ahead(partial(layout.find_record, out), old)
        tables = (table for record in records if record for table in record["tables"].values())
        size = sum(file["bytes"] for table in tables for file in table["files"])
        announce(f"Delete {describe_days(old)}: {size / 1e6:,.1f} MB")
    return old


def _forget_copies(out: Folder, days: list[date]) -> Step:
    """The step that deletes these dates' earlier versions, which a rollback would bring back."""
    paths = []
    for run in undo.kept_runs(out):
        for day in sorted({*days} & {*layout.published_days(out / run.path)}):
            tables = layout.read_record(out / run.path, day)["tables"]
            paths.append(f"{run.path}/{RECORDS}/{day}.json")
            paths += [f"{run.path}/{table}/as_of={day}" for table in tables]
    return Remove(paths)
