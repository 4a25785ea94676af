"""The `dlfm score` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.SALES,
    flags.OUT,
    flags.AGAINST,
    flags.flag("--from", "DATE", "Score no as-of date before this.", flags.Under.MAIN),
    flags.flag("--to", "DATE", "Score no as-of date after this.", flags.Under.MAIN),
    flags.flag("--items", "PATH", "Attributes of the items.", flags.Under.DRIVERS),
    flags.flag("--stores", "PATH", "Attributes of the stores.", flags.Under.DRIVERS),
    flags.flag("--events", "PATH", "Events, for their closures.", flags.Under.DRIVERS),
    flags.flag(
        "--step", "UNIT", "Give day if daily sales have only one date a week.", flags.Under.DATES
    ),
    *flags.READING_SALES,
    *flags.CLUSTER,
    flags.flag("--block-size", "N", "The most series in one task.", flags.Under.CLUSTER),
    flags.DATABASE,
    flags.CONFIG,
    flags.DIRECT,
)
def score(config: str | None, **given: Any) -> dict[str, Any]:
    """Score published forecasts and two baselines against what sold.

    Give the sales from a year before the first as-of date. The other tables, the flags for reading
    them and --block-size are those of the latest published date, unless given.
    """
    from flows.execution import execute
    from flows.scoring import SCORE
    from pipeline.settings import ScoreSettings, load_settings

    return execute(SCORE, load_settings(ScoreSettings, given, config))
