"""The first stages: read the input, sort it into blocks, and assemble their cells."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pipeline.blocks.layout import Axes, Layout, even_size, lay_out, take_census
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.scan import IDS, Inventory, earliest
from pipeline.blocks.shuffle import Shuffled, shuffle
from pipeline.errors import InputError
from pipeline.retail import levels
from pipeline.retail.ingest import attribute_values, dates, events
from pipeline.retail.ingest.assembly import AssembledSales, assemble_plan, assemble_sales
from pipeline.retail.ingest.attributes import AttributeSources, look_up, read_attribute_tables
from pipeline.retail.ingest.scan import EVERY_STORE, PlanScan, SalesScan, scan_plan, scan_sales
from pipeline.retail.state.saved import State
from pipeline.runner import Runner
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, without_credentials

_DAYS_PER_FULL_BLOCK = 512  # with more days than this, a block has fewer series


@dataclass(frozen=True)
class InputScan:
    """What reading found. It knows ids and days, but no series."""

    as_of_days: range
    sales: SalesScan
    plan: PlanScan
    tables: dict[str, pd.DataFrame]  # of attributes, by owner
    events: pd.DataFrame
    warnings: list[str]

    def first_days(self, state: State | None) -> dict[str, pd.Series]:
        """The first day with a sales row of each store and of each item."""
        own = {"store": self.sales.used.stores, "item": self.sales.used.items}
        return {k: earliest(own[k], state.first_days[k]) for k in own} if state else own

    def attribute_sources(self, state: State | None) -> AttributeSources:
        sources = AttributeSources(self.tables, self.sales.attribute_values, {}, self.sales.columns)
        if state is None:
            return sources
        seen = attribute_values.combine(state.attribute_values, sources.attribute_values)
        return replace(sources, attribute_values=seen, remembered=state.attributes)


@dataclass(frozen=True)
class StagedInput:
    """The input as staged cells, in a layout that also has room for the state's series."""

    scan: InputScan
    layout: Layout
    has_every_saved_series: bool
    sales: AssembledSales
    plan: dict[int, StagedPanel]  # by block number
    plan_everywhere: dict[int, StagedPanel]  # by range, with a series for each of its items
    plan_conflicts: int

    @property
    def notes(self) -> list[str]:
        used, seen = self.scan.sales.used, self.scan.sales.dates
        read = "Read no sales rows"
        if len(used.days):
            first, last = (dates.to_date(used.days.index[end]) for end in (0, -1))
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
        averaged = (
            f"{self.plan_conflicts:,} plan rows differ from another of the same store, item and "
            "day, and were averaged with it; keep one row for each"
        )
        return self.scan.warnings + self.sales.warnings + [averaged] * bool(self.plan_conflicts)


@dataclass(frozen=True)
class _Sorted:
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
    as_of_days: range | None,
    state: State | None = None,
    must_have_arrived: bool = False,
) -> StagedInput:
    """Prepare the input for some as-of days; by default, for the last day that is known."""
    folder = staging / "input"
    read = partial(_read, settings, runner, folder / "read", as_of_days, state, must_have_arrived)
    found = runner.stage("read", read)
    shuffled = runner.stage("shuffle", partial(_shuffle, settings, runner, folder, found, state))
    folder.remove("read")
    staged = runner.stage("assemble", partial(_assemble, runner, folder, found, shuffled))
    folder.remove("shuffled")
    return staged


def _read(
    settings: RetailSettings,
    runner: Runner,
    folder: Folder,
    as_of_days: range | None,
    state: State | None,
    must_have_arrived: bool,
) -> InputScan:
    assumed: Counter[str] = Counter()
    tables = read_attribute_tables(settings, assumed)
    given_events = events.read_events(settings, assumed)
    events.public_holidays(settings.country, 0, 0)  # an unknown country fails before the long read
    sales = scan_sales(settings, runner, folder / "sales", as_of_days[-1] if as_of_days else None)

    days = _check_dates(settings, sales, state, sets_as_of=as_of_days is None)
    if as_of_days is None:
        last_day = int(max(days[-1], state.as_of) if state else days[-1])
        as_of_days = range(last_day, last_day + 1)
    known_events = events.with_remembered(given_events, state.events) if state else given_events
    for as_of in {as_of_days[0], as_of_days[-1]}:
        if must_have_arrived or not state or as_of != state.as_of:
            dates.require_arrival(
                as_of, days, events.chain_closures(known_events), must_have_arrived
            )
    if state and as_of_days[-1] < state.as_of and not sales.used.batches:
        raise needs_history(as_of_days[-1], state)

    ahead = range(as_of_days[0] + 1, as_of_days[-1] + settings.horizon + 1)
    plan = scan_plan(settings, runner, folder / "plan", ahead)
    warnings = [f"{n:,} {note}" for note, n in (assumed + sales.assumed + plan.assumed).items()]
    return InputScan(as_of_days, sales, plan, tables, given_events, warnings)


