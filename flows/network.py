"""The network's job."""

from typing import TYPE_CHECKING

from flows.job_report import JobReport, describe_rows
from flows.jobs import Job

if TYPE_CHECKING:
    from pipeline.network import Summary

_SHOWN = ["node", "direction", "origin", "destination", "time", "kind", "observed", "expected"]


def _report(summary: "Summary") -> JobReport:
    top = summary.alerts.sort_by("rank").select(_SHOWN)[:8].to_pylist()
    notes = [
        *summary.notes,
        describe_rows(summary.rows),
        f"Log Bayes factor, joint against decoupled: {summary.log_bayes_factor:+,.1f}",
    ]
    rows = [
        {
            "alert on": _subject(alert),
            "time": f"{alert['time']:%Y-%m-%d %H:%M %Z}".strip(),
            **{name: alert[name] for name in ("kind", "observed", "expected")},
        }
        for alert in top
    ]
    days = ", ".join(map(str, summary.as_of))
    facts = {"out": summary.out, "published": summary.as_of, "rows": summary.rows}
    return JobReport(
        f"Published {days} in {summary.out}", notes, summary.warnings, rows, facts=facts
    )


def _subject(alert: dict[str, str]) -> str:
    if alert["node"] is not None:
        return f"{alert['node']} ({alert['direction']})"
    if alert["origin"] is not None:
        return f"{alert['origin']} to {alert['destination']}"
    return "the whole network"


NETWORK = Job("network", "pipeline.network:run", _report)
