"""What the page shows of the saved state: recent sales, and the stores' effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.dtypes import STRINGS
from pipeline.errors import OperationalError
from pipeline.publishing import Published, layout
from pipeline.report.rows import records
from pipeline.retail.state.checkpoint import Checkpoint, read_stores
from pipeline.retail.state.saved import read_checkpoint

MOST_EVENTS = 10


@dataclass(frozen=True)
class StateSummary:
    """What the page takes from the saved state: recent sales, and the stores' effects.

    Units have a column for each step up to the as-of date, and are NaN where unknown.
    """

    store_units: pd.DataFrame  # of every store
    series_units: pd.DataFrame  # by store and item
    effects: pd.DataFrame  # store, kind (weekday or event), name, mean, sd; on the log scale


def summarise_state(
    published: Published, stores: Sequence[str], series: pd.MultiIndex
) -> StateSummary | None:
    """Read the recent sales of some series, and the effects of some stores, from the state.

    None if the state is of another date, as after a backfill.
    """
    out = published.out
    if layout.state_day(out) != published.as_of:
        return None
    try:
        checkpoint, model = read_checkpoint(layout.partition(out, layout.STATE, published.as_of))
        saved = {store: checkpoint.stores[store] for store in stores if store in checkpoint.stores}
        effects = [
            row
            for store, state in read_stores(saved, model)
            for row in _effects(store, model, state)
        ]
        columns = ["store", "kind", "name", "mean", "sd"]
        return StateSummary(*_units(checkpoint, series), pd.DataFrame(effects, columns=columns))
    finally:
        # A state that a run replaces while it is read would otherwise be called damaged.
        published.require_unchanged()
        if layout.state_day(out) != published.as_of:
            raise OperationalError("A run has just published a later date. Try again.")


def _units(checkpoint: Checkpoint, series: pd.MultiIndex) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The recent units of every store, and of some series.

    A step without a row sold nothing. Steps before the chain's first row are left off.
    """
    by_store, by_series, has_rows = pd.DataFrame(), [], np.array(False)
    for block in checkpoint.blocks:
        ids = pd.MultiIndex.from_frame(block.ids.read().to_pandas().astype(STRINGS))
        units = pd.DataFrame(block.read_history().T.astype(float), ids)
        has_rows = has_rows | (units != retail.NO_ROW).any().to_numpy()
        units = units.clip(lower=0)
        sums = units.groupby(level="store").sum(min_count=1)
        by_store = pd.concat([by_store, sums]).groupby(level=0).sum(min_count=1)
        by_series.append(units[ids.isin(series)])
    steps = np.flatnonzero(np.cumsum(has_rows))
    return by_store[steps], pd.concat(by_series)[steps]


def _effects(store: str, model: retail.Spec, state: retail.StoreState) -> list[tuple[Any, ...]]:
    found = retail.describe_calendar(model, state.arrays)
    names: dict[str, Any] = {"weekday": range(7)} if "week" in model.period.seasons else {}
    names["event"] = state.events
    return [
        (store, kind, name, mean, sd)
        for kind in names
        for name, mean, sd in zip(names[kind], found[kind], found[f"{kind}_sd"], strict=True)
    ]


def show_effects(effects: pd.DataFrame) -> dict[str, Any]:
    """Weekday and event effects for the page, in percent.

    One store's have a 95% interval. Those of several stores have their mean and their range.
    """
    if effects["store"].nunique() == 1:
        margin = 1.96 * effects["sd"]
        table = effects.assign(low=effects["mean"] - margin, high=effects["mean"] + margin)
    else:
        by_name = effects.groupby(["kind", "name"], sort=False)["mean"]
        table = by_name.agg(mean="mean", low="min", high="max").reset_index()
    percent = 100 * np.expm1(table[["mean", "low", "high"]].astype(float))
    percent.insert(0, "name", table["name"])
    events = percent[table["kind"] == "event"]
    largest = table.loc[events.index, "mean"].abs().sort_values(ascending=False).index
    return {
        "stores": effects["store"].nunique(),
        "weekdays": records(percent[table["kind"] == "weekday"]),
        "events": records(events.loc[largest[:MOST_EVENTS]].sort_values("mean", ascending=False)),
        "all_events": len(events),
    }
