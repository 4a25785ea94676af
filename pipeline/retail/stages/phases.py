"""The two halves of a night: update every model, and forecast from the updated models."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import BlockForecast
from pipeline.retail.stages.items import UpdatedItems, forecast_items, update_items
from pipeline.retail.stages.sources import block_sources
from pipeline.retail.stages.stores import (
    UpdatedStores,
    events_by_store,
    forecast_stores,
    update_stores,
)
from pipeline.retail.stages.totals import reduce_totals
from pipeline.retail.state.context import RunContext
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Runner


@dataclass(frozen=True)
class UpdatedModels:
    """Every model at the as-of date: the stores' on the workers, and the items' in staging."""

    stores: UpdatedStores
    items: UpdatedItems
    events: dict[str, pd.DataFrame]  # as from `events_by_store`


@dataclass(frozen=True)
class ForecastTables:
    """What the driver learns of a forecast, whose tables are in staging."""

    blocks: list[BlockForecast]
    other_files: list[TableFile]  # `factors`, and the totals that draw on several blocks


def update_models(
    runner: Runner, spec: RunSpec, staged: StagedInput, context: RunContext
) -> UpdatedModels:
    """Update M0 for the chain and each store, and then each series on its store's factors."""
    blocks = block_sources(staged, context)
    events = events_by_store(spec, context, blocks)
    stores = runner.stage(
        "stores", partial(update_stores, runner, spec, blocks, context.start, events)
    )
    items = runner.stage("items", partial(update_items, runner, spec, blocks, stores))
    return UpdatedModels(stores, items, events)


def forecast_models(runner: Runner, spec: RunSpec, models: UpdatedModels) -> ForecastTables:
    """Forecast the factors, pool, forecast each series, and add the paths up to totals.

    It reads no sales, and leaves the models as they are.
    """

    def forecast() -> tuple[list[BlockForecast], list[TableFile]]:
        factors = forecast_stores(runner, spec, models.stores, models.events)
        return forecast_items(runner, spec, models.items, factors), factors.files

    blocks, factor_files = runner.stage("forecast", forecast)
    totals = runner.stage("totals", partial(reduce_totals, runner, spec, blocks))
    return ForecastTables(blocks, totals + factor_files)
