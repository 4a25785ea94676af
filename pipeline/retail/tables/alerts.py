"""The `alerts` table: the monitors' signals of the last week, ranked across the chain."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlfm import retail
from pipeline.schemas import ALERTS

_KEY = [(name, "ascending") for name in ("store", "item", "group", "date", "kind")]


def store_alerts(
    alerts: retail.Alerts, period: retail.Period, store: str, groups: Sequence[str]
) -> pa.Table:
    """A store's own alerts and its groups', not yet ranked."""
    size = len(alerts.series)
    group = pa.array([*groups, None], pa.string()).take(alerts.series % (len(groups) + 1))
    return unranked(alerts, period, pa.repeat(store, size), pa.nulls(size, pa.string()), group)


def unranked(
    alerts: retail.Alerts, period: retail.Period, store: pa.Array, item: pa.Array, group: pa.Array
) -> pa.Table:
    """Rows of `alerts` with a rank of 0. The id columns have a value for each alert."""
    return ALERTS.build(
        store=store,
        item=item,
        group=group,
        date=period.days_of(np.asarray(alerts.step)).astype(np.int32),
        kind=pa.array(alerts.kind, pa.string()),
        log_bayes_factor=alerts.log_bayes_factor,
        observed=alerts.observed,
        expected=alerts.expected,
        units_at_stake=np.abs(alerts.observed - alerts.expected),
        rank=np.zeros(len(store), np.int32),
    )


def rank_alerts(tables: Sequence[pa.Table]) -> pa.Table:
    """All alerts as one table, ranked by units at stake and sorted by key, which settles ties."""
    alerts = pa.concat_tables(tables).sort_by(_KEY).combine_chunks()
    rank = pc.rank(alerts["units_at_stake"], sort_keys="descending", tiebreaker="first")
    field = alerts.schema.field("rank")
    return alerts.set_column(alerts.schema.get_field_index("rank"), field, rank.cast(field.type))
