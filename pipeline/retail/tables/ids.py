"""Which series of a block the rows of an array stand for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.blocks.layout import Block


class SeriesNames(NamedTuple):
    """The ids (N,) of some series' stores, items and groups, as text."""

    store: np.ndarray
    item: np.ndarray
    group: np.ndarray


@dataclass(frozen=True)
class SeriesIds:
    """N series of one block, ordered by store and item."""

    block: Block
    store: np.ndarray  # (N,) positions in the block's stores
    item: np.ndarray  # (N,) positions in the block's items

    def __len__(self) -> int:
        return len(self.store)

    def ids(self, rows: np.ndarray) -> dict[str, pa.Array]:
        """The `store` and `item` columns, dictionary-encoded, of the series that `rows` picks."""
        return {
            "store": _dictionary(self.store[rows], self.block.stores),
            "item": _dictionary(self.item[rows], self.block.items),
        }

    def numbers_of(self, rows: pa.Table) -> np.ndarray:
        """Which of these series each row's `store` and `item` are; -1 for none of them."""
        stores, items = self.block.stores, self.block.items
        numbers = np.full((len(stores) + 1, len(items) + 1), -1)  # a stranger's position is -1
        numbers[self.store, self.item] = np.arange(len(self))
        store, item = (
            pc.index_in(rows[name], pa.array(ids, pa.string())).fill_null(-1).to_numpy()
            for name, ids in (("store", stores), ("item", items))
        )
        return np.asarray(numbers[store, item])


def _dictionary(positions: np.ndarray, ids: np.ndarray) -> pa.Array:
    is_used = np.bincount(positions, minlength=len(ids)) > 0
    indices = (is_used.cumsum(dtype=np.int32) - 1).take(positions)
    return pa.DictionaryArray.from_arrays(indices, pa.array(ids[is_used], pa.string()))
