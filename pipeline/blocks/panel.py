"""A block's rows as dense cells: float32 (layers, days, series).

Layer 0 is the amount, such as units, and NO_ROW where there is no row. The other layers, such as
the price, describe it, and are NaN where there is no row.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.blocks.kernels import add_digests
from pipeline.blocks.layout import Block
from pipeline.blocks.shuffle import rows_of
from pipeline.blocks.spill import Spill, spill
from pipeline.storage import Folder

NO_ROW = -1.0  # as in `dlfm.retail`, whose model is handed these panels
_DAYS_PER_PART = 32

Rows = dict[str, np.ndarray]  # as from `rows_of`
# A layer's value in each cell, from its rows' values and amounts, and where each cell's rows start.
Rule = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Cells:
    """A block's rows, merged into one entry for each series and day, in no particular order.

    Every array is (cells,). A NaN amount is unknown; a NaN in another layer was not given.
    """

    series: np.ndarray
    day: np.ndarray
    values: list[np.ndarray]  # by layer
    # rows; extra rows in a cell; of those, repeats; cells in several files
    counts: Counter[str]
    doubling: np.ndarray | None = None  # (4, shared cells): the series, then `_find_doubled`


def gather_cells(block: Block, parts: Sequence[Spill]) -> Cells:
    """Read a block's rows as cells, with every layer but the amount averaged."""
    rows = rows_of(block, parts)
    return merge_rows(rows, [average] * (len(rows) - 4))


def merge_rows(rows: Rows, rules: Sequence[Rule]) -> Cells:
    """Make one of the rows that share a cell, whatever their order.

    Amounts are summed, and each further layer has its rule.
    """
    series, file, day, *values = rows.values()
    cell = (day - day.min()) * (series.max() + 1) + series
    taken = np.zeros(cell.max() + 1, bool)
    taken[cell] = True
    counts = Counter(rows=len(cell), extra=len(cell) - int(np.count_nonzero(taken)))
    if not counts["extra"]:
        return Cells(series, day, values, counts)

    # Float sums depend on their order, so the rows of a shared cell get one that is their own.
    is_shared = np.bincount(cell)[cell] > 1
    alone, shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
    bits = [layer[shared].view(np.uint32) for layer in values]
    order = np.lexsort([*bits, cell[shared]])
    shared = shared[order]
    follows = np.diff(cell[shared]) == 0
    starts = np.flatnonzero(np.r_[True, ~follows])
    is_repeat = np.logical_and.reduce([follows, *(np.diff(layer[order]) == 0 for layer in bits)])
    counts["repeats"] = int(is_repeat.sum())
    files = [extreme.reduceat(file[shared], starts) for extreme in (np.minimum, np.maximum)]
    counts["in several files"] = int((files[0] < files[1]).sum())

    amount = values[0][shared].astype(float)
    merged = [np.add.reduceat(amount, starts)]
    doubling = np.stack([series[shared[starts]], *_find_doubled(is_repeat, starts, merged[0])])
    merged += [rule(v[shared], amount, starts) for rule, v in zip(rules, values[1:], strict=True)]
    kept = np.concatenate([alone, shared[starts]])
    layers = [
        np.concatenate([layer[alone], one.astype(np.float32)])
        for layer, one in zip(values, merged, strict=True)
    ]
    return Cells(series[kept], day[kept], layers, counts, doubling)


def _find_doubled(is_repeat: np.ndarray, starts: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
    """For each shared cell: its repeated rows, whether it tells, and whether each row has a twin.

    Two sales of one unit tell nothing: that is the usual way for a slow seller to have two rows.
    """
    distinct = np.flatnonzero(np.r_[True, ~is_repeat])
    is_odd = np.diff(distinct, append=len(is_repeat) + 1) % 2 == 1
    has_odd = np.logical_or.reduceat(is_odd, np.searchsorted(distinct, starts))
    tells = total > 2
    return [
        np.add.reduceat(np.r_[False, is_repeat], starts, dtype=np.int64),
        tells,
        tells & ~has_odd,
    ]


def average(values: np.ndarray, amount: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The `Rule` of a mean, weighted by the positive amounts if any. NaNs are left out."""
    is_given = ~np.isnan(values)
    given = np.where(is_given, values, 0).astype(float)
    mean = np.full(len(starts), np.nan)
    for weight in (is_given * 1.0, is_given * np.fmax(amount, 0)):
        total = np.add.reduceat(weight, starts)
        np.divide(np.add.reduceat(weight * given, starts), total, out=mean, where=total > 0)
    return mean


def empty_panel(layers: int, days: int, series: int) -> np.ndarray:
    """A panel (layers, days, series) without any rows."""
    panel = np.empty((layers, days, series), np.float32)
    panel[0], panel[1:] = NO_ROW, np.nan
    return panel


def spread(cells: Cells, series: int) -> tuple[int, np.ndarray]:
    """Lay cells out as a dense panel (layers, days, series), from their first day to their last.

    Returns that first day and the panel. No amount may be NO_ROW.
    """
    first_day = int(cells.day.min())
    panel = empty_panel(len(cells.values), int(cells.day.max()) - first_day + 1, series)
    position = (cells.day - first_day) * np.int64(series) + cells.series
    for layer, values in zip(panel, cells.values, strict=True):
        layer.ravel()[position] = values
    return first_day, panel


def overlay(panel: np.ndarray, first_day: int, top: np.ndarray, top_first_day: int) -> None:
    """Replace the cells of `panel` for which `top` has a row."""
    shift = top_first_day - first_day
    start, end = max(shift, 0), min(shift + top.shape[1], panel.shape[1])
    if start < end:
        top = top[:, start - shift : end - shift]
        np.copyto(panel[:, start:end], top, where=top[0] != NO_ROW)


@dataclass(frozen=True)
class StagedPanel:
    """A panel in storage, from which any days can be read without the rest."""

    spill: Spill
    first_day: int

    @classmethod
    def write(cls, panel: np.ndarray, first_day: int, folder: Folder, name: str) -> "StagedPanel":
        """Store a panel (layers, days, series) in parts of some days each."""
        parts = (
            pa.table(
                {str(i): layer[t : t + _DAYS_PER_PART].ravel() for i, layer in enumerate(panel)}
            )
            for t in range(0, panel.shape[1], _DAYS_PER_PART)
        )
        return cls(spill(folder, name, parts), first_day)

    def overlay_on(self, panel: np.ndarray, first_day: int) -> None:
        """Replace the cells of `panel` for which this one has a row."""
        layers, days, series = panel.shape
        for part in range(len(self.spill)):
            start = self.first_day + part * _DAYS_PER_PART
            if first_day - _DAYS_PER_PART < start < first_day + days:
                top = np.stack([layer.to_numpy() for layer in self.spill.read(part).columns])
                overlay(panel, first_day, top.reshape(layers, -1, series), start)


def hash_ids(ids: np.ndarray) -> np.ndarray:
    """A uint64 for each id, the same in every process and version."""
    digests = b"".join(hashlib.blake2b(text.encode(), digest_size=8).digest() for text in ids)
    return np.frombuffer(digests, "<u8")


def digest(panel: np.ndarray, store: np.ndarray, stores: int, keys: np.ndarray) -> np.ndarray:
    """(stores, days, 2) uint64: a digest of each store's cells on each day, and their number.

    `keys` tell a store's series apart. Digests of different blocks add up.
    """
    digests = np.zeros((stores, panel.shape[1], 2), np.uint64)
    add_digests(digests, store, keys, np.ascontiguousarray(panel), NO_ROW)
    return digests
