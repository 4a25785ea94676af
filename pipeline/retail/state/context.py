"""What the forecast of one as-of date rests on, besides the delivered cells."""

import hashlib
import json
from dataclasses import dataclass, field
from importlib.metadata import version

import pandas as pd

from pipeline.blocks.scan import earliest
from pipeline.retail.ingest import attributes, events
from pipeline.retail.ingest.dates import to_date
from pipeline.retail.ingest.scan import EVERY_STORE, PlanScan
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.state.checkpoint import Checkpoint
from pipeline.retail.state.saved import State, model_settings
from pipeline.settings import RetailSettings

ONE_GROUP = "all"
_FORECAST_SETTINGS = {"horizon", "quantiles", "levels", "samples", "seed", "copula", "save_paths"}


@dataclass(frozen=True)
class RunContext:
    """Nothing in it tells of a sale after `as_of`. Dictionaries are by owner: `store` or `item`."""

    as_of: int
    first_days: dict[str, pd.Series]  # of the ids that have rows by then
    attributes: dict[str, pd.DataFrame]  # of every id in the layout; null where unknown
    in_use: dict[str, pd.Index]  # the ids that have rows, or a plan
    groups: pd.Series  # of every item in the layout
    events: pd.DataFrame  # without the public holidays
    attribute_values: pd.DataFrame
    digests: pd.DataFrame  # of at least the days that `start` has learned
    warnings: list[str]
    start: Checkpoint | None = None  # None to learn from the first day
    keeps_saved_cells: bool = False  # whether the start's cells stand where none are delivered
    notes: list[str] = field(default_factory=list)

    @property
    def first_day(self) -> int:
        return int(self.first_days["store"].min())

    def regrouped(self, checkpoint: Checkpoint) -> pd.Index:
        """The items that a checkpoint learned in another group."""
        now = self.groups.reindex(checkpoint.groups.index)
        return now.index[now != checkpoint.groups]


def find_context(
    settings: RetailSettings, staged: StagedInput, as_of: int, state: State | None = None
) -> RunContext:
    """From the delivery and, where that is silent, from what a state remembers."""
    found = staged.scan
    first_days = {owner: days[days <= as_of] for owner, days in found.first_days(state).items()}
    planned = {
        "store": found.plan.by_store.stores,
        "item": earliest(found.plan.by_store.items, found.plan.everywhere.items),
    }
    in_use = {
        owner: first_days[owner].index.union(days.index[days <= as_of + settings.horizon])
        for owner, days in planned.items()
    }
    sources = found.attribute_sources(state)
    tables, warnings = attributes.look_up(settings, sources, staged.layout.axes, as_of)
    for owner, table in tables.items():
        warnings += attributes.describe_unknown(owner, table[table.index.isin(in_use[owner])])
    groups = pd.Series(ONE_GROUP, tables["item"].index)
    if settings.group:
        groups = tables["item"][settings.group].fillna(attributes.UNKNOWN)

    known_events = with_saved_events(settings, staged, as_of, state) if state else found.events
    warnings += _describe_plan(settings, found.plan, as_of)
    warnings += _describe_strangers(found.events, in_use, first_days)
    seen, digests = sources.attribute_values, (state or staged.sales).digests
    seen, digests = seen[seen["day"] <= as_of], digests[digests["day"] <= as_of]
    return RunContext(
        as_of, first_days, tables, in_use, groups, known_events, seen, digests, warnings
    )


def with_saved_events(
    settings: RetailSettings, staged: StagedInput, as_of: int, state: State
) -> pd.DataFrame:
    """A calendar may leave out the past, but an event ahead that it lacks has been called off."""
    saved = state.events[state.events["day"] <= as_of] if settings.events else state.events
    return events.with_remembered(staged.scan.events, saved)


def _describe_plan(settings: RetailSettings, plan: PlanScan, as_of: int) -> list[str]:
    """Warnings on days ahead whose prices or covariates had to be assumed."""
    if not settings.plan:
        names = ", ".join(settings.covariates)
        return [f"There is no --plan, so {names} will be 0 on every day ahead"] if names else []
    last_day = as_of + settings.horizon
    days = [day for day in range(as_of + 1, last_day + 1) if plan.digests[day]]
    if not days:
        return ["The plan has no rows within the horizon: last prices hold, covariates are 0"]
    if days[-1] < last_day:
        return [
            f"The plan ends on {to_date(days[-1])}, and the horizon on {to_date(last_day)}: "
            "in between its last prices hold, even a promotion's, and covariates are 0"
        ]
    return []


def _describe_strangers(
    events: pd.DataFrame, in_use: dict[str, pd.Index], first_days: dict[str, pd.Series]
) -> list[str]:
    """Warnings on ids without sales, which are either new or written differently."""
    named = [
        ("store", "plan", in_use["store"]),
        ("item", "plan", in_use["item"]),
        ("store", "events", pd.Index(events["store"])),
    ]
    return [
        f"{len(strangers):,} {owner}s in the {table} have no sales, such as {strangers[0]!r}"
        for owner, table, ids in named
        if len(strangers := ids.difference(first_days[owner].index).difference([EVERY_STORE]))
    ]


def fingerprint(
    settings: RetailSettings, staged: StagedInput, context: RunContext, digests: pd.DataFrame
) -> str:
    """A text that changes if anything does that this date's tables depend on."""
    last_day = context.as_of + settings.horizon
    plan = [staged.scan.plan.digests[day] % 2**64 for day in range(context.as_of + 1, last_day + 1)]
    chosen = settings.model_dump(include=_FORECAST_SETTINGS) | model_settings(settings)
    facts = [version("dlfm"), context.as_of, chosen, settings.window_lengths, plan]
    tables = [
        digests,
        events.bearing_on(context.events, context.first_day, last_day),
        context.groups[context.in_use["item"]].reset_index(),
        *(
            context.attributes[owner].loc[ids].reset_index()
            for owner, ids in context.in_use.items()
        ),
    ]
    facts += [int(pd.util.hash_pandas_object(t, index=False).to_numpy().sum()) for t in tables]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
