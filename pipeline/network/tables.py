"""A window's arrays as rows of the published tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import network
from pipeline.blocks.sums import Sums, from_fixed_point, summarise
from pipeline.dtypes import STRINGS
from pipeline.network.graph import Pairs
from pipeline.network.timeline import Timeline
from pipeline.schemas import (
    FLOW_ALERTS,
    FLOW_FORECASTS,
    FLOW_SCORES,
    FLOW_TOTALS,
    Schema,
    quantile_columns,
)
from pipeline.settings import NetworkSettings
from pipeline.storage import Folder, Receipt

Files = tuple[tuple[str, Receipt], ...]
_ALERT_KEY = ["node", "direction", "origin", "destination"]


@dataclass(frozen=True)
class Window:
    """A stretch of steps that are sampled at once, with what every task on them needs."""

    settings: NetworkSettings
    timeline: Timeline
    nodes: np.ndarray  # names
    keys: np.ndarray  # random, as from `node_keys`
    first_step: np.ndarray  # of each outflow and inflow
    folder: Folder | None  # None if these steps are published already


def write_forecasts(
    window: Window, pairs: Pairs, counts: np.ndarray, mean: np.ndarray, flows: network.FlowForecast
) -> Files:
    """Write a block's `flow_forecasts`. `counts` and `mean` are (T, pairs); NaN is unknown."""
    order = np.lexsort([pairs.destination, pairs.origin])
    step, pair = _rows(window, pairs.first_step, counts, order)
    levels = window.settings.quantiles
    return _write(
        window,
        FLOW_FORECASTS,
        pairs.block.name,
        origin=_names(window, pairs.origin[pair]),
        destination=_names(window, pairs.destination[pair]),
        time=window.timeline.time.take(step),
        count=pa.array(counts[step, pair], from_pandas=True),
        mean=from_fixed_point(mean[step, pair]),
        quantiles=quantile_columns(levels, flows.quantiles(np.array(levels))[step, pair]),
    )


def write_totals(window: Window, sums: Sums, counts: np.ndarray) -> Files:
    """Write the nodes' `flow_totals`. `counts` is (T, 2 × nodes); NaN is unknown."""
    columns, levels = sums.keys["column"].to_numpy(), window.settings.quantiles
    order = np.lexsort([_direction(columns), columns // 2])
    step, total = _rows(window, window.first_step[columns], counts[:, columns], order)
    return _write(
        window,
        FLOW_TOTALS,
        "all",
        node=_names(window, columns[total] // 2),
        direction=_direction(columns)[total],
        time=window.timeline.time.take(step),
        count=pa.array(counts[step, columns[total]], from_pandas=True),
        mean=from_fixed_point(sums.mean[total, step]),
        quantiles=quantile_columns(levels, summarise(sums.paths, levels)[1][total, step]),
    )


def write_scores(window: Window, pairs: Pairs, densities: network.Densities) -> Files:
    """Write a block's `flow_scores`: the log densities of the flows into each node."""
    node, step = np.nonzero(densities.flows.T)
    return _write(
        window,
        FLOW_SCORES,
        pairs.block.name,
        node=_names(window, densities.nodes[node]),
        time=window.timeline.time.take(step),
        flows=densities.flows[step, node],
        log_density_joint=densities.joint[step, node],
        log_density_decoupled=densities.decoupled[step, node],
    )


def _rows(
    window: Window, first_step: np.ndarray, counts: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step and series of each row: from a series' first on, but for hours that never were."""
    exists = np.array(window.timeline.numbers)[:, None] >= first_step
    exists &= ~window.timeline.skipped[:, None] | (counts != 0)
    series, step = np.nonzero(exists.T[order])
    return step, order[series]


def _names(window: Window, nodes: np.ndarray) -> pa.Array:
    return pa.array(window.nodes, pa.string()).take(nodes)


def _direction(columns: np.ndarray) -> np.ndarray:
    return np.where(columns % 2 == network.IN, "in", "out")


def _write(window: Window, schema: Schema, part: str, **columns: Any) -> Files:
    if window.folder is None or not len(columns["time"]):
        return ()
    name = f"part-{window.timeline.steps.first:09d}-{part}.parquet"
    return (
        (schema.name, (window.folder / schema.name).write_table(name, schema.build(**columns))),
    )


def alert_rows(window: Window, alerts: network.Alerts, **key: np.ndarray) -> pd.DataFrame:
    """Alerts as rows, under the `key` columns given. Without any, they are the whole network's."""
    columns = alerts._asdict() | {"step": alerts.step + window.timeline.steps.first}
    names = {name: key.get(name, [None] * len(alerts.step)) for name in _ALERT_KEY}
    return pd.DataFrame(columns | {name: pd.array(ids, STRINGS) for name, ids in names.items()})


def node_alerts(window: Window, alerts: network.Alerts) -> pd.DataFrame:
    """The rows of alerts on the nodes' outflows and inflows."""
    node = window.nodes[alerts.series // 2]
    return alert_rows(window, alerts, node=node, direction=_direction(alerts.series))


def pair_alerts(window: Window, pairs: Pairs, alerts: network.Alerts) -> pd.DataFrame:
    """The rows of alerts on a block's pairs."""
    origin, destination = window.nodes[pairs.columns[:, alerts.series] // 2]
    return alert_rows(window, alerts, origin=origin, destination=destination)


def ranked_alerts(timeline: Timeline, parts: Sequence[pd.DataFrame]) -> pa.Table:
    """The `flow_alerts` table, ranked by the difference between observed and expected trips."""
    alerts = pd.concat(parts).sort_values([*_ALERT_KEY, "step"], na_position="first")
    at_stake = (alerts["observed"] - alerts["expected"]).abs()
    return FLOW_ALERTS.build(
        **{name: alerts[name] for name in alerts.columns},
        time=timeline.time.take(alerts["step"].to_numpy() - timeline.steps.first),
        units_at_stake=at_stake,
        rank=at_stake.rank(method="first", ascending=False),
    )
