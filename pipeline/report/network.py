"""The content of a network's report."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.publishing import Published, newest_first
from pipeline.report import rows
from pipeline.schemas import FLOW_ALERTS, FLOW_SCORES, FLOW_TOTALS

MOST_NODES, MOST_STEPS = 150, 168
_TOP_ALERTS = 300
_CURVE_POINTS = 1000


def describe_network(latest: Published) -> dict[str, Any]:
    """The data of a network's page: the latest flows by node, alerts and model evidence."""
    dates, times = _latest_steps(latest)
    is_recent = pc.field("time") >= pa.scalar(times[0])
    alerts = rows.read_where(dates, FLOW_ALERTS.name, is_recent)
    top_alerts = alerts.nlargest(_TOP_ALERTS, "units_at_stake").drop(columns="rank")
    trips = _trips_by_node(dates, is_recent).sort_values(ascending=False, kind="stable")
    alerted = top_alerts["node"].dropna().unique()[: MOST_NODES // 3]
    nodes = list(dict.fromkeys([*alerted, *trips.index]))[:MOST_NODES]

    flows = rows.read_where(dates, FLOW_TOTALS.name, is_recent & rows.is_in("node", nodes))
    quantiles = rows.quantile_levels(flows.dropna(axis=1).columns)
    bands = rows.choose_bands(quantiles)
    by_node = dict(iter(flows.groupby("node")))
    left_out = [f"Flows and alerts before the last {len(times):,} steps, and each pair's flows."]
    if len(nodes) < len(trips):
        left_out.append(f"{len(trips) - len(nodes):,} of {len(trips):,} nodes, the quietest.")
    if len(top_alerts) < len(alerts):
        left_out.append(f"{len(alerts) - len(top_alerts):,} alerts with fewer trips at stake.")
    return {
        "times": rows.milliseconds(times),
        "zone": "UTC" if times.tz else "local time",
        "quantiles": quantiles,
        "bands": bands,
        "counts": {"nodes": len(trips), "alerts": len(alerts), "trips": int(trips.sum()) // 2},
        "nodes": [
            {"node": node, "trips": int(total), **_directions(by_node[node], times, bands)}
            for node, total in trips[trips.index.isin(nodes)].items()
        ],
        "evidence": _cumulative_evidence(latest),
        "alerts": rows.records(top_alerts),
        "left_out": left_out,
    }


def _latest_steps(latest: Published) -> tuple[list[Published], pd.DatetimeIndex]:
    """The times of the last steps, and the dates that they are published under."""
    dates, times = [], set()
    for published in newest_first(latest.out):
        dates.append(published)
        for part in published.parts(FLOW_TOTALS.name, ["time"]):
            times.update(part["time"].unique().to_pylist())
        if len(times) >= MOST_STEPS:
            break
    return dates, pd.DatetimeIndex(sorted(times)[-MOST_STEPS:])


def _trips_by_node(dates: list[Published], is_recent: pc.Expression) -> pd.Series:
    """Each node's recent trips, in and out together."""
    trips = pd.Series(dtype=float)
    for published in dates:
        for part in published.parts(FLOW_TOTALS.name, ["node", "time", "count"]):
            recent = part.filter(is_recent).to_pandas()
            trips = trips.add(recent.groupby("node")["count"].sum(), fill_value=0)
    return trips


def _directions(
    flows: pd.DataFrame, times: pd.DatetimeIndex, bands: list[tuple[str, str]]
) -> dict[str, Any]:
    found = {}
    for direction in ("in", "out"):
        own = flows[flows["direction"] == direction].set_index("time").reindex(times)
        found[direction] = rows.fans(own, bands, len(own))[0] | {
            "count": rows.rounded(own["count"])
        }
    return found


def _cumulative_evidence(latest: Published) -> dict[str, Any]:
    """The log Bayes factor of the joint model against the decoupled one, over all steps."""
    columns = ["time", "log_density_joint", "log_density_decoupled"]
    by_part = [
        part.to_pandas().groupby("time").sum()
        for published in newest_first(latest.out)
        for part in published.parts(FLOW_SCORES.name, columns)
    ]
    if not by_part:
        return {"times": [], "values": []}
    sums = pd.concat(by_part).groupby(level=0).sum().cumsum()
    stride = int(np.ceil(len(sums) / _CURVE_POINTS))
    curve = (sums["log_density_joint"] - sums["log_density_decoupled"])[::-stride][::-1]
    return {"times": rows.milliseconds(curve.index), "values": rows.rounded(curve)}
