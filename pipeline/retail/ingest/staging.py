"""The first stages: read the input, sort it into blocks, and assemble their cells."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.layout import Axes, Layout, even_size, lay_out, take_census
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.scan import IDS, Inventory, earliest
from pipeline.blocks.shuffle import Shuffled, shuffle
from pipeline.retail.ingest.assembly import AssembledSales, assemble_plan, assemble_sales
from pipeline.retail.ingest.attributes import look_up
from pipeline.retail.ingest.decisions import StagedDecisions, stage_decisions
from pipeline.retail.ingest.input_scan import InputScan, scan_input
from pipeline.retail.ingest.known import KnownInput
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.suspects import Suspects
from pipeline.retail.timing import Timing
from pipeline.runner import Runner
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, without_credentials

_STEPS_PER_FULL_BLOCK = 512  # with more steps than this, a block has fewer series


@dataclass(frozen=True)
class StagedInput:
    """The input as dense cells in storage, in a layout that has room for the state's series too."""

    scan: InputScan
    layout: Layout
    has_every_saved_series: bool
    sales: AssembledSales
    plan: dict[int, StagedPanel]  # by block number; its cells are days, whatever the step
    plan_everywhere: dict[int, StagedPanel]  # by item band, with a series for each of its items
    plan_conflicts: Suspects
    decisions: StagedDecisions

    @property
    def notes(self) -> list[str]:
        """What was read, and what was repaired on the way."""
        used = self.scan.sales.used
        read = "Read no sales rows"
        if len(used.days):
            first, last = (self.scan.timing.grain.date_of(used.days.index[end]) for end in (0, -1))
            read = (
                f"Read {used.days.sum():,} sales rows, {first} to {last}: "
                f"{self.sales.counts['series']:,} series of {len(used.items):,} "
                f"item{'s' * (len(used.items) != 1)} in {len(used.stores):,} "
                f"store{'s' * (len(used.stores) != 1)}"
            )
        return [read, *self.scan.notes, *self.sales.notes, *self.decisions.notes]

    @property
    def warnings(self) -> list[str]:
        """What may be a mistake in the input."""
        found = self.scan.warnings + self.sales.warnings + self.decisions.warnings
        what = "differ from another of the same store, item and day, and were averaged with it"
        return found + self.plan_conflicts.findings("plan-conflict", f"plan rows {what}")


@dataclass(frozen=True)
class _Shuffled:
    layout: Layout
    everywhere: Layout  # of the plan rows that name no store
    has_every_saved_series: bool
    sales: Shuffled
    plan: Shuffled
    plan_everywhere: Shuffled
    attributes: dict[str, pd.DataFrame]


def stage_input(
    settings: RetailSettings,
    runner: Runner,
    staging: Folder,
    known: KnownInput | None = None,
    published: Timing | None = None,
) -> StagedInput:
    """Read the input up to the settings' as-of date, sort its rows into blocks, and make cells.

    The step is that of the `known` input, or of the `published` forecasts, or else of the sales.
    """
    folder = staging / "input"
    read = partial(scan_input, settings, runner, folder / "read", known, published)
    scan = runner.stage("read", read)
    settings = settings.for_step(scan.timing.period.unit, scan.timing.period.week_start)
    known = known.following(scan.replacements) if known else None
    shuffled = runner.stage("shuffle", partial(_shuffle, settings, runner, folder, scan, known))
    folder.remove("read")
    staged = runner.stage("assemble", partial(_assemble, settings, runner, folder, scan, shuffled))
    folder.remove("shuffled")
    staged.sales.refuse_ledger(without_credentials(settings.sales), is_history=known is None)
    return staged


def _shuffle(
    settings: RetailSettings,
    runner: Runner,
    folder: Folder,
    scan: InputScan,
    known: KnownInput | None,
) -> _Shuffled:
    sales, plan, everywhere = scan.sales.used, scan.plan.by_store, scan.plan.everywhere
    first_ticks = scan.first_ticks(known)
    stores = earliest(first_ticks["store"], plan.stores).index
    items = earliest(first_ticks["item"], plan.items, everywhere.items).index
    first_as_of = scan.timing.last_tick(scan.as_of.steps[0])
    likes = pd.concat(
        scan.unplanned_likes(first_ticks["item"], tick)
        for tick in (first_as_of, scan.as_of.last_tick)
    )
    axes = Axes.of(stores, items.union(likes.index), settings.block_size)
    # Now, so that its errors come before the long work.
    attributes, _ = look_up(settings, scan.attribute_sources(known), axes, scan.as_of.last_tick)

    sold = _census(runner, axes, sales)
    files = known.series if known else ()
    saved = take_census(runner, axes, [partial(_saved_ids, f, scan.replacements) for f in files])
    # A plan row with no store is for the stores that have its item, or for all if none has yet.
    is_unsold = ~(first_ticks["item"].reindex(everywhere.items.index) <= first_as_of)
    launched = axes.in_every_store(everywhere.items.index[is_unsold])
    members = sold | saved | launched | _census(runner, axes, plan)
    for new, model in likes.items():  # in the stores that have its model
        members[:, axes.items.get_loc(new)] |= members[:, axes.items.get_loc(model)]

    steps = len(scan.ticks) + settings.horizon
    size = max(1, settings.block_size * _STEPS_PER_FULL_BLOCK // max(steps, _STEPS_PER_FULL_BLOCK))
    size = even_size(members, size, runner.workers)
    layout = lay_out(axes, members, size, settings.block_size)
    one_store = Axes(pd.Index([EVERY_STORE], object), axes.items, 1)
    by_item = Layout(one_store, layout.edges, one_store.in_every_store(axes.items))
    folder = folder / "shuffled"
    return _Shuffled(
        layout,
        by_item,
        not (saved & ~sold).any(),
        shuffle(runner, layout, sales.batches, folder / "sales"),
        shuffle(runner, layout, plan.batches, folder / "plan"),
        shuffle(runner, by_item, everywhere.batches, folder / "plan-everywhere"),
        attributes,
    )


def _saved_ids(file: SavedFile, replacements: Replacements) -> pa.Table:
    return replacements.rename(file.read())


def _census(runner: Runner, axes: Axes, rows: Inventory) -> np.ndarray:
    return take_census(runner, axes, [partial(batch.spill.read, IDS) for batch in rows.batches])


def _assemble(
    settings: RetailSettings, runner: Runner, folder: Folder, scan: InputScan, rows: _Shuffled
) -> StagedInput:
    is_text = scan.sales.text_values.is_text(settings.covariates)
    decisions = stage_decisions(
        settings, runner, scan, rows.layout, rows.attributes, folder / "decisions"
    )
    sales = assemble_sales(runner, rows.layout, rows.sales, folder / "sales", scan, is_text)
    plan, conflicts = assemble_plan(runner, rows.layout, rows.plan, folder / "plan", is_text)
    everywhere, more = assemble_plan(
        runner, rows.everywhere, rows.plan_everywhere, folder / "plan-everywhere", is_text
    )
    return StagedInput(
        scan,
        rows.layout,
        rows.has_every_saved_series,
        sales,
        plan,
        everywhere,
        conflicts + more,
        decisions,
    )
