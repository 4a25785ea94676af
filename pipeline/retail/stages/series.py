"""A block's series as the model takes them: saved models, cells and plan, put together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.layout import Axes, Block
from pipeline.blocks.panel import NO_ROW, empty_panel, overlay
from pipeline.retail.ingest.scan import COVARIATES, PRICE, UNITS
from pipeline.retail.ingest.summing import forget_part_steps, sum_to_steps
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.merging import merge_sales
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.tables.ids import SeriesIds


@dataclass(frozen=True)
class Series(SeriesIds):
    """The N series of a block that have rows or a plan, with their models, cells and plan."""

    models: np.ndarray  # (N,) as they stood before `first_step`
    first_step: int
    cells: np.ndarray  # (layers, T, N), from `first_step` to the as-of date
    ticks: np.ndarray  # (layers, ticks, N): the cells as they were delivered, up to the last tick
    plan: retail.Plan
    known_from: np.ndarray  # (N,) the first step with a row; just outside the cells if not within
    has_ticks: np.ndarray  # (N,) bool: it has a row by the last tick, and so is saved
    replaced: np.ndarray  # (saved ticks, N): the saved units that tonight's replaced, or else NaN

    def sales(self, steps: range, chosen: np.ndarray) -> retail.Sales:
        """The cells of some steps, as the model takes them, for the series that `chosen` masks."""
        cells = self.cells[:, steps.start - self.first_step : steps.stop - self.first_step]
        cells = cells if chosen.all() else cells.compress(chosen, axis=2)
        return retail.Sales(steps.start, cells[UNITS], cells[PRICE], _covariates(cells))


def load_series(spec: RunSpec, sources: BlockSources) -> Series:
    """Read a block's saved models, lay tonight's cells over the saved ones, and add the plan."""
    store, item = sources.block.series()
    layers = 2 + len(spec.settings.covariates)
    models = retail.new_items(spec.model, len(store))
    ticks = empty_panel(layers, spec.last_tick - spec.first_tick + 1, len(store))
    for saved in sources.saved:
        _restore(spec, sources.block, saved, models, ticks)
    replaced = merge_sales(spec, sources.sales, ticks)
    cells, is_summed = ticks, spec.timing.is_summed
    if is_summed:
        steps = range(spec.first_step, spec.as_of + 1)
        cells = sum_to_steps(ticks, spec.first_tick, spec.period, steps)
        forget_part_steps(cells, steps.start, spec.period, sources.first_ticks[store])

    has_row = cells[UNITS] != NO_ROW
    known_from = spec.first_step + np.where(
        has_row.any(axis=0), has_row.argmax(axis=0), len(has_row)
    )
    known_from[retail.has_rows(models)] = spec.first_step - 1
    has_rows = known_from <= spec.as_of
    # A series whose first row is in the unfinished step is forecast as a launch.
    unfinished = ticks[UNITS, spec.timing.first_tick(spec.as_of + 1) - spec.first_tick :]
    is_launched = (unfinished != NO_ROW).any(axis=0) & ~has_rows
    has_ticks = has_rows | is_launched
    plan = _load_plan(spec, sources, has_ticks)
    is_planned = (plan[UNITS] != NO_ROW).any(axis=0) | is_launched

    if not (used := has_rows | is_planned).all():
        store, item, models, known_from, is_planned, has_ticks = (
            values[used] for values in (store, item, models, known_from, is_planned, has_ticks)
        )
        cells, plan = cells.compress(used, axis=2), plan.compress(used, axis=2)
        ticks = ticks.compress(used, axis=2) if is_summed else cells
    ahead = retail.Plan(plan[PRICE], _covariates(plan), is_planned)
    return Series(
        sources.block,
        store,
        item,
        models,
        spec.first_step,
        cells,
        ticks,
        ahead,
        known_from,
        has_ticks,
        replaced[:, used],
    )


def _restore(
    spec: RunSpec, block: Block, saved: SavedBlock, models: np.ndarray, cells: np.ndarray
) -> None:
    """Copy in those of the saved series that belong to this block."""
    is_ours, series = find_saved(block, saved)
    if is_ours.any():
        saved_models, saved_cells = saved.read(spec.model, len(cells), spec.saved_ticks)
        models[series] = saved_models[is_ours]
        if spec.keeps_saved_cells:
            cells[:, : spec.saved_ticks, series] = saved_cells[:, :, is_ours]


def find_saved(block: Block, saved: SavedBlock) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the saved series that belong to this block, and their numbers in it."""
    axes = Axes(pd.Index(block.stores, object), pd.Index(block.items, object), len(block.stores))
    store, item = axes.locate(saved.ids.read())
    is_ours = (store >= 0) & (item >= 0)
    return is_ours, block.numbering()[store[is_ours], item[is_ours]]


def _load_plan(spec: RunSpec, sources: BlockSources, has_rows: np.ndarray) -> np.ndarray:
    """The cells of the steps ahead. What a store's own rows say comes before those for all."""
    store, item = sources.block.series()
    shape, first_step = (2 + len(spec.settings.covariates), spec.settings.horizon), spec.as_of + 1
    own = empty_panel(*shape, len(store))
    if sources.plan:
        sources.plan.overlay_on(own, first_step)
    if sources.plan_everywhere is None:
        return own
    by_item = empty_panel(*shape, len(sources.block.items))
    sources.plan_everywhere.overlay_on(by_item, first_step)
    is_launch = sources.store_has_rows[store] & ~sources.item_has_rows[item]
    applies = has_rows | is_launch | (own[UNITS] != NO_ROW).any(axis=0)
    plan = np.where(applies, by_item.take(item, axis=2), own)
    np.copyto(own[PRICE], plan[PRICE], where=np.isnan(own[PRICE]))
    overlay(plan, first_step, own, first_step)
    return plan


def _covariates(cells: np.ndarray) -> np.ndarray:
    return np.nan_to_num(cells[COVARIATES])
