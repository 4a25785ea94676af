"""A block's forecast, made from its files: the model, the correction, `like` and the overrides."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from dlfm.retail.item.likeness import Profile, resemble
from pipeline.blocks.parked import ByStore
from pipeline.blocks.saved import SavedFile
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels, forecast_series
from pipeline.retail.stages.correction.saving import read_fit
from pipeline.retail.stages.overrides import OverriddenForecast, Overrides
from pipeline.retail.stages.pooling import pooled_for
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.state.checkpoint import SavedCorrection
from pipeline.retail.state.latest import LatestBlock
from pipeline.retail.tables.ids import SeriesNames


def read_forecast(
    spec: RunSpec,
    sources: BlockSources,
    latest: LatestBlock,
    stores: ByStore[ForecastFactors],
    correction: SavedCorrection | None,
) -> tuple[BlockModels, OverriddenForecast]:
    """A block's latest models, and all that is published of their forecast."""
    series, model = read_model(spec, sources, latest, stores, correction)
    model, price = with_likes(spec, model, sources.names_of(series), latest.likes)
    series = replace(series, lent_price=price)
    overrides = Overrides.read(spec, len(series), latest.overrides)
    return series, OverriddenForecast(spec, series, model, series.exposure, overrides)


def read_model(
    spec: RunSpec,
    sources: BlockSources,
    latest: LatestBlock,
    stores: ByStore[ForecastFactors],
    correction: SavedCorrection | None,
) -> tuple[BlockModels, retail.ItemForecast]:
    """A block's latest models, and their corrected forecast."""
    series = BlockModels.read(sources.block, latest.saved.models)
    names = sources.names_of(series)
    pooled = pooled_for(latest.pools, names)
    model = forecast_series(spec.model, series.models, series.plan, names, stores.read(), pooled)
    return series, retail.correct(model, read_fit(correction))


def with_likes(
    spec: RunSpec, model: retail.ItemForecast, names: SeriesNames, saved: SavedFile | None
) -> tuple[retail.ItemForecast, np.ndarray]:
    """The forecast of these series, some of which start from a file's profiles; and lent prices."""
    price = np.zeros(len(names.item))
    if saved is None:
        return model, price
    table = saved.read()
    ids = pd.MultiIndex.from_frame(table.select(["store", "item"]).to_pandas().astype(object))
    at = ids.get_indexer(pd.MultiIndex.from_arrays([names.store, names.item]))
    if len(rows := np.flatnonzero(at >= 0)):
        own = table.take(at[rows])
        model = resemble(model, rows, profile_in(own), own["quantum"].to_numpy(), spec.as_of)
        price[rows] = own["price"].to_numpy()
    return model, price


def profile_in(table: pa.Table) -> Profile:
    """The profiles of a table that has a row for each series, and a list for each part."""
    return Profile(*(np.stack(table[name].to_numpy()).T for name in Profile._fields))
