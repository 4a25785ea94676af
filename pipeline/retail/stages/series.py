"""A block's series as the model takes them: saved models, cells and plan, put together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.layout import Axes, Block
from pipeline.blocks.panel import NO_ROW, StagedPanel, empty_panel, overlay
from pipeline.retail.ingest.scan import COVARIATES, PRICE, UNITS
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.settings import RetailSettings
from pipeline.storage import Folder


@dataclass(frozen=True)
class RunSpec:
    """What every task of one as-of date is told."""

    settings: RetailSettings
    first_day: int  # the first to filter
    checkpoint_day: int  # the models are saved after this day, which may be first_day - 1
    as_of: int
    saved_days: int  # of cells in the saved blocks, from first_day on
    keeps_saved_cells: bool
    folder: Folder
    state_folder: Folder | None  # None to save nothing

    @property
    def spans(self) -> tuple[range, range]:
        """The days to filter: up to the checkpoint, and after it."""
        cut = self.checkpoint_day + 1
        return range(self.first_day, cut), range(cut, self.as_of + 1)

    @property
    def ahead(self) -> np.ndarray:
        return self.as_of + np.arange(1, self.settings.horizon + 1)


@dataclass(frozen=True)
class BlockSources:
    """Where a block's data is, and what the driver knows of its stores and items."""

    block: Block
    saved: list[SavedBlock]
    sales: StagedPanel | None
    plan: StagedPanel | None
    plan_everywhere: StagedPanel | None
    stores: pd.DataFrame  # `store` and its attributes
    items: pd.DataFrame
    groups: np.ndarray  # by item
    store_has_rows: np.ndarray
    item_has_rows: np.ndarray

    def keys_of(self, series: "Series") -> pd.DataFrame:
        """Each series' store, item and attributes."""
        tables = [self.stores.iloc[series.store], self.items.iloc[series.item]]
        return pd.concat([table.reset_index(drop=True) for table in tables], axis=1)


@dataclass(frozen=True)
class Series:
    """The series of a block that have rows or a plan, ordered by store and item."""

    block: Block
    store: np.ndarray  # positions in the block's ids
    item: np.ndarray
    models: np.ndarray  # as they stood before `first_day`
    first_day: int
    cells: np.ndarray
    plan: retail.Plan
    known_from: np.ndarray  # the first day with a row, if within the cells; else just outside them

    def __len__(self) -> int:
        return len(self.store)

    def ids(self, rows: np.ndarray) -> dict[str, pa.Array]:
        """The `store` and `item` columns for these series, as dictionaries."""
        return {
            "store": _dictionary(self.store[rows], self.block.stores),
            "item": _dictionary(self.item[rows], self.block.items),
        }

    def cells_of(self, days: range, chosen: np.ndarray) -> np.ndarray:
        cells = self.cells[:, days.start - self.first_day : days.stop - self.first_day]
        return cells if chosen.all() else cells.compress(chosen, axis=2)

    def sales(self, days: range, chosen: np.ndarray) -> retail.Sales:
        cells = self.cells_of(days, chosen)
        return retail.Sales(days.start, cells[UNITS], cells[PRICE], _covariates(cells))


def load_series(spec: RunSpec, sources: BlockSources) -> Series:
    store, item = sources.block.series()
    layers = 2 + len(spec.settings.covariates)
    models = retail.new_items(spec.settings.retail_model, len(store), layers - 2)
    cells = empty_panel(layers, spec.as_of - spec.first_day + 1, len(store))
    for saved in sources.saved:
        _restore(spec, sources.block, saved, models, cells)
    if sources.sales:
        sources.sales.overlay_on(cells, spec.first_day)

    has_row = cells[UNITS] != NO_ROW
    known_from = spec.first_day + np.where(
        has_row.any(axis=0), has_row.argmax(axis=0), len(has_row)
    )
    known_from[retail.has_rows(models)] = spec.first_day - 1
    has_rows = known_from <= spec.as_of
    plan = _load_plan(spec, sources, has_rows)
    is_planned = (plan[UNITS] != NO_ROW).any(axis=0)

    if not (used := has_rows | is_planned).all():
        store, item, models, known_from, is_planned = (
            values[used] for values in (store, item, models, known_from, is_planned)
        )
        cells, plan = cells.compress(used, axis=2), plan.compress(used, axis=2)
    ahead = retail.Plan(plan[PRICE], _covariates(plan), is_planned)
    return Series(sources.block, store, item, models, spec.first_day, cells, ahead, known_from)


def _restore(
    spec: RunSpec, block: Block, saved: SavedBlock, models: np.ndarray, cells: np.ndarray
) -> None:
    """Copy in those of the saved series that belong to this block."""
    is_ours, series = find_saved(block, saved)
    if is_ours.any():
        saved_models, saved_cells = saved.read(models.dtype, len(cells), spec.saved_days)
        models[series] = saved_models[is_ours]
        if spec.keeps_saved_cells:
            cells[:, : spec.saved_days, series] = saved_cells[:, :, is_ours]


def find_saved(block: Block, saved: SavedBlock) -> tuple[np.ndarray, np.ndarray]:
    """Which of the saved series belong to this block, and their numbers in it."""
    axes = Axes(pd.Index(block.stores, object), pd.Index(block.items, object), len(block.stores))
    store, item = axes.locate(saved.ids.read())
    is_ours = (store >= 0) & (item >= 0)
    return is_ours, block.numbering()[store[is_ours], item[is_ours]]


def _load_plan(spec: RunSpec, sources: BlockSources, has_rows: np.ndarray) -> np.ndarray:
    """The cells of the days ahead. What a store's own rows say comes before those for all."""
    store, item = sources.block.series()
    shape, first_day = (2 + len(spec.settings.covariates), spec.settings.horizon), spec.as_of + 1
    own = empty_panel(*shape, len(store))
    if sources.plan:
        sources.plan.overlay_on(own, first_day)
    if sources.plan_everywhere is None:
        return own
    by_item = empty_panel(*shape, len(sources.block.items))
    sources.plan_everywhere.overlay_on(by_item, first_day)
    is_launch = sources.store_has_rows[store] & ~sources.item_has_rows[item]
    applies = has_rows | is_launch | (own[UNITS] != NO_ROW).any(axis=0)
    plan = np.where(applies, by_item.take(item, axis=2), own)
    np.copyto(own[PRICE], plan[PRICE], where=np.isnan(own[PRICE]))
    overlay(plan, first_day, own, first_day)
    return plan


def _covariates(cells: np.ndarray) -> np.ndarray:
    return np.nan_to_num(cells[COVARIATES])


def _dictionary(positions: np.ndarray, ids: np.ndarray) -> pa.Array:
    used, indices = np.unique(positions, return_inverse=True)
    return pa.DictionaryArray.from_arrays(
        indices.astype(np.int32), pa.array(ids[used], pa.string())
    )
