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
    days = period.days_of(np.asarray(alerts.step)).astype(np.int32)
    return ALERTS.build(
        store=store,
        item=item,
        group=group,
        date=days,
        kind=pa.array(alerts.kind, pa.string()),
        log_bayes_factor=alerts.log_bayes_factor,
        observed=alerts.observed,
        expected=alerts.expected,
        units_at_stake=np.abs(alerts.observed - alerts.expected),
        rank=np.zeros(len(store), np.int32),
        first_raised=days,
    )


def rank_alerts(tables: Sequence[pa.Table], period: retail.Period) -> pa.Table:
    """All alerts as one table, ranked by units at stake and sorted by key, which settles ties."""
    alerts = pa.concat_tables(tables).sort_by(_KEY).combine_chunks()
    rank = pc.rank(alerts["units_at_stake"], sort_keys="descending", tiebreaker="first")
    for name, values in {"rank": rank, "first_raised": _first_raised(alerts, period)}.items():
        field = alerts.schema.field(name)
        alerts = alerts.set_column(alerts.column_names.index(name), field, values.cast(field.type))
    return alerts


def _first_raised(alerts: pa.Table, period: retail.Period) -> pa.Array:
    """For each alert, the day number on which its run of like alerts in successive steps began."""
    subject = ["store", "item", "group", "kind"]
    rows = alerts.select(subject).to_pandas()
    rows["day"] = alerts["date"].cast(pa.int32()).to_numpy()
    # The rows are in order of date, so step less rank is the same throughout a run.
    rank = rows.groupby(subject, dropna=False).cumcount()
    rows["run"] = period.steps_of(rows["day"].to_numpy()) - rank
    first = rows.groupby([*subject, "run"], dropna=False)["day"].transform("min")
    return pa.array(first, pa.int32())
