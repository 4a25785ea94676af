"""Turn each block's rows into staged cells, and count what had to be repaired."""

import operator
from collections import Counter
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.blocks.layout import Block, Layout
from pipeline.blocks.panel import (
    Cells,
    StagedPanel,
    digest,
    digest_table,
    gather_cells,
    hash_ids,
    spread,
)
from pipeline.blocks.shuffle import Shuffled, parts_of
from pipeline.blocks.spill import Spill
from pipeline.errors import InputError
from pipeline.limits import MAX_UNITS
from pipeline.retail.ingest.scan import PRICE, UNITS
from pipeline.retail.ingest.summing import sum_to_steps
from pipeline.runner import Runner
from pipeline.storage import Folder

_NOTES = {
    "extra": "rows were added to another of the same store, item and {unit}",
    "returned": "series-{unit}s had more returns than sales and count as 0",
    "unknown": "series-{unit}s have unknown demand (empty units, or out of stock)",
    "unpriced": "series-{unit}s have no price and take the last known one, if there is any",
    "gaps": "series-{unit}s between a series' rows have none and count as 0 if the store was open",
    "fractional": "series have fractional units; those that often do are forecast as weighed",
}
_WARNINGS = {
    "in several files": "series-{unit}s have rows in more than one file, which were added up; "
    "to replace a {unit}'s rows, leave the earlier file out or deliver the new one on its own",
}


@dataclass(frozen=True)
class AssembledSales:
    """The sales as a staged panel for each block, with counts of what was repaired."""

    panels: dict[int, StagedPanel]  # by block number
    digests: pd.DataFrame  # as from `digest_table`
    counts: Counter[str]
    unit: str  # of a tick

    @property
    def notes(self) -> list[str]:
        """The repairs that are ordinary."""
        return self._describe(_NOTES)

    @property
    def warnings(self) -> list[str]:
        """The repairs that may hide a mistake."""
        found = self._describe(_WARNINGS)
        # Till lines repeat often, but only a doubled export has nearly all of them in pairs.
        repeats, doubled, telling = (self.counts[key] for key in ("repeats", "doubled", "telling"))
        if doubled >= 10 and doubled > 0.9 * telling:
            found.append(
                f"{repeats:,} rows are exact repeats of another and were added to it; "
                "if they are duplicates, remove them"
            )
        return found

    def _describe(self, texts: dict[str, str]) -> list[str]:
        counted = {key: text for key, text in texts.items() if self.counts[key]}
        return [f"{self.counts[k]:,} {text.format(unit=self.unit)}" for k, text in counted.items()]


@dataclass(frozen=True)
class _Band:
    """What is known of some blocks of one store band."""

    panels: dict[int, StagedPanel]
    digests: np.ndarray
    counts: Counter[str]

    def __add__(self, other: "_Band") -> "_Band":
        return _Band(
            self.panels | other.panels, self.digests + other.digests, self.counts + other.counts
        )


def assemble_sales(
    runner: Runner, layout: Layout, shuffled: Shuffled, folder: Folder, grain: Period, ticks: range
) -> AssembledSales:
    """Stage each block's sales as a dense panel. `ticks` covers all the rows."""
    tasks = []
    for _, blocks in groupby(layout.blocks, operator.attrgetter("slice")):
        each = (
            runner.submit(_assemble_sales, block, parts_of(block, shuffled), folder, grain, ticks)
            for block in blocks
        )
        tasks.append(runner.reduce(operator.add, each))
    bands = runner.gather(tasks)
    stores = {block.slice: block.stores for block in layout.blocks}.values()
    digests = [
        digest_table(s.digests, ids, ticks.start) for s, ids in zip(bands, stores, strict=True)
    ]
    return AssembledSales(
        {number: panel for one in bands for number, panel in one.panels.items()},
        pd.concat(digests, ignore_index=True),
        sum((one.counts for one in bands), Counter()),
        grain.unit,
    )


def assemble_plan(
    runner: Runner, layout: Layout, shuffled: Shuffled, folder: Folder, period: Period
) -> tuple[dict[int, StagedPanel], int]:
    """The plan's cells by block number, and how many rows differ from another of their day."""
    tasks = {
        block.number: runner.submit(_assemble_plan, block, parts, folder, period)
        for block in layout.blocks
        if (parts := parts_of(block, shuffled))
    }
    done = runner.gather(list(tasks.values()))
    panels = {number: panel for number, (panel, _) in zip(tasks, done, strict=True)}
    return panels, sum(conflicts for _, conflicts in done)


def _assemble_sales(
    block: Block, parts: list[Spill], folder: Folder, grain: Period, ticks: range
) -> _Band:
    digests = np.zeros((len(block.stores), len(ticks), 2), np.uint64)
    if not parts:
        return _Band({}, digests, Counter())
    store, item = block.series()
    cells = _as_demand(gather_cells(block, parts, zero_is_missing=[PRICE]), block)
    first_tick, panel = spread(replace(cells, day=grain.steps_of(cells.day)), len(store))
    start = first_tick - ticks.start
    digests[:, start : start + panel.shape[1]] = digest(
        panel, store, len(block.stores), hash_ids(block.items)[item]
    )
    staged = StagedPanel.write(panel, first_tick, folder, block.name)
    return _Band({block.number: staged}, digests, cells.counts + _count_gaps(panel))


def _as_demand(cells: Cells, block: Block) -> Cells:
    """Net units, floored at zero."""
    net = cells.values[UNITS]
    units = np.maximum(net, 0)
    for cell in np.flatnonzero(units > MAX_UNITS)[:1]:
        store, item = (position[cells.series[cell]] for position in block.series())
        raise InputError(
            f"The rows of item {block.items[item]!r} in store {block.stores[store]!r} on "
            f"{DAY.date_of(cells.day[cell])} add up to {units[cell]:,.0f} units; the limit is "
            f"{MAX_UNITS:,}. Correct them, or count in larger units."
        )
    repairs = Counter(
        returned=int(np.count_nonzero(net < 0)),
        unknown=int(np.count_nonzero(np.isnan(net))),
        unpriced=int(np.count_nonzero(cells.values[PRICE] == 0)),
        fractional=len(np.unique(cells.series[np.abs(units - np.rint(units)) > 1e-4])),
    )
    return Cells(cells.series, cells.day, [units, *cells.values[1:]], cells.counts + repairs)


def _count_gaps(panel: np.ndarray) -> Counter[str]:
    has_row = ~(panel[UNITS] < 0)
    spans = len(has_row) - has_row.argmax(axis=0) - has_row[::-1].argmax(axis=0)
    is_sold = has_row.any(axis=0)
    return Counter(series=int(is_sold.sum()), gaps=int(spans[is_sold].sum() - has_row.sum()))


def _assemble_plan(
    block: Block, parts: list[Spill], folder: Folder, period: Period
) -> tuple[StagedPanel, int]:
    cells = gather_cells(block, parts)
    first_day, panel = spread(cells, len(block.series()[0]))
    steps = range(period.steps_of(first_day), period.steps_of(first_day + panel.shape[1] - 1) + 1)
    if period != DAY:
        panel = sum_to_steps(panel, first_day, period, steps)
    conflicts = cells.counts["extra"] - cells.counts["repeats"]
    return StagedPanel.write(panel, steps.start, folder, block.name), conflicts
