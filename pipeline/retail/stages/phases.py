"""The two halves of a night: update every model, and forecast the series from them."""

from dataclasses import dataclass
from functools import partial

from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.correction.task import UpdatedCorrection
from pipeline.retail.stages.item_tasks import BlockForecast
from pipeline.retail.stages.items import UpdatedItems, forecast_items, pool_items, update_items
from pipeline.retail.stages.likes import lend_profiles
from pipeline.retail.stages.sources import block_sources
from pipeline.retail.stages.stores import UpdatedStores, update_stores
from pipeline.retail.stages.totals import reduce_totals
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.latest import LatestBlock
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Runner


@dataclass(frozen=True)
class UpdatedModels:
    """The files of every model at the as-of date, of the factors ahead and of the pooled sums."""

    stores: UpdatedStores
    items: UpdatedItems
    latest: list[LatestBlock]  # for each of the blocks of `items`
    correction: UpdatedCorrection


@dataclass(frozen=True)
class ForecastTables:
    """What the driver learns of a forecast, whose tables are in staging."""

    blocks: list[BlockForecast]
    other_files: list[TableFile]  # `factors`, and the totals that draw on several blocks


def update_models(
    runner: Runner, spec: RunSpec, staged: StagedInput, context: RunContext
) -> UpdatedModels:
    """Update and forecast M0, update each series on its store's factors, and pool the series."""
    blocks = block_sources(spec, staged, context)
    stores = runner.stage("stores", partial(update_stores, runner, spec, blocks, context))

    def update_and_pool() -> UpdatedModels:
        items = update_items(runner, spec, blocks, stores)
        latest, correction = pool_items(runner, spec, items), stores.correction()
        if len(likes := context.likes):
            known = items.sources, latest, stores, correction.latest
            latest = lend_profiles(runner, spec, likes, *known)
        return UpdatedModels(stores, items, latest, correction)

    return runner.stage("items", update_and_pool)


def forecast_models(runner: Runner, spec: RunSpec, models: UpdatedModels) -> ForecastTables:
    """Forecast each series, and add the paths up to totals.

    It reads no sales, and leaves the models as they are.
    """
    inputs = models.items, models.latest, models.stores, models.correction.latest
    blocks = runner.stage("forecast", partial(forecast_items, runner, spec, *inputs))
    totals = runner.stage("totals", partial(reduce_totals, runner, spec, blocks))
    return ForecastTables(blocks, totals + models.stores.files)
