"""Where each block's data is. The driver works this out, and hands it to the block's tasks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pipeline.blocks.layout import Block, Layout
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.spill import Spill
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.levels import TotalKeys
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.trading import TradingDays, trading_days
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.last_night import EarlierForecasts
from pipeline.retail.tables.ids import SeriesIds, SeriesNames
from pipeline.runner import Packed


@dataclass(frozen=True)
class StoreBand:
    """What the driver knows of a band's stores. Every array is (stores,)."""

    keys: TotalKeys
    has_rows: np.ndarray  # in the sales up to the as-of date
    trading: TradingDays | None  # if days are summed


@dataclass(frozen=True)
class ItemBand:
    """What the driver knows of a band's items. Every array is (items,)."""

    keys: TotalKeys
    has_rows: np.ndarray
    groups: np.ndarray
    oldest_ids: np.ndarray  # with which their lines of replacements began
    is_launched: np.ndarray  # by `like`, without a plan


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
    stores: StoreBand
    items: Packed[ItemBand]  # which goes with a block of every store band, in every stage
    earlier: EarlierForecasts | None = None  # of the blocks that may have held its series

    @property
    def groups(self) -> np.ndarray:
        """Each item's group."""
        return self.items.value.groups

    @property
    def oldest_ids(self) -> np.ndarray:
        """For each item, the id with which its line of replacements began."""
        return self.items.value.oldest_ids

    @property
    def store_has_rows(self) -> np.ndarray:
        """Whether each store has rows in the sales up to the as-of date."""
        return self.stores.has_rows

    @property
    def item_has_rows(self) -> np.ndarray:
        """Whether each item has."""
        return self.items.value.has_rows

    def names_of(self, series: SeriesIds) -> SeriesNames:
        """The ids of each series' store, item and group."""
        stores, items = self.block.stores[series.store], self.block.items[series.item]
        return SeriesNames(stores, items, self.groups[series.item])

    def keys_of(self, series: SeriesIds) -> TotalKeys:
        """What places each series in its totals."""
        return self.stores.keys[series.store] + self.items.value.keys[series.item]


def block_sources(spec: RunSpec, staged: StagedInput, context: RunContext) -> list[BlockSources]:
    """The sources of every block, in the layout's order."""
    layout, earlier = staged.layout, context.last_night.forecasts if context.last_night else None
    saved = _by_block(layout, context.start.blocks if context.start else ())
    forecast = _by_block(layout, earlier.blocks if earlier else ())
    trading = None
    if spec.timing.is_summed:
        trading = trading_days(spec, context, staged.sales.digests, layout.axes.stores)
    stores, items = _store_bands(layout, context, trading), _item_bands(layout, context)
    return [
        BlockSources(
            block,
            saved[block.number],
            staged.sales.panels.get(block.number),
            staged.plan.get(block.number),
            staged.plan_everywhere.get(block.range),
            staged.decisions.stock.parts.get(block.number),
            staged.decisions.overrides.parts.get(block.number),
            stores[block.slice],
            items[block.range],
            replace(earlier, blocks=tuple(forecast[block.number])) if earlier else None,
        )
        for block in layout.blocks
    ]


def _store_bands(layout: Layout, context: RunContext, days: TradingDays | None) -> list[StoreBand]:
    has_rows = layout.axes.stores.isin(context.first_ticks["store"].index)
    return [
        StoreBand(context.total_keys["store"][own], has_rows[own], days and days.of(own))
        for own in map(layout.stores_of, range(layout.axes.slices))
    ]


def _item_bands(layout: Layout, context: RunContext) -> list[Packed[ItemBand]]:
    ids = layout.axes.items
    has_rows, groups = ids.isin(context.first_ticks["item"].index), context.groups.to_numpy(object)
    own_arrays = has_rows, groups, context.replacements.oldest(ids), ids.isin(context.launches)
    return [
        Packed(ItemBand(context.total_keys["item"][own], *(x[own] for x in own_arrays)))
        for own in map(layout.items_of, range(layout.ranges))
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
