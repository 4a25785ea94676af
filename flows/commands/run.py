"""The `dlfm run` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.SALES,
    flags.OUT,
    flags.AS_OF,
    *flags.RETAIL,
    *flags.ORDERS,
    flags.LOOK_BACK,
    flags.ADD,
    flags.REFIT,
    flags.DIRECT,
)
def run(config: str | None, **given: Any) -> dict[str, Any]:
    """Learn from the sales, forecast and publish.

    Give the whole history at first. With the same --out, later runs need only the new days. The
    sales need an item, a date and units; `dlfm check` shows how they are read.
    """
    from flows.execution import execute_night
    from flows.retail import RUN
    from pipeline.settings import RunSettings

    return execute_night(RUN, RunSettings, given, config)
