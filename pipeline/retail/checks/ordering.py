"""Tonight's orders and the planner's tables, held against those of earlier nights."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.findings import Finding
from pipeline.retail.checks.comparison import Comparisons, Measure
from pipeline.retail.checks.verdicts import is_far
from pipeline.retail.ingest.by_series import name_series
from pipeline.retail.ingest.decisions import StagedDecisions
from pipeline.retail.run_spec import RunSpec

_NIGHTS = 14  # whose orders say what is usual
_SHOCK = 0.2  # the sd of an ordinary night's total order, as a share, beyond its series' own
_FORGOTTEN = {
    "items": "its terms of ordering and its `like` are not used",
    "overrides": "those that still hold are not applied",
}


def check_ordering(
    spec: RunSpec, tables: StagedDecisions, comparisons: Comparisons, before: dict[str, Any]
) -> tuple[list[Finding], dict[str, Any]]:
    """The findings, and tonight's record. `before` is last night's, or is empty."""
    today, stock = str(spec.period.date_of(spec.as_of)), tables.stock
    found = [
        Finding(
            "table-dropped", f"--{name} was given last night and not tonight, so {loss}", 1, name
        )
        for name, loss in _FORGOTTEN.items()
        if name in before.get("needs", ()) and not getattr(spec.settings, name, None)
    ]
    if "stock" in before.get("needs", ()) and not stock.needed_again:
        found.append(Finding("stock-dropped", "--stock was given last night, and not tonight"))
    digest, since = before.get("stock"), before.get("stock_since", today)
    if stock.needed_again and not (stock.digest and stock.digest == digest):
        digest, since = stock.digest, today
    elif stock.needed_again and since < today:
        found.append(
            Finding("stock-unchanged", f"The stock is just as it was on {since}", 1, since)
        )

    ratios = {date: ratio for date, ratio in before.get("ratios", {}).items() if date < today}
    total = comparisons.of(Measure.ORDERED)[["found", "expected", "variance"]].sum()
    if total["expected"] > 0:
        found += _far_from_usual(total, [*ratios.values()])
        ratios[today] = round(total["found"] / total["expected"], 4)
    return found + _cut_short(comparisons), {
        "needs": [*stock.needed_again, *tables.overrides.needed_again],
        "stock": digest,
        "stock_since": since,
        "ratios": dict(sorted(ratios.items())[-_NIGHTS:]),
    }


def _far_from_usual(total: pd.Series, ratios: list[float]) -> list[Finding]:
    """A chain that is in its stride orders about what its covers will sell, whatever the weekday.

    So an order is far only if it is so from that, and also from the usual multiple of that.
    """
    if not ratios:
        return []
    ordered, demand, usual = total["found"], total["expected"], float(np.median(ratios))
    nearest = np.clip(ordered / demand, min(usual, 1), max(usual, 1))
    if not is_far(total.to_frame().T.assign(expected=nearest * demand), _SHOCK).all():
        return []
    what = (
        f"The orders come to {ordered:,.0f} units for a demand of {demand:,.0f} in their covers, "
        f"where about {usual * demand:,.0f} would be usual"
    )
    return [Finding("order-unusual", what)]


def _cut_short(comparisons: Comparisons) -> list[Finding]:
    if not len(sums := comparisons.of(Measure.COVER)):
        return []
    first, series = comparisons.behind(sums).iloc[0], sums["series"].sum()
    what = (
        f"{series:,} series lose a delivery to a closure, and their orders cover only the horizon, "
        f"such as {name_series(first)}"
    )
    remedy = f"give --horizon {first['found']:.0f} or more"
    return [Finding("horizon-short", what, series, name_series(first), remedy)]
