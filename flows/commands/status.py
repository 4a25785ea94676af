"""The `dlfm status` command."""

from typing import Any

from flows import flags
from flows.job_report import describe_rows


@flags.takes(flags.OUT, flags.CONFIG)
def status(config: str | None, **given: Any) -> None:
    """Show what is published, and any unfinished work."""
    from flows.terminal import say
    from pipeline.publishing.layout import describe_days
    from pipeline.settings import StatusSettings, load_settings
    from pipeline.status import read_status
    from pipeline.storage import Folder

    out = Folder(load_settings(StatusSettings, given, config).out)
    found = read_status(out)
    say(str(out), "bold")
    say(f"Published: {describe_days(found.published)}")
    say(f"State: as of {found.state_day}" if found.state_day else "State: none")
    if record := found.last_run:
        say(f"Last run: as of {record['as_of']}, published at {record['published_at']}")
        rows = {name: table["rows"] for name, table in record["tables"].items()}
        say(f"  {describe_rows(rows)}")
        for warning in record.get("warnings", []):
            say(f"  Warning: {warning}", "yellow")
    if found.undoable:
        runs = "; ".join(describe_days(list(run.dates)) for run in reversed(found.undoable))
        say(f"Rollback can undo the runs of: {runs}")
    if found.running:
        say(f"Running now: {found.running}")
    for work in found.unfinished:
        say(f"Unfinished: {work}", "yellow")
