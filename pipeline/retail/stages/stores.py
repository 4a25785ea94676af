"""The `stores` stage on the driver: update M0 for the chain and each store; forecast it."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm.retail import ChainForecast
from pipeline.retail.ingest.digests import digest_table
from pipeline.retail.ingest.events import bearing_on, event_table
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.chain import UpdatedChain, chain_tallies, forecast_chain, update_chain
from pipeline.retail.stages.sources import BlockSources, by_store_band
from pipeline.retail.stages.store_tasks import (
    ForecastFactors,
    StoreReceipt,
    UpdatedStore,
    forecast_store,
    update_store,
)
from pipeline.retail.stages.tallies import Tallies, add_groups, tally_block
from pipeline.retail.state.checkpoint import Checkpoint, SavedStore
from pipeline.retail.state.context import RunContext
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Future, Runner


@dataclass(frozen=True)
class UpdatedStores:
    """The stores' updated models, which stay on the workers, and what the driver learns of them.

    A model is None if its store has no series tonight.
    """

    models: dict[str, Future[UpdatedStore | None]]
    chain: Future[UpdatedChain]
    receipts: list[StoreReceipt]
    saved_chain: SavedStore | None  # the chain's M0 at the checkpoint
    digests: pd.DataFrame  # of the ticks that were taken in tonight
    series: int  # how many are forecast


@dataclass(frozen=True)
class StoreForecasts:
    """The forecasts of the stores' factors, which stay on the workers, and the `factors` table."""

    by_store: dict[str, Future[ForecastFactors | None]]
    files: list[TableFile]


def events_by_store(
    spec: RunSpec, context: RunContext, blocks: list[BlockSources]
) -> dict[str, pd.DataFrame]:
    """Each store's events that bear on tonight's steps: its own, the chain's, public holidays.

    Those that all stores share are also under EVERY_STORE.
    """
    first, last = spec.first_step, spec.as_of + spec.settings.horizon
    holidays = event_table(context.holidays["day"], context.holidays["event"], EVERY_STORE)
    events = bearing_on(pd.concat([context.events, holidays]), spec.period, first, last)
    own = dict(iter(events.groupby("store")))
    shared = own.get(EVERY_STORE, events[:0])
    return {EVERY_STORE: shared} | {
        store: pd.concat([shared, own.get(store, events[:0])])
        for band in by_store_band(blocks)
        for store in band[0].block.stores
    }


def update_stores(
    runner: Runner,
    spec: RunSpec,
    blocks: list[BlockSources],
    start: Checkpoint | None,
    events: Mapping[str, pd.DataFrame],
) -> UpdatedStores:
    """Add the series up, and update the chain's M0 and then each store's, from `start` on."""
    bands = [
        (
            band[0].block.stores,
            runner.reduce(operator.add, (runner.submit(tally_block, spec, one) for one in band)),
        )
        for band in by_store_band(blocks)
    ]
    sums = runner.reduce(add_groups, (runner.submit(chain_tallies, own) for _, own in bands))
    saved_chain, saved = (start.chain, start.stores) if start else (None, {})
    chain = runner.submit(update_chain, sums, spec, saved_chain, events[EVERY_STORE])

    models: dict[str, Future[UpdatedStore | None]] = {}
    counted = []
    while bands:  # a band's tallies are freed with the last of its tasks
        stores, tallies = bands.pop(0)
        counted.append(runner.submit(_count, tallies, stores, spec.first_tick))
        for store in stores:
            start_of = saved.get(store)
            models[store] = runner.submit(
                update_store, spec, store, len(models), tallies, chain, start_of, events[store]
            )
    receipts = runner.gather([runner.submit(_receipt, model) for model in models.values()])
    digests, series = zip(*runner.gather(counted), strict=True)
    [saved_chain] = runner.gather([runner.submit(_saved, chain)])
    return UpdatedStores(
        models, chain, list(filter(None, receipts)), saved_chain, pd.concat(digests), sum(series)
    )


def forecast_stores(
    runner: Runner, spec: RunSpec, updated: UpdatedStores, events: Mapping[str, pd.DataFrame]
) -> StoreForecasts:
    """Forecast the chain and then each store's factors, and write the `factors` table."""
    chain = runner.submit(forecast_chain, updated.chain, spec, events[EVERY_STORE])
    by_store = {
        store: runner.submit(_forecast, model, spec, store, number, chain, events[store])
        for number, (store, model) in enumerate(updated.models.items())
    }
    files = runner.gather([runner.submit(_file, factors) for factors in by_store.values()])
    return StoreForecasts(by_store, list(filter(None, files)))


def _count(tallies: Tallies, stores: np.ndarray, first_tick: int) -> tuple[pd.DataFrame, int]:
    return digest_table(tallies.digests, stores, first_tick), tallies.series


def _receipt(model: UpdatedStore | None) -> StoreReceipt | None:
    return model.receipt if model else None


def _saved(chain: UpdatedChain) -> SavedStore | None:
    return chain.saved


def _forecast(
    model: UpdatedStore | None,
    spec: RunSpec,
    store: str,
    number: int,
    chain: ChainForecast,
    events: pd.DataFrame,
) -> ForecastFactors | None:
    if model is None:
        return None
    return forecast_store(spec, store, number, model.state, model.groups, chain, events)


def _file(forecast: ForecastFactors | None) -> TableFile | None:
    return forecast.file if forecast else None
