"""The `dlfm prune` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.OUT,
    flags.required("--keep", "N", "How many of the latest dates stay."),
    flags.DELTA,
    flags.DATABASE,
    flags.DRY_RUN,
    flags.CONFIG,
)
def prune(config: str | None, **given: Any) -> dict[str, Any]:
    """Delete the tables of all but the latest dates. The state stays."""
    from flows.terminal import tell_changes
    from pipeline.publishing import pruning
    from pipeline.settings import PruneSettings, load_settings
    from pipeline.storage import Folder

    settings = load_settings(PruneSettings, given, config)
    out, copies = Folder(settings.out), (settings.delta, settings.database)
    return tell_changes(
        lambda line: pruning.prune(out, settings.keep, settings.dry_run, line, *copies)
    )
