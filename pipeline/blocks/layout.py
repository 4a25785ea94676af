"""Which series exist, and the grid of blocks that they are worked on in.

Stores and items are each cut into bands, in id order. A block is the series of one store band and
one item band. So a total over a store needs only the blocks of its store band, and a total over an
item only those of its item band.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.kernels import mark_members
from pipeline.blocks.scan import decode
from pipeline.runner import Future, Runner

_MOST_STORES = 32  # in a band, so that the stores that have an item are the bits of one word
_FEWEST_SERIES = 512  # that are worth a task and files of their own
_SOURCES_PER_CALL = 4


@dataclass(frozen=True)
class Axes:
    """The two sides of the grid: all store and item ids, sorted, and the stores in a band."""

    stores: pd.Index
    items: pd.Index
    width: int

    @classmethod
    def of(cls, stores: Iterable[str], items: Iterable[str], block_size: int) -> "Axes":
        """Sort the ids, and choose the band width that cuts the stores most evenly."""
        store_ids, item_ids = (pd.Index(sorted(set(ids)), object) for ids in (stores, items))
        bands = math.ceil(len(store_ids) / min(_MOST_STORES, block_size))
        return cls(store_ids, item_ids, math.ceil(len(store_ids) / bands))

    @property
    def slices(self) -> int:
        """The number of store bands."""
        return math.ceil(len(self.stores) / self.width)

    def locate(self, rows: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """The positions of each row's store and item."""
        return _positions(rows["store"], self.stores), _positions(rows["item"], self.items)

    def no_members(self) -> np.ndarray:
        """A membership array (store bands, items), as in `Layout`, with no series in it."""
        return np.zeros((self.slices, len(self.items)), np.uint32)

    def in_every_store(self, items: Sequence[str]) -> np.ndarray:
        """The membership array (store bands, items) in which every store has these items."""
        members = self.no_members()
        sizes = np.bincount(np.arange(len(self.stores)) // self.width)
        members[:, self.items.get_indexer(items)] = ((1 << sizes) - 1)[:, None]
        return members


def _positions(column: pa.ChunkedArray, ids: pd.Index) -> np.ndarray:
    return decode(column, lambda used: ids.get_indexer(pd.Index(used, object)).astype(np.int32))


@dataclass(frozen=True)
class Block:
    """The series that one task works on: those of one store band and one item band.

    They are ordered by store, then item.
    """

    number: int
    slice: int
    range: int
    stores: np.ndarray  # ids
    items: np.ndarray
    members: np.ndarray  # (items,) uint32: bit s is set if store s has the item

    @property
    def name(self) -> str:
        """The block's part of a file name: the numbers of its store band and item band."""
        return f"{self.slice:04d}-{self.range:05d}"

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' position in `stores` and in `items`: two arrays (series,)."""
        store, item = np.nonzero(self._exists())
        return store.copy(), item.copy()

    def numbering(self) -> np.ndarray:
        """The number of each series, as an array (stores, items) that is -1 where there is none."""
        exists = self._exists()
        return np.where(exists, np.cumsum(exists).reshape(exists.shape) - 1, -1)

    def _exists(self) -> np.ndarray:
        return (self.members >> np.arange(len(self.stores))[:, None]) & 1 == 1


@dataclass(frozen=True)
class Layout:
    """The grid of blocks, and which series exist in it.

    Block numbers run through the item bands of one store band, and then the next one's.
    """

    axes: Axes
    edges: np.ndarray  # item band b has the items from edges[b] up to edges[b + 1]
    members: np.ndarray  # (store bands, items) uint32, as in `Block`

    @property
    def ranges(self) -> int:
        """The number of item bands."""
        return len(self.edges) - 1

    def stores_of(self, number: int) -> slice:
        """The positions of a store band's stores."""
        return slice(number * self.axes.width, (number + 1) * self.axes.width)

    def items_of(self, number: int) -> slice:
        """The positions of an item band's items."""
        return slice(*self.edges[number : number + 2])

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks that have any series."""
        stores, items = self.axes.stores.to_numpy(), self.axes.items.to_numpy()
        store_bands = [stores[self.stores_of(s)] for s in range(self.axes.slices)]
        item_bands = [(own, items[own]) for own in map(self.items_of, range(self.ranges))]
        is_used = np.bitwise_or.reduceat(self.members, self.edges[:-1], axis=1)
        return [
            Block(s * self.ranges + r, s, r, store_bands[s], ids, self.members[s, own])
            for s, r in np.argwhere(is_used).tolist()
            for own, ids in [item_bands[r]]
        ]

    def overlapping(self, stores: Sequence[str], items: Sequence[str]) -> list[int]:
        """Numbers of the blocks that meet a rectangle, given by its first and last ids.

        Those items need not be in the layout.
        """
        s0, s1 = (bisect_right(self._firsts[0], store) - 1 for store in stores)
        r0, r1 = (max(bisect_right(self._firsts[1], item) - 1, 0) for item in items)
        return [s * self.ranges + r for s in range(s0, s1 + 1) for r in range(r0, r1 + 1)]

    @cached_property
    def _firsts(self) -> tuple[list[str], list[str]]:
        """The first id of each store band, and of each item band."""
        axes = self.axes
        return axes.stores[:: axes.width].tolist(), axes.items[self.edges[:-1]].tolist()


def share(runner: Runner, axes: Axes) -> Future[Axes]:
    """Put the ids on the cluster, so that they travel to each worker once, not with each task."""
    return runner.submit(copy, axes)


def take_census(
    runner: Runner, axes: Axes, sources: Sequence[Callable[[], pa.Table]]
) -> np.ndarray:
    """Find which (store, item) pairs have rows, as a membership array (store bands, items).

    Each source is a call that reads a table with `store` and `item` dictionary columns.
    """
    if not sources:
        return axes.no_members()
    shared = share(runner, axes)
    starts = range(0, len(sources), _SOURCES_PER_CALL)
    calls = [(sources[start : start + _SOURCES_PER_CALL], shared) for start in starts]
    return runner.gather(runner.fold(np.bitwise_or, _find_members, [calls]))[0]


def _find_members(sources: Sequence[Callable[[], pa.Table]], axes: Axes) -> np.ndarray:
    members = axes.no_members()
    for read in sources:
        mark_members(members, *axes.locate(read()), axes.width)
    return members


def even_size(members: np.ndarray, block_size: int, workers: int) -> int:
    """A block size, at most the given one, that gives every worker the same number of blocks."""
    in_band = np.bitwise_count(members).sum(axis=1, dtype=np.int64)
    rounds = math.ceil(in_band.sum() / (block_size * workers))
    item_bands = math.ceil(max(1, rounds) * workers / len(in_band))
    whole_items = math.ceil(in_band.max() / item_bands) + _MOST_STORES
    return min(block_size, max(whole_items, _FEWEST_SERIES))


def lay_out(axes: Axes, members: np.ndarray, block_size: int, most_items: int) -> Layout:
    """Cut the items so that no block has more than `block_size` series or `most_items` items."""
    before = np.pad(np.bitwise_count(members).cumsum(axis=1, dtype=np.int64), ((0, 0), (1, 0)))
    edges = [0]
    while (start := edges[-1]) < len(axes.items):
        fits = min(np.searchsorted(row, row[start] + block_size, "right") - 1 for row in before)
        edges.append(max(start + 1, min(int(fits), start + most_items)))
    return Layout(axes, np.array(edges), members)
