"""A block's series as the model takes them: saved models, cells and plan, put together."""

from dataclasses import dataclass

import numpy as np

from dlfm import retail
from pipeline.blocks.panel import NO_ROW, StagedPanel, empty_panel, overlay
from pipeline.retail.ingest import sell_outs
from pipeline.retail.ingest.layers import COVARIATES, PRICE, UNITS
from pipeline.retail.ingest.summing import last_prices, sum_to_steps
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.merging import merge_sales
from pipeline.retail.stages.restoring import restore
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.summed_days import SummedDays, sum_days
from pipeline.retail.tables.ids import SeriesIds


@dataclass(frozen=True)
class Series(SeriesIds):
    """The N series of a block that have rows or a plan, with their models, cells and plan."""

    models: np.ndarray  # (N,) as they stood before `first_step`
    first_step: int
    cells: np.ndarray  # (layers, T, N), with the model's covariates, up to the as-of date
    ticks: np.ndarray  # (layers, ticks, N): the cells as they were delivered, up to the last tick
    plan: retail.Plan
    known_from: np.ndarray  # (N,) the first step with a row; just outside the cells if not within
    has_ticks: np.ndarray  # (N,) bool: it has a row by the last tick, and so is saved
    replaced: np.ndarray  # (saved ticks, N): the saved units that tonight's replaced, or else NaN
    days: SummedDays | None  # if they were summed; the cells are then at full exposure

    @property
    def sold(self) -> np.ndarray:
        """The layer of units (T, N) as it was delivered, by step."""
        return self.days.sold if self.days else self.cells[UNITS]

    def sales(self, steps: range, chosen: np.ndarray) -> retail.Sales:
        """The cells of some steps, as the model takes them, for the series that `chosen` masks."""
        cells = self.cells[:, steps.start - self.first_step : steps.stop - self.first_step]
        return sales_in(cells if chosen.all() else cells.compress(chosen, axis=2), steps.start)


def sales_in(cells: np.ndarray, first_step: int) -> retail.Sales:
    """Cells (layers, T, N) as the model takes them."""
    units, sold_out = sell_outs.split(cells[UNITS])
    return retail.Sales(first_step, units, cells[PRICE], cells[COVARIATES], sold_out)


def load_series(spec: RunSpec, sources: BlockSources, blank: np.ndarray) -> Series:
    """Read a block's saved models, lay tonight's cells over the saved ones, and add the plan.

    `blank` (1,) is the model of a new series. Only the fields that it has are read.
    """
    store, item = sources.block.series()
    layers = 2 + len(spec.settings.covariates)
    models = blank.repeat(len(store))
    ticks = empty_panel(layers, spec.last_tick - spec.first_tick + 1, len(store))
    restore(spec, sources, models, ticks)
    replaced = merge_sales(spec, sources.sales, ticks)
    cells = spec.text_values.expand(ticks, spec.settings.covariates)
    days = None
    if trading := sources.stores.trading:
        cuts = {spec.checkpoint_step + 1, sources.earlier.as_of + 1 if sources.earlier else 0}
        cells, days = sum_days(spec, cells, models, trading.of(store), cuts)

    has_row = cells[UNITS] != NO_ROW
    known_from = spec.first_step + np.vstack([has_row, np.ones(len(store), bool)]).argmax(axis=0)
    known_from[retail.has_rows(models)] = spec.first_step - 1
    has_rows = known_from <= spec.as_of
    # A series whose first row is in the unfinished step is forecast as a launch.
    unfinished = ticks[UNITS, spec.timing.first_tick(spec.as_of + 1) - spec.first_tick :]
    is_launched = (unfinished != NO_ROW).any(axis=0) & ~has_rows
    has_ticks = has_rows | is_launched
    plan = _load_plan(spec, sources, has_ticks)
    is_planned = (plan[UNITS] != NO_ROW).any(axis=0) | is_launched
    is_planned |= sources.items.value.is_launched[item] & sources.store_has_rows[store]

    if not (used := has_rows | is_planned).all():
        store, item, models, known_from, is_planned, has_ticks = (
            values.compress(used)
            for values in (store, item, models, known_from, is_planned, has_ticks)
        )
        as_delivered = cells is ticks
        cells, plan = cells.compress(used, axis=2), plan.compress(used, axis=2)
        ticks = cells if as_delivered else ticks.compress(used, axis=2)
    ahead = retail.Plan(plan[PRICE], plan[COVARIATES], is_planned)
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
        days and days.of(used),
    )


def _load_plan(spec: RunSpec, sources: BlockSources, has_rows: np.ndarray) -> np.ndarray:
    """The cells of the steps ahead. What a store's own rows say comes before those for all.

    They replace the rows of their dates; or all of a step's, if that has only one date.
    """
    store, item = sources.block.series()
    own = _planned_days(spec, sources.plan, len(store))
    if sources.plan_everywhere is None:
        return _in_steps(spec, own)
    by_item = _planned_days(spec, sources.plan_everywhere, len(sources.block.items))
    is_launch = sources.store_has_rows[store] & ~sources.item_has_rows[item]
    applies = has_rows | is_launch | (own[UNITS] != NO_ROW).any(axis=0)
    shared = np.where(applies, by_item.take(item, axis=2), own)
    if spec.period == retail.DAY:
        return _lay_over(shared, own)
    starts = spec.period.first_day(spec.ahead) - spec.days_ahead.start
    has_one_date = np.add.reduceat(shared[UNITS] != NO_ROW, starts, dtype=np.int64) == 1
    by_step = _lay_over(_in_steps(spec, shared), _in_steps(spec, own))
    return np.where(has_one_date, by_step, _in_steps(spec, _lay_over(shared, own)))


def _lay_over(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The `shared` cells with a store's own in their place, which changes both."""
    np.copyto(own[PRICE], shared[PRICE], where=np.isnan(own[PRICE]))
    overlay(shared, 0, own, 0)
    return shared


def _planned_days(spec: RunSpec, staged: StagedPanel | None, series: int) -> np.ndarray:
    """A staged plan's days ahead, with the model's covariates: (layers, days, series)."""
    covariates = spec.settings.covariates
    days = empty_panel(2 + len(covariates), len(spec.days_ahead), series)
    if staged:
        staged.overlay_on(days, spec.days_ahead.start)
    return spec.text_values.expand(days, covariates)


def _in_steps(spec: RunSpec, days: np.ndarray) -> np.ndarray:
    """The days ahead as cells (layers, H, series)."""
    if spec.period == retail.DAY:
        return days
    cells = sum_to_steps(days, spec.days_ahead.start, spec.period, spec.steps_ahead)
    # What holds after a step is its last price, and not its mean one.
    edges = spec.period.first_day(np.append(spec.ahead, spec.steps_ahead.stop))
    last, price = last_prices(days[PRICE], edges - edges[0])[:-1], cells[PRICE]
    np.copyto(price[1:], last, where=np.isnan(price[1:]) & (abs(last - price[:-1]) > 1e-6 * last))
    return cells
