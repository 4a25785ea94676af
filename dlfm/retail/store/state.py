"""What a store's model keeps from one update to the next.

Aggregate 0 is the whole store, and aggregate 1 + g is group g.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlfm.retail.inputs import Calendar
from dlfm.retail.keys import events_on
from dlfm.retail.spec import Spec
from dlfm.retail.store import factors
from dlfm.retail.store.bank import new_bank
from dlfm.retail.store.calendar import Dates, new_calendar
from dlfm.retail.store.closures import new_trading

_AGGREGATES_AT_ONCE = 64


@dataclass(frozen=True)
class StoreState:
    """One store's aggregates after `step`. Each array has an axis of A aggregates last."""

    step: int
    groups: tuple[str, ...]
    events: tuple[str, ...]  # in the order in which they first came
    arrays: dict[str, np.ndarray]


class Store(NamedTuple):
    """A store's state, if it has one, with the groups and the calendar that it now faces."""

    state: StoreState | None
    groups: tuple[str, ...]
    calendar: Calendar
    skipped: int = 0  # steps before its first sale, whose events it has no number for


class SideBySide(NamedTuple):
    """Some stores with the same events, whose aggregates share one axis to fill the vectors."""

    positions: list[int]  # among all the stores
    edges: np.ndarray  # where each one's aggregates start, and where the last one's end
    dates: Dates
    arrays: dict[str, np.ndarray]
    announced: np.ndarray  # (T, A) bool: the closures in the calendars

    @property
    def own_store(self) -> np.ndarray:
        """For each aggregate, its store's total."""
        return self.edges[:-1].repeat(np.diff(self.edges))

    @property
    def slices(self) -> dict[int, slice]:
        """Each store's aggregates, by its position."""
        return dict(zip(self.positions, map(slice, self.edges, self.edges[1:]), strict=True))


def side_by_side(spec: Spec, stores: Sequence[Store], steps: range) -> Iterator[SideBySide]:
    """Some of the stores at a time, with room for the groups and the events of these steps."""
    alike: dict[tuple, list[int]] = {}
    for n, (state, _, calendar, skipped) in enumerate(stores):
        days = calendar.first_step, calendar.events, calendar.on.tobytes()
        alike.setdefault(
            (state.events if state else (), skipped * bool(calendar.events), days), []
        ).append(n)
    for (known, skipped, _), positions in alike.items():
        dates = Dates(steps, *events_on(stores[positions[0]].calendar, steps, known, skipped))
        size = max(1, _AGGREGATES_AT_ONCE // max(1 + len(stores[n].groups) for n in positions))
        for start in range(0, len(positions), size):
            some = [stores[n] for n in positions[start : start + size]]
            each = [widen(spec, state, groups, len(dates.events)) for state, groups, *_ in some]
            arrays = {name: np.concatenate([own[name] for own in each], -1) for name in each[0]}
            sizes = [1 + len(store.groups) for store in some]
            closed = [
                own.closed[steps.start - own.first_step :][: len(steps)] for _, _, own, _ in some
            ]
            announced = np.column_stack(closed).repeat(sizes, axis=1)
            yield SideBySide(
                positions[start : start + size], np.cumsum([0, *sizes]), dates, arrays, announced
            )


def widen(
    spec: Spec, state: StoreState | None, groups: tuple[str, ...], events: int
) -> dict[str, np.ndarray]:
    """The state's arrays with room for new groups and events, which start at their priors."""
    if state and (state.groups, len(state.events)) == (groups, events):
        return state.arrays
    arrays = {
        name: own[..., None].repeat(1 + len(groups), -1)
        for name, own in _prior(spec, events).items()
    }
    if state:
        known = [0, *(1 + groups.index(group) for group in state.groups)]
        for name, saved in state.arrays.items():
            arrays[name][tuple(map(slice, saved.shape[:-1]))][..., known] = saved
    return arrays


@lru_cache(maxsize=32)
def _prior(spec: Spec, events: int) -> dict[str, np.ndarray]:
    return {
        **new_bank(spec),
        **new_calendar(spec, events)._asdict(),
        **new_trading(spec, events)._asdict(),
        "recent": np.zeros(factors.RECENT_ROWS),
        "reference": np.zeros(2),
        "absorbed": np.zeros(()),
        "errors": np.zeros(factors.ERROR_STEPS),
        "past_totals": np.full(spec.past_steps, np.nan),
    }


def places_in(all_groups: Sequence[str], groups: Sequence[str]) -> np.ndarray:
    """For a total and each of its groups, the aggregate that corresponds among all the groups'."""
    position = {group: 1 + g for g, group in enumerate(all_groups)}
    return np.array([0, *(position.get(group, 0) for group in groups)])
