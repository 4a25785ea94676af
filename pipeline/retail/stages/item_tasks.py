"""A block's two tasks: update its DCMMs; and forecast them and write their tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dlfm import retail
from dlfm.kernels.memory import copy_records
from dlfm.retail.alerts import join
from dlfm.retail.item.outages import recent_units
from pipeline.blocks.parked import ByStore
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.spill import Spill, spill
from pipeline.retail.checks.comparison import Comparisons
from pipeline.retail.ingest.sell_outs import as_sold
from pipeline.retail.levels import LevelGroup, all_keys
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_forecast import read_forecast
from pipeline.retail.stages.block_models import group_positions
from pipeline.retail.stages.check_tasks import (
    compare_forecast,
    compare_sales,
    expected_ahead,
    last_nights_moments,
)
from pipeline.retail.stages.orders import Orders
from pipeline.retail.stages.overrides import OverriddenForecast, save_overrides
from pipeline.retail.stages.pooling import sum_lent
from pipeline.retail.stages.saving import save_checkpoint, save_latest
from pipeline.retail.stages.series import Series, load_series
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.stock import empty_shelves, read_stock
from pipeline.retail.stages.store_tasks import ForecastFactors, StorePast
from pipeline.retail.stages.takings import Takings, prices_ahead
from pipeline.retail.stages.total_tasks import BlockTotals
from pipeline.retail.state.checkpoint import SavedBlock, SavedCorrection
from pipeline.retail.state.latest import LatestBlock
from pipeline.retail.tables import alerts
from pipeline.retail.tables import rows as tables
from pipeline.retail.tables.ids import SeriesIds
from pipeline.retail.tables.rows import TableFile
from pipeline.schemas import FORECASTS, ORDERS, OVERRIDES, PATHS, SERIES, WINDOWS
from pipeline.settings import RunSettings

_SAMPLES_PER_FILE = 2**24
_FORGOTTEN = 0.05  # what is left of a fraction in the discounted count of them, after 150 sales
_NEGLIGIBLE = 0.005  # of a step's units: large weights are rounded by less


@dataclass(frozen=True)
class BlockForecast:
    """What the driver learns of a block's forecast."""

    files: list[TableFile]
    partial_sums: dict[tuple[LevelGroup, str], Spill]  # by level group and scope
    restarted: list[tuple[str, str]]  # the store and item of each series with that status
    sample: pa.Table  # the first forecast rows of its best seller
    comparisons: Comparisons
    takings: Takings  # if the spec asks for them


class BlockFiles(NamedTuple):
    """Where a block's update has left its models, and what else its forecast needs."""

    checkpoint: SavedBlock | None
    latest: SavedBlock
    handed_on: Spill  # the two tables of `sum_lent`, and then that of `expected_ahead`
    overrides: SavedFile | None


@dataclass(frozen=True)
class BlockUpdate:
    """What the driver learns of a block's update."""

    alerts: pa.Table
    rounded: list[tuple[str, str]]  # the store and item of each count that had stray fractions
    has_breakdown: bool  # a model broke down numerically in these steps
    files: BlockFiles
    comparisons: Comparisons


def update_block(
    spec: RunSpec, sources: BlockSources, stores: ByStore[StorePast]
) -> BlockUpdate | None:
    """Update a block's models through the run's spans, save them, and stage what they lend.

    Gives None if the block has no series tonight.
    """
    series = load_series(spec, sources, retail.new_items(spec.model, 1))
    if not len(series):
        return None
    used, store = np.unique(series.store, return_inverse=True)
    past = [*map(stores.read().__getitem__, series.block.stores[used])]
    names = sources.names_of(series)

    def advance(models: np.ndarray, span: int) -> tuple[np.ndarray, retail.Alerts]:
        steps = spec.spans[span]
        known, factors = series.known_from < steps.stop, [own.spans[span] for own in past]
        updated, found = retail.update_items(
            spec.model,
            models if known.all() else models.compress(known),
            series.sales(steps, known),
            [own.history for own in factors],
            store[known],
            group_positions(names.group[known], store[known], [own.groups for own in factors]),
        )
        if known.all():
            models = updated
        else:
            models = copy_records(models)
            models.put(np.flatnonzero(known), updated)
        if series.days:
            series.days.remember(models, steps.stop)
        return models, found

    models, checkpoint = series.models, None
    if spec.state_folder:
        models, _ = advance(models, 0)
        checkpoint = save_checkpoint(spec, sources, series, models)
    models, found = advance(models, -1)

    group = group_positions(names.group, store, [own.groups for own in past])
    around = retail.Surroundings.of([own.outset for own in past], store, group)
    lent = retail.lend(spec.model, models, series.plan, around)
    moments = last_nights_moments(series, sources.earlier)
    parts = [*sum_lent(lent, names), expected_ahead(spec, models, sources.earlier, moments)]
    files = BlockFiles(
        checkpoint,
        save_latest(spec, sources, series, models),
        spill(spec.models_folder, series.block.name, parts),
        save_overrides(spec, series, sources.overrides),
    )
    found = replace(found, series=np.flatnonzero(series.known_from <= spec.as_of)[found.series])
    if sources.stock:
        empty = empty_shelves(
            spec, models, read_stock(spec, series, models, sources.stock, sources.earlier)
        )
        is_explained = np.isin(found.series, empty.series) & (found.step == spec.as_of)
        found = join([found.take(~is_explained), empty])
    rows = found.series
    of_rows = pa.array(names.group[rows], pa.string())
    course = alerts.course_of(
        found, recent_units(spec.model, models[rows]), models[rows], spec.as_of
    )
    raised = alerts.unranked(found, course, spec.period, group=of_rows, **series.ids(rows))
    compared = compare_sales(spec, series, sources.earlier, moments)
    has_breakdown = bool((models["restarted_on"] >= spec.first_step).any())
    return BlockUpdate(raised, _rounded(spec, series, models), has_breakdown, files, compared)


