"""Levels of totals, grouped by the blocks that their totals draw on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.blocks.layout import Block
from pipeline.settings import level_keys


@dataclass(frozen=True)
class LevelGroup:
    """Levels that are summed together, by all their keys, and then rolled up one by one."""

    levels: tuple[str, ...]

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The key columns of all its levels."""
        return all_keys(self.levels)

    def scope(self, block: Block) -> str:
        """A name shared by the blocks that can hold series of the same total."""
        store = f"{block.slice:04d}" if "store" in self.keys else "all"
        item = f"{block.range:05d}" if "item" in self.keys else "all"
        return f"{store}-{item}"


def all_keys(levels: Sequence[str]) -> tuple[str, ...]:
    """The key columns that any of the levels has, in the order of their first mention."""
    return tuple(dict.fromkeys(key for level in levels for key in level_keys(level)))


def level_groups(levels: Sequence[str]) -> list[LevelGroup]:
    """The levels, grouped by whether they have a total for each store and for each item."""
    members: dict[tuple[bool, bool], list[str]] = {}
    for level in sorted(levels):
        keys = level_keys(level)
        members.setdefault(("store" in keys, "item" in keys), []).append(level)
    return [LevelGroup(tuple(levels)) for levels in members.values()]


@dataclass(frozen=True)
class TotalKeys:
    """What places some stores, items or series in their totals. Every array has a row for each."""

    values: dict[str, np.ndarray]  # by key column
    numbers: dict[str, np.ndarray]  # by level: a series' total has its store's plus its item's

    def __getitem__(self, rows: slice | np.ndarray) -> "TotalKeys":
        return TotalKeys(
            {key: values[rows] for key, values in self.values.items()},
            {level: numbers[rows] for level, numbers in self.numbers.items()},
        )

    def __add__(self, other: "TotalKeys") -> "TotalKeys":
        """The keys of series, from those of each one's store and of its item."""
        numbers = {level: own + other.numbers[level] for level, own in self.numbers.items()}
        return TotalKeys(self.values | other.values, numbers)

    def of(self, columns: Sequence[str]) -> np.ndarray:
        """The values (rows, columns) of some key columns."""
        rows = len(next(iter(self.numbers.values())))
        return np.array([self.values[key] for key in columns], object).reshape(-1, rows).T


def total_keys(
    levels: Sequence[str], tables: Mapping[str, pd.DataFrame], width: int
) -> dict[str, TotalKeys]:
    """By owner, the keys of all ids, from tables of them and their attributes.

    Within a scope, a level's totals get different numbers that lie close together. `width` is that
    of a store band.
    """

    def kinds(owner: str, level: str) -> np.ndarray:
        table = tables[owner]
        if not (keys := [key for key in level_keys(level) if key in table]):
            return np.zeros(len(table), np.int64)
        if "store" in keys:
            return np.arange(len(table)) % width
        return table.groupby(keys).ngroup().to_numpy(np.int64)

    stores = {level: kinds("store", level) for level in levels}
    items = {level: kinds("item", level) * (own.max() + 1) for level, own in stores.items()}
    return {
        owner: TotalKeys(
            {key: table[key].to_numpy(object) for key in all_keys(levels) if key in table}, numbers
        )
        for owner, numbers in (("store", stores), ("item", items))
        for table in [tables[owner]]
    }
