"""The retail forecast's jobs."""

from dataclasses import replace
from typing import TYPE_CHECKING

from flows.job_report import JobReport, describe_rows
from flows.jobs import Job

if TYPE_CHECKING:
    from pipeline.demo import Demonstration
    from pipeline.retail import Summary

_NOT_SHOWN = (
    "horizon",
    "sd",
    "p_zero",
    "model_mean",
    "revenue",
)  # so that the sample fits a terminal


def _report(summary: "Summary") -> JobReport:
    days = summary.as_of
    if not days:
        headline = f"Nothing new to publish in {summary.out}"
    elif len(days) == 1:
        headline = f"Published {days[0]} in {summary.out}"
    else:
        headline = f"Published {len(days)} dates, {days[0]} to {days[-1]}, in {summary.out}"
    notes = list(summary.notes)
    if summary.skipped:
        notes.append(f"Dates that were already published: {len(summary.skipped)}")
    if summary.rows:
        notes.append(describe_rows(summary.rows))
    shown = [name for name in summary.sample.column_names if name not in _NOT_SHOWN]
    facts = {
        "out": summary.out,
        "as_of": max(days, default=None),
        "published": days,
        "skipped": summary.skipped,
        "rows": summary.rows,
    }
    sample = summary.sample.select(shown).to_pylist()
    return JobReport(headline, notes, summary.warnings, sample, facts=facts)


def _demo_report(demonstration: "Demonstration") -> JobReport:
    report, page = _report(demonstration.night), demonstration.report
    return replace(report, closing=f"Report: {page}", facts={**report.facts, "report": page})


RUN = Job("run", "pipeline.retail:run", _report)
BACKFILL = Job("backfill", "pipeline.retail:backfill", _report)
_WARM_UPS = ("pipeline.warm_up:learning", "pipeline.warm_up:forecasting")
DEMO = Job("demo", "pipeline.demo:demonstrate", _demo_report, _WARM_UPS)
