"""The `stores` stage on the workers: update some stores' M0 together, and forecast them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.parked import Parked
from pipeline.retail.ingest.events import Calendars
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.chain import UpdatedChain
from pipeline.retail.stages.saving import SavedM0, save_m0
from pipeline.retail.stages.tallies import Tallies, in_span
from pipeline.retail.state.checkpoint import SavedStores, read_stores
from pipeline.retail.tables import rows
from pipeline.retail.tables.alerts import store_alerts
from pipeline.schemas import FACTORS


@dataclass(frozen=True)
class StoreBatch:
    """Some stores of one band, whose M0s are fitted side by side."""

    band: int
    numbers: dict[str, int]  # by store: its place in the chain, which names its files
    events: Mapping[str, pd.DataFrame]  # of those that have their own, and of EVERY_STORE

    @property
    def name(self) -> str:
        """The batch's part of a file name."""
        return f"{min(self.numbers.values()):05d}"


class PastFactors(NamedTuple):
    """A store's factors in one of the run's spans, on which its items are updated."""

    history: retail.StoreHistory
    groups: tuple[str, ...]  # that the history is of


class StorePast(NamedTuple):
    """All that the update of a store's items needs of its M0."""

    spans: list[PastFactors]
    outset: retail.Outset
    groups: tuple[str, ...]  # that the outset is of


class ForecastFactors(NamedTuple):
    """A store's factors over the horizon, from which its items are forecast."""

    moments: retail.StoreForecast
    groups: tuple[str, ...]  # that the moments are of


@dataclass(frozen=True)
class UpdatedBatch:
    """What the driver learns of a batch's update. It leaves out stores with no series tonight."""

    past: Parked[dict[str, StorePast]]
    factors: Parked[dict[str, ForecastFactors]]
    table: rows.TableFile  # its part of `factors`
    saved: SavedM0
    alerts: pa.Table
    closed_steps: int


def update_batch(
    spec: RunSpec,
    batch: StoreBatch,
    tallies: Tallies,
    chain: UpdatedChain,
    start: Mapping[str, SavedStores],
) -> UpdatedBatch | None:
    """Update some stores' M0 through the run's spans, save them, and forecast their factors.

    Gives None if none of the stores has series tonight.
    """
    if not (stores := [store for store in batch.numbers if tallies.by_store.get(store)]):
        return None
    calendar_of = Calendars(spec.timing, batch.events).of
    states = [dict(read_stores({s: start[s] for s in stores if s in start}, spec.model))]
    spans: dict[str, list[PastFactors]] = {store: [] for store in stores}
    for steps, of_chain in zip(spec.spans, chain.histories, strict=True):
        sales = [
            retail.StoreSales(
                state := states[-1].get(store),
                *in_span(spec.first_step, tallies.by_store[store], steps),
                calendar_of(store, steps, state.events if state else ()),
            )
            for store in stores
        ]
        updated = retail.update_stores(spec.model, sales, steps.start, of_chain)
        states.append({store: state for store, (state, _) in zip(stores, updated, strict=True)})
        for store, (state, history) in zip(stores, updated, strict=True):
            spans[store].append(PastFactors(history, state.groups))

    groups = {store: tuple(sorted(tallies.by_store[store])) for store in stores}
    factors = forecast_factors(spec, states[-1], groups, batch.events, chain.forecast)
    past = {s: StorePast(spans[s], factors[s].moments.outset, groups[s]) for s in stores}
    latest = {store: own[-1] for store, own in spans.items()}
    closed = (np.concatenate([span.history.closed for span in own]) for own in spans.values())
    table = rows.factors(
        spec, stores, [*groups.values()], [own.moments for own in factors.values()]
    )
    return UpdatedBatch(
        Parked.write(spec.models_folder, f"past-{batch.name}", past),
        Parked.write(spec.models_folder, f"factors-{batch.name}", factors),
        rows.write(spec, FACTORS.name, batch.name, table),
        save_m0(spec, batch.name, states[1:]),
        store_alerts(
            spec.period, spec.as_of, {s: (p.history.alerts, p.groups) for s, p in latest.items()}
        ),
        sum(int(own[spec.first_noted - spec.first_step :].sum()) for own in closed),
    )


def forecast_factors(
    spec: RunSpec,
    states: Mapping[str, retail.StoreState],
    groups: Mapping[str, tuple[str, ...]],
    events: Mapping[str, pd.DataFrame],
    chain: retail.ChainForecast,
) -> dict[str, ForecastFactors]:
    """Forecast some stores' `groups`, which may be only in the plan, from their M0.

    The `events` are those of the stores that have their own, and of EVERY_STORE.
    """
    calendar_of = Calendars(spec.timing, events).of
    plans = [
        retail.StorePlan(
            store, own, groups[store], calendar_of(store, spec.steps_ahead, own.events)
        )
        for store, own in states.items()
    ]
    moments = retail.forecast_stores(spec.model, plans, spec.settings.horizon, spec.sampling, chain)
    return {
        plan.name: ForecastFactors(own, plan.groups)
        for plan, own in zip(plans, moments, strict=True)
    }
