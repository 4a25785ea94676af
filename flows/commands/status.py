"""The `dlfm status` command."""

from typing import Any

from flows import flags
from flows.job_report import describe_rows
from pipeline.errors import OperationalError


@flags.takes(
    flags.OUT,
    flags.flag(
        "--max-age",
        "HOURS",
        "Exit with 1 if nothing was published for so long, or the last run failed.",
    ),
    flags.CONFIG,
)
def status(config: str | None, **given: Any) -> dict[str, Any]:
    """Show what is published, and any failure or unfinished work."""
    from flows.terminal import answer, say
    from pipeline.publishing.layout import describe_days
    from pipeline.settings import StatusSettings, load_settings
    from pipeline.status import read_status
    from pipeline.storage import Folder

    settings = load_settings(StatusSettings, given, config)
    out = Folder(settings.out)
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
    if failure := found.last_failure:
        say(f"Failed at {failure['at']} [{failure['code']}]: {failure['message']}", "red")

    problems, record = found.problems(settings.max_age) if settings.max_age else [], record or {}
    document = {
        "ok": not problems,
        "as_of": max(found.published, default=None),
        "published_at": record.get("published_at"),
        "warnings": record.get("warnings", []),
        "findings": record.get("findings", []),
        "last_failure": failure,
        "state_as_of": found.state_day,
        "published": found.published,
        "running": found.running,
        "unfinished": found.unfinished,
    }
    if problems:
        answer(document)
        raise OperationalError(". ".join(problems) + ".")
    return document
