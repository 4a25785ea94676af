"""The `dlfm status` command."""

from datetime import date
from itertools import pairwise
from typing import Any

from flows import flags


@flags.takes(flags.OUT, flags.CONFIG)
def status(config: str | None, **given: Any) -> None:
    """Show what is published, and any unfinished work."""
    from flows.terminal import say
    from pipeline.settings import load_settings
    from pipeline.status import StatusSettings, read_status
    from pipeline.storage import Folder

    out = Folder(load_settings(StatusSettings, given, config).out)
    found = read_status(out)
    say(str(out), "bold")
    say(f"Published: {_describe_days(found.published)}")
    say(f"State: as of {found.state_day}" if found.state_day else "State: none")
    if record := found.last_run:
        say(f"Last run: as of {record['as_of']}, published at {record['published_at']}")
        tables = record["tables"].items()
        say("  Rows: " + ", ".join(f"{name} {table['rows']:,}" for name, table in tables))
        for warning in record.get("warnings", []):
            say(f"  Warning: {warning}", "yellow")
    if found.running:
        say(f"Running now: {found.running}")
    for work in found.unfinished:
        say(f"Unfinished: {work}", "yellow")


def _describe_days(days: list[date]) -> str:
    """Long runs of consecutive days are shortened, so that a missed night stands out."""
    if not days:
        return "nothing"
    runs = [[days[0]]]
    for previous, day in pairwise(days):
        if (day - previous).days > 1:
            runs.append([])
        runs[-1].append(day)
    return ", ".join(
        f"{run[0]} to {run[-1]} ({len(run)} days)" if len(run) > 7 else ", ".join(map(str, run))
        for run in runs
    )
