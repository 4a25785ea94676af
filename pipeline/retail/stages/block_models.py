"""A block's updated models and its plan, which wait in staging until they are forecast."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.parked import ByStore
from pipeline.blocks.spill import Spill, spill_arrays
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.tables.ids import SeriesIds


class ForecastArguments(NamedTuple):
    """What `retail.lend` and `retail.forecast_items` are told of a block's N series."""

    spec: retail.Spec
    items: np.ndarray  # (N,) the models
    plan: retail.Plan
    stores: list[retail.StoreForecast]
    store: np.ndarray  # (N,) positions in `stores`
    group: np.ndarray  # (N,) positions among the store's groups


@dataclass(frozen=True)
class BlockModels(SeriesIds):
    """The N series of a block at the as-of date: all that their forecast needs of them."""

    models: np.ndarray  # (N,)
    plan: retail.Plan

    def stage(self, spec: RunSpec) -> Spill:
        """Write them to a temporary file, so that no worker has to hold more than a few blocks."""
        plan = [getattr(self.plan, field.name) for field in fields(self.plan)]
        arrays = [self.store, self.item, self.models, *plan]
        return spill_arrays(spec.models_folder, self.block.name, arrays)

    @classmethod
    def read(cls, sources: BlockSources, staged: Spill) -> "BlockModels":
        """Read what `stage` wrote."""
        store, item, models, *plan = map(staged.read_array, range(len(staged)))
        return cls(sources.block, store, item, models, retail.Plan(*plan))

    def arguments(
        self, spec: RunSpec, sources: BlockSources, stores: ByStore[ForecastFactors]
    ) -> ForecastArguments:
        """The series beside the factors of their `stores`, which are the block's."""
        used, store = np.unique(self.store, return_inverse=True)
        own = [*map(stores.read().__getitem__, self.block.stores[used])]
        group = group_positions(sources.groups[self.item], store, [one.groups for one in own])
        moments = [factors.moments for factors in own]
        return ForecastArguments(spec.model, self.models, self.plan, moments, store, group)


def group_positions(
    groups: np.ndarray, store: np.ndarray, known: list[tuple[str, ...]]
) -> np.ndarray:
    """Where each series' group is among those `known` to its store."""
    group, names = pd.factorize(groups)
    positions = [{name: position for position, name in enumerate(own)} for own in known]
    table = np.array([[own.get(name, -1) for name in names] for own in positions], int)
    return table[store, group]
