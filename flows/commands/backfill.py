"""The `dlfm backfill` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.SALES,
    flags.OUT,
    flags.required("--from", "DATE", "The first as-of date."),
    flags.required("--to", "DATE", "No as-of date is later than this."),
    flags.flag("--every", "STEPS", "Steps between as-of dates.", flags.Under.MAIN, default=1),
    *flags.RETAIL,
    flags.DIRECT,
)
def backfill(config: str | None, **given: Any) -> dict[str, Any]:
    """Publish a range of past dates in one pass over history.

    Give the whole history. `dlfm score` then shows how the forecasts did.
    """
    from flows.execution import execute
    from flows.retail import BACKFILL
    from pipeline.settings import BackfillSettings, load_settings

    return execute(BACKFILL, load_settings(BackfillSettings, given, config))
