"""The `stores` stage on the workers: add a block's series up, update a store's M0, forecast it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.panel import digest, hash_ids
from pipeline.blocks.saved import SavedFile
from pipeline.retail.ingest.events import calendar
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.series import load_series
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.state.checkpoint import read_store, write_store
from pipeline.retail.tables import rows
from pipeline.retail.tables.alerts import store_alerts
from pipeline.schemas import FACTORS


@dataclass(frozen=True)
class GroupTally:
    """The sums over the series of one group in one store, which are M0's observations."""

    sums: np.ndarray  # (T, K), as from `retail.tally`
    known_from: int  # the earliest of its series' `Series.known_from`

    def __add__(self, other: "GroupTally") -> "GroupTally":
        return GroupTally(self.sums + other.sums, min(self.known_from, other.known_from))


@dataclass(frozen=True)
class Tallies:
    """The sums over some blocks of one store band. Tallies add up."""

    groups: dict[tuple[str, str], GroupTally]  # by store and group
    digests: np.ndarray  # (stores, ticks, 2): of the cells that are taken in tonight
    series: int

    def __add__(self, other: "Tallies") -> "Tallies":
        shared = self.groups.keys() & other.groups.keys()
        added = {key: self.groups[key] + other.groups[key] for key in shared}
        groups = self.groups | other.groups | added
        return Tallies(groups, self.digests + other.digests, self.series + other.series)


@dataclass(frozen=True)
class StoreReceipt:
    """What the driver learns of a store's update."""

    store: str
    alerts: pa.Table
    closed_steps: int
    saved: SavedFile | None  # its M0 at the checkpoint


@dataclass(frozen=True)
class UpdatedStore:
    """A store's M0 at the as-of date, and the past factors on which its items are updated."""

    state: retail.StoreState
    groups: tuple[str, ...]  # to forecast, which includes those that are only in the plan
    histories: tuple[retail.StoreHistory, ...]  # for each of the run's spans
    history_groups: tuple[tuple[str, ...], ...]  # the groups that each history has
    receipt: StoreReceipt


@dataclass(frozen=True)
class ForecastFactors:
    """A store's factors over the horizon, from which its items are forecast."""

    moments: retail.StoreForecast
    groups: tuple[str, ...]  # that the moments are of
    file: rows.TableFile  # its part of the `factors` table


def tally_block(spec: RunSpec, sources: BlockSources) -> Tallies:
    """Add a block's series up by store and group, for each step that is learned tonight."""
    series, block = load_series(spec, sources), sources.block
    digests = digest(
        series.ticks, series.store, len(block.stores), hash_ids(block.items)[series.item]
    )
    if not len(series):
        return Tallies({}, digests, 0)
    names, group = np.unique(sources.groups, return_inverse=True)
    pairs, pair = np.unique(series.store * len(names) + group[series.item], return_inverse=True)
    sales = series.sales(range(spec.first_step, spec.as_of + 1), np.ones(len(series), bool))
    sums = retail.tally(spec.model, series.models, sales, pair, len(pairs))
    known_from = pd.Series(series.known_from).groupby(pair).min().tolist()
    keys = zip(block.stores[pairs // len(names)], names[pairs % len(names)], strict=True)
    groups = dict(zip(keys, map(GroupTally, sums, known_from), strict=True))
    return Tallies(groups, digests, len(series))


def update_store(
    spec: RunSpec,
    store: str,
    number: int,
    tallies: Tallies,
    saved: SavedFile | None,
    events: pd.DataFrame,
) -> UpdatedStore | None:
    """Update a store's M0 to the checkpoint, save it, and update it on to the as-of date.

    `number` names the store's files. Gives None if the store has no series tonight.
    """
    own = {group: tally for (owner, group), tally in tallies.groups.items() if owner == store}
    if not own:
        return None
    names = tuple(sorted(own))
    sums = np.stack([own[group].sums for group in names])
    state, states, histories = read_store(saved) if saved else None, [], []
    for steps in spec.spans:
        # A group enters the model with its first row, so that it leaves no trace before then.
        is_known = np.array([own[group].known_from < steps.stop for group in names])
        state, history = retail.update_store(
            spec.model,
            state,
            tuple(group for group, known in zip(names, is_known, strict=True) if known),
            sums[is_known, steps.start - spec.first_step : steps.stop - spec.first_step],
            steps.start,
            calendar(events, spec.period, steps, state.events if state else ()),
        )
        states.append(state)
        histories.append(history)

    at_checkpoint, at_as_of = states
    folder = spec.state_folder if at_checkpoint.groups else None
    receipt = StoreReceipt(
        store,
        store_alerts(histories[-1].alerts, spec.period, store, at_as_of.groups),
        sum(int(history.closed.sum()) for history in histories),
        write_store(folder, f"{number:05d}", at_checkpoint) if folder else None,
    )
    return UpdatedStore(at_as_of, names, tuple(histories), tuple(s.groups for s in states), receipt)


def forecast_store(
    spec: RunSpec,
    store: str,
    number: int,
    state: retail.StoreState,
    groups: tuple[str, ...],
    events: pd.DataFrame,
) -> ForecastFactors:
    """Forecast the factors of a store's `groups` from its M0 at the as-of date. Needs no sales."""
    settings = spec.settings
    ahead = range(spec.as_of + 1, spec.as_of + 1 + settings.horizon)
    moments = retail.forecast_store(
        spec.model,
        state,
        groups,
        calendar(events, spec.period, ahead, state.events),
        settings.horizon,
        retail.Sampling(settings.samples, settings.seed, settings.copula),
        store,
    )
    table = rows.factors(spec, store, groups, moments)
    file = (spec.folder / FACTORS.name).write_table(f"part-{number:05d}.parquet", table)
    return ForecastFactors(moments, groups, (FACTORS.name, file))
