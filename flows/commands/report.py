"""The `dlfm report` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.OUT,
    flags.flag("--store", "ID", "Include this store and its series.", repeatable=True),
    flags.flag(
        "--item", "ID", "Include this item, in every store or each --store.", repeatable=True
    ),
    flags.CONFIG,
)
def report(config: str | None, **given: Any) -> dict[str, Any]:
    """Write the latest forecasts as one offline page, OUT/report.html."""
    from flows.terminal import say
    from pipeline.report import write_report
    from pipeline.settings import ReportSettings, load_settings

    page = write_report(load_settings(ReportSettings, given, config))
    say(f"Report: {page}", "bold")
    return {"report": page}