def needs_history(as_of: int, state: State) -> InputError:
    return InputError(
        f"--as-of {dates.to_date(as_of)} is before the saved state's date, "
        f"{dates.to_date(state.as_of)}, so it needs the whole history in --sales. "
        "Give that, or leave out --as-of."
    )


def _check_dates(
    settings: RetailSettings, sales: SalesScan, state: State | None, sets_as_of: bool
) -> np.ndarray:
    """The days on which the sales or the state have rows, once they are found plausible."""
    location, seen = without_credentials(settings.sales), sales.dates.rows
    known = state.digests.groupby("day")["cells"].sum() if state else seen[:0]
    if not len(seen) and not len(known):
        raise InputError(f"{location} has no rows. Check the path and the export.")
    dates.refuse_strays(sales.dates, known, sets_as_of)
    if state is None:
        dates.refuse_coarse(sales.dates, location)
    return np.union1d(seen.index, known.index).astype(np.int64)


def _shuffle(
    settings: RetailSettings, runner: Runner, folder: Folder, found: InputScan, state: State | None
) -> _Sorted:
    sales, plan, everywhere = found.sales.used, found.plan.by_store, found.plan.everywhere
    first_days = found.first_days(state)
    stores = earliest(first_days["store"], plan.stores).index
    items = earliest(first_days["item"], plan.items, everywhere.items).index
    axes = Axes.of(stores, items, settings.block_size)
    attributes, _ = look_up(settings, found.attribute_sources(state), axes, found.as_of_days[-1])

    sold = _census(runner, axes, sales)
    saved = take_census(
        runner, axes, [b.ids.read for b in state.checkpoint.blocks] if state else []
    )
    # A plan row with no store is for the stores that have its item, or for all if none has yet.
    is_unsold = ~(first_days["item"].reindex(everywhere.items.index) <= found.as_of_days[0])
    launched = axes.in_every_store(everywhere.items.index[is_unsold])
    members = sold | saved | launched | _census(runner, axes, plan)

    days = len(_days_of(sales)) + settings.horizon
    size = max(1, settings.block_size * _DAYS_PER_FULL_BLOCK // max(days, _DAYS_PER_FULL_BLOCK))
    size = even_size(members, size, runner.workers)
    layout = lay_out(
        axes, members, size, levels.most_items(settings, attributes["store"], axes.slices)
    )
    one_store = Axes(pd.Index([EVERY_STORE], object), axes.items, 1)
    by_item = Layout(one_store, layout.edges, one_store.in_every_store(axes.items))
    folder = folder / "shuffled"
    return _Sorted(
        layout,
        by_item,
        not (saved & ~sold).any(),
        shuffle(runner, layout, sales.batches, folder / "sales"),
        shuffle(runner, layout, plan.batches, folder / "plan"),
        shuffle(runner, by_item, everywhere.batches, folder / "plan-everywhere"),
    )


def _census(runner: Runner, axes: Axes, rows: Inventory) -> np.ndarray:
    return take_census(runner, axes, [partial(batch.spill.read, IDS) for batch in rows.batches])


def _assemble(runner: Runner, folder: Folder, found: InputScan, rows: _Sorted) -> StagedInput:
    days = _days_of(found.sales.used)
    sales = assemble_sales(runner, rows.layout, rows.sales, folder / "sales", days)
    plan, conflicts = assemble_plan(runner, rows.layout, rows.plan, folder / "plan")
    everywhere, more = assemble_plan(
        runner, rows.everywhere, rows.plan_everywhere, folder / "plan-everywhere"
    )
    return StagedInput(
        found, rows.layout, rows.has_every_saved_series, sales, plan, everywhere, conflicts + more
    )


def _days_of(rows: Inventory) -> range:
    return range(rows.days.index[0], rows.days.index[-1] + 1) if len(rows.days) else range(0)
