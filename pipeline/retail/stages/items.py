"""The items on the driver: have each block updated and forecast, on its stores' factors."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, groupby
from typing import NamedTuple

import pyarrow as pa

from pipeline.blocks.parked import ByStore
from pipeline.blocks.spill import Spill, spill
from pipeline.retail.checks.comparison import Comparisons
from pipeline.retail.levels import level_groups
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import (
    BlockForecast,
    BlockUpdate,
    forecast_block,
    update_block,
)
from pipeline.retail.stages.pooling import BlockPools, pool
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.stages.stores import StoreForecasts, UpdatedStores
from pipeline.retail.stages.takings import Takings
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.tables.alerts import rank_alerts
from pipeline.retail.tables.rows import TableFile, write
from pipeline.runner import Runner
from pipeline.schemas import ALERTS
from pipeline.storage import read_ahead


class ModelFiles(NamedTuple):
    """Where a block's updated models are."""

    staged: Spill  # its `BlockModels` at the as-of date
    saved: SavedBlock | None  # at the checkpoint


@dataclass(frozen=True)
class UpdateReport:
    """What the driver learns of the updates of a batch of blocks."""

    files: list[ModelFiles | None]  # None for a block with no series tonight
    alerts: Spill | None
    rounded: list[tuple[str, str]]  # the store and item of each count that had stray fractions
    comparisons: Comparisons | None


@dataclass(frozen=True)
class UpdatedItems:
    """The blocks that have any series tonight, in order, and what the driver learns of them."""

    sources: list[BlockSources]
    updates: list[ModelFiles]
    reports: list[UpdateReport]
    store_alerts: pa.Table  # which are ranked together with the items'

    def by_store_band(self) -> list[list[tuple[BlockSources, Spill]]]:
        """Each block's sources and staged models, in lists that share their stores."""
        blocks = zip(self.sources, (update.staged for update in self.updates), strict=True)
        return [list(band) for _, band in groupby(blocks, lambda one: one[0].block.slice)]


def update_items(
    runner: Runner, spec: RunSpec, blocks: list[BlockSources], stores: UpdatedStores
) -> UpdatedItems:
    """Update every series to the as-of date, and leave the models in staging."""
    past = stores.past  # which lacks a band none of whose blocks has any series
    calls = ((spec, sources, past.get(sources.block.slice)) for sources in blocks)
    reports = runner.map_batches(partial(_report, spec), update_block, calls, len(blocks))
    files = [own for report in reports for own in report.files]
    updates = list(filter(None, files))
    return UpdatedItems(list(compress(blocks, files)), updates, reports, stores.alerts)


def _report(spec: RunSpec, batch: Iterable[BlockUpdate | None]) -> UpdateReport:
    blocks = list(batch)
    files = [ModelFiles(block.staged, block.saved) if block else None for block in blocks]
    if not (updates := list(filter(None, blocks))):
        return UpdateReport(files, None, [], None)
    alerts = pa.concat_tables(update.alerts for update in updates)
    return UpdateReport(
        files,
        spill(spec.folder / "unranked", updates[0].staged.name, [alerts]) if len(alerts) else None,
        [series for update in updates for series in update.rounded],
        Comparisons.join(update.comparisons for update in updates),
    )


def forecast_items(
    runner: Runner, spec: RunSpec, items: UpdatedItems, factors: StoreForecasts
) -> list[BlockForecast]:
    """Pool what the series lend each other, then forecast each block and write its tables.

    Each result is of a batch of blocks. The first also has the `alerts`, ranked across the chain.
    """
    raised = [report.alerts for report in items.reports if report.alerts]
    alerts = runner.submit(_write_alerts, spec, items.store_alerts, raised)
    blocks = pool_items(runner, spec, items, factors)
    groups = level_groups(spec.settings.levels)
    sharing = Counter(group.scope(sources.block) for group in groups for sources in items.sources)
    calls = (
        (
            spec,
            sources,
            *rest,
            [group for group in groups if sharing[group.scope(sources.block)] == 1],
        )
        for sources, *rest in blocks
    )
    first, *others = runner.map_batches(_joined, forecast_block, calls, len(items.sources))
    return [replace(first, files=first.files + runner.gather([alerts])), *others]


def _write_alerts(spec: RunSpec, of_stores: pa.Table, of_items: Sequence[Spill]) -> TableFile:
    ranked = rank_alerts([of_stores, *read_ahead(Spill.read, of_items)], spec.period)
    return write(spec, ALERTS.name, "all", ranked)


def best_sample(forecasts: Iterable[BlockForecast]) -> pa.Table:
    """Of the blocks' sample rows, those of the best seller."""
    return max((one.sample for one in forecasts), key=lambda rows: rows["mean"][0].as_py())


def _joined(batch: Iterable[BlockForecast]) -> BlockForecast:
    blocks = list(batch)
    return replace(
        blocks[0],
        files=[file for block in blocks for file in block.files],
        partial_sums={key: file for block in blocks for key, file in block.partial_sums.items()},
        restarted=[series for block in blocks for series in block.restarted],
        sample=best_sample(blocks),
        comparisons=Comparisons.join(block.comparisons for block in blocks),
        takings=sum((block.takings for block in blocks), Takings()),
    )


def pool_items(
    runner: Runner, spec: RunSpec, items: UpdatedItems, factors: StoreForecasts
) -> Iterator[tuple[BlockSources, Spill, ByStore[ForecastFactors], BlockPools]]:
    """Pool what the series lend each other. Then give, for each block, what it is forecast from.

    These are a task's arguments: its sources, staged models, stores' factors and pools.
    """
    bands = items.by_store_band()
    pools = pool(runner, spec, bands, factors.by_band)
    return (
        (sources, staged, factors.by_band[sources.block.slice], pools.of(sources))
        for band in bands
        for sources, staged in band
    )
