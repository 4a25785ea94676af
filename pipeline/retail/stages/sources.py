"""Where each block's data is. The driver works this out, and hands it to the block's tasks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from pipeline.blocks.layout import Block, Layout
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.spill import Spill
from pipeline.retail.ingest.attributes import UNKNOWN
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.last_night import EarlierForecasts
from pipeline.retail.tables.ids import SeriesIds


@dataclass(frozen=True)
class BlockSources:
    """The files that hold a block's data, and what the driver knows of its stores and items."""

    block: Block
    saved: list[SavedBlock]  # those that may hold some of its series
    sales: StagedPanel | None
    plan: StagedPanel | None
    plan_everywhere: StagedPanel | None  # of the rows that name no store, by item
    stock: Spill | None  # its rows of the planner's tables
    overrides: Spill | None
    stores: pd.DataFrame  # `store` and its attributes
    items: pd.DataFrame  # `item` and its attributes
    groups: np.ndarray  # (items,)
    oldest_ids: np.ndarray  # (items,) with which their lines of replacements began
    store_has_rows: np.ndarray  # (stores,) bool: in the sales up to the as-of date
    item_has_rows: np.ndarray  # (items,) bool
    first_ticks: np.ndarray  # (stores,) the first with a row; 0 for a store without any
    earlier: EarlierForecasts | None = None  # of the blocks that may have held its series

    def keys_of(self, series: SeriesIds) -> pd.DataFrame:
        """A row for each series, with its store, its item and their attributes."""
        tables = [self.stores.iloc[series.store], self.items.iloc[series.item]]
        return pd.concat([table.reset_index(drop=True) for table in tables], axis=1)


def block_sources(staged: StagedInput, context: RunContext) -> list[BlockSources]:
    """The sources of every block, in the layout's order."""
    layout, earlier = staged.layout, context.last_night.forecasts if context.last_night else None
    saved = _by_block(layout, context.start.blocks if context.start else ())
    forecast = _by_block(layout, earlier.blocks if earlier else ())
    keys, has_rows = {}, {}
    for owner, table in context.attributes.items():
        keys[owner] = table.fillna(UNKNOWN).rename_axis(owner).reset_index().astype(object)
        has_rows[owner] = table.index.isin(context.first_ticks[owner].index)
    first_ticks = context.first_ticks["store"].reindex(layout.axes.stores, fill_value=0).to_numpy()
    groups = context.groups.to_numpy(object)
    return [
        BlockSources(
            block,
            saved[block.number],
            staged.sales.panels.get(block.number),
            staged.plan.get(block.number),
            staged.plan_everywhere.get(block.range),
            staged.decisions.stock.parts.get(block.number),
            staged.decisions.overrides.parts.get(block.number),
            keys["store"][stores],
            keys["item"][items],
            groups[items],
            context.replacements.oldest(block.items),
            has_rows["store"][stores],
            has_rows["item"][items],
            first_ticks[stores],
            replace(earlier, blocks=tuple(forecast[block.number])) if earlier else None,
        )
        for block in layout.blocks
        for stores, items in [(layout.stores_of(block.slice), layout.items_of(block.range))]
    ]


def _by_block(layout: Layout, saved: Iterable[SavedBlock]) -> dict[int, list[SavedBlock]]:
    """The saved blocks that overlap each of tonight's, by its number."""
    overlapping = defaultdict(list)
    for file in saved:
        first, last = file.items
        heirs = file.replacements.newest(
            old for old in file.replacements.heirs if first <= old <= last
        )
        ranges = [file.items, *((heir, heir) for heir in heirs)]
        for number in {n for items in ranges for n in layout.overlapping(file.stores, items)}:
            overlapping[number].append(file)
    return overlapping


def by_store_band(blocks: list[BlockSources]) -> Iterator[list[BlockSources]]:
    """The blocks in lists that share their stores."""
    return (list(band) for _, band in groupby(blocks, lambda sources: sources.block.slice))
