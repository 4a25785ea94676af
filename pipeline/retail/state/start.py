"""Decide where a night starts: from the saved state, from the first step, or not at all."""

from dataclasses import replace

import pandas as pd

from dlfm.retail import DAY
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.publishing import OutputReader
from pipeline.retail.ingest import digests, events
from pipeline.retail.ingest.input_scan import needs_history
from pipeline.retail.ingest.recognition import describe
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.state import deliveries
from pipeline.retail.state.carrying import carry_over, late_heirs
from pipeline.retail.state.context import RunContext, find_context, with_saved_events
from pipeline.retail.state.last_night import LastNight
from pipeline.retail.state.migrations import UPGRADED
from pipeline.retail.state.saved import State, dates_learned
from pipeline.retail.timing import Timing
from pipeline.settings import RunSettings
from pipeline.storage import Folder

_STORE_TICK = ["store", "day"]


def choose_start(
    settings: RunSettings, staged: StagedInput, state: State | None, output: OutputReader
) -> RunContext:
    """The context of tonight's run, with the checkpoint to go on from if the input agrees with it.

    Raises InputError if the input can neither continue the state nor replace it.
    """
    late = late_heirs(staged.scan.replacements, state) if state else []
    state = state.following(staged.scan.replacements) if state else None
    if state and staged.scan.as_of.last_tick < state.known.last_tick:
        return _before_state(settings, staged, state)
    if state:
        context = _from_state(settings, staged, state, LastNight.of(state, output.folder))
        return carry_over(context, state, late) if context.start else context
    context = find_context(settings, staged, staged.scan.as_of.steps[0])
    context = replace(context, deliveries=deliveries.of_sales(staged.sales.digests))
    if not settings.refit:
        require_same_step(context.timing, output)
        _require_history(context, output)
    elif change := _change_of_step(context.timing, output):
        found = Finding("step-changed", f"{change}, and stay published")
        context = replace(context, warnings=[*context.warnings, found])
    return _warn_of_lost_history(context, saved) if (saved := output.state()) else context


def require_same_step(timing: Timing, output: OutputReader) -> None:
    """Refuse to publish weeks beside days, whose rows would be read as one table."""
    if change := _change_of_step(timing, output):
        raise InputError(f"{change}. Give the same --step as then, or another --out.")


def _change_of_step(timing: Timing, output: OutputReader) -> str | None:
    dates = output.days()
    before = Timing.of_record(output.record(dates[-1])).period if dates else timing.period
    if before == timing.period:
        return None
    return (
        f"These sales are forecast in {describe(timing.period)}, but the latest forecasts in "
        f"{output.folder} are in {describe(before)}"
    )


def _require_history(context: RunContext, output: OutputReader) -> None:
    """Without a state, one night's file would be taken for all that was ever sold."""
    published, start = output.days(), context.timing.grain.date_of(context.first_tick)
    if published and published[0] < start:
        raise InputError(
            f"{output.folder} has forecasts as of {published[0]} but no saved state (a backfill "
            f"saves none), and the sales only start on {start}. Give the whole history, or add "
            "--refit to learn from these sales alone."
        )


def _warn_of_lost_history(context: RunContext, saved: Folder) -> RunContext:
    """`saved` is the state that --refit replaces."""
    learned, warnings = dates_learned(saved), list(context.warnings)
    start, as_of = map(context.timing.grain.date_of, (context.first_tick, context.last_tick))
    if learned and learned[0] < start:
        what = (
            f"--refit replaced a state that had learned from {learned[0]} on, "
            f"with sales that start on {start}"
        )
        warnings.append(Finding("history-lost", what, (start - learned[0]).days, learned[0]))
    if learned and as_of < learned[1]:
        what = (
            f"--refit set the state back from {learned[1]} to {as_of}; later dates stay published"
        )
        warnings.append(Finding("state-set-back", what, (learned[1] - as_of).days, learned[1]))
    return replace(context, warnings=warnings)


def _before_state(settings: RunSettings, staged: StagedInput, state: State) -> RunContext:
    """An earlier date is learned from the whole history, and leaves the state alone."""
    last_tick = staged.scan.as_of.last_tick
    items = state.known.first_ticks["item"].loc[lambda tick: tick <= last_tick].index
    has_every_item = items.isin(staged.scan.sales.used.items.index).all()
    if not (_has_every_tick(staged, state) and has_every_item):
        raise needs_history(last_tick, state.known)
    later = state.known.timing.grain.date_of(state.known.last_tick)
    note = f"The saved state is of a later date, {later}, and was left as it is"
    return replace(find_context(settings, staged, staged.scan.as_of.steps[0]), notes=[note])


def _from_state(
    settings: RunSettings, staged: StagedInput, state: State, last_night: LastNight
) -> RunContext:
    if settings.add:
        context = _adding(settings, staged, state, deliveries.of_sales(staged.sales.digests))
    else:
        is_whole = _has_every_tick(staged, state) and staged.has_every_saved_series
        context = (_from_whole_history if is_whole else _from_recent_steps)(settings, staged, state)
        context = replace(context, deliveries=state.deliveries, replacing=staged.sales.digests)
    return replace(context, last_night=last_night)


def _has_every_tick(staged: StagedInput, state: State) -> bool:
    known = state.known.digests[state.known.digests["day"] <= staged.scan.as_of.last_tick]
    return len(known.merge(staged.sales.digests, on=_STORE_TICK)) == len(known)


