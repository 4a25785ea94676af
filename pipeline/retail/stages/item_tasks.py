"""The task of one block: update its series, forecast them, and write their tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import MEAN_UNIT, to_fixed_point
from pipeline.retail.levels import LevelGroup
from pipeline.retail.stages.history import recent_units
from pipeline.retail.stages.series import BlockSources, RunSpec, Series, load_series
from pipeline.retail.stages.store_tasks import StoreModel
from pipeline.retail.stages.total_tasks import BlockTotals
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.tables import alerts
from pipeline.retail.tables import rows as tables
from pipeline.schemas import FORECASTS, PATHS, SERIES, WINDOWS
from pipeline.storage import Receipt

_SAMPLES_AT_ONCE = 2**20  # few enough to stay in the processor's last cache
_SAMPLES_PER_FILE = 2**24


@dataclass(frozen=True)
class BlockReceipt:
    """What the driver learns of a block."""

    files: list[tuple[str, Receipt]]  # each with its table's name
    partial_sums: dict[tuple[LevelGroup, str], Spill]  # by family and scope
    alerts: pa.Table
    saved: SavedBlock | None
    restarted: list[tuple[str, str]]  # the store and item of each series with that status
    sample: pa.Table  # the first forecast rows of its best seller


def forecast_block(
    spec: RunSpec,
    sources: BlockSources,
    stores: Sequence[StoreModel | None],
    complete: Sequence[LevelGroup],
) -> BlockReceipt | None:
    """`stores` are the block's. The totals of the `complete` families need no other block."""
    series = load_series(spec, sources)
    if not len(series):
        return None
    settings, block = spec.settings, sources.block
    used, store = np.unique(series.store, return_inverse=True)
    own_stores = [model for position in used if (model := stores[position])]
    groups = sources.groups[series.item]

    models, found, saved = _update(spec, sources, series, own_stores, store, groups)
    forecast = retail.forecast_items(
        settings.retail_model,
        models,
        series.plan,
        [model.outlook for model in own_stores],
        store,
        _positions(groups, store, [model.outlook_groups for model in own_stores]),
    )
    mean = to_fixed_point(forecast.mean)
    seeds = retail.series_keys([*block.stores], [*block.items], series.store, series.item)
    windows = tables.Statistics(settings, len(series), len(settings.window_lengths))
    totals = BlockTotals(spec, sources.keys_of(series), mean, complete)
    batches = _whole_items(series, _series_with(spec, _SAMPLES_AT_ONCE))
    for rows, paths in zip(batches, retail.draw_paths(forecast, seeds, batches), strict=True):
        windows.record(rows, tables.window_paths(settings, paths))
        totals.add(rows, paths)

    written = {
        FORECASTS.name: tables.forecasts(spec, series, forecast, mean * MEAN_UNIT),
        WINDOWS.name: tables.windows(spec, series, mean, windows),
        SERIES.name: tables.descriptions(spec, series, models, groups),
    }
    files = [tables.write(spec, table, block.name, rows) for table, rows in written.items()]
    files += totals.write_complete(block)
    if settings.save_paths:
        files += _write_paths(spec, series, forecast, seeds)
    best_seller = int(mean.sum(axis=1).argmax()) * settings.horizon + np.arange(settings.horizon)
    sample = written[FORECASTS.name].take(best_seller[:5])
    restarted = tables.with_status(written[SERIES.name], "restarted")
    return BlockReceipt(files, totals.stage_partial(block), found, saved, restarted, sample)


def _update(
    spec: RunSpec,
    sources: BlockSources,
    series: Series,
    stores: list[StoreModel],
    store: np.ndarray,
    groups: np.ndarray,
) -> tuple[np.ndarray, pa.Table, SavedBlock | None]:
    """Filter to the checkpoint, save, and filter on to the as-of date."""

    def advance(models: np.ndarray, span: int) -> tuple[np.ndarray, retail.Alerts]:
        days = spec.spans[span]
        known = series.known_from < days.stop
        updated, found = retail.update_items(
            spec.settings.retail_model,
            models[known],
            series.sales(days, known),
            [model.histories[span] for model in stores],
            store[known],
            _positions(groups[known], store[known], [m.history_groups[span] for m in stores]),
        )
        models = models.copy()
        models[known] = updated
        return models, found

    at_checkpoint, _ = advance(series.models, 0)
    models, found = advance(at_checkpoint, 1)

    has_rows, saved = series.known_from <= spec.as_of, None
    if spec.state_folder and has_rows.any():
        ids, cells = pa.table(series.ids(has_rows)), series.cells_of(spec.spans[1], has_rows)
        history = recent_units(spec, sources, series)[:, has_rows]
        saved = SavedBlock.write(
            spec.state_folder, series.block.name, ids, at_checkpoint[has_rows], cells, history
        )
    rows = np.flatnonzero(has_rows)[found.series]
    group = pa.array(groups[rows], pa.string())
    return models, alerts.unranked(found, group=group, **series.ids(rows)), saved


def _positions(groups: np.ndarray, store: np.ndarray, known: list[tuple[str, ...]]) -> np.ndarray:
    """Where each series' group is among those `known` to its store."""
    group, names = pd.factorize(groups)
    positions = [{name: position for position, name in enumerate(own)} for own in known]
    table = np.array([[own.get(name, -1) for name in names] for own in positions], int)
    return table[store, group]


def _whole_items(series: Series, size: int) -> list[np.ndarray]:
    """Chunks of about `size` series, none of which parts an item's."""
    by_item = np.argsort(series.item, kind="stable")
    item = series.item[by_item]
    starts = np.unique(np.searchsorted(item, item[::size]))
    return [np.sort(rows) for rows in np.split(by_item, starts[1:])]


def _write_paths(
    spec: RunSpec, series: Series, forecast: retail.ItemForecast, seeds: np.ndarray
) -> Iterator[tuple[str, Receipt]]:
    """Draw the same paths again, a file's worth at a time."""
    size = _series_with(spec, _SAMPLES_PER_FILE)
    batches = np.split(np.arange(len(series)), range(size, len(series), size))
    for number, paths in enumerate(retail.draw_paths(forecast, seeds, batches)):
        table = tables.paths(spec, series, batches[number], paths)
        yield tables.write(spec, PATHS.name, f"{series.block.name}-{number:04d}", table)


def _series_with(spec: RunSpec, samples: int) -> int:
    return max(1, samples // (spec.settings.horizon * spec.settings.samples))
