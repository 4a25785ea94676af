"""The items on the driver: have each block updated and forecast, on its stores' factors."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import pyarrow as pa

from pipeline.blocks.spill import Spill, spill
from pipeline.retail.checks.comparison import Comparisons
from pipeline.retail.levels import level_groups
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import (
    BlockFiles,
    BlockForecast,
    BlockUpdate,
    forecast_block,
    update_block,
)
from pipeline.retail.stages.pooling import pool
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.stores import UpdatedStores
from pipeline.retail.stages.takings import Takings
from pipeline.retail.state.checkpoint import SavedCorrection
from pipeline.retail.state.latest import LatestBlock
from pipeline.retail.tables.alerts import rank_alerts
from pipeline.retail.tables.rows import TableFile, write
from pipeline.runner import Runner
from pipeline.schemas import ALERTS
from pipeline.storage import read_ahead


@dataclass(frozen=True)
class UpdateReport:
    """What the driver learns of the updates of a batch of blocks."""

    files: list[BlockFiles | None]  # None for a block with no series tonight
    alerts: Spill | None
    rounded: list[tuple[str, str]]  # the store and item of each count that had stray fractions
    has_breakdown: bool
    comparisons: Comparisons | None


@dataclass(frozen=True)
class UpdatedItems:
    """The blocks that have any series tonight, in order, and what the driver learns of them."""

    sources: list[BlockSources]
    files: list[BlockFiles]
    reports: list[UpdateReport]


def update_items(
    runner: Runner, spec: RunSpec, blocks: list[BlockSources], stores: UpdatedStores
) -> UpdatedItems:
    """Update every series to the as-of date, and leave the models in files."""
    past = stores.past  # which lacks a band none of whose blocks has any series
    calls = ((spec, sources, past.get(sources.block.slice)) for sources in blocks)
    reports = runner.map_batches(partial(_report, spec), update_block, calls, len(blocks))
    files = [own for report in reports for own in report.files]
    return UpdatedItems(list(compress(blocks, files)), list(filter(None, files)), reports)


def _report(spec: RunSpec, batch: Iterable[BlockUpdate | None]) -> UpdateReport:
    blocks = list(batch)
    files = [block.files if block else None for block in blocks]
    if not (updates := list(filter(None, blocks))):
        return UpdateReport(files, None, [], False, None)
    alerts = pa.concat_tables(update.alerts for update in updates)
    return UpdateReport(
        files,
        spill(spec.folder / "unranked", updates[0].files.handed_on.name, [alerts])
        if len(alerts)
        else None,
        [series for update in updates for series in update.rounded],
        any(update.has_breakdown for update in updates),
        Comparisons.join(update.comparisons for update in updates),
    )


def pool_items(runner: Runner, spec: RunSpec, items: UpdatedItems) -> list[LatestBlock]:
    """Pool what the series lend each other, and give all that each block is forecast from."""
    blocks = zip(items.sources, items.files, strict=True)
    lent = [(sources.block, files.handed_on) for sources, files in blocks]
    return [
        LatestBlock(files.latest, pools, files.overrides)
        for files, pools in zip(items.files, pool(runner, spec, lent), strict=True)
    ]


def forecast_items(
    runner: Runner,
    spec: RunSpec,
    items: UpdatedItems,
    latest: Sequence[LatestBlock],
    stores: UpdatedStores,
    correction: SavedCorrection | None,
) -> list[BlockForecast]:
    """Forecast each block and write its tables.

    Each result is of a batch of blocks. The first also has the `alerts`, ranked across the chain.
    """
    raised = [report.alerts for report in items.reports if report.alerts]
    alerts = runner.submit(_write_alerts, spec, stores.alerts, raised)
    groups, factors = level_groups(spec.settings.levels), stores.factors
    sharing = Counter(group.scope(sources.block) for group in groups for sources in items.sources)
    calls = (
        (
            spec,
            sources,
            own,
            files.handed_on.part(2),
            factors[sources.block.slice],
            correction,
            [group for group in groups if sharing[group.scope(sources.block)] == 1],
        )
        for sources, files, own in zip(items.sources, items.files, latest, strict=True)
    )
    first, *others = runner.map_batches(_joined, forecast_block, calls, len(items.sources))
    return [replace(first, files=first.files + runner.gather([alerts])), *others]


def _write_alerts(spec: RunSpec, of_stores: pa.Table, of_items: Sequence[Spill]) -> TableFile:
    ranked = rank_alerts([of_stores, *read_ahead(Spill.read, of_items)], spec.period)
    return write(spec, ALERTS.name, "all", ranked)


def best_sample(forecasts: Iterable[BlockForecast]) -> pa.Table:
    """Of the blocks' sample rows, those of the best seller."""
    return max((one.sample for one in forecasts), key=lambda rows: rows["mean"][0].as_py())


def _joined(batch: Iterable[BlockForecast]) -> BlockForecast:
    blocks = list(batch)
    return replace(
        blocks[0],
        files=[file for block in blocks for file in block.files],
        partial_sums={key: file for block in blocks for key, file in block.partial_sums.items()},
        restarted=[series for block in blocks for series in block.restarted],
        sample=best_sample(blocks),
        comparisons=Comparisons.join(block.comparisons for block in blocks),
        takings=sum((block.takings for block in blocks), Takings()),
    )
