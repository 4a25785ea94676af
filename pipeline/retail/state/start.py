"""Decide where a night starts: from the saved state, from the first day, or not at all."""

from dataclasses import replace

import pandas as pd

from pipeline.errors import InputError
from pipeline.retail.ingest import events
from pipeline.retail.ingest.dates import to_date
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.staging import StagedInput, needs_history
from pipeline.retail.state.context import RunContext, find_context, with_saved_events
from pipeline.retail.state.saved import State
from pipeline.settings import RunSettings

_STORE_DAY = ["store", "day"]


def choose_start(settings: RunSettings, staged: StagedInput, state: State | None) -> RunContext:
    as_of = staged.scan.as_of_days[0]
    if state is None:
        return find_context(settings, staged, as_of)
    known = state.digests[state.digests["day"] <= as_of]
    has_every_day = len(known.merge(staged.sales.digests, on=_STORE_DAY)) == len(known)
    if as_of < state.as_of:
        items = state.first_days["item"].loc[lambda day: day <= as_of].index
        if not (has_every_day and items.isin(staged.scan.sales.used.items.index).all()):
            raise needs_history(as_of, state)
        note = f"The saved state is of a later date, {to_date(state.as_of)}, and was left as it is"
        return replace(find_context(settings, staged, as_of), notes=[note])
    if has_every_day and staged.has_every_saved_series:
        return _from_whole_history(settings, staged, state)
    return _from_recent_days(settings, staged, state)


def _from_whole_history(settings: RunSettings, staged: StagedInput, state: State) -> RunContext:
    """The delivery is the truth, and the state only saves work as far as it agrees."""
    context = find_context(settings, staged, staged.scan.as_of_days[0])
    if settings.events:
        context = replace(context, events=with_saved_events(settings, staged, context.as_of, state))
    kept = _describe_kept_events(staged, context)
    change = _old_change(staged, context, state)
    if change is None and len(moved := context.regrouped(state.checkpoint)):
        change = f"{len(moved):,} items are in another group, such as {moved[0]!r}"
    if change:
        note = f"Learned from the whole history again, because {change}"
        return replace(context, notes=[note, *kept])
    return replace(context, start=state.checkpoint, notes=[_continued(state), *kept])


def _from_recent_days(settings: RunSettings, staged: StagedInput, state: State) -> RunContext:
    """The delivery replaces the cells that it has, and the state stands for the rest."""
    context = find_context(settings, staged, staged.scan.as_of_days[0], state)
    if change := _old_change(staged, context, state):
        raise InputError(
            f"The saved state takes late rows from {to_date(state.checkpoint.day + 1)} on, but "
            f"{change}. Give the whole corrected history as --sales, and add --refit if it no "
            "longer has every series and every store's days. --look-back widens the margin for "
            "the future."
        )
    groups, warnings = context.groups.copy(), list(context.warnings)
    if len(moved := context.regrouped(state.checkpoint)):
        groups[moved] = state.checkpoint.groups[moved]
        warnings.append(
            f"{len(moved):,} items have a new {settings.group}, such as {moved[0]!r}; they follow "
            "their old group's factors until a run is given the whole history"
        )
    days, known_days = staged.scan.sales.used.days.index, state.digests["day"]
    if not len(days):
        warnings.append("The sales have no rows up to the as-of date")
    elif days[0] <= known_days.min() and known_days.max() <= days[-1]:
        warnings.append(
            "The sales span the whole history but lack some series or store-days that the state "
            "knows, which were kept; to drop them, add --refit"
        )
    return replace(
        context,
        groups=groups,
        warnings=warnings + _describe_new_ids(staged, state),
        start=state.checkpoint,
        keeps_saved_cells=True,
        notes=[_continued(state), *_describe_kept_events(staged, context)],
    )


def _continued(state: State) -> str:
    return f"Continued from the state of {to_date(state.as_of)}"


def _describe_kept_events(staged: StagedInput, context: RunContext) -> list[str]:
    kept = _only_in(context.events, staged.scan.events)
    if not len(kept):
        return []
    latest = kept.sort_values(["day", "event"]).iloc[-1]
    return [
        f"{len(kept):,} events were remembered from earlier nights, such as {latest['event']!r} "
        f"on {to_date(latest['day'])}; --refit forgets them"
    ]


def _describe_new_ids(staged: StagedInput, state: State) -> list[str]:
    """An export that drops leading zeros, or its store column, makes every series look new."""
    warnings = []
    for owner, first_days in staged.scan.first_days(None).items():
        known = state.first_days[owner].index
        new, absent = first_days.index.difference(known), known.difference(first_days.index)
        if 2 * len(new) > len(first_days) and 2 * len(absent) > len(known):
            warnings.append(
                f"{len(new):,} of the {len(first_days):,} {owner}s in the sales are new, such as "
                f"{new[0]!r}, and most known ones have no rows, such as {absent[0]!r}; if the ids "
                "are now written differently, give the whole history with --refit"
            )
    return warnings


def _old_change(staged: StagedInput, context: RunContext, state: State) -> str | None:
    """How the input contradicts what the checkpoint has learned, if it does."""
    day = state.checkpoint.day
    delivered = staged.sales.digests
    if len(changed := _only_in(delivered[delivered["day"] <= day], state.digests)):
        first = changed.sort_values(["day", "store"]).iloc[0]
        return (
            f"the sales of {len(changed):,} earlier store-days are new or different, such as "
            f"store {first['store']!r} on {to_date(first['day'])}"
        )
    first_days = state.first_days["store"]
    stores = [*first_days.index[first_days <= day], EVERY_STORE]
    then, now = (
        events.bearing_on(table[table["store"].isin(stores)], first_days.min(), day)
        for table in (state.events, context.events)
    )
    if len(stores) > 1 and len(changed := pd.concat([_only_in(now, then), _only_in(then, now)])):
        first = changed.sort_values(["day", "event"]).iloc[0]
        return (
            f"{len(changed):,} events that bear on earlier days were added or removed, such as "
            f"{first['event']!r} on {to_date(first['day'])}"
        )
    return None


def _only_in(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    both = table.merge(other, how="left", indicator=True)
    return both[both["_merge"] == "left_only"]