def _adding(
    settings: RunSettings, staged: StagedInput, state: State, tonight: pd.DataFrame
) -> RunContext:
    """The input is further rows of the state's cells. It is added once, however often it comes."""
    timing, ticks = state.known.timing, staged.scan.ticks
    if ticks and ticks.start < (first := timing.first_tick(state.checkpoint.step + 1)):
        raise InputError(
            f"--add takes further rows from {timing.grain.date_of(first)} on, but the sales start "
            f"on {timing.grain.date_of(ticks.start)}. Give only the rows to add, or the whole "
            "history without --add."
        )
    context, known = _from_recent_steps(settings, staged, state), state.deliveries
    if not deliveries.is_among(tonight, known):
        return replace(context, merge="add", deliveries=deliveries.after_adding(tonight, known))
    rows = staged.scan.sales.used.days.sum()
    found = Finding("added-before", f"These {rows:,} rows were given before, and not added", rows)
    warnings = [*context.warnings, found]
    return replace(context, merge="skip", deliveries=known, warnings=warnings)


def _from_whole_history(settings: RunSettings, staged: StagedInput, state: State) -> RunContext:
    """The input is the truth, and the state only saves work as far as it agrees."""
    context = find_context(settings, staged, staged.scan.as_of.steps[0])
    if settings.events:
        context = replace(
            context, events=with_saved_events(settings, staged, context.as_of, state.known)
        )
    remarks = _describe_kept_events(staged, context)
    if not settings.events and (lost := len(state.known.events)):
        remarks.append(
            f"{lost:,} events of earlier nights were forgotten, because the whole history was "
            "given without --events"
        )
    change = _old_change(staged, context, state)
    if change is None and len(moved := context.regrouped(state.checkpoint)):
        change = f"{len(moved):,} items are in another group, such as {moved[0]!r}"
    if change is None and (gone := state.known.text_values.not_in(context.text_values)):
        change = f"the sales no longer have {gone[0]!r}"
    if change:
        note = f"Learned from the whole history again, because {change}"
        return replace(context, notes=[note, *remarks])
    return replace(context, start=state.checkpoint, notes=[*_continued(state), *remarks])


def _from_recent_steps(settings: RunSettings, staged: StagedInput, state: State) -> RunContext:
    """The input replaces the cells that it has, and the state stands for the rest."""
    context = find_context(settings, staged, staged.scan.as_of.steps[0], state.known)
    if change := _old_change(staged, context, state):
        first = context.timing.grain.date_of(context.timing.first_tick(state.checkpoint.step + 1))
        raise InputError(
            f"The saved state takes late rows from {first} on, but "
            f"{change}. Give the whole corrected history as --sales, and add --refit if it no "
            "longer has every series and every store's days. --look-back widens the margin for "
            "the future."
        )
    groups, warnings = context.groups.copy(), list(context.warnings)
    if len(moved := context.regrouped(state.checkpoint)):
        groups[moved] = state.checkpoint.groups[moved]
        what = (
            f"{len(moved):,} items have a new {settings.group}, such as {moved[0]!r}, and still "
            "follow their old group's factors"
        )
        warnings.append(Finding("items-regrouped", what, len(moved), moved[0]))
    ticks, known_ticks = staged.scan.sales.used.days.index, state.known.digests["day"]
    if not len(ticks):
        warnings.append(Finding("sales-empty", "The sales have no rows up to the as-of date"))
    elif not settings.add and ticks[0] <= known_ticks.min() and known_ticks.max() <= ticks[-1]:
        what = (
            "The sales span the whole history but lack some series or store-days that the state "
            "knows, which were kept"
        )
        warnings.append(Finding("history-incomplete", what))
    return replace(
        context,
        groups=groups,
        warnings=warnings,
        start=state.checkpoint,
        keeps_saved_cells=True,
        notes=[*_continued(state), *_describe_kept_events(staged, context)],
    )


def _continued(state: State) -> list[str]:
    date = state.known.timing.grain.date_of(state.known.last_tick)
    return [f"Continued from the state of {date}"] + [UPGRADED] * state.lacks_parts


def _describe_kept_events(staged: StagedInput, context: RunContext) -> list[str]:
    kept = _only_in(context.events, staged.scan.events)
    if not len(kept):
        return []
    latest = kept.sort_values(["day", "event"]).iloc[-1]
    return [
        f"{len(kept):,} events were remembered from earlier nights, such as {latest['event']!r} "
        f"on {DAY.date_of(latest['day'])}; --refit forgets them"
    ]


def _old_change(staged: StagedInput, context: RunContext, state: State) -> str | None:
    """How the input contradicts what the checkpoint has learned, if it does."""
    timing, step = context.timing, state.checkpoint.step
    grain, tick = timing.grain, timing.last_tick(step)
    delivered = staged.sales.digests
    if len(changed := digests.differing(delivered[delivered["day"] <= tick], state.known.digests)):
        first = changed.sort_values(["day", "store"]).iloc[0]
        is_replacing = staged.scan.replacements != state.known.replacements
        return (
            f"the sales of {len(changed):,} earlier store-{grain.unit}s are new or different, "
            f"such as store {first['store']!r} on {grain.date_of(first['day'])}"
        ) + ", which a new `replaces` may explain" * is_replacing
    first_ticks = state.known.first_ticks["store"]
    stores = [*first_ticks.index[first_ticks <= tick], EVERY_STORE]
    first_step = timing.step_of(first_ticks.min())
    then, now = (
        events.bearing_on(table[table["store"].isin(stores)], timing.period, first_step, step)
        for table in (state.known.events, context.events)
    )
    if len(stores) > 1 and len(changed := pd.concat([_only_in(now, then), _only_in(then, now)])):
        first = changed.sort_values(["day", "event"]).iloc[0]
        return (
            f"{len(changed):,} events that bear on earlier days were added or removed, such as "
            f"{first['event']!r} on {DAY.date_of(first['day'])}"
        )
    return None


def _only_in(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    both = table.merge(other, how="left", indicator=True)
    return both[both["_merge"] == "left_only"]
