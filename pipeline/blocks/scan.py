"""Stage rows as they are read, and keep an inventory that is small enough for the driver."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.spill import Spill, spill
from pipeline.storage import Folder

IDS, VALUES = range(2)  # the parts of a file of staged rows
_NEVER = np.iinfo(np.int32).max


def _nothing() -> pd.Series:
    return pd.Series([], dtype=np.int64)


@dataclass(frozen=True)
class StagedRows:
    """A batch of rows: `store` and `item`, then `day` and the float32 value columns."""

    spill: Spill
    rows: int
    file: str  # the input file that they came from


@dataclass(frozen=True)
class Inventory:
    """What some staged rows hold: their files, ids and days. Inventories add up."""

    batches: tuple[StagedRows, ...] = ()
    stores: pd.Series = field(default_factory=_nothing)  # id -> its first day
    items: pd.Series = field(default_factory=_nothing)
    days: pd.Series = field(default_factory=_nothing)  # day -> rows, ascending

    def __add__(self, other: "Inventory") -> "Inventory":
        return Inventory(
            self.batches + other.batches,
            earliest(self.stores, other.stores),
            earliest(self.items, other.items),
            pd.concat([self.days, other.days]).groupby(level=0).sum(),
        )


def earliest(*first_days: pd.Series) -> pd.Series:
    """Merge pandas Series of id -> first day, keeping each id's earliest."""
    given = [days for days in first_days if len(days)]
    if len(given) < 2:
        return given[0] if given else _nothing()
    return pd.concat(given).groupby(level=0, sort=False).min()


def stage_rows(rows: pa.Table, file: str, folder: Folder, name: str) -> Inventory:
    """Stage a table of `store` and `item` (dictionaries), `day` (int32) and values (float32)."""
    if not len(rows):
        return Inventory()
    ids = ["store", "item"]
    staged = spill(folder, name, [rows.select(ids), rows.drop_columns(ids)])
    day = rows["day"].to_numpy()
    return Inventory(
        (StagedRows(staged, len(rows), file),),
        _first_days(rows["store"], day),
        _first_days(rows["item"], day),
        count_days(day),
    )


def count_days(day: np.ndarray) -> pd.Series:
    """The number of rows on each day that has any, from each row's `day` (rows,)."""
    first = int(day.min())
    rows = np.bincount(day - first)
    return pd.Series(rows[rows > 0], first + np.flatnonzero(rows))


def decode(ids: pa.ChunkedArray, look_up: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A value for each row of a dictionary column, looking up each distinct id only once."""
    column = ids.combine_chunks()
    return look_up(column.dictionary.to_numpy(zero_copy_only=False)).take(column.indices.to_numpy())


def _first_days(ids: pa.ChunkedArray, day: np.ndarray) -> pd.Series:
    column = ids.combine_chunks()
    first = np.full(len(column.dictionary), _NEVER, np.int32)
    np.minimum.at(first, column.indices.to_numpy(), day)
    days = pd.Series(first, pd.Index(column.dictionary.to_pandas()), np.int64)
    return days[first < _NEVER]
