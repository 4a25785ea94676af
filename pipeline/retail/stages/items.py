"""The `items` stage on the driver: broadcast the factors, and start a task for each block."""

from collections import Counter
from collections.abc import Iterator

from pipeline.retail.levels import level_groups
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import BlockReport, StoreFactors, update_and_forecast_block
from pipeline.retail.stages.sources import BlockSources, by_store_band
from pipeline.retail.stages.stores import StoreForecasts, UpdatedStores
from pipeline.runner import Future, Runner


def update_and_forecast(
    runner: Runner,
    spec: RunSpec,
    blocks: list[BlockSources],
    stores: UpdatedStores,
    factors: StoreForecasts,
) -> list[BlockReport]:
    """Update and forecast every series, and give a report for each block that has any.

    Each block depends on its stores' futures, so a model lost with a worker is made again.
    """
    groups = level_groups(spec.settings.levels)
    sharing = Counter(group.scope(sources.block) for group in groups for sources in blocks)

    def tasks() -> Iterator[Future[BlockReport | None]]:
        for band in by_store_band(blocks):
            # Workers fetch this list, which is freed with its last block, and not the models.
            own = [(stores.models[s], factors.by_store[s]) for s in band[0].block.stores]
            broadcast: Future[list[StoreFactors]] = runner.submit(list, own)
            for sources in band:
                complete = [group for group in groups if sharing[group.scope(sources.block)] == 1]
                yield runner.submit(update_and_forecast_block, spec, sources, broadcast, complete)

    return list(filter(None, runner.collect(tasks(), len(blocks))))
