"""Pooling: add up what the series lend each other, between their update and their forecast.

Every series lends a row of K whole numbers. The rows are summed over the chain in three ways, and
each series is forecast with the three sums that it belongs to. The sums wait in staging.
"""

import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.kernels import add_rows
from pipeline.blocks.parked import ByStore, Parked
from pipeline.blocks.spill import Spill, spill_arrays
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.runner import Runner
from pipeline.storage import read_ahead


@dataclass(frozen=True)
class KeyedSums:
    """Sums of lent rows, one for each key. They add up, whichever keys each has."""

    keys: pd.Index  # unique
    sums: np.ndarray  # (keys, K) int64

    @classmethod
    def of(cls, keys: pd.Index, rows: np.ndarray) -> "KeyedSums":
        """Sum the rows (R, K) that have the same key."""
        position, unique = keys.factorize()
        return cls(unique, _sum_rows(rows, position, len(unique)))

    def __add__(self, other: "KeyedSums") -> "KeyedSums":
        return KeyedSums.of(self.keys.append(other.keys), np.vstack([self.sums, other.sums]))

    def at(self, keys: pd.Index) -> np.ndarray:
        """The sum (R, K) of each of these keys."""
        return np.asarray(self.sums[self.keys.get_indexer(keys)])


@dataclass(frozen=True)
class Lent:
    """What some blocks of one store band lend. It adds up."""

    by_store_group: KeyedSums
    by_item: dict[int, Spill]  # by item band: the sums (items, K) over this store band

    def __add__(self, other: "Lent") -> "Lent":
        return Lent(self.by_store_group + other.by_store_group, self.by_item | other.by_item)


@dataclass(frozen=True)
class Pools:
    """Where the sums over the whole chain are. The driver holds none of them."""

    by_item: dict[int, Spill]  # by item band
    by_store_group: dict[int, Parked[KeyedSums]]  # by store band
    by_group: Parked[KeyedSums]

    def of(self, sources: BlockSources) -> "BlockPools":
        """What a block's task needs of them."""
        block = sources.block
        return self.by_item[block.range], self.by_store_group[block.slice], self.by_group


BlockPools = tuple[Spill, Parked[KeyedSums], Parked[KeyedSums]]


def pool(
    runner: Runner,
    spec: RunSpec,
    bands: Sequence[Sequence[tuple[BlockSources, Spill]]],
    factors: Mapping[int, ByStore[ForecastFactors]],
) -> Pools:
    """Sum what all series lend, given each store band's staged blocks and its stores' factors."""
    calls = [
        [(spec, one, staged, factors[one.block.slice]) for one, staged in own] for own in bands
    ]
    numbers = [band[0][0].block.slice for band in bands]
    lent = dict(zip(numbers, runner.fold(operator.add, _lend, calls), strict=True))
    by_group = runner.reduce(operator.add, (runner.submit(_by_group, own) for own in lent.values()))
    parked = runner.gather([runner.submit(_park_band, own, spec, n) for n, own in lent.items()])
    [chain] = runner.gather([runner.submit(_park, by_group, spec, "chain")])
    parts = defaultdict(list)
    for _, files in parked:
        for item_band, file in files.items():
            parts[item_band].append(file)

    # With one store band, as up to 32 stores are, a block's sums by item are already the chain's.
    shared = [item_band for item_band, files in parts.items() if len(files) > 1]
    each = ((spec, item_band, parts[item_band]) for item_band in shared)
    summed = dict(zip(shared, runner.map(_sum_by_item, each, len(shared)), strict=True))
    by_item = {band: files[0] for band, files in parts.items()} | summed
    return Pools(by_item, {n: own for n, (own, _) in zip(numbers, parked, strict=True)}, chain)


def pooled_for(sources: BlockSources, series: BlockModels, pools: BlockPools) -> retail.Pooled:
    """For each of a block's series, the three sums that it belongs to."""
    by_item, by_store_group, by_group = pools
    keys = _stores_and_groups(sources, series)
    return retail.Pooled(
        by_item.read_array()[series.item],
        by_store_group.read().at(keys),
        by_group.read().at(keys.get_level_values(1)),
    )


def _lend(
    spec: RunSpec, sources: BlockSources, staged: Spill, stores: ByStore[ForecastFactors]
) -> Lent:
    series, block = BlockModels.read(sources, staged), sources.block
    rows = retail.lend(*series.arguments(spec, sources, stores))
    by_item = _sum_rows(rows, series.item, len(block.items))
    file = spill_arrays(spec.models_folder, f"lent-{block.name}", [by_item])
    return Lent(KeyedSums.of(_stores_and_groups(sources, series), rows), {block.range: file})


def _stores_and_groups(sources: BlockSources, series: BlockModels) -> pd.MultiIndex:
    group, names = pd.factorize(sources.groups)
    return pd.MultiIndex([sources.block.stores, names], [series.store, group[series.item]])


def _sum_rows(rows: np.ndarray, position: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros((size, rows.shape[1]), np.int64)
    add_rows(sums, position.astype(np.int64), np.ascontiguousarray(rows))
    return sums


def _by_group(band: Lent) -> KeyedSums:
    return KeyedSums.of(band.by_store_group.keys.get_level_values(1), band.by_store_group.sums)


def _park_band(
    band: Lent, spec: RunSpec, number: int
) -> tuple[Parked[KeyedSums], dict[int, Spill]]:
    return _park(band.by_store_group, spec, f"{number:04d}"), band.by_item


def _park(sums: KeyedSums, spec: RunSpec, name: str) -> Parked[KeyedSums]:
    return Parked.write(spec.models_folder, f"pooled-{name}", sums)


def _sum_by_item(spec: RunSpec, item_band: int, files: Sequence[Spill]) -> Spill:
    sums = reduce(np.add, read_ahead(Spill.read_array, files))
    return spill_arrays(spec.models_folder, f"pooled-{item_band:05d}", [sums])
