"""The `like` stage: hand the forecasts of model items to the new items that start from them."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail.item.likeness import Profile, ordinary
from pipeline.blocks.parked import ByStore
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.spill import Spill, spill
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_forecast import profile_in, read_model
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.stages.stores import UpdatedStores
from pipeline.retail.state.checkpoint import SavedCorrection
from pipeline.retail.state.latest import MARK, LatestBlock
from pipeline.runner import Call, Runner


def lend_profiles(
    runner: Runner,
    spec: RunSpec,
    likes: pd.DataFrame,
    blocks: list[BlockSources],
    latest: list[LatestBlock],
    stores: UpdatedStores,
    correction: SavedCorrection | None,
) -> list[LatestBlock]:
    """`latest`, with a file of profiles for each block with new items. `likes` is by new item."""
    calls = [
        (spec, models, sources, own, stores.factors[sources.block.slice], correction)
        for sources, own in zip(blocks, latest, strict=True)
        if len(models := likes["like"][likes["like"].isin(sources.block.items)].unique())
    ]
    lent = [
        *zip((call[2].block for call in calls), runner.map(_lend, calls, len(calls)), strict=True)
    ]
    wanted: dict[int, Call] = {}
    for at, block in enumerate(sources.block for sources in blocks):
        own = likes[likes.index.isin(block.items)]
        parts = [
            p for b, p in lent if p and b.slice == block.slice and own["like"].isin(b.items).any()
        ]
        wanted |= {at: (spec, own, block.name, parts)} if parts else {}
    files = dict(zip(wanted, runner.map(_borrow, wanted.values(), len(wanted)), strict=True))
    return [own._replace(likes=files.get(at)) for at, own in enumerate(latest)]


def _lend(
    spec: RunSpec,
    models: np.ndarray,
    sources: BlockSources,
    latest: LatestBlock,
    stores: ByStore[ForecastFactors],
    correction: SavedCorrection | None,
) -> Spill | None:
    series, forecast = read_model(spec, sources, latest, stores, correction)
    names = sources.names_of(series)
    if not len(rows := np.flatnonzero(pd.Index(names.item).isin(models))):
        return None
    profile = Profile(*(part[:, rows] for part in ordinary(forecast)))
    facts = {"price": series.models["price"][rows], "quantum": forecast.quantum[rows]}
    table = _table(names.store[rows], names.item[rows], profile, facts)
    return spill(spec.models_folder, f"profiles-{sources.block.name}", [table])


def _borrow(spec: RunSpec, likes: pd.DataFrame, name: str, parts: list[Spill]) -> SavedFile | None:
    lent = pa.concat_tables(part.read() for part in parts)
    models = pd.DataFrame({"store": lent["store"].to_numpy(), "like": lent["item"].to_numpy()})
    rows = models.reset_index().merge(likes.rename_axis("item").reset_index(), on="like")
    if rows.empty:
        return None
    lent = lent.take(rows["index"].to_numpy())
    facts = {name: lent[name] for name in ("price", "quantum")}
    profile = profile_in(lent).times(rows["like_factor"].to_numpy())
    table = _table(rows["store"].to_numpy(object), rows["item"].to_numpy(object), profile, facts)
    return SavedFile.write(spec.latest_folder, f"likes-{name}{MARK}.parquet", table)


def _table(
    stores: np.ndarray, items: np.ndarray, profile: Profile, facts: dict[str, Any]
) -> pa.Table:
    ids = {"store": pa.array(stores, pa.string()), "item": pa.array(items, pa.string())}
    return pa.table(
        ids | facts | {name: [*part.T.copy()] for name, part in profile._asdict().items()}
    )
