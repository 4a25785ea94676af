"""The `stores` stage on the driver: fit M0 for each store, then forecast its factors."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm.retail import EVENT_REACH
from pipeline.blocks.panel import digest_table
from pipeline.retail.ingest.events import bearing_on, public_holidays
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.sources import BlockSources, by_store_band
from pipeline.retail.stages.store_tasks import (
    ForecastFactors,
    StoreReceipt,
    Tallies,
    UpdatedStore,
    forecast_store,
    tally_block,
    update_store,
)
from pipeline.retail.state.checkpoint import Checkpoint
from pipeline.retail.state.context import RunContext
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Future, Runner


@dataclass(frozen=True)
class UpdatedStores:
    """The stores' updated models, which stay on the workers, and what the driver learns of them.

    A model is None if its store has no series tonight.
    """

    models: dict[str, Future[UpdatedStore | None]]
    receipts: list[StoreReceipt]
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
    """Each store's events that bear on tonight's steps: its own, the chain's, public holidays."""
    first, last = spec.first_step, spec.as_of + spec.settings.horizon
    days = (
        int(spec.period.first_day(first - EVENT_REACH)),
        int(spec.period.last_day(last + EVENT_REACH)),
    )
    holidays = public_holidays(spec.settings.country, *days)
    events = bearing_on(pd.concat([context.events, holidays]), spec.period, first, last)
    own = dict(iter(events.groupby("store")))
    return {
        store: pd.concat([own.get(key, events[:0]) for key in (EVERY_STORE, store)])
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
    """Add each store's series up by group, and update its M0 from `start` to the as-of date."""
    saved = start.stores if start else {}
    models: dict[str, Future[UpdatedStore | None]] = {}
    counted = []
    for band in by_store_band(blocks):
        stores = band[0].block.stores
        each = (runner.submit(tally_block, spec, sources) for sources in band)
        tallies = runner.reduce(operator.add, each)
        counted.append(runner.submit(_count, tallies, stores, spec.first_tick))
        for store in stores:
            models[store] = runner.submit(
                update_store, spec, store, len(models), tallies, saved.get(store), events[store]
            )
    receipts = runner.gather([runner.submit(_receipt, model) for model in models.values()])
    digests, series = zip(*runner.gather(counted), strict=True)
    return UpdatedStores(models, list(filter(None, receipts)), pd.concat(digests), sum(series))


def forecast_stores(
    runner: Runner,
    spec: RunSpec,
    models: Mapping[str, Future[UpdatedStore | None]],
    events: Mapping[str, pd.DataFrame],
) -> StoreForecasts:
    """Forecast each store's factors over the horizon, and write the `factors` table."""
    by_store = {
        store: runner.submit(_forecast, model, spec, store, number, events[store])
        for number, (store, model) in enumerate(models.items())
    }
    files = runner.gather([runner.submit(_file, factors) for factors in by_store.values()])
    return StoreForecasts(by_store, list(filter(None, files)))


def _count(tallies: Tallies, stores: np.ndarray, first_tick: int) -> tuple[pd.DataFrame, int]:
    return digest_table(tallies.digests, stores, first_tick), tallies.series


def _receipt(model: UpdatedStore | None) -> StoreReceipt | None:
    return model.receipt if model else None


def _forecast(
    model: UpdatedStore | None, spec: RunSpec, store: str, number: int, events: pd.DataFrame
) -> ForecastFactors | None:
    return forecast_store(spec, store, number, model.state, model.groups, events) if model else None


def _file(forecast: ForecastFactors | None) -> TableFile | None:
    return forecast.file if forecast else None
