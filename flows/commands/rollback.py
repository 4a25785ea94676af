"""The `dlfm rollback` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.OUT,
    flags.flag("--to", "DATE", "Withdraw all dates after this one, not just the latest run."),
    flags.DELTA,
    flags.DATABASE,
    flags.DRY_RUN,
    flags.CONFIG,
)
def rollback(config: str | None, **given: Any) -> dict[str, Any]:
    """Undo the latest run: its dates and the state are again as before it."""
    from flows.terminal import tell_changes
    from pipeline.publishing.rollback import roll_back
    from pipeline.settings import RollbackSettings, load_settings
    from pipeline.storage import Folder

    settings = load_settings(RollbackSettings, given, config)
    to = settings.to_date if given["to_date"] is not None else None  # a file's `to` is a backfill's
    out, copies = Folder(settings.out), (settings.delta, settings.database)
    return tell_changes(lambda line: roll_back(out, to, settings.dry_run, line, *copies))
