"""The first stages: read the input, sort it into blocks, and assemble their cells."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.blocks.layout import Axes, Layout, even_size, lay_out, take_census
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.scan import IDS, Inventory, earliest
from pipeline.blocks.shuffle import Shuffled, shuffle
from pipeline.errors import InputError
from pipeline.retail import levels
from pipeline.retail.ingest import attribute_values, dates, events
from pipeline.retail.ingest.assembly import AssembledSales, assemble_plan, assemble_sales
from pipeline.retail.ingest.attributes import AttributeSources, look_up, read_attribute_tables
from pipeline.retail.ingest.known import KnownInput
from pipeline.retail.ingest.scan import EVERY_STORE, PlanScan, SalesScan, scan_plan, scan_sales
from pipeline.runner import Runner
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, without_credentials

_STEPS_PER_FULL_BLOCK = 512  # with more steps than this, a block has fewer series


@dataclass(frozen=True)
class InputScan:
    """What one pass over the input found: its ids, steps and small tables, but no series."""

    period: Period
    as_of_steps: range
    sales: SalesScan
    plan: PlanScan
    tables: dict[str, pd.DataFrame]  # of attributes, by owner
    events: pd.DataFrame
    warnings: list[str]

    @property
    def steps(self) -> range:
        """From the first to the last step that has sales rows in use."""
        steps = self.sales.used.days.index
        return range(steps[0], steps[-1] + 1) if len(steps) else range(0)

    def first_steps(self, known: KnownInput | None) -> dict[str, pd.Series]:
        """The first step with a sales row of each store and of each item, by owner."""
        own = {"store": self.sales.used.stores, "item": self.sales.used.items}
        return {k: earliest(own[k], known.first_steps[k]) for k in own} if known else own

    def attribute_sources(self, known: KnownInput | None) -> AttributeSources:
        """Where attributes can be looked up: in tonight's input, and then in what is `known`."""
        sources = AttributeSources(self.tables, self.sales.attribute_values, {}, self.sales.columns)
        if known is None:
            return sources
        seen = attribute_values.combine(known.attribute_values, sources.attribute_values)
        return replace(sources, attribute_values=seen, remembered=known.attributes)


@dataclass(frozen=True)
class StagedInput:
    """The input as dense cells in storage, in a layout that has room for the state's series too."""

    scan: InputScan
    layout: Layout
    has_every_saved_series: bool
    sales: AssembledSales
    plan: dict[int, StagedPanel]  # by block number
    plan_everywhere: dict[int, StagedPanel]  # by item band, with a series for each of its items
    plan_conflicts: int

    @property
    def notes(self) -> list[str]:
        """What was read, and what was repaired on the way."""
        used, seen = self.scan.sales.used, self.scan.sales.dates
        read = "Read no sales rows"
        if len(used.days):
            first, last = (self.scan.period.date_of(used.days.index[end]) for end in (0, -1))
            read = (
                f"Read {used.days.sum():,} sales rows, {first} to {last}: "
                f"{self.sales.counts['series']:,} series of {len(used.items):,} items in "
                f"{len(used.stores):,} stores"
            )
        later = seen.rows.sum() - used.days.sum()
        unused = [f"{later:,} rows after the as-of date were not used"] if later else []
        return [read, *unused, *self.sales.notes]

    @property
    def warnings(self) -> list[str]:
        """What may be a mistake in the input."""
        averaged = (
            f"{self.plan_conflicts:,} plan rows differ from another of the same store, item and "
            "day, and were averaged with it; keep one row for each"
        )
        return self.scan.warnings + self.sales.warnings + [averaged] * bool(self.plan_conflicts)


@dataclass(frozen=True)
class _Shuffled:
    layout: Layout
    everywhere: Layout  # of the plan rows that name no store
    has_every_saved_series: bool
    sales: Shuffled
    plan: Shuffled
    plan_everywhere: Shuffled


def stage_input(
    settings: RetailSettings,
    runner: Runner,
    staging: Folder,
    as_of: tuple[dt.date, dt.date] | None,
    known: KnownInput | None = None,
    must_have_arrived: bool = False,
    every: int = 1,
) -> StagedInput:
    """Read the input, sort its rows into blocks, and make cells of them.

    `as_of` is the first and last date to forecast from, of which each `every`th step is taken; None
    is the latest step that is known. With `must_have_arrived`, sales that do not reach it are
    refused even if such a pause is usual.
    """
    folder, period = staging / "input", DAY
    steps = range(period.step_of(as_of[0]), period.step_of(as_of[1]) + 1, every) if as_of else None
    read = partial(
        _read, settings, runner, folder / "read", period, steps, known, must_have_arrived
    )
    scan = runner.stage("read", read)
    shuffled = runner.stage("shuffle", partial(_shuffle, settings, runner, folder, scan, known))
    folder.remove("read")
    staged = runner.stage("assemble", partial(_assemble, runner, folder, scan, shuffled))
    folder.remove("shuffled")
    return staged


