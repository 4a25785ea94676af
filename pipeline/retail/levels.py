"""Levels of totals, grouped by the blocks that their totals draw on."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from pipeline.blocks.layout import Block
from pipeline.settings import RetailSettings, level_keys

_SAMPLES_PER_TASK = 2**23  # of totals by item, which are nearly as many as the series


@dataclass(frozen=True)
class LevelGroup:
    """Levels that are summed together, by all their keys, and then rolled up one by one."""

    levels: tuple[str, ...]

    @property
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


def most_items(settings: RetailSettings, stores: pd.DataFrame, bands: int) -> int:
    """How many items an item band may have, if their totals' paths add up across store bands."""
    for group in level_groups(settings.levels):
        if bands > 1 and "item" in group.keys and "store" not in group.keys:
            kinds = stores[[key for key in group.keys if key in stores]]
            per_item = len(kinds.drop_duplicates()) if len(kinds.columns) else 1
            return max(1, _SAMPLES_PER_TASK // (per_item * settings.horizon * settings.samples))
    return settings.block_size
