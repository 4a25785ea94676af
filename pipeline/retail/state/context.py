"""The run context: all but the sales that one as-of date's forecast needs."""

from dataclasses import dataclass, field

import pandas as pd

from dlfm.retail import EVENT_REACH
from pipeline.blocks.scan import earliest
from pipeline.retail.ingest import attributes, events, plan_warnings
from pipeline.retail.ingest.known import KnownInput
from pipeline.retail.ingest.likes import resolved
from pipeline.retail.ingest.public_holidays import public_holidays
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.ingest.text_covariates import TextValues
from pipeline.retail.levels import TotalKeys, total_keys
from pipeline.retail.run_spec import Merge, RunSpec
from pipeline.retail.state import deliveries
from pipeline.retail.state.checkpoint import Checkpoint
from pipeline.retail.state.last_night import LastNight
from pipeline.retail.state.latest import Latest
from pipeline.retail.state.saved import State
from pipeline.retail.timing import Timing
from pipeline.settings import RetailSettings
from pipeline.storage import Folder

ONE_GROUP = "all"


@dataclass(frozen=True)
class RunContext:
    """The ids, attributes and events of one as-of date, and the checkpoint to start from.

    Nothing in it tells of a sale after `last_tick`. Dictionaries are by owner: `store` or `item`.
    """

    timing: Timing
    as_of: int
    last_tick: int  # of the sales, which may reach into the unfinished step after `as_of`
    first_ticks: dict[str, pd.Series]  # of the ids that have rows by then
    attributes: dict[str, pd.DataFrame]  # of every id in the layout; null where unknown
    total_keys: dict[str, TotalKeys]  # of the same ids
    in_use: dict[str, pd.Index]  # the ids that have rows, or a plan
    groups: pd.Series  # of every item in the layout
    events: pd.DataFrame  # without the public holidays
    holidays: pd.DataFrame  # as from `holiday_table`
    text_values: TextValues
    replacements: Replacements
    attribute_values: pd.DataFrame
    digests: pd.DataFrame  # of at least the ticks that `start` has learned
    warnings: list[str]
    likes: pd.DataFrame  # as from `resolved`
    launches: pd.Index  # those of them that start at once, with no sales and no plan
    start: Checkpoint | None = None  # None to learn from the first step
    keeps_saved_cells: bool = False  # whether the start's cells stand where none are delivered
    notes: list[str] = field(default_factory=list)
    last_night: LastNight | None = None  # None if there is no state to hold tonight against
    merge: Merge = "replace"
    deliveries: pd.DataFrame = field(default_factory=deliveries.none)  # that its cells hold
    replacing: pd.DataFrame | None = None  # the digests of cells that take the place of some

    @property
    def first_tick(self) -> int:
        """The first tick with a sales row."""
        return int(self.first_ticks["store"].min())

    def regrouped(self, checkpoint: Checkpoint) -> pd.Index:
        """The items that a checkpoint learned in another group."""
        now = self.groups.reindex(checkpoint.groups.index)
        return now.index[now != checkpoint.groups]


