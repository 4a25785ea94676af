"""The driver's side of each stage of a night: which tasks there are, and what they wait for."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from dlfm.retail import EVENT_REACH
from pipeline.blocks.panel import digest_table
from pipeline.retail.ingest import events
from pipeline.retail.ingest.attributes import UNKNOWN
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.levels import level_groups
from pipeline.retail.stages.item_tasks import BlockReceipt, forecast_block
from pipeline.retail.stages.series import BlockSources, RunSpec
from pipeline.retail.stages.store_tasks import (
    StoreModel,
    StoreReceipt,
    Tallies,
    model_store,
    tally_slice,
)
from pipeline.retail.stages.total_tasks import finish_totals
from pipeline.retail.state.context import RunContext
from pipeline.runner import Future, Runner
from pipeline.storage import Receipt


@dataclass(frozen=True)
class Stores:
    """The stores' models, which stay on the workers, and what the driver learns of them."""

    models: dict[str, Future[StoreModel | None]]
    receipts: list[StoreReceipt]
    digests: pd.DataFrame  # of the days that were filtered
    series: int


def block_sources(staged: StagedInput, context: RunContext) -> list[BlockSources]:
    layout, saved = staged.layout, defaultdict(list)
    for file in context.start.blocks if context.start else ():
        for number in layout.overlapping(file.stores, file.items):
            saved[number].append(file)
    keys, has_rows = {}, {}
    for owner, table in context.attributes.items():
        keys[owner] = table.fillna(UNKNOWN).rename_axis(owner).reset_index().astype(object)
        has_rows[owner] = table.index.isin(context.first_days[owner].index)
    groups = context.groups.to_numpy(object)
    return [
        BlockSources(
            block,
            saved[block.number],
            staged.sales.panels.get(block.number),
            staged.plan.get(block.number),
            staged.plan_everywhere.get(block.range),
            keys["store"][stores],
            keys["item"][items],
            groups[items],
            has_rows["store"][stores],
            has_rows["item"][items],
        )
        for block in layout.blocks
        for stores, items in [(layout.stores_of(block.slice), layout.items_of(block.range))]
    ]


def model_stores(
    runner: Runner, spec: RunSpec, context: RunContext, blocks: list[BlockSources]
) -> Stores:
    last_day = spec.as_of + spec.settings.horizon
    holidays = events.public_holidays(
        spec.settings.country, spec.first_day - EVENT_REACH, last_day + EVENT_REACH
    )
    known = events.bearing_on(pd.concat([context.events, holidays]), spec.first_day, last_day)
    events_of = dict(iter(known.groupby("store")))
    saved = context.start.stores if context.start else {}

    models: dict[str, Future[StoreModel | None]] = {}
    counted = []
    for some in _by_slice(blocks):
        stores = some[0].block.stores
        tallies = tally_slice(runner, spec, some)
        counted.append(runner.submit(_count, tallies, stores, spec.first_day))
        for store in stores:
            own = pd.concat([events_of.get(key, known[:0]) for key in (EVERY_STORE, store)])
            models[store] = runner.submit(
                model_store, spec, store, len(models), tallies, saved.get(store), own
            )
    receipts = runner.gather([runner.submit(_receipt, model) for model in models.values()])
    digests, series = zip(*runner.gather(counted), strict=True)
    return Stores(models, list(filter(None, receipts)), pd.concat(digests), sum(series))


def _count(tallies: Tallies, stores: np.ndarray, first_day: int) -> tuple[pd.DataFrame, int]:
    return digest_table(tallies.digests, stores, first_day), tallies.series


def _receipt(model: StoreModel | None) -> StoreReceipt | None:
    return model.receipt if model else None


def forecast_blocks(
    runner: Runner, spec: RunSpec, blocks: list[BlockSources], stores: Stores
) -> list[BlockReceipt]:
    """Each block depends on its stores' futures, so a model lost with a worker is made again."""
    kinds = level_groups(spec.settings.levels)
    sharing = Counter(
        level_group.scope(sources.block) for level_group in kinds for sources in blocks
    )

    def tasks() -> Iterator[Future[BlockReceipt | None]]:
        for some in _by_slice(blocks):
            # Workers fetch this list, which is freed with its last block, and not the models.
            own = [stores.models[store] for store in some[0].block.stores]
            models: Future[list[StoreModel | None]] = runner.submit(list, own)
            for sources in some:
                complete = [
                    level_group
                    for level_group in kinds
                    if sharing[level_group.scope(sources.block)] == 1
                ]
                yield runner.submit(forecast_block, spec, sources, models, complete)

    return list(filter(None, runner.collect(tasks(), len(blocks))))


def _by_slice(blocks: list[BlockSources]) -> Iterator[list[BlockSources]]:
    return (list(some) for _, some in groupby(blocks, lambda sources: sources.block.slice))


def reduce_totals(
    runner: Runner, spec: RunSpec, blocks: list[BlockReceipt]
) -> list[tuple[str, Receipt]]:
    parts = defaultdict(list)
    for block in blocks:
        for scope, staged in block.partial_sums.items():
            parts[scope].append(staged)
    tasks = (finish_totals(runner, spec, *scope, staged) for scope, staged in parts.items())
    return [file for files in runner.collect(tasks, len(parts)) for file in files]
