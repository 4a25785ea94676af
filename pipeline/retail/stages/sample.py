"""The sample: the few stores and series whose past forecasts the correction learns from.

At any step it is the stores with the lowest hashes among those that have had a row, and likewise
the items in each. Newcomers can only push others out, so whatever is in the sample has been in it
since its first row. No later sale has a say in it, and neither have the blocks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlfm import retail
from dlfm.kernels.random import derive
from pipeline.blocks.panel import hash_ids
from pipeline.retail.stages.series import Series
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.tables.ids import SeriesNames


class Quotas(NamedTuple):
    """How many series of each store are in the sample, at some steps. Other stores have none."""

    steps: np.ndarray  # (O,)
    by_store: dict[str, np.ndarray]  # (O,)

    @classmethod
    def of(cls, first_steps: pd.Series, steps: np.ndarray, stores: int) -> "Quotas":
        """From the step of each store's first row, by id."""
        by_hash = first_steps.iloc[np.argsort(hash_ids(first_steps.index.to_numpy(object)))]
        is_in = _first_known(by_hash.to_numpy(), steps, stores)
        quotas = is_in * (retail.SAMPLED_SERIES // np.maximum(is_in.sum(axis=1, keepdims=True), 1))
        pairs = zip(by_hash.index, quotas.T, strict=True)
        return cls(steps, {store: own for store, own in sorted(pairs) if own.any()})

    def at(self, chosen: np.ndarray) -> "Quotas":
        """The same at the steps that `chosen` masks."""
        by_store = {store: own[chosen] for store, own in self.by_store.items() if own[chosen].any()}
        return Quotas(self.steps[chosen], by_store)


class Wanted(NamedTuple):
    """What the blocks are asked for."""

    quotas: Quotas
    with_models: bool  # as when a state has no sample yet; else it has its own


@dataclass(frozen=True)
class SampledSeries:
    """N series in the order of their stores and keys: their models, and their cells since."""

    names: SeriesNames  # an item's is the id with which its line of replacements began
    keys: np.ndarray  # (N,): a hash of that and the store's, so that stores show different items
    known_from: np.ndarray  # (N,): the step of the first row
    models: np.ndarray  # (N,)
    cells: np.ndarray  # (layers, T, N)

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, other: "SampledSeries") -> "SampledSeries":
        """Both, in no order."""
        return SampledSeries(
            SeriesNames(*map(np.concatenate, zip(self.names, other.names, strict=True))),
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.known_from, other.known_from]),
            np.concatenate([self.models, other.models]),
            np.concatenate([self.cells, other.cells], axis=2),
        )

    def within(self, quotas: Quotas) -> "SampledSeries":
        """Those that are in the sample at any of the steps, as far as these series can tell."""
        rows = [np.zeros(0, int)]
        for store, quota in quotas.by_store.items():
            own = np.flatnonzero(self.names.store == store)
            own = own[np.argsort(self.keys[own])]
            is_in = _first_known(self.known_from[own], quotas.steps, quota[:, None])
            rows.append(own[is_in.any(axis=0)])
        return self.take(np.concatenate(rows))

    def take(self, rows: np.ndarray) -> "SampledSeries":
        """Some of the series."""
        return replace(
            self,
            names=SeriesNames(*(ids[rows] for ids in self.names)),
            keys=self.keys[rows],
            known_from=self.known_from[rows],
            models=self.models.take(rows),
            cells=self.cells.take(rows, axis=2),
        )


@dataclass(frozen=True)
class Candidates:
    """The series of some blocks that may be in the sample. Candidates add up, and stay few."""

    quotas: Quotas
    series: SampledSeries

    @classmethod
    def of_block(cls, series: Series, sources: BlockSources, quotas: Quotas) -> "Candidates":
        """Those of a block's series that may be in the sample."""
        names = sources.names_of(series)._replace(item=sources.oldest_ids[series.item])
        keys = derive(
            hash_ids(series.block.stores)[series.store], hash_ids(sources.oldest_ids)[series.item]
        )
        first_row = series.models["first_row"]
        known_from = np.where(np.isfinite(first_row), first_row, series.known_from).astype(int)
        whole = SampledSeries(names, keys, known_from, series.models, series.cells)
        return cls(quotas, whole.within(quotas))

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(self.quotas, (self.series + other.series).within(self.quotas))


def _first_known(known_from: np.ndarray, steps: np.ndarray, count: int | np.ndarray) -> np.ndarray:
    """For each step, which (O, N) are the first `count` of those that are known by then."""
    is_known = known_from <= steps[:, None]
    return is_known & (is_known.cumsum(axis=1) <= count)