def forecast_block(
    spec: RunSpec,
    sources: BlockSources,
    latest: LatestBlock,
    expected: Spill,
    stores: ByStore[ForecastFactors],
    correction: SavedCorrection | None,
    complete: Sequence[LevelGroup],
) -> BlockForecast:
    """Forecast a block from its latest models and plan. Needs no sales.

    Writes its tables and the totals of the `complete` level groups, which need no other block. The
    paths are drawn a few series at a time, used for windows, totals and orders, and dropped.
    """
    settings, block = spec.settings, sources.block
    series, forecast = read_forecast(spec, sources, latest, stores, correction)
    prices, takings, orders = prices_ahead(series), Takings(), None
    mean = tables.to_be_summed(forecast.mean, prices)
    if isinstance(settings, RunSettings) and settings.stock:
        stock = read_stock(spec, series, series.models, sources.stock, sources.earlier)
        orders = Orders(spec, series, forecast, stock)
    windows = tables.Statistics(settings, len(series), len(settings.window_lengths))
    totals = BlockTotals(spec, sources.keys_of(series), mean, complete)
    batches = forecast.by_item() if "item" in all_keys(settings.levels) else forecast.in_order()
    for rows, paths in zip(batches, forecast.draw(batches), strict=True):
        sums, largest = tables.window_paths(settings, paths, quantum := forecast.quantum[rows])
        windows.record(rows, sums)
        totals.add(rows, paths, np.where(quantum < 1, np.inf, largest))
        if orders:
            orders.add(rows, paths)
        if spec.adds_takings:
            takings += Takings.of(forecast.mean[rows], paths, prices[rows])

    margins, groups = forecast.margins(), sources.groups[series.item]
    written = {
        FORECASTS.name: tables.forecasts(spec, series, mean, forecast.model_mean, margins),
        WINDOWS.name: tables.windows(spec, series, mean, windows),
        SERIES.name: tables.descriptions(spec, series, series.models, groups),
    }
    if orders:
        written[ORDERS.name] = orders.table()
    if settings.overrides:
        written[OVERRIDES.name] = forecast.overrides_table()
    files = [tables.write(spec, table, block.name, rows) for table, rows in written.items()]
    files += totals.write_complete(block)
    if settings.save_paths:
        files += _write_paths(spec, series, forecast)
    best_seller = int(forecast.mean.sum(axis=1).argmax())
    sample = written[FORECASTS.name].take(
        best_seller * settings.horizon + np.arange(min(settings.horizon, 5))
    )
    restarted = tables.with_status(written[SERIES.name], "restarted")
    parts = compare_forecast(spec, series, forecast.mean, sources.earlier, expected)
    compared = Comparisons.of_series(parts + (orders.compared(margins.sd) if orders else []))
    return BlockForecast(files, totals.stage_partial(block), restarted, sample, compared, takings)


def _rounded(spec: RunSpec, series: Series, models: np.ndarray) -> list[tuple[str, str]]:
    """The series that are taken as counts, though new steps of theirs are well off a whole one.

    A series that has lately had other fractions does sell in parts, and was told of then.
    """
    units = as_sold(series.sold[spec.told_steps :])
    off = np.count_nonzero(abs(units - np.rint(units)) > _NEGLIGIBLE * abs(units), axis=0)
    is_news = (off > 0) & (models["recent_fractions"] < off + _FORGOTTEN)
    rows, block = np.flatnonzero(is_news & (models["quantum"] == 1)), series.block
    return list(zip(block.stores[series.store[rows]], block.items[series.item[rows]], strict=True))


def _write_paths(
    spec: RunSpec, series: SeriesIds, forecast: OverriddenForecast
) -> Iterator[TableFile]:
    """Draw the same paths again, a file's worth at a time."""
    batches = forecast.in_order(_SAMPLES_PER_FILE)
    for number, paths in enumerate(forecast.draw(batches)):
        table = tables.paths(
            spec, series, batches[number], paths, forecast.quantum[batches[number]]
        )
        yield tables.write(spec, PATHS.name, f"{series.block.name}-{number:04d}", table)