def find_context(
    settings: RetailSettings, staged: StagedInput, as_of: int, known: KnownInput | None = None
) -> RunContext:
    """The context of an as-of step: from the input and, where that is silent, what is `known`."""
    scan, last_tick = staged.scan, staged.scan.last_tick(as_of)
    last_day = scan.timing.period.last_day(as_of + settings.horizon)
    first_ticks = {
        owner: ticks[ticks <= last_tick] for owner, ticks in scan.first_ticks(known).items()
    }
    planned = {
        "store": scan.plan.by_store.stores,
        "item": earliest(scan.plan.by_store.items, scan.plan.everywhere.items),
    }
    in_use = {
        owner: first_ticks[owner].index.union(days.index[days <= last_day])
        for owner, days in planned.items()
    }
    unexplained = in_use | {"item": in_use["item"].difference(scan.likes.index)}
    strangers = plan_warnings.describe_strangers(scan.events, unexplained, first_ticks)
    launches = scan.unplanned_likes(first_ticks["item"], last_tick).index
    in_use["item"] = in_use["item"].union(launches)
    likes = resolved(scan.likes, first_ticks["item"].index)
    sources = scan.attribute_sources(known)
    tables, warnings = attributes.look_up(settings, sources, staged.layout.axes, last_tick)
    for owner, table in tables.items():
        warnings += attributes.describe_unknown(owner, table[table.index.isin(in_use[owner])])
    with_ids = {
        owner: table.fillna(attributes.UNKNOWN).rename_axis(owner).reset_index()
        for owner, table in tables.items()
    }
    groups = pd.Series(ONE_GROUP, tables["item"].index)
    if settings.group:
        groups = tables["item"][settings.group].fillna(attributes.UNKNOWN)

    known_events = with_saved_events(settings, staged, as_of, known) if known else scan.events
    warnings += plan_warnings.describe_plan(settings, scan, as_of)
    warnings += strangers
    text_values = scan.sales.text_values + (known.text_values if known else TextValues())
    text_values = text_values.until(last_tick)
    warnings += plan_warnings.describe_unseen_values(
        scan.plan.text_values.until(last_day), text_values
    )
    period, first_step = scan.timing.period, scan.timing.step_of(first_ticks["store"].min())
    holidays = public_holidays(
        settings.country, period.first_day(first_step - EVENT_REACH), last_day
    )
    seen, digests = sources.attribute_values, (known or staged.sales).digests
    seen, digests = seen[seen["day"] <= last_tick], digests[digests["day"] <= last_tick]
    return RunContext(
        scan.timing,
        as_of,
        last_tick,
        first_ticks,
        tables,
        total_keys(settings.levels, with_ids, staged.layout.axes.width),
        in_use,
        groups,
        known_events,
        holidays,
        text_values,
        scan.replacements,
        seen,
        digests,
        warnings,
        likes[likes.index.isin(in_use["item"])],
        launches,
    )


def with_saved_events(
    settings: RetailSettings, staged: StagedInput, as_of: int, known: KnownInput
) -> pd.DataFrame:
    """Tonight's events, with those of earlier nights that still stand.

    A calendar may leave out the past, but an event ahead that it lacks has been called off.
    """
    is_past = known.events["occasion"] <= known.timing.grain.last_day(staged.scan.last_tick(as_of))
    saved = known.events[is_past] if settings.events else known.events
    return events.with_remembered(staged.scan.events, saved)


def plan_run(
    settings: RetailSettings, context: RunContext, look_back: int, folder: Folder, saves: bool
) -> RunSpec:
    """The run spec of a context, with its files in `folder`.

    The checkpoint is `look_back` steps before the as-of date, but never before the models' start.
    """
    start, checkpoint_step = context.start, context.as_of - look_back
    timing = context.timing
    first_step = (
        start.step + 1 if start else min(timing.step_of(context.first_tick), checkpoint_step + 1)
    )
    return RunSpec(
        settings,
        timing,
        context.text_values,
        first_step,
        max(checkpoint_step, first_step - 1),
        context.as_of,
        context.last_tick,
        saved_steps=start.as_of - start.step if start else 0,
        saved_ticks=start.last_tick - timing.last_tick(start.step) if start else 0,
        told_steps=start.as_of - start.step if start else 0,
        keeps_saved_cells=context.keeps_saved_cells,
        merge=context.merge,
        folder=folder,
        state_folder=folder / "state" if saves else None,
    )


def next_state(
    context: RunContext, checkpoint: Checkpoint, latest: Latest, digests: pd.DataFrame
) -> State:
    """The state that a night leaves, given its models and the digests of all its ticks."""
    known = KnownInput(
        context.timing,
        context.last_tick,
        context.timing.first_tick(checkpoint.step + 1),
        tuple(block.ids for block in checkpoint.blocks),
        digests,
        context.first_ticks,
        {owner: context.attributes[owner].loc[s.index] for owner, s in context.first_ticks.items()},
        context.attribute_values,
        context.events,
        context.holidays,
        context.text_values,
        context.replacements,
    )
    learned, standing = context.timing.last_tick(checkpoint.step), context.deliveries
    if context.replacing is not None:
        standing = deliveries.after_replacing(context.replacing, digests, standing)
    return State(checkpoint, known, deliveries.later_than(learned, standing), latest)
