"""A block's updated models and its plan, read back to be forecast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.layout import Block
from pipeline.blocks.saved import SavedFile, unpack_records
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.pooling import pooled_for
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.state.latest import BlockPools
from pipeline.retail.tables.ids import SeriesIds, SeriesNames


@dataclass(frozen=True)
class BlockModels(SeriesIds):
    """The N series of a block at the as-of date: all that their forecast needs of them."""

    models: np.ndarray  # (N,)
    plan: retail.Plan

    @classmethod
    def read(cls, block: Block, file: SavedFile) -> "BlockModels":
        """Read the models that `save_latest` wrote."""
        models, ahead = read_latest(file)
        return cls(block, ahead["store"].copy(), ahead["item"].copy(), models, plan_in(ahead))


def read_latest(file: SavedFile) -> tuple[np.ndarray, np.ndarray]:
    """The records (N,) that `save_latest` wrote: the models, and what lies ahead of them."""
    table = file.read(["model", "ahead"])
    return unpack_records(table, "model"), unpack_records(table, "ahead")


def plan_in(ahead: np.ndarray) -> retail.Plan:
    """The plan in those records."""
    arrays = ahead["price"].T, ahead["covariates"].transpose(1, 2, 0), ahead["planned"]
    return retail.Plan(*(array.copy() for array in arrays))


def forecast_series(
    spec: RunSpec,
    models: np.ndarray,
    plan: retail.Plan,
    names: SeriesNames,
    factors: Mapping[str, ForecastFactors],
    pools: BlockPools,
) -> retail.ItemForecast:
    """The forecast of some series of one block, from their models and their stores' factors."""
    store, used = pd.factorize(names.store)
    own = [factors[name] for name in used]
    group = group_positions(names.group, store, [one.groups for one in own])
    moments, pooled = [one.moments for one in own], pooled_for(pools, names)
    return retail.forecast_items(spec.model, models, plan, moments, store, group, pooled=pooled)


def group_positions(
    groups: np.ndarray, store: np.ndarray, known: list[tuple[str, ...]]
) -> np.ndarray:
    """Where each series' group is among those `known` to its store."""
    group, names = pd.factorize(groups)
    positions = [{name: position for position, name in enumerate(own)} for own in known]
    table = np.array([[own.get(name, -1) for name in names] for own in positions], int)
    return table[store, group]
