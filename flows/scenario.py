"""The job that forecasts a scenario."""

from typing import TYPE_CHECKING

from flows.job_report import JobReport
from flows.jobs import Job

if TYPE_CHECKING:
    from pipeline.retail.scenario import ScenarioSummary

_LEGEND = "Expected totals over the horizon; the change lies from low to high on 95% of the paths"


def _report(summary: "ScenarioSummary") -> JobReport:
    published, notes = summary.published, [*summary.published.notes, _LEGEND]
    rows = [
        {
            "measure": row.measure,
            "before": f"{row.before:,.1f}",
            "after": f"{row.after:,.1f}",
            "change": f"{row.change:+z,.1f}",
            "percent": f"{row.change / row.before:+z.1%}" if row.before else "",
            "low": f"{row.low:+z,.1f}",
            "high": f"{row.high:+z,.1f}",
        }
        for row in summary.change.itertuples()
    ]
    headline = f"Published the scenario as of {published.as_of[0]} in {published.out}"
    change = summary.change.to_dict("records")
    facts = {"out": published.out, "as_of": published.as_of[0], "change": change}
    return JobReport(headline, notes, published.warnings, rows, facts=facts)


SCENARIO = Job("scenario", "pipeline.retail.scenario:scenario", _report)
