"""What a night that continues a state takes over under another name: holidays, and items."""

from collections import Counter
from dataclasses import replace

from dlfm.retail import EVENT_REACH
from pipeline.findings import Finding
from pipeline.retail.ingest import events, public_holidays
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.migrations import earlier_store
from pipeline.retail.state.saved import State


def late_heirs(replacements: Replacements, state: State) -> list[str]:
    """The newest item of each line of which the checkpoint has learned several items apart."""
    learned = state.checkpoint.groups.index.intersection(list(replacements.lines))
    return sorted(
        item for item, count in Counter(replacements.newest(learned)).items() if count > 1
    )


def carry_over(context: RunContext, state: State, late: list[str]) -> RunContext:
    """The context with its holidays named as the state knows them, and what there is to say.

    `late` is as from `late_heirs`.
    """
    tonight, remembered = context.holidays, state.known.holidays
    warnings = list(context.warnings)
    if late:
        what = (
            f"{len(late):,} items had rows before the look-back, such as {late[0]!r}; where they "
            "had sold, they keep their own history, and not that of the item they replace"
        )
        warnings.append(Finding("replaced-late", what, len(late), late[0]))
    if remembered is None:
        remembered, timing = public_holidays.holiday_table(), context.timing
        first, last = timing.step_of(context.first_tick), state.checkpoint.step
        days = range(first - EVENT_REACH, last + EVENT_REACH + 1)  # the steps of format 1 are days
        tonight, lost = public_holidays.by_names_alone(tonight, _holidays_learned(state), days)
        if lost:
            what = f"{len(lost):,} learned holidays have lost their name, such as {lost[0]!r}"
            warnings.append(Finding("holidays-renamed", what, len(lost), lost[0]))
    else:
        tonight = public_holidays.as_learned(tonight, remembered)
    notes = context.notes + public_holidays.describe_renamed(tonight, remembered)
    return replace(context, holidays=tonight, notes=notes, warnings=warnings)


def _holidays_learned(state: State) -> set[str]:
    """The oldest store has seen them all, and its other events are the user's."""
    stores = state.checkpoint.stores
    if not stores:
        return set()
    oldest = state.known.first_ticks["store"][list(stores)].idxmin()
    learned = earlier_store(stores[oldest].version, stores[oldest].file.read()).events
    return set(learned) - {*state.known.events["event"], events.PARTLY_CLOSED}
