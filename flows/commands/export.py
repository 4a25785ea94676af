"""The `dlfm export` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.OUT,
    flags.required("--table", "NAME", "The table, such as orders or forecasts."),
    flags.required("--to", "FILE", "The file to write, which ends in .xlsx or .csv."),
    flags.flag("--store", "ID", "Only this store.", flags.Under.MAIN, repeatable=True),
    flags.flag("--item", "ID", "Only this item.", flags.Under.MAIN, repeatable=True),
    flags.flag("--items", "PATH", "The items' attributes; else the run's.", flags.Under.MAIN),
    flags.flag("--stores", "PATH", "The stores' attributes; else the run's.", flags.Under.MAIN),
    flags.CONFIG,
)
def export(config: str | None, to_date: str | None, **given: Any) -> dict[str, Any]:
    """Write a table of the latest date as a workbook or CSV file."""
    from flows.terminal import say
    from pipeline.export import export
    from pipeline.settings import ExportSettings, load_settings

    done = export(load_settings(ExportSettings, given | {"file": to_date}, config))
    sheets = f", on {done.sheets} sheets" * (done.sheets > 1)
    say(f"Wrote {done.rows:,} rows as of {done.as_of} to {done.file}{sheets}", "bold")
    return done._asdict()
