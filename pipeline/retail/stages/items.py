"""The items on the driver: broadcast the factors, and start a task for each block.

Each block depends on its stores' futures, so a model that is lost with a worker is made again.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress, groupby
from typing import TypeVar

from pipeline.blocks.spill import Spill
from pipeline.retail.levels import level_groups
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import (
    BlockForecast,
    BlockUpdate,
    forecast_block,
    update_block,
)
from pipeline.retail.stages.pooling import pool
from pipeline.retail.stages.sources import BlockSources, by_store_band
from pipeline.retail.stages.stores import StoreForecasts, UpdatedStores
from pipeline.runner import Future, Runner

T = TypeVar("T")


@dataclass(frozen=True)
class UpdatedItems:
    """The blocks that have any series tonight, in order, and what the driver learns of each."""

    sources: list[BlockSources]
    updates: list[BlockUpdate]

    def by_store_band(self) -> list[list[tuple[BlockSources, Spill]]]:
        """Each block's sources and staged models, in lists that share their stores."""
        blocks = zip(self.sources, (update.staged for update in self.updates), strict=True)
        return [list(band) for _, band in groupby(blocks, lambda one: one[0].block.slice)]


def update_items(
    runner: Runner, spec: RunSpec, blocks: list[BlockSources], stores: UpdatedStores
) -> UpdatedItems:
    """Update every series to the as-of date, and leave the models in staging."""

    def tasks() -> Iterator[Future[BlockUpdate | None]]:
        for band in by_store_band(blocks):
            past = _broadcast(runner, stores.models, band[0])
            yield from (runner.submit(update_block, spec, sources, past) for sources in band)

    updates = runner.collect(tasks(), len(blocks))
    return UpdatedItems(list(compress(blocks, updates)), list(filter(None, updates)))


def forecast_items(
    runner: Runner, spec: RunSpec, items: UpdatedItems, factors: StoreForecasts
) -> list[BlockForecast]:
    """Pool what the series lend each other, then forecast each block and write its tables."""
    blocks = pool_items(runner, spec, items, factors)
    groups = level_groups(spec.settings.levels)
    sharing = Counter(group.scope(sources.block) for group in groups for sources in items.sources)

    def tasks() -> Iterator[Future[BlockForecast]]:
        for sources, *rest in blocks:
            complete = [group for group in groups if sharing[group.scope(sources.block)] == 1]
            yield runner.submit(forecast_block, spec, sources, *rest, complete)

    return runner.collect(tasks(), len(items.sources))


def pool_items(
    runner: Runner, spec: RunSpec, items: UpdatedItems, factors: StoreForecasts
) -> Iterator[tuple[BlockSources, Spill, object, object]]:
    """Pool what the series lend each other. Then give, for each block, what it is forecast from.

    These are a task's arguments: its sources, staged models, stores' factors and pools.
    """
    bands = items.by_store_band()
    ahead = [_broadcast(runner, factors.by_store, band[0][0]) for band in bands]
    pools = pool(runner, spec, bands, ahead)

    def blocks() -> Iterator[tuple[BlockSources, Spill, object, object]]:
        for band in bands:
            stores = ahead.pop(0)  # freed with the band's last block
            yield from ((sources, staged, stores, pools.of(sources)) for sources, staged in band)

    return blocks()


def _broadcast(
    runner: Runner, by_store: Mapping[str, Future[T]], sources: BlockSources
) -> Future[list[T]]:
    """The results of a block's stores in one list, which workers fetch and free as a whole."""
    return runner.submit(list, [by_store[store] for store in sources.block.stores])
