"""The job that shows what dlfm is worth on a user's history."""

from typing import TYPE_CHECKING

from flows.job_report import JobReport
from flows.jobs import Job

if TYPE_CHECKING:
    from pipeline.backtesting import BacktestSummary


def _report(summary: "BacktestSummary") -> JobReport:
    dates, findings = summary.dates, summary.findings
    told = f"{len(dates)} dates, {dates[0]} to {dates[-1]}," if dates[1:] else str(dates[0])
    return JobReport(
        f"Backtested {told} in {summary.out}",
        [*summary.notes, f"Report: {summary.report}"],
        summary.warnings,
        sentences=findings["sentences"],
        facts={**findings, "out": summary.out, "report": summary.report},
    )


BACKTEST = Job("backtest", "pipeline.backtesting:backtest", _report)
