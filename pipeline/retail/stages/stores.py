"""The `stores` stage on the driver: update M0 for the chain and each store; forecast it."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.parked import ByStore, Parked
from pipeline.retail.ingest.digests import digest_table
from pipeline.retail.ingest.events import events_by_store
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.chain import UpdatedChain, chain_tallies, update_chain
from pipeline.retail.stages.correction.planning import plan_correction
from pipeline.retail.stages.correction.task import UpdatedCorrection, start_correction
from pipeline.retail.stages.saving import SavedM0
from pipeline.retail.stages.sources import BlockSources, by_store_band
from pipeline.retail.stages.store_tasks import (
    ForecastFactors,
    StoreBatch,
    StorePast,
    UpdatedBatch,
    update_batch,
)
from pipeline.retail.stages.tallies import Tallies, add_groups, tally_block
from pipeline.retail.state.context import RunContext
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Call, Runner

T = TypeVar("T")

_GROUPS_PER_BATCH = 32  # of all its stores: enough to fill the filter's lanes


@dataclass(frozen=True)
class UpdatedStores:
    """What the driver learns of the updates of M0. The stores' factors wait in staging."""

    batches: list[tuple[StoreBatch, UpdatedBatch]]  # those that have series tonight
    saved_chain: SavedM0
    digests: pd.DataFrame  # of the ticks that were taken in tonight
    series: int  # how many are forecast
    correction: Callable[[], UpdatedCorrection]  # waits for its task, which runs beside the items'

    @property
    def past(self) -> dict[int, ByStore[StorePast]]:
        """The factors of each of the run's spans, by store band."""
        return _by_band((batch, updated.past) for batch, updated in self.batches)

    @property
    def factors(self) -> dict[int, ByStore[ForecastFactors]]:
        """The factors over the horizon, by store band."""
        return _by_band((batch, updated.factors) for batch, updated in self.batches)

    @property
    def files(self) -> list[TableFile]:
        """The `factors` table."""
        return [updated.table for _, updated in self.batches]

    @property
    def saved(self) -> SavedM0:
        """Where each store's M0 is saved."""
        each = zip(*(updated.saved for _, updated in self.batches), strict=True)
        return SavedM0(*({s: file for part in own for s, file in part.items()} for own in each))

    @property
    def alerts(self) -> pa.Table:
        """The stores' and their groups', not yet ranked."""
        return pa.concat_tables(updated.alerts for _, updated in self.batches)

    @property
    def closed_steps(self) -> int:
        """How many store-steps were taken as closed."""
        return sum(updated.closed_steps for _, updated in self.batches)


def update_stores(
    runner: Runner, spec: RunSpec, blocks: list[BlockSources], context: RunContext
) -> UpdatedStores:
    """Add the series up, and update the chain's M0 and then each store's, and forecast them."""
    bands = list(by_store_band(blocks))
    events = events_by_store(spec.period, spec.steps_in_view, context.events, context.holidays)
    plan = plan_correction(spec, context)
    each_band = [[(spec, one, plan.wanted_of(one.block)) for one in own] for own in bands]
    sums = runner.fold(operator.add, tally_block, each_band)
    firsts = [band[0].block for band in bands]
    tallies = dict(zip((block.slice for block in firsts), sums, strict=True))
    counted = [runner.submit(_count, tallies[b.slice], b.stores, spec.first_tick) for b in firsts]
    total = runner.reduce(add_groups, (runner.submit(chain_tallies, spec, own) for own in sums))
    start, saved = (context.start.chain, context.start.stores) if context.start else (None, {})
    chain = runner.submit(update_chain, total, spec, start, events[EVERY_STORE])
    correction = start_correction(runner, spec, plan, zip(firsts, sums, strict=True), total)
    each = math.ceil(sum(len(block.stores) for block in firsts) / (2 * runner.workers))
    size = max(min(_GROUPS_PER_BATCH // context.groups.nunique(), each), 1)
    batches = list(_batches(blocks, events, size))
    del sums, total

    def calls() -> Iterator[Call]:
        for batch in batches:
            tallies.pop(batch.band - 1, None)  # which frees them with their last task
            own = {store: saved[store] for store in batch.numbers if store in saved}
            yield spec, batch, tallies[batch.band], chain, own

    updated = runner.map(update_batch, calls(), len(batches))
    digests, series = zip(*runner.gather(counted), strict=True)
    return UpdatedStores(
        [(batch, own) for batch, own in zip(batches, updated, strict=True) if own],
        runner.gather([runner.submit(_saved, chain)])[0],
        pd.concat(digests),
        sum(series),
        correction,
    )


def _batches(
    blocks: list[BlockSources], events: Mapping[str, pd.DataFrame], size: int
) -> Iterator[StoreBatch]:
    numbered = 0
    for band in by_store_band(blocks):
        block = band[0].block
        count = math.ceil(len(block.stores) / size)
        for stores in np.array_split(block.stores, count):
            numbers = {store: numbered + place for place, store in enumerate(stores)}
            own = {store: events[store] for store in (EVERY_STORE, *stores) if store in events}
            yield StoreBatch(block.slice, numbers, own)
            numbered += len(stores)


def _by_band(files: Iterable[tuple[StoreBatch, Parked[dict[str, T]]]]) -> dict[int, ByStore[T]]:
    bands = defaultdict(list)
    for batch, file in files:
        bands[batch.band].append(file)
    return {band: ByStore(tuple(own)) for band, own in bands.items()}


def _count(tallies: Tallies, stores: np.ndarray, first_tick: int) -> tuple[pd.DataFrame, int]:
    return digest_table(tallies.digests, stores, first_tick), tallies.series


def _saved(chain: UpdatedChain) -> SavedM0:
    return chain.saved
