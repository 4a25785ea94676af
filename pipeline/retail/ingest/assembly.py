"""Turn each block's rows into staged cells, and count what had to be repaired."""

import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.blocks.layout import Block, Layout
from pipeline.blocks.panel import NO_ROW, Cells, StagedPanel, spread
from pipeline.blocks.shuffle import Shuffled, parts_of, rows_of
from pipeline.blocks.spill import Spill
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.limits import MAX_UNITS
from pipeline.retail.ingest import sell_outs
from pipeline.retail.ingest.cells import of_newest_items, plan_cells, sales_cells
from pipeline.retail.ingest.digests import digest_cells, digest_table, no_digests
from pipeline.retail.ingest.input_scan import InputScan
from pipeline.retail.ingest.layers import PRICE, UNITS
from pipeline.retail.ingest.suspects import Suspects, among_cells, among_split_cells
from pipeline.runner import Runner
from pipeline.storage import Folder

_NOTES = {
    "extra": "rows were added to another of the same store, item and {unit}",
    "returned": "series-{unit}s had more returns than sales and count as 0",
    "unknown": "series-{unit}s have unknown demand (empty units, or out of stock with none)",
    "sold out": "series-{unit}s sold out, and their demand is taken as at least their units",
    "unpriced": "series-{unit}s have no price and take the last known one, if there is any",
    "gaps": "series-{unit}s between a series' rows have none and count as 0 if the store was open",
    "fractional": "series have fractional units; those that often do are forecast as weighed",
}
_DOUBLING = ["repeats", "telling", "doubled"]  # as in `Cells.doubling`


@dataclass(frozen=True)
class AssembledSales:
    """The sales as a staged panel for each block, with counts of what was repaired."""

    panels: dict[int, StagedPanel]  # by block number
    digests: pd.DataFrame  # as from `digest_table`
    counts: Counter[str]
    doubling: pd.DataFrame  # `_DOUBLING`, summed by store
    overlaps: Suspects  # cells with rows in several files
    returns: Suspects  # cells with negative units
    unit: str  # of a tick

    @property
    def notes(self) -> list[str]:
        """The repairs that are ordinary."""
        counted = {key: text for key, text in _NOTES.items() if self.counts[key]}
        return [f"{self.counts[k]:,} {text.format(unit=self.unit)}" for k, text in counted.items()]

    @property
    def warnings(self) -> list[str]:
        """The repairs that may hide a mistake."""
        what = f"series-{self.unit}s have rows in more than one file, which were added up"
        found = self.overlaps.findings("files-overlap", what)
        if len(repeats := self._doubled_stores()["repeats"]):
            what = (
                f"{repeats.sum():,} rows are exact repeats of another and were added to it, in "
                f"{len(repeats):,} stores, such as {repeats.idxmax()!r}"
            )
            found.append(Finding("rows-repeated", what, repeats.sum(), repeats.idxmax()))
        if self.returns.number > self.counts["sold"]:
            what = f"series-{self.unit}s have negative units, more than have sales"
            found += self.returns.findings("units-negative", what)
        return found

    def _doubled_stores(self) -> pd.DataFrame:
        """The rows of `doubling` for the stores whose export looks doubled.

        Till lines repeat often, but only a doubled export has nearly all of them in pairs.
        """
        stores = self.doubling
        doubled = stores[stores["doubled"] > 0.9 * stores["telling"]]
        if doubled["telling"].sum() < stores["telling"].sum():
            return doubled[doubled["doubled"] >= 10]
        # With no till lines in any other store, a few pairs are evidence enough.
        return (
            doubled if doubled["doubled"].sum() >= (10 if len(stores) == 1 else 3) else stores[:0]
        )

    def refuse_ledger(self, location: str, is_history: bool) -> None:
        """Refuse sales that are all negative, unless they may be one night's few returns."""
        if not self.counts["sold"] and self.counts["returned"] >= (1 if is_history else 3):
            raise InputError(
                f"All the units in {location} are negative or 0, as in a stock ledger. Sales are "
                "positive and returns negative, so change their sign."
            )


@dataclass(frozen=True)
class _Band:
    """What is known of some blocks of one store band."""

    panels: dict[int, StagedPanel]
    digests: np.ndarray
    counts: Counter[str]
    doubling: np.ndarray  # (stores, 3)
    overlaps: Suspects = field(default_factory=Suspects)
    returns: Suspects = field(default_factory=Suspects)

    def __add__(self, other: "_Band") -> "_Band":
        return _Band(
            self.panels | other.panels,
            self.digests + other.digests,
            self.counts + other.counts,
            self.doubling + other.doubling,
            self.overlaps + other.overlaps,
            self.returns + other.returns,
        )


