"""The `dlfm explain` command."""

from typing import Any

from flows import flags
from flows.job_report import JobReport


@flags.takes(
    flags.OUT,
    flags.flag("--store", "ID", "The store; else each that has the item."),
    flags.required("--item", "ID", "The item."),
    flags.CONFIG,
)
def explain(config: str | None, **given: Any) -> dict[str, Any]:
    """Show a series' forecast as a baseline times its effects."""
    from flows.terminal import show
    from pipeline.retail.explain import explain
    from pipeline.settings import ExplainSettings, load_settings

    explained = explain(load_settings(ExplainSettings, given, config))
    for (store, item), rows in explained.groupby(["store", "item"]):
        numbers = rows.select_dtypes("float")
        table = numbers.map("{:,.4f}".format)
        table.insert(0, "date", rows["date"].dt.date)
        if rows["reason"].notna().any():
            table["reason"] = rows["reason"].fillna("")
        formula = f"mean = {' x '.join(numbers.columns.drop('mean'))}"
        show(JobReport(f"Item {item} in store {store}", [formula], rows=table.to_dict("records")))
    explained["date"] = explained["date"].dt.date
    return {"rows": explained.astype(object).where(explained.notna(), None).to_dict("records")}
