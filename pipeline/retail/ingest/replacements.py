"""Items that replace others. A line of them is one series in each store, under the newest id.

Rows get that id as they are read, so every later stage and table knows only the newest item.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.scan import decode
from pipeline.errors import InputError

Table = TypeVar("Table", pd.Series, pd.DataFrame)

_FORGET = (
    " The saved state remembers a replacement from an earlier night; to undo that, give the whole "
    "history with --refit."
)


@dataclass(frozen=True)
class Replacements:
    """Which item has replaced which. No item has two heirs or two forerunners, and none loops."""

    heirs: Mapping[str, str] = field(default_factory=dict)  # by the item that was replaced

    def __bool__(self) -> bool:
        return bool(self.heirs)

    @cached_property
    def forerunners(self) -> dict[str, str]:
        """The item that each heir has replaced."""
        return {new: old for old, new in self.heirs.items()}

    @cached_property
    def lines(self) -> dict[str, tuple[str, ...]]:
        """For each item that is concerned, all the items of its line, oldest first."""
        lines: dict[str, tuple[str, ...]] = {}
        for oldest in self.heirs.keys() - set(self.heirs.values()):
            line = [oldest]
            while line[-1] in self.heirs:
                line.append(self.heirs[line[-1]])
            lines |= dict.fromkeys(line, tuple(line))
        return lines

    def newest(self, items: Iterable[str]) -> np.ndarray:
        """The id under which each item is forecast."""
        return np.array([self.lines.get(item, (item,))[-1] for item in items], object)

    def oldest(self, items: Iterable[str]) -> np.ndarray:
        """The id with which each item's line began."""
        return np.array([self.lines.get(item, (item,))[0] for item in items], object)

    def generation(self, item: str) -> int:
        """How many items came before this one in its line."""
        return self.lines.get(item, (item,)).index(item)

    def generations(self, items: pa.ChunkedArray) -> np.ndarray:
        """The `generation` of each row of a dictionary column, as float32."""
        return decode(items, lambda ids: np.array([*map(self.generation, ids)], np.float32))

    def replaced_among(self, items: pa.ChunkedArray) -> frozenset[str]:
        """The items in a dictionary column that have an heir."""
        return frozenset(self.heirs.keys() & items.unique().to_pylist()) if self else frozenset()

    def concerning(self, items: pd.Index) -> "Replacements":
        """The lines in which any of these items has been replaced."""
        lines = {self.lines[item] for item in items.intersection(list(self.heirs))}
        return Replacements({old: new for line in sorted(lines) for old, new in pairwise(line)})

    def rename(self, rows: pa.Table) -> pa.Table:
        """Rows whose `item`, a dictionary column, has the newest ids."""
        if not self or not len(rows):
            return rows
        column = rows["item"].combine_chunks()
        position, ids = pd.factorize(self.newest(column.dictionary.to_pylist()))
        renamed = pa.DictionaryArray.from_arrays(
            position.astype(np.int32)[column.indices.to_numpy()], pa.array(ids, pa.string())
        )
        return rows.set_column(rows.schema.get_field_index("item"), "item", renamed)

    def rename_frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows whose `item` has the newest ids, with an `age`: how many heirs the given id has."""
        ages = {old: self.lines[old][::-1].index(old) for old in self.heirs}
        age = rows["item"].map(ages).fillna(0).astype(int)
        renamed = rows.assign(age=age)
        renamed.loc[age > 0, "item"] = self.newest(rows["item"][age > 0])
        return renamed

    def inherited(self, by_item: Table) -> Table:
        """A table by item id, with one row for each line: its newest item's that has any."""
        replaced = by_item.index.intersection(list(self.heirs))
        if not len(replaced):
            return by_item
        age = [-self.generation(item) for item in by_item.index]
        newest_first = by_item.iloc[np.argsort(age, kind="stable")]
        ids = pd.Index(
            self.newest(newest_first.index), by_item.index.dtype, name=by_item.index.name
        )
        return newest_first.set_axis(ids)[~ids.duplicated()].sort_index()


def declared_in(items: pd.DataFrame | None, remembered: Replacements) -> Replacements:
    """The replacements in the items table (indexed by id), with those of earlier nights.

    Raises InputError if they do not form lines.
    """
    given = items["replaces"].dropna() if items is not None and "replaces" in items else {}
    heirs, forerunners = dict(remembered.heirs), dict(remembered.forerunners)
    for new, old in sorted(given.items()):
        if (rival := heirs.setdefault(old, new)) != new:
            earlier = _FORGET * (old in remembered.heirs)
            raise InputError(
                f"Both {rival!r} and {new!r} replace the item {old!r} in --items, but its history "
                f"can go to only one. Leave `replaces` empty for the other.{earlier}"
            )
        if (rival := forerunners.setdefault(new, old)) != old:
            raise InputError(
                f"The item {new!r} replaces {old!r} in --items, but has taken over the history of "
                f"{rival!r}.{_FORGET}"
            )
    found = Replacements(heirs)
    for start in sorted(heirs.keys() - found.lines.keys())[:1]:
        loop = [start, forerunners[start]]
        while loop[-1] != start:
            loop.append(forerunners[loop[-1]])
        earlier = _FORGET * any(item in remembered.heirs for item in loop)
        raise InputError(
            f"In --items, {' replaces '.join(map(repr, loop))}, which is a loop. "
            f"Leave `replaces` empty for the oldest item.{earlier}"
        )
    return found
