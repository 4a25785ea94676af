"""The stores' own models: add up each store's series, then update and forecast, once per store."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.panel import digest, hash_ids
from pipeline.blocks.saved import SavedFile
from pipeline.retail.ingest.events import calendar
from pipeline.retail.stages.series import BlockSources, RunSpec, load_series
from pipeline.retail.state.checkpoint import read_store, write_store
from pipeline.retail.tables.alerts import store_alerts
from pipeline.runner import Future, Runner
from pipeline.schemas import FACTORS
from pipeline.storage import Receipt


@dataclass(frozen=True)
class GroupTally:
    """One group of one store: the model's sums over its series, and `Series.known_from`."""

    sums: np.ndarray  # (T, K)
    known_from: int

    def __add__(self, other: "GroupTally") -> "GroupTally":
        return GroupTally(self.sums + other.sums, min(self.known_from, other.known_from))


@dataclass(frozen=True)
class Tallies:
    """The sums over some blocks of one slice of stores."""

    groups: dict[tuple[str, str], GroupTally]  # by store and group
    digests: np.ndarray  # of the cells that are filtered tonight
    series: int

    def __add__(self, other: "Tallies") -> "Tallies":
        shared = self.groups.keys() & other.groups.keys()
        added = {key: self.groups[key] + other.groups[key] for key in shared}
        groups = self.groups | other.groups | added
        return Tallies(groups, self.digests + other.digests, self.series + other.series)


@dataclass(frozen=True)
class StoreReceipt:
    """What the driver learns of a store."""

    store: str
    factors: Receipt
    alerts: pa.Table
    closed_days: int
    saved: SavedFile | None


@dataclass(frozen=True)
class StoreModel:
    """What a store's series need of it. Histories are for each of the night's spans."""

    histories: tuple[retail.StoreHistory, ...]
    history_groups: tuple[tuple[str, ...], ...]
    outlook: retail.StoreOutlook
    outlook_groups: tuple[str, ...]
    receipt: StoreReceipt


def tally_slice(runner: Runner, spec: RunSpec, blocks: Sequence[BlockSources]) -> Future[Tallies]:
    return runner.reduce(operator.add, (runner.submit(_tally_block, spec, b) for b in blocks))


def _tally_block(spec: RunSpec, sources: BlockSources) -> Tallies:
    series, block = load_series(spec, sources), sources.block
    digests = digest(
        series.cells, series.store, len(block.stores), hash_ids(block.items)[series.item]
    )
    if not len(series):
        return Tallies({}, digests, 0)
    names, group = np.unique(sources.groups, return_inverse=True)
    pairs, pair = np.unique(series.store * len(names) + group[series.item], return_inverse=True)
    sales = series.sales(range(spec.first_day, spec.as_of + 1), np.ones(len(series), bool))
    sums = retail.tally(series.models, sales, pair, len(pairs))
    known_from = pd.Series(series.known_from).groupby(pair).min().tolist()
    keys = zip(block.stores[pairs // len(names)], names[pairs % len(names)], strict=True)
    groups = dict(zip(keys, map(GroupTally, sums, known_from), strict=True))
    return Tallies(groups, digests, len(series))


def model_store(
    spec: RunSpec,
    store: str,
    number: int,
    tallies: Tallies,
    saved: SavedFile | None,
    events: pd.DataFrame,
) -> StoreModel | None:
    """Update and forecast one store, unless it has no series tonight."""
    own = {group: tally for (owner, group), tally in tallies.groups.items() if owner == store}
    if not own:
        return None
    settings, names = spec.settings, tuple(sorted(own))
    sums = np.stack([own[group].sums for group in names])
    state, states, histories = read_store(saved) if saved else None, [], []
    for days in spec.spans:
        # A group enters the model with its first row, so that it leaves no trace before then.
        is_known = np.array([own[group].known_from < days.stop for group in names])
        state, history = retail.update_store(
            settings.retail_model,
            state,
            tuple(group for group, known in zip(names, is_known, strict=True) if known),
            sums[is_known, days.start - spec.first_day : days.stop - spec.first_day],
            days.start,
            calendar(events, days.start, days.stop - 1, state.events if state else ()),
        )
        states.append(state)
        histories.append(history)

    outlook = retail.forecast_store(
        settings.retail_model,
        states[-1],
        names,
        calendar(events, spec.as_of + 1, spec.as_of + settings.horizon, states[-1].events),
        settings.horizon,
        retail.Sampling(settings.samples, settings.seed, settings.copula),
        store,
    )
    name, folder = f"{number:05d}", spec.state_folder
    factors = _factors(spec, store, names, outlook)
    receipt = StoreReceipt(
        store,
        (spec.folder / FACTORS.name).write_table(f"part-{name}.parquet", factors),
        store_alerts(histories[-1].alerts, store, states[-1].groups),
        sum(int(history.closed.sum()) for history in histories),
        write_store(folder, name, states[0]) if folder and states[0].groups else None,
    )
    return StoreModel(tuple(histories), tuple(s.groups for s in states), outlook, names, receipt)


def _factors(
    spec: RunSpec, store: str, groups: Sequence[str], outlook: retail.StoreOutlook
) -> pa.Table:
    order = np.argsort(outlook.factor_names)
    group, day, factor = np.indices(outlook.factor_mean.shape).reshape(3, -1)
    return FACTORS.build(
        store=pa.repeat(store, len(group)),
        group=pa.array(groups).take(group),
        date=spec.ahead[day],
        factor=pa.array(outlook.factor_names, pa.string()).take(order[factor]),
        mean=outlook.factor_mean[..., order].ravel(),
        sd=outlook.factor_sd[..., order].ravel(),
    )
