"""The `alerts` table: the monitors' signals of the last week, ranked across the chain."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlfm import retail
from dlfm.retail.alerts import join
from pipeline.blocks.sums import number_rows
from pipeline.schemas import ALERTS

_KEY = [(name, "ascending") for name in ("store", "item", "group", "date", "kind")]


def store_alerts(
    period: retail.Period, found: Mapping[str, tuple[retail.Alerts, Sequence[str]]]
) -> pa.Table:
    """Some stores' own alerts and their groups', not yet ranked. Each has its groups' names."""
    names = [
        (store, [*groups, None][position])
        for store, (alerts, groups) in found.items()
        for position in alerts.series
    ]
    store, group = (pa.array([own[n] for own in names], pa.string()) for n in (0, 1))
    alerts = join([alerts for alerts, _ in found.values()])
    return unranked(alerts, period, store, pa.nulls(len(store), pa.string()), group)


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
    ids = (alerts[name].fill_null("").to_numpy() for name in ("store", "item", "group", "kind"))
    subject, days = number_rows([*ids]), alerts["date"].cast(pa.int32()).to_numpy()
    order = np.argsort(subject, kind="stable")  # a subject's rows are in order of date
    goes_on = (np.diff(subject[order]) == 0) & (np.diff(period.steps_of(days[order])) == 1)
    first = np.empty_like(days)
    first[order] = days[order][np.maximum.accumulate(np.arange(len(days)) * np.r_[True, ~goes_on])]
    return pa.array(first, pa.int32())
