"""The scores of the latest scored dates, averaged for each level."""

from itertools import islice
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from pipeline.publishing import newest_first, read_summaries
from pipeline.report import rows
from pipeline.schemas import SCORES, quantile_level
from pipeline.storage import Folder

_MOST_DATES = 366
_OVERALL = "overall_"
_FORECASTERS = ("", "_weekday_quantiles", "_seasonal_naive")  # as suffixes; ours has none


def describe_accuracy(out: Folder) -> dict[str, Any] | None:
    """The page's accuracy section: each level's scores, averaged over the latest scored dates.

    None if no date has been scored.
    """
    if not out.exists(SCORES.name):
        return None
    scored = (published for published in newest_first(out) if published.has(SCORES.name))
    wanted = pc.starts_with(pc.field("metric"), _OVERALL)
    found = {
        published.as_of: rows.read_where([published], SCORES.name, wanted)
        for published in islice(scored, _MOST_DATES)
    }
    if not any(map(len, found.values())):
        return None
    scores = pd.concat(found, names=["as_of"]).reset_index()
    scores["metric"] = scores["metric"].str.removeprefix(_OVERALL)
    levels = [
        _describe_level(level, own.pivot(index="as_of", columns="metric", values="value"))
        for level, own in scores.groupby("level")
    ]
    return {
        "dates": [str(day) for day in sorted(set(scores["as_of"]))],
        "levels": sorted(levels, key=lambda level: -level["outcomes"]),
    }


def latest_backtest(out: Folder) -> dict[str, Any] | None:
    """The findings of the backtest that was made last, if any was."""
    records = read_summaries(out).values() if out.exists(SCORES.name) else ()
    found = [record["backtest"] for record in records if "backtest" in record]
    return max(found, key=lambda findings: findings["made_at"], default=None)


def _describe_level(level: str, scores: pd.DataFrame) -> dict[str, Any]:
    def average(*metrics: str) -> list[float] | None:
        """Over the dates that have them all, so that like is compared with like."""
        known = scores.reindex(columns=metrics).dropna()
        return known.mean().tolist() if len(known) else None

    errors = []
    for measure in ("pinball", "rmsse"):
        for name in (f"weighted_{measure}", measure):
            if values := average(*(name + suffix for suffix in _FORECASTERS)):
                errors.append({"measure": name, "values": values})
                break
    pit = {name: quantile_level(name.removeprefix("pit_")) for name in scores.columns}
    coverage = [name for name in scores.columns if name.startswith("pit_coverage_")]
    return {
        "level": level,
        "outcomes": int(scores["outcomes"].sum()),
        "errors": errors,
        "bias": bias[0] if (bias := average("bias")) else None,
        "coverage": [[name.rpartition("_")[2], *(average(name) or ())] for name in coverage],
        "calibration": sorted([p, *(average(name) or ())] for name, p in pit.items() if p),
    }
