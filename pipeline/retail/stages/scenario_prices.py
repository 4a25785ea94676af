"""Doubts about a scenario's prices: those that nothing has had, and those that never end."""

import numpy as np
import pandas as pd

from pipeline.blocks.saved import SavedFile
from pipeline.findings import Finding
from pipeline.retail.ingest.by_series import count_series
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.stages.items import UpdatedItems
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.takings import prices_ahead
from pipeline.runner import Runner

_MERGE = {"lowest": "min", "highest": "max", "ratio": "max"}
_ROUNDING = 1 + 1e-6  # the models keep prices as float32


def describe_new_prices(
    runner: Runner, items: UpdatedItems, planned: pd.DataFrame
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the `min` and `max` prices that are `planned`, by item.

    A price that an item has had in no store rests on its group. It is beyond the group too if no
    item there has had it, or if no series there has had its own prices so far apart.
    """
    by_item = runner.gather(runner.fold(_merge, _ranges, [_blocks(items)]))[0].reset_index("group")
    own = planned.join(by_item, how="inner").sort_index()
    group = by_item.groupby("group").agg(_MERGE).reindex(own["group"]).set_axis(own.index)

    def is_within(low: pd.Series, high: pd.Series) -> tuple[pd.Series, pd.Series]:
        return own["min"] * _ROUNDING >= low, own["max"] <= high * _ROUNDING

    floor = np.fmax(group["lowest"], own["highest"] / group["ratio"]).clip(upper=own["lowest"])
    ceiling = np.fmin(group["highest"], own["lowest"] * group["ratio"]).clip(lower=own["highest"])
    is_high_enough, is_low_enough = is_within(floor, ceiling)
    is_beyond = ~(is_high_enough & is_low_enough)
    is_borrowed = ~np.logical_and(*is_within(own["lowest"], own["highest"])) & ~is_beyond

    notes: list[str] = []
    warnings: list[str] = []
    if is_borrowed.any():
        notes.append(
            f"{is_borrowed.sum():,} items get a price that they have not had, though their group "
            f"has had such changes, such as {is_borrowed.idxmax()!r}"
        )
    if is_beyond.any():
        item = is_beyond.idxmax()
        price, had = own.loc[item, "max" if is_high_enough[item] else "min"], own.loc[item]
        before = f"{had['lowest']:g} to {had['highest']:g}" if had["lowest"] > 0 else "none"
        what = (
            f"{is_beyond.sum():,} items get a price beyond any that they or their group have had, "
            f"such as {item!r} at {price:g}, whose prices were {before}"
        )
        warnings.append(Finding("price-unseen", what, is_beyond.sum(), item))
    return notes, warnings


def describe_held_prices(
    runner: Runner, items: UpdatedItems, open_ended: frozenset[str]
) -> list[str]:
    """A warning on the series of `open_ended` items whose plan stops short on an unusual price."""
    calls = [(*block, open_ended.intersection(block[0].block.items)) for block in _blocks(items)]
    held = pd.concat(runner.map(_held, calls, len(calls)))
    what = "series keep the scenario's last price to the horizon's end, for want of a later one"
    return count_series("plan-short", held, what)


def _blocks(items: UpdatedItems) -> list[tuple[BlockSources, SavedFile]]:
    return [
        (own, files.latest.models) for own, files in zip(items.sources, items.files, strict=True)
    ]


def _held(sources: BlockSources, file: SavedFile, open_ended: frozenset[str]) -> pd.DataFrame:
    series, block = BlockModels.read(sources.block, file), sources.block
    models, price = series.models, prices_ahead(series)[:, -1]
    # The reference is an average over promotions too, so a regular price lies at or above it.
    regular = price.clip(np.exp(models["log_reference"]), models["highest_price"])
    is_ordinary = np.isclose(price, regular) | np.isclose(price, models["price"])
    is_priced = series.plan.price > 0
    is_held = is_priced.any(axis=0) & ~is_priced[-1] & ~is_ordinary
    ids = pd.DataFrame({"store": block.stores[series.store], "item": block.items[series.item]})
    return ids[is_held & ids["item"].isin(open_ended)]


def _ranges(sources: BlockSources, file: SavedFile) -> pd.DataFrame:
    """By item and group: the lowest and highest price, and the largest ratio of one series' two."""
    series = BlockModels.read(sources.block, file)
    prices = pd.DataFrame({end: series.models[f"{end}_price"] for end in ("lowest", "highest")})
    prices = prices.where(prices > 0)
    ids = {"item": sources.block.items[series.item], "group": sources.groups[series.item]}
    return _merge(
        prices.assign(ratio=prices["highest"] / prices["lowest"], **ids).set_index([*ids])
    )


def _merge(*parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(parts).groupby(["item", "group"]).agg(_MERGE)
