"""Pooling: add up what the series lend each other, between their update and their forecast.

Every series lends a row of K whole numbers. The rows are summed over the chain in three ways, and
each series is forecast with the three sums that it belongs to. The driver holds none of them.
"""

import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.kernels import add_rows
from pipeline.blocks.layout import Block
from pipeline.blocks.saved import SavedFile, pack_records, unpack_records
from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import number_rows
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.state.latest import MARK, BlockPools
from pipeline.retail.tables.ids import SeriesNames
from pipeline.runner import Runner
from pipeline.storage import read_ahead

Keys = Sequence[np.ndarray]  # one or two arrays (R,) of ids, which together are each row's key


@dataclass(frozen=True)
class KeyedSums:
    """Sums of lent rows, one for each key. They add up, whichever keys each has."""

    keys: Keys  # no key comes twice
    sums: np.ndarray  # (R, K) int64

    @classmethod
    def of(cls, keys: Keys, rows: np.ndarray) -> "KeyedSums":
        """Sum the rows (R, K) that have the same key."""
        _, first, position = np.unique(number_rows(keys), return_index=True, return_inverse=True)
        sums = np.zeros((len(first), rows.shape[1]), np.int64)
        add_rows(sums, position, np.array(rows, order="C"))
        return cls([ids[first] for ids in keys], sums)

    def __add__(self, other: "KeyedSums") -> "KeyedSums":
        return KeyedSums.of(_joined(self.keys, other.keys), np.vstack([self.sums, other.sums]))

    def at(self, *keys: np.ndarray) -> np.ndarray:
        """The sum (R, K) of each of these keys."""
        own, wanted = np.split(number_rows(_joined(self.keys, keys)), [len(self.sums)])
        return np.asarray(self.sums[pd.Index(own).get_indexer(wanted)])

    def to_table(self) -> pa.Table:
        """A row for each key."""
        table = pack_records(sums=self.sums.view([("sums", np.int64, self.sums.shape[1:])]).ravel())
        for number, ids in enumerate(self.keys):
            table = table.append_column(f"key {number}", pa.array(ids, pa.string()))
        return table

    @classmethod
    def of_table(cls, table: pa.Table) -> "KeyedSums":
        """The reverse of `to_table`."""
        keys = [ids.to_numpy() for ids in table.columns[1:]]
        return cls(keys, unpack_records(table, "sums")["sums"])


def sum_lent(rows: np.ndarray, names: SeriesNames) -> list[pa.Table]:
    """The rows (N, K) that a block's series lend: summed by item, and by store and group."""
    keys = [names.item, names.group], [names.store, names.group]
    return [KeyedSums.of(own, rows).to_table() for own in keys]


def pool(runner: Runner, spec: RunSpec, lent: Sequence[tuple[Block, Spill]]) -> list[BlockPools]:
    """Sum the blocks' files, which start with `sum_lent`, and say where each block's sums are."""
    parts = defaultdict(list)
    for block, file in lent:
        parts[f"items-{block.range:05d}"].append(file.part(0))
        parts[f"stores-{block.slice:04d}"].append(file.part(1))
    calls = ((spec, name, files) for name, files in parts.items())
    summed = dict(zip(parts, runner.map(_sum_parts, calls, len(parts)), strict=True))
    by_item = [(spec, file) for name, file in summed.items() if name.startswith("items")]
    [by_group] = runner.fold(operator.add, _by_group, [by_item])
    [chain] = runner.gather([runner.submit(_save, by_group, spec, "groups")])
    return [
        BlockPools(summed[f"items-{block.range:05d}"], summed[f"stores-{block.slice:04d}"], chain)
        for block, _ in lent
    ]


def pooled_for(pools: BlockPools, names: SeriesNames) -> retail.Pooled:
    """For each of some series of a block, the three sums that it belongs to."""
    stores, items, groups = names
    by_item, by_store_group, by_group = (KeyedSums.of_table(file.read()) for file in pools)
    return retail.Pooled(
        by_item.at(items, groups), by_store_group.at(stores, groups), by_group.at(groups)
    )


def pooled_among(
    model: retail.Spec, horizon: int, rows: np.ndarray, names: SeriesNames
) -> retail.Pooled:
    """Like `pooled_for`, were the series that lend these rows (N, K) the whole chain."""
    stores, items, groups = names
    by_item, by_store_group = (KeyedSums.of([own, groups], rows) for own in (items, stores))
    by_group = _over_items(model, horizon, by_item)
    return retail.Pooled(
        by_item.at(items, groups), by_store_group.at(stores, groups), by_group.at(groups)
    )


def _over_items(model: retail.Spec, horizon: int, by_item: KeyedSums) -> KeyedSums:
    return KeyedSums.of(by_item.keys[1:], retail.lend_as_items(model, horizon, by_item.sums))


def _joined(one: Keys, other: Keys) -> Keys:
    return [np.concatenate(pair) for pair in zip(one, other, strict=True)]


def _sum_parts(spec: RunSpec, name: str, parts: Sequence[Spill]) -> SavedFile:
    sums = map(KeyedSums.of_table, read_ahead(Spill.read, parts))
    return _save(reduce(operator.add, sums), spec, name)


def _by_group(spec: RunSpec, by_item: SavedFile) -> KeyedSums:
    return _over_items(spec.model, spec.settings.horizon, KeyedSums.of_table(by_item.read()))


def _save(sums: KeyedSums, spec: RunSpec, name: str) -> SavedFile:
    return SavedFile.write(spec.latest_folder, f"pooled-{name}{MARK}.parquet", sums.to_table())
