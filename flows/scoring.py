"""The job that scores published forecasts."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from flows.job_report import JobReport
from flows.jobs import Job

if TYPE_CHECKING:
    import pandas as pd

    from pipeline.scoring import ScoreSummary

_LEGEND = (
    "pinball, naive, weekday: the scaled pinball loss, weighted by revenue, of the forecasts, of "
    "seasonal naive and of {} quantiles; lower is better"
)
_MOST_REASONS = 20
_COLUMNS = {  # each with its metric and its format
    "pinball": ("weighted_pinball", ".3f"),
    "naive": ("weighted_pinball_seasonal_naive", ".3f"),
    "weekday": ("weighted_pinball_weekday_quantiles", ".3f"),
    "RMSSE": ("weighted_rmsse", ".3f"),
    "WAPE": ("wape", ".1%"),
    "bias": ("bias", "+z.1%"),
}


def _report(summary: "ScoreSummary") -> JobReport:
    days, notes = sorted(set(summary.scores["as_of"])), list(summary.notes)
    if not days:
        headline = (
            f"No outcomes yet: the sales, which end on {summary.last_day}, have no open "
            f"{summary.unit} that a forecast in {summary.out} covers"
        )
        return JobReport(headline, notes, summary.warnings)
    dates = f"{len(days)} dates, {days[0]} to {days[-1]}," if len(days) > 1 else str(days[0])
    if summary.waiting:
        notes.append(f"Dates with no outcomes yet: {len(summary.waiting)}")
    notes += _describe_overrides(summary.overrides, summary.unit)
    rows = list(_rows(summary.scores, summary.unit))
    legend = _LEGEND.format("weekday" if summary.unit == "day" else "recent")
    means = summary.scores.groupby(["level", "horizon", "metric"], as_index=False)["value"].mean()
    is_summary = means["metric"].str.match("overall|window")
    facts = {"scored": days, "scores": means[is_summary].to_dict("records")}
    headline = f"Scored {dates} in {summary.out}"
    return JobReport(headline, [*notes, legend], summary.warnings, rows, facts=facts)


def _describe_overrides(by_reason: "pd.DataFrame", unit: str) -> Iterator[str]:
    """A line for each reason, those that changed the error most first."""
    if by_reason.empty:
        return
    gain = by_reason["model_error"] - by_reason["error"]
    rows = by_reason.assign(gain=gain).sort_values("gain", key=abs, ascending=False)
    for row in rows.head(_MOST_REASONS).itertuples():
        yield (
            f"Overrides {f'for {row.reason!r}' if row.reason else 'without a reason'} "
            f"{'lost' if row.gain < 0 else 'gained'} {abs(row.gain):,.1f} units over "
            f"{row.outcomes:,} forecast {unit}s: an absolute error of {row.error:,.1f}, where the "
            f"model's was {row.model_error:,.1f}"
        )
    if len(rows) > _MOST_REASONS:
        yield f"{len(rows) - _MOST_REASONS:,} more reasons: see series_scores and overrides"


def _rows(scores: "pd.DataFrame", unit: str) -> Iterator[dict[str, str]]:
    """For each level, all steps together and then each window, averaged over the dates."""
    parts = scores["metric"].str.extract(r"^(overall|window)_(.*)")
    scores = scores.assign(metric=parts[1], days=scores["horizon"].where(parts[0] == "window", 0))
    means = scores.pivot_table("value", ["level", "days"], "metric")
    columns = dict(_COLUMNS)
    if "wape_against" in means:
        columns |= {"your WAPE": ("wape_against", ".1%"), "your bias": ("bias_against", "+z.1%")}
    widths = [name.rpartition("_")[2] for name in means if name.startswith("pit_coverage_")]
    for width in sorted(widths, key=lambda width: abs(float(width) - 95))[:1]:
        columns[f"in {width}%"] = (f"pit_coverage_{width}", ".1%")
    for (level, days), row in means.iterrows():
        known = row.dropna()
        yield {"level": level, "of": f"{days}-{unit} sums" if days else f"{unit}s"} | {
            title: format(known[metric], spec) if metric in known else ""
            for title, (metric, spec) in columns.items()
        }


SCORE = Job("score", "pipeline.scoring:score", _report)
