"""The `dlfm backtest` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.SALES,
    flags.OUT,
    flags.AGAINST,
    flags.flag("--from", "DATE", "The first as-of date; else one that suits.", flags.Under.DATES),
    flags.flag("--to", "DATE", "No as-of date is later than this.", flags.Under.DATES),
    flags.flag(
        "--every", "STEPS", "Steps between as-of dates; else up to a horizon.", flags.Under.DATES
    ),
    *flags.RETAIL,
    flags.flag(
        "--stock", "PATH", "The stock on the first date, with any terms.", flags.Under.ORDERS
    ),
    *flags.TERMS,
    flags.DIRECT,
)
def backtest(config: str | None, **given: Any) -> dict[str, Any]:
    """Show what dlfm would have been worth on your history.

    It forecasts some past dates, scores them, and says what it found. With any term of ordering,
    such as --lead-time, it also plays every night's order against what then sold.
    """
    from flows.backtest import BACKTEST
    from flows.execution import execute
    from pipeline.settings import BacktestSettings, load_settings

    return execute(BACKTEST, load_settings(BacktestSettings, given, config))
