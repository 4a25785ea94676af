"""A block's updated models and its plan, read back to be forecast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.layout import Block
from pipeline.blocks.saved import SavedFile, unpack_records
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.tables.ids import SeriesIds, SeriesNames


@dataclass(frozen=True)
class BlockModels(SeriesIds):
    """The N series of a block at the as-of date: all that their forecast needs of them."""

    models: np.ndarray  # (N,)
    plan: retail.Plan
    exposure: np.ndarray  # (N, H)
    lent_price: np.ndarray | float = 0.0  # (N,): that of the item which each is `like`

    @classmethod
    def read(cls, block: Block, file: SavedFile) -> "BlockModels":
        """Read the models that `save_latest` wrote."""
        models, ahead = read_latest(file)
        ids = ahead["store"].copy(), ahead["item"].copy()
        return cls(block, *ids, models, plan_in(ahead), exposure_in(ahead))


def read_latest(file: SavedFile) -> tuple[np.ndarray, np.ndarray]:
    """The records (N,) that `save_latest` wrote: the models, and what lies ahead of them."""
    table = file.read(["model", "ahead"])
    return unpack_records(table, "model"), unpack_records(table, "ahead")


def plan_in(ahead: np.ndarray) -> retail.Plan:
    """The plan in those records."""
    arrays = ahead["price"].T, ahead["covariates"].transpose(1, 2, 0), ahead["planned"]
    return retail.Plan(*(array.copy() for array in arrays))


def exposure_in(ahead: np.ndarray) -> np.ndarray:
    """Their exposure (N, H): below 1 where days are summed, and the store is shut on some."""
    if "exposure" in (ahead.dtype.names or ()):
        return ahead["exposure"].astype(float)
    return np.broadcast_to(1.0, ahead["price"].shape)


def forecast_series(
    model: retail.Spec,
    models: np.ndarray,
    plan: retail.Plan,
    names: SeriesNames,
    factors: Mapping[str, ForecastFactors],
    pooled: retail.Pooled,
) -> retail.ItemForecast:
    """The forecast of some series, from their models and their stores' factors."""
    return retail.forecast_items(model, models, plan, *places_in(factors, names), pooled=pooled)


def places_in(
    factors: Mapping[str, ForecastFactors], names: SeriesNames
) -> tuple[list[retail.StoreForecast], np.ndarray, np.ndarray]:
    """The factors of some series' stores; and each series' store among those, and its group."""
    store, used = pd.factorize(names.store)
    own = [factors[name] for name in used]
    group = group_positions(names.group, store, [one.groups for one in own])
    return [one.moments for one in own], store, group


def group_positions(
    groups: np.ndarray, store: np.ndarray, known: list[tuple[str, ...]]
) -> np.ndarray:
    """Where each series' group is among those `known` to its store."""
    group, names = pd.factorize(groups)
    positions = [{name: position for position, name in enumerate(own)} for own in known]
    table = np.array([[own.get(name, -1) for name in names] for own in positions], int)
    return table[store, group]
