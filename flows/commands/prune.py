"""The `dlfm prune` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.OUT,
    flags.required("--keep", "N", "How many of the latest dates stay."),
    flags.DELTA,
    flags.DRY_RUN,
    flags.CONFIG,
)
def prune(config: str | None, **given: Any) -> None:
    """Delete the tables of all but the latest dates. The state stays."""
    from flows.terminal import say
    from pipeline.publishing import pruning
    from pipeline.settings import PruneSettings, load_settings
    from pipeline.storage import Folder

    settings = load_settings(PruneSettings, given, config)
    say(
        pruning.prune(Folder(settings.out), settings.keep, settings.dry_run, say, settings.delta),
        "bold",
    )
