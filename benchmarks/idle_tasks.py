"""Task bodies that do nothing, for `driver.py`.

Each returns what the real one would tell the driver of a chain in which every store has every item,
and leaves empty files where the driver will move or remove some. They replace the real functions in
the workers' process only, so the driver runs as it always does.
"""

import datetime as dt
import os
from collections import Counter
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail import DAY
from pipeline.blocks import layout, shuffle
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.parked import Parked
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.scan import Inventory, StagedRows
from pipeline.blocks.spill import Spill
from pipeline.retail.checks.comparison import Comparisons, Measure, compare
from pipeline.retail.ingest import assembly, kept, scan
from pipeline.retail.ingest.dates import DatesSeen
from pipeline.retail.ingest.suspects import Suspects
from pipeline.retail.levels import level_groups
from pipeline.retail.stages import (
    chain,
    item_tasks,
    items,
    pooling,
    store_tasks,
    stores,
    tallies,
    total_tasks,
    totals,
)
from pipeline.retail.stages.correction import task as correction
from pipeline.retail.stages.saving import SavedM0
from pipeline.retail.stages.takings import Takings
from pipeline.retail.state.checkpoint import CHAIN, SavedBlock, SavedCorrection, SavedStores
from pipeline.retail.state.latest import MARK
from pipeline.retail.tables.ids import SeriesIds
from pipeline.schemas import ALERTS
from pipeline.storage import Receipt

ROWS_PER_FILE, HORIZON = 1_000_000, 28
NO_ALERTS = pa.table({column.name: pa.array([], column.type) for column in ALERTS.columns})


