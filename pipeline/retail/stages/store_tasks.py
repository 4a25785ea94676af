"""The `stores` stage on the workers: update a store's M0, and forecast its factors."""

from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.retail.ingest.events import calendar
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.chain import UpdatedChain
from pipeline.retail.stages.tallies import Tallies, in_span
from pipeline.retail.state.checkpoint import SavedStore
from pipeline.retail.tables import rows
from pipeline.retail.tables.alerts import store_alerts
from pipeline.schemas import FACTORS


@dataclass(frozen=True)
class StoreReceipt:
    """What the driver learns of a store's update."""

    store: str
    alerts: pa.Table
    closed_steps: int
    saved: SavedStore | None  # its M0 at the checkpoint


@dataclass(frozen=True)
class UpdatedStore:
    """A store's M0 at the as-of date, and the past factors on which its items are updated."""

    state: retail.StoreState
    groups: tuple[str, ...]  # to forecast, which includes those that are only in the plan
    histories: tuple[retail.StoreHistory, ...]  # for each of the run's spans
    history_groups: tuple[tuple[str, ...], ...]  # the groups that each history has
    receipt: StoreReceipt


@dataclass(frozen=True)
class ForecastFactors:
    """A store's factors over the horizon, from which its items are forecast."""

    moments: retail.StoreForecast
    groups: tuple[str, ...]  # that the moments are of
    file: rows.TableFile  # its part of the `factors` table


def update_store(
    spec: RunSpec,
    store: str,
    number: int,
    tallies: Tallies,
    chain: UpdatedChain,
    saved: SavedStore | None,
    events: pd.DataFrame,
) -> UpdatedStore | None:
    """Update a store's M0 to the checkpoint, save it, and update it on to the as-of date.

    `number` names the store's files. Gives None if the store has no series tonight.
    """
    if not (own := tallies.by_store.get(store)):
        return None
    state, states, histories = saved.read(spec.model) if saved else None, [], []
    for steps, chain_history in zip(spec.spans, chain.histories, strict=True):
        dates = calendar(events, spec.period, steps, state.events if state else ())
        sales = retail.StoreSales(state, *in_span(spec, own, steps), dates)
        [(state, history)] = retail.update_stores(spec.model, [sales], steps.start, chain_history)
        states.append(state)
        histories.append(history)

    at_checkpoint, at_as_of = states
    folder = spec.state_folder if at_checkpoint.groups else None
    receipt = StoreReceipt(
        store,
        store_alerts(histories[-1].alerts, spec.period, store, at_as_of.groups),
        sum(int(history.closed.sum()) for history in histories),
        SavedStore.write(folder, f"{number:05d}", spec.model, at_checkpoint) if folder else None,
    )
    history_groups = tuple(state.groups for state in states)
    return UpdatedStore(at_as_of, tuple(sorted(own)), tuple(histories), history_groups, receipt)


def forecast_store(
    spec: RunSpec,
    store: str,
    number: int,
    state: retail.StoreState,
    groups: tuple[str, ...],
    chain: retail.ChainForecast,
    events: pd.DataFrame,
) -> ForecastFactors:
    """Forecast the factors of a store's `groups` from its M0 at the as-of date. Needs no sales."""
    dates = calendar(events, spec.period, spec.steps_ahead, state.events)
    plans, horizon = [retail.StorePlan(store, state, groups, dates)], spec.settings.horizon
    [moments] = retail.forecast_stores(spec.model, plans, horizon, spec.sampling, chain)
    table = rows.factors(spec, store, groups, moments)
    file = (spec.folder / FACTORS.name).write_table(f"part-{number:05d}.parquet", table)
    return ForecastFactors(moments, groups, (FACTORS.name, file))