def _read(
    settings: RetailSettings,
    runner: Runner,
    folder: Folder,
    period: Period,
    as_of_steps: range | None,
    known: KnownInput | None,
    must_have_arrived: bool,
) -> InputScan:
    assumed: Counter[str] = Counter()
    tables = read_attribute_tables(settings, assumed)
    given_events = events.read_events(settings, assumed)
    events.public_holidays(settings.country, 0, 0)  # an unknown country fails before the long read
    sales = scan_sales(settings, runner, folder / "sales", as_of_steps[-1] if as_of_steps else None)

    steps = _check_dates(settings, sales, known, sets_as_of=as_of_steps is None)
    if as_of_steps is None:
        last_step = int(max(steps[-1], known.as_of) if known else steps[-1])
        as_of_steps = range(last_step, last_step + 1)
    known_events = events.with_remembered(given_events, known.events) if known else given_events
    for as_of in {as_of_steps[0], as_of_steps[-1]}:
        if must_have_arrived or not known or as_of != known.as_of:
            dates.require_arrival(
                period, as_of, steps, events.chain_closures(known_events, period), must_have_arrived
            )
    if known and as_of_steps[-1] < known.as_of and not sales.used.batches:
        raise needs_history(as_of_steps[-1], known)

    ahead = range(as_of_steps[0] + 1, as_of_steps[-1] + settings.horizon + 1)
    plan = scan_plan(settings, runner, folder / "plan", ahead)
    warnings = [f"{n:,} {note}" for note, n in (assumed + sales.assumed + plan.assumed).items()]
    return InputScan(period, as_of_steps, sales, plan, tables, given_events, warnings)


def needs_history(as_of: int, known: KnownInput) -> InputError:
    """The refusal of an as-of step before the state's, when the sales are only recent ones."""
    return InputError(
        f"--as-of {known.period.date_of(as_of)} is before the saved state's date, "
        f"{known.period.date_of(known.as_of)}, so it needs the whole history in --sales. "
        "Give that, or leave out --as-of."
    )


def _check_dates(
    settings: RetailSettings, sales: SalesScan, known: KnownInput | None, sets_as_of: bool
) -> np.ndarray:
    """The steps in which the sales or the state have rows, once they prove plausible."""
    location, seen = without_credentials(settings.sales), sales.dates.rows
    earlier = known.digests.groupby("day")["cells"].sum() if known else seen[:0]
    if not len(seen) and not len(earlier):
        raise InputError(f"{location} has no rows. Check the path and the export.")
    dates.refuse_strays(sales.dates, earlier, sets_as_of)
    if known is None:
        dates.refuse_coarse(sales.dates, location)
    return np.union1d(seen.index, earlier.index).astype(np.int64)


def _shuffle(
    settings: RetailSettings,
    runner: Runner,
    folder: Folder,
    scan: InputScan,
    known: KnownInput | None,
) -> _Shuffled:
    sales, plan, everywhere = scan.sales.used, scan.plan.by_store, scan.plan.everywhere
    first_steps = scan.first_steps(known)
    stores = earliest(first_steps["store"], plan.stores).index
    items = earliest(first_steps["item"], plan.items, everywhere.items).index
    axes = Axes.of(stores, items, settings.block_size)
    attributes, _ = look_up(settings, scan.attribute_sources(known), axes, scan.as_of_steps[-1])

    sold = _census(runner, axes, sales)
    saved = take_census(runner, axes, [file.read for file in known.series] if known else [])
    # A plan row with no store is for the stores that have its item, or for all if none has yet.
    is_unsold = ~(first_steps["item"].reindex(everywhere.items.index) <= scan.as_of_steps[0])
    launched = axes.in_every_store(everywhere.items.index[is_unsold])
    members = sold | saved | launched | _census(runner, axes, plan)

    steps = len(scan.steps) + settings.horizon
    size = max(1, settings.block_size * _STEPS_PER_FULL_BLOCK // max(steps, _STEPS_PER_FULL_BLOCK))
    size = even_size(members, size, runner.workers)
    layout = lay_out(
        axes, members, size, levels.most_items(settings, attributes["store"], axes.slices)
    )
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
    )


def _census(runner: Runner, axes: Axes, rows: Inventory) -> np.ndarray:
    return take_census(runner, axes, [partial(batch.spill.read, IDS) for batch in rows.batches])


def _assemble(runner: Runner, folder: Folder, scan: InputScan, rows: _Shuffled) -> StagedInput:
    sales = assemble_sales(
        runner, rows.layout, rows.sales, folder / "sales", scan.period, scan.steps
    )
    plan, conflicts = assemble_plan(runner, rows.layout, rows.plan, folder / "plan")
    everywhere, more = assemble_plan(
        runner, rows.everywhere, rows.plan_everywhere, folder / "plan-everywhere"
    )
    return StagedInput(
        scan, rows.layout, rows.has_every_saved_series, sales, plan, everywhere, conflicts + more
    )