def assemble_sales(
    runner: Runner,
    layout: Layout,
    shuffled: Shuffled,
    folder: Folder,
    scan: InputScan,
    is_text: Sequence[bool],
) -> AssembledSales:
    """Stage each block's sales as a dense panel. `is_text` says which covariates are text."""
    grain, ticks = scan.timing.grain, scan.ticks
    items = {block.range: block.items for block in layout.blocks}
    oldest = {band: scan.replacements.oldest(ids) for band, ids in items.items()}
    calls = [
        [
            (block, parts_of(block, shuffled), folder, grain, ticks, is_text, oldest[block.range])
            for block in blocks
        ]
        for _, blocks in groupby(layout.blocks, operator.attrgetter("slice"))
    ]
    bands = runner.gather(runner.fold(operator.add, _assemble_sales, calls))
    stores = {block.slice: block.stores for block in layout.blocks}.values()
    digests = [
        digest_table(s.digests, ids, ticks.start) for s, ids in zip(bands, stores, strict=True)
    ]
    return AssembledSales(
        {number: panel for one in bands for number, panel in one.panels.items()},
        pd.concat(digests, ignore_index=True),
        sum((one.counts for one in bands), Counter()),
        pd.DataFrame(np.vstack([s.doubling for s in bands]), np.concatenate([*stores]), _DOUBLING),
        sum((one.overlaps for one in bands), Suspects()),
        sum((one.returns for one in bands), Suspects()),
        grain.unit,
    )


def assemble_plan(
    runner: Runner, layout: Layout, shuffled: Shuffled, folder: Folder, is_text: Sequence[bool]
) -> tuple[dict[int, StagedPanel], Suspects]:
    """The plan's cells by block number, and the rows that differ from another of their day."""
    blocks = [block for block in layout.blocks if block.number in shuffled]
    calls = ((block, shuffled[block.number], folder, is_text) for block in blocks)
    done = runner.map(_assemble_plan, calls, len(blocks))
    panels = {block.number: panel for block, (panel, _) in zip(blocks, done, strict=True)}
    return panels, sum((conflicts for _, conflicts in done), Suspects())


def _assemble_sales(
    block: Block,
    parts: Sequence[Spill],
    folder: Folder,
    grain: Period,
    ticks: range,
    is_text: Sequence[bool],
    oldest_ids: np.ndarray,
) -> _Band:
    digests = no_digests(len(block.stores), len(ticks))
    doubling = np.zeros((len(block.stores), len(_DOUBLING)), np.int64)
    if not parts:
        return _Band({}, digests, Counter(), doubling)
    store, item = block.series()
    rows = rows_of(block, parts)
    net, sold_out = sales_cells(rows, is_text)
    overlaps = among_split_cells(block, net.counts["in several files"], rows, ["file"])
    del rows  # as large as the cells
    is_negative = net.values[UNITS] < 0
    returns = among_cells(block, is_negative.sum(), net.series[is_negative], net.day[is_negative])
    cells = _as_demand(net, sold_out, block)
    if cells.doubling is not None:
        np.add.at(doubling, store[cells.doubling[0]], cells.doubling[1:].T)
    first_tick, panel = spread(replace(cells, day=grain.steps_of(cells.day)), len(store))
    start = first_tick - ticks.start
    digests[:, start : start + panel.shape[1]] = digest_cells(
        panel, store, len(block.stores), item, oldest_ids
    )
    staged = StagedPanel.write(panel, first_tick, folder, block.name)
    counts = cells.counts + _count_gaps(panel)
    return _Band({block.number: staged}, digests, counts, doubling, overlaps, returns)


def _as_demand(cells: Cells, sold_out: np.ndarray, block: Block) -> Cells:
    """Net units, floored at zero, and with the sell-outs marked."""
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
        sold=int(np.count_nonzero(net > 0)),
        returned=int(np.count_nonzero(net < 0)),
        unknown=int(np.count_nonzero(np.isnan(net))),
        unpriced=int(np.count_nonzero(cells.values[PRICE] == 0)),
        fractional=len(np.unique(cells.series[np.abs(units - np.rint(units)) > 1e-4])),
    )
    repairs["sold out"] = int(np.count_nonzero(sold_out))
    units = sell_outs.mark(units, sold_out) if sold_out.any() else units
    return replace(cells, values=[units, *cells.values[1:]], counts=cells.counts + repairs)


def _count_gaps(panel: np.ndarray) -> Counter[str]:
    has_row = panel[UNITS] != NO_ROW
    spans = len(has_row) - has_row.argmax(axis=0) - has_row[::-1].argmax(axis=0)
    is_sold = has_row.any(axis=0)
    return Counter(series=int(is_sold.sum()), gaps=int(spans[is_sold].sum() - has_row.sum()))


def _assemble_plan(
    block: Block, parts: Sequence[Spill], folder: Folder, is_text: Sequence[bool]
) -> tuple[StagedPanel, Suspects]:
    rows = of_newest_items(rows_of(block, parts))
    cells = plan_cells(rows, is_text)
    first_day, panel = spread(cells, len(block.series()[0]))
    differing = cells.counts["extra"] - cells.counts["repeats"]
    conflicts = among_split_cells(block, differing, rows, rows.keys() - {"file"})
    return StagedPanel.write(panel, first_day, folder, block.name), conflicts
