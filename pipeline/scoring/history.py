"""The sales as the model saw them, staged so that any series' steps can be read."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from dlfm import retail
from dlfm.retail import features
from dlfm.retail.store import closures, tallies
from pipeline.blocks.layout import Block, Layout
from pipeline.blocks.panel import NO_ROW, StagedPanel, empty_panel
from pipeline.retail.ingest import events
from pipeline.retail.ingest.layers import PRICE, UNITS
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.sell_outs import as_unknown
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.ingest.summing import forget_part_steps, sum_to_steps
from pipeline.retail.timing import Timing
from pipeline.runner import Future, Runner
from pipeline.storage import Folder

# The layers of a history. Units are NO_ROW before the listing, and NaN where demand is unknown.
USUAL, REVENUE = 1, 2


@dataclass(frozen=True)
class History:
    """Every series' sales, staged by block, and the steps on which each store was open."""

    period: retail.Period
    layout: Layout
    panels: dict[int, StagedPanel]  # by block number
    first_step: int
    verdicts: list[np.ndarray]  # for each store band (stores, steps), as in `open_days`

    def cells(
        self, series: pd.DataFrame, steps: range, replacements: Replacements
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read some series' steps: the layers (3, series, steps), and which have rows (series,).

        Units are NO_ROW before the listing, and NaN where demand is unknown. The sales of the items
        that a series has replaced count as its own.
        """
        lines = [replacements.lines.get(item, (item,)) for item in series["item"]]
        cells, found = self._own_cells(series, steps)
        for back in range(2, max(map(len, lines), default=0) + 1):
            rows = [row for row, line in enumerate(lines) if len(line) >= back]
            forerunners = series.iloc[rows].assign(item=[lines[row][-back] for row in rows])
            older, has_rows = self._own_cells(forerunners, steps)
            cells[:, rows] = _with_forerunner(cells[:, rows], older)
            found[rows] |= has_rows
        return cells, found

    def _own_cells(self, series: pd.DataFrame, steps: range) -> tuple[np.ndarray, np.ndarray]:
        axes, (store, item, number) = self.layout.axes, locate(self.layout, series)
        cells = np.zeros((3, len(series), len(steps)), np.float32)
        cells[UNITS], found = NO_ROW, np.zeros(len(series), bool)
        for block in self._blocks(np.unique(number)):
            rows = np.flatnonzero(number == block.number)
            column = block.numbering()[
                store[rows] % axes.width, item[rows] - self.layout.edges[block.range]
            ]
            rows, column = rows[column >= 0], column[column >= 0]
            panel = empty_panel(3, len(steps), len(block.series()[0]))
            self.panels[block.number].overlay_on(panel, steps.start)
            cells[:, rows], found[rows] = panel.take(column, axis=2).swapaxes(1, 2), True
        np.nan_to_num(cells[USUAL:], copy=False)
        return cells, found

    def verdicts_of(self, stores: pd.Series, steps: range) -> np.ndarray:
        """(stores, steps): UNKNOWN for a store or a day that the sales do not have."""
        verdicts = np.full((len(stores), len(steps)), closures.UNKNOWN, np.int8)
        axes, skipped = self.layout.axes, steps.start - self.first_step
        position = axes.stores.get_indexer(stores)
        for store in np.unique(position[position >= 0]):
            own = self.verdicts[store // axes.width][store % axes.width]
            own, start = own[max(skipped, 0) : max(skipped + len(steps), 0)], max(-skipped, 0)
            verdicts[position == store, start : start + len(own)] = own
        return verdicts

    def _blocks(self, numbers: np.ndarray) -> list[Block]:
        wanted = set(numbers.tolist())
        return [block for block in self.layout.blocks if block.number in wanted]


def locate(layout: Layout, series: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position among the stores and the items, and its block's number; -1 if none."""
    axes = layout.axes
    store, item = axes.stores.get_indexer(series["store"]), axes.items.get_indexer(series["item"])
    number = store // axes.width * layout.ranges + np.searchsorted(layout.edges, item, "right") - 1
    return store, item, np.where((store < 0) | (item < 0), -1, number)


def _with_forerunner(heir: np.ndarray, older: np.ndarray) -> np.ndarray:
    """Two items' layers as one. Once the heir is listed, the older item only adds what it sold."""
    both, sold = heir + older, np.fmax(heir[UNITS], 0) + np.fmax(older[UNITS], 0)
    units = np.where(sold > 0, sold, heir[UNITS])
    both[UNITS] = np.where(heir[UNITS] == NO_ROW, older[UNITS], units)
    return np.asarray(both)


@dataclass(frozen=True)
class _Staged:
    """Some blocks of one store band."""

    panels: dict[int, StagedPanel]
    tallies: np.ndarray  # (stores, steps, ·): the first columns of their tallies

    def __add__(self, other: "_Staged") -> "_Staged":
        return _Staged(self.panels | other.panels, self.tallies + other.tallies)


def stage_history(
    runner: Runner, staged: StagedInput, steps: range, folder: Folder
) -> Future[History]:
    """Stage the sales as the model saw them. The result stays on the workers.

    `steps` covers all the sales.
    """
    timing, given = staged.scan.timing, staged.scan.events
    first_ticks = staged.scan.sales.used.stores
    closed = given[given["event"] == events.CLOSED]
    bands = []
    for _, in_band in groupby(staged.layout.blocks, operator.attrgetter("slice")):
        blocks = list(in_band)
        first = first_ticks[blocks[0].stores].to_numpy()
        each = (
            runner.submit(
                _stage_block, block, staged.sales.panels[block.number], timing, first, steps, folder
            )
            for block in blocks
        )
        reduced = runner.reduce(operator.add, each)
        bands.append(
            runner.submit(_judge_stores, reduced, blocks[0].stores, timing.period, steps, closed)
        )
    history = runner.submit(_put_together, timing.period, staged.layout, steps.start, bands)
    runner.gather([runner.submit(bool, history)])  # waits for it without fetching it
    return history


def _stage_block(
    block: Block,
    staged: StagedPanel,
    timing: Timing,
    first_ticks: np.ndarray,
    steps: range,
    folder: Folder,
) -> _Staged:
    store = block.series()[0]
    first = timing.first_tick(steps.start)
    cells = empty_panel(2, timing.first_tick(steps.stop) - first, len(store))
    staged.overlay_on(cells, first)
    if timing.is_summed:
        cells = sum_to_steps(cells, first, timing.period, steps)
        forget_part_steps(cells, steps.start, timing.period, first_ticks[store])
    sales = retail.Sales(steps.start, as_unknown(cells[UNITS]), cells[PRICE], cells[:0])
    spec = retail.Spec(period=timing.period)
    items = retail.new_items(spec, len(store))
    sums = retail.tally(spec, items, sales, store, len(block.stores))

    panel = np.empty((3, len(steps), len(store)), np.float32)
    for rows, some in features.walk(spec, items, sales):
        panel[UNITS, :, rows], panel[USUAL, :, rows] = some.units, some.usual
    # The model rounds a weight to its quantum, but is scored on what was sold.
    np.copyto(panel[UNITS], cells[UNITS], where=panel[UNITS] > 0)
    panel[REVENUE] = np.nan_to_num(panel[UNITS]) * _price_paid(cells[PRICE])
    panel[UNITS][np.array(steps)[:, None] < items["listed_on"]] = NO_ROW
    written = StagedPanel.write(panel, steps.start, folder, block.name)
    return _Staged({block.number: written}, sums[..., : tallies.UNITS + 1])


def _price_paid(price: np.ndarray) -> np.ndarray:
    """The last known price. In a table without prices it is 1, so that units are the revenue."""
    latest = np.maximum.accumulate((price > 0) * np.arange(len(price), dtype=np.int32)[:, None])
    return np.where(np.isnan(price), 1, np.nan_to_num(np.take_along_axis(price, latest, axis=0)))


def _judge_stores(
    staged: _Staged, stores: np.ndarray, period: retail.Period, steps: range, closed: pd.DataFrame
) -> tuple[dict[int, StagedPanel], np.ndarray]:
    spec, sums = retail.Spec(period=period), staged.tallies.T.astype(float)
    announced = np.empty((len(steps), len(stores)), bool)
    for store, own in zip(stores, announced.T, strict=True):
        own[:] = np.isin(
            steps, events.closed_steps(closed[closed["store"].isin([store, EVERY_STORE])], period)
        )
    sums[tallies.KNOWN] *= ~announced
    prior = closures.Trading(
        *(x[..., None].repeat(len(stores), -1) for x in closures.new_trading(spec, 0))
    )
    _, found = closures.follow_closures(spec, prior, steps, np.zeros((len(steps), 0), int), sums)
    return staged.panels, found.verdicts(announced).T.astype(np.int8)


def _put_together(
    period: retail.Period,
    layout: Layout,
    first_step: int,
    bands: Sequence[tuple[dict[int, StagedPanel], np.ndarray]],
) -> History:
    panels = {number: panel for some, _ in bands for number, panel in some.items()}
    return History(period, layout, panels, first_step, [verdicts for _, verdicts in bands])
