"""The `stores` stage on the workers: update some stores' M0 together; forecast their factors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.parked import Parked
from pipeline.retail.ingest.events import calendar
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.tallies import Tallies, in_span
from pipeline.retail.state.checkpoint import SavedStore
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


class StoreModel(NamedTuple):
    """A store's M0 at the as-of date."""

    state: retail.StoreState
    groups: tuple[str, ...]  # to forecast, which includes those that are only in the plan


class PastFactors(NamedTuple):
    """A store's factors in one of the run's spans, on which its items are updated."""

    history: retail.StoreHistory
    groups: tuple[str, ...]  # that the history is of


class ForecastFactors(NamedTuple):
    """A store's factors over the horizon, from which its items are forecast."""

    moments: retail.StoreForecast
    groups: tuple[str, ...]  # that the moments are of


@dataclass(frozen=True)
class UpdatedBatch:
    """What the driver learns of a batch's update. It leaves out stores with no series tonight."""

    models: Parked[dict[str, StoreModel]]
    past: Parked[dict[str, list[PastFactors]]]  # for each span
    saved: dict[str, SavedStore]  # at the checkpoint
    alerts: pa.Table
    closed_steps: int


def update_batch(
    spec: RunSpec,
    batch: StoreBatch,
    tallies: Tallies,
    chain: Sequence[retail.ChainHistory],
    start: Mapping[str, SavedStore],
) -> UpdatedBatch | None:
    """Update some stores' M0 to the checkpoint, save them, and update them on to the as-of date.

    `chain` has a history for each span. Gives None if none of the stores has series tonight.
    """
    if not (stores := [store for store in batch.numbers if tallies.by_store.get(store)]):
        return None
    calendar_of = _calendars(spec, batch)
    states = {store: start[store].read(spec.model) for store in stores if store in start}
    past: dict[str, list[PastFactors]] = {store: [] for store in stores}

    def advance(span: int) -> None:
        steps = spec.spans[span]
        sales = [
            retail.StoreSales(
                state := states.pop(store, None),
                *in_span(spec, tallies.by_store[store], steps),
                calendar_of(store, steps, state.events if state else ()),
            )
            for store in stores
        ]
        updated = retail.update_stores(spec.model, sales, steps.start, chain[span])
        for store, (states[store], history) in zip(stores, updated, strict=True):
            past[store].append(PastFactors(history, states[store].groups))

    advance(0)
    saved = {
        store: SavedStore.write(spec.state_folder, f"{batch.numbers[store]:05d}", spec.model, state)
        for store, state in states.items()
        if spec.state_folder and state.groups
    }
    advance(1)
    models = {s: StoreModel(states[s], tuple(sorted(tallies.by_store[s]))) for s in stores}
    return UpdatedBatch(
        Parked.write(spec.models_folder, f"stores-{batch.name}", models),
        Parked.write(spec.models_folder, f"past-{batch.name}", past),
        saved,
        pa.concat_tables(
            store_alerts(latest.history.alerts, spec.period, store, latest.groups)
            for store, (_, latest) in past.items()
        ).combine_chunks(),
        sum(int(span.history.closed.sum()) for spans in past.values() for span in spans),
    )


def forecast_batch(
    spec: RunSpec,
    batch: StoreBatch,
    models: Parked[dict[str, StoreModel]],
    chain: retail.ChainForecast,
) -> tuple[Parked[dict[str, ForecastFactors]], rows.TableFile]:
    """Forecast some stores' factors, and write their part of `factors`. Needs no sales."""
    calendar_of = _calendars(spec, batch)
    plans = [
        retail.StorePlan(store, state, groups, calendar_of(store, spec.steps_ahead, state.events))
        for store, (state, groups) in models.read().items()
    ]
    moments = retail.forecast_stores(spec.model, plans, spec.settings.horizon, spec.sampling, chain)
    factors = {
        plan.name: ForecastFactors(own, plan.groups)
        for plan, own in zip(plans, moments, strict=True)
    }
    table = pa.concat_tables(
        rows.factors(spec, store, own.groups, own.moments) for store, own in factors.items()
    )
    file = rows.write(spec, FACTORS.name, batch.name, table)
    return Parked.write(spec.models_folder, f"factors-{batch.name}", factors), file


def _calendars(
    spec: RunSpec, batch: StoreBatch
) -> Callable[[str, range, tuple[str, ...]], retail.Calendar]:
    """Gives a store's `calendar`. Stores that have no events of their own share one."""

    @cache
    def of_owner(owner: str, steps: range, known: tuple[str, ...]) -> retail.Calendar:
        events = pd.concat([batch.events[name] for name in dict.fromkeys([EVERY_STORE, owner])])
        return calendar(events, spec.period, steps, known)

    return lambda store, *rest: of_owner(store if store in batch.events else EVERY_STORE, *rest)