@dataclass(frozen=True)
class Night:
    """The chain, and the days of tonight's sales."""

    stores: int
    items: int
    last_date: dt.date
    days: int

    def files(self, table: str) -> int:
        """Of the history there are as few as of one day, since its run is not measured."""
        return -(-self.stores * self.items * (HORIZON if table == "plan" else 1) // ROWS_PER_FILE)


def install(night: Night) -> None:
    """Replace every task that works on rows, models or paths."""
    for owners, name, body in [
        ([scan], "_scan_sales_piece", lambda *call: scan_sales(night, *call)),
        ([scan], "_scan_plan_piece", lambda *call: scan_plan(night, *call)),
        ([layout], "_find_members", find_members),
        ([shuffle], "_sort_by_block", lambda *call: sort_by_block(night, *call)),
        ([assembly], "_assemble_sales", assemble_sales),
        ([assembly], "_assemble_plan", assemble_plan),
        ([kept], "_keep", lambda _, folder, name, *__: [saved(folder, f"input-{name}")]),
        ([SavedFile], "verify", lambda _: None),
        ([tallies, stores], "tally_block", tally_block),
        ([chain, stores], "chain_tallies", lambda *_: {}),
        ([chain, stores], "update_chain", update_chain),
        ([store_tasks, stores], "update_batch", update_batch),
        ([correction], "update_correction", update_correction),
        ([item_tasks, items], "update_block", update_block),
        ([pooling], "_sum_parts", lambda spec, name, _: saved(spec.latest_folder, name)),
        ([pooling], "_by_group", lambda *_: 0),
        ([pooling], "_save", lambda _, spec, name: saved(spec.latest_folder, name)),
        ([item_tasks, items], "forecast_block", forecast_block),
        ([items], "_write_alerts", lambda spec, *_: written(spec, "alerts", "all", 0)),
        ([total_tasks, totals], "add_and_stage", add_and_stage),
        ([total_tasks, totals], "summarise_shard", lambda spec, *_: staged(spec.folder, "rows")),
        ([total_tasks, totals], "write_totals", write_totals),
        ([Comparisons], "join", lambda parts: next(iter(parts))),  # a batch has one band's stores
    ]:
        for owner in owners:
            getattr(owner, name)  # an error if it has been renamed
            setattr(owner, name, body)


def touch(folder, name):
    try:
        os.close(os.open(folder.path(name), os.O_CREAT))
    except FileNotFoundError:
        os.makedirs(os.path.dirname(folder.path(name)), exist_ok=True)
        touch(folder, name)


def staged(folder, name, parts=1, labels=None):
    touch(folder, str(name))
    return Spill(folder, str(name), np.arange(parts + 1), labels)


def panel(folder, block):
    return StagedPanel(staged(folder, block.name), 0)


def saved(folder, name):
    touch(folder, f"{name}.parquet")
    return SavedFile(folder, f"{name}.parquet", 2**31)


def written(spec, table, part, rows):
    touch(spec.folder / table, name := f"part-{part}.parquet")
    return table, Receipt(spec.folder / table, name, rows, 0, ())


def inventory(night, piece, folder, name, days):
    """The first piece has all the ids, which spares the workers from merging them."""
    batch = StagedRows(staged(folder, name, 2), ROWS_PER_FILE, piece.file)
    if name != "0":
        return Inventory((batch,))
    first_days = (
        pd.Series(days.start, [f"{letter}{number:06d}" for number in range(count)])
        for letter, count in (("S", night.stores), ("I", night.items))
    )
    return Inventory((batch,), *first_days, pd.Series(night.stores * night.items, list(days)))


def scan_sales(night, piece, folder, name, *_):
    end = DAY.step_of(night.last_date) + 1
    used = inventory(night, piece, folder, name, range(end - night.days, end))
    return scan.SalesScan(used, DatesSeen(used.days), columns=piece.columns)


def scan_plan(night, piece, folder, name, days, *_):
    rows = inventory(night, piece, folder, name, days)
    return scan.PlanScan(
        rows, digests=Counter(days), ends=dict.fromkeys(rows.stores.index, days[-1])
    )


def find_members(_, axes):
    """One column, which broadcasts over the items."""
    return (1 << np.bincount(np.arange(len(axes.stores)) // axes.width)[:, None]).astype("u4") - 1


def sort_by_block(night, _, axes, edges, folder, name):
    """The rows are in order of store, so a file has a part for each block of a band or two."""
    files, bands = night.files(folder.path().rpartition("/")[2]), len(edges) - 1
    first, end = int(name) * axes.slices // files, -(-(int(name) + 1) * axes.slices // files)
    labels = np.arange(first * bands, end * bands)
    return staged(folder, name, len(labels), labels)


def series_in(block):
    return len(block.stores) * len(block.items)


def assemble_sales(block, _, folder, __, ticks, *___):
    return assembly._Band(
        {block.number: panel(folder, block)},
        np.ones((len(block.stores), len(ticks), 6), np.uint64),
        Counter(series=series_in(block), sold=1),
        np.zeros((len(block.stores), 3), np.int64),
    )


def assemble_plan(block, _, folder, __):
    return panel(folder, block), Suspects()


def tally_block(spec, sources, _):
    shape = len(sources.block.stores), spec.last_tick - spec.first_tick + 1, 6
    return tallies.Tallies({}, np.ones(shape, np.uint64), series_in(sources.block))


def saved_m0(spec, name, stores):
    files = (SavedStores(saved(spec.state_folder, name + end), ()) for end in ("", MARK))
    return SavedM0(*(dict.fromkeys(stores, file) for file in files))


def update_chain(_, spec, *__):
    return SimpleNamespace(saved=saved_m0(spec, "stores-chain", [CHAIN]))


def update_correction(spec, plan, *_):
    fit = SavedCorrection(plan.schedule.first_step, 0, saved(spec.state_folder, "correction"), None)
    return correction.UpdatedCorrection(fit, fit)


def parked(spec, name):
    return Parked(spec.models_folder, staged(spec.models_folder, name).name, bytes(32))


def update_batch(spec, batch, *_):
    return store_tasks.UpdatedBatch(
        *(parked(spec, f"{kind}-{batch.name}") for kind in ("past", "factors")),
        written(spec, "factors", batch.name, 1),
        saved_m0(spec, f"stores-{batch.name}", batch.numbers),
        NO_ALERTS,
        0,
    )


@cache
def comparisons(ids, *measures):
    """Three examples for each store and measure, as a real block has."""
    block = SimpleNamespace(stores=np.array(ids, object), items=np.array([*"abc"], object))
    series, units = SeriesIds(block, *np.indices((len(ids), 3)).reshape(2, -1)), 3 * len(ids)
    rows = [compare(measure, series, 0, np.ones(units), np.ones(units)) for measure in measures]
    return Comparisons.of_series(rows)


def update_block(spec, sources, _):
    block = sources.block
    ends = (*block.stores[[0, -1]],), (*block.items[[0, -1]],), ()

    def files(end, *kinds):
        return [saved(spec.state_folder, f"{kind}-{block.name}{end}") for kind in kinds]

    left = item_tasks.BlockFiles(
        SavedBlock(*files("", "series", "models", "history"), *ends),
        SavedBlock(*files(MARK, "series", "models"), None, *ends),
        staged(spec.models_folder, block.name, 3),
        None,
    )
    compared = comparisons(tuple(block.stores), Measure.SOLD)
    return item_tasks.BlockUpdate(NO_ALERTS, [], False, left, compared)


SAMPLE = pa.table({"mean": np.ones(5), **{f"q{n}": np.ones(5) for n in range(15)}})


def forecast_block(spec, sources, *_):
    block, settings = sources.block, spec.settings
    rows = {"forecasts": settings.horizon, "windows": len(settings.window_lengths), "series": 1}
    sums = {
        (group, name): staged(spec.folder / total_tasks.STAGING, name, len(labels), labels)
        for group in level_groups(settings.levels)
        for name, labels in [(f"{group.scope(block)}/{block.name}", np.arange(len(group.levels)))]
    }
    return item_tasks.BlockForecast(
        [written(spec, table, block.name, n * series_in(block)) for table, n in rows.items()],
        sums,
        [],
        SAMPLE,
        comparisons(tuple(block.stores), Measure.SIZE, Measure.FORECAST),
        Takings(),
    )


def add_and_stage(spec, _, name, label):
    return staged(spec.folder / total_tasks.STAGING, name, 1, np.array([label]))


def write_totals(spec, scope, _):
    return [written(spec, table, scope, 1) for table in ("totals", "total_windows")]
