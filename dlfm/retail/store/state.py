"""What a store's model keeps from one update to the next.

Aggregate 0 is the whole store, and aggregate 1 + g is group g.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlfm.kernels.records import SCALE, from_triangle, to_triangle, triangle_places
from dlfm.retail import closures, open_days
from dlfm.retail.spec import ERROR_STEPS, EVENT_OFFSETS, Spec
from dlfm.retail.store import factors
from dlfm.retail.store.bank import average, mix, new_bank, weigh
from dlfm.retail.store.design import AggregateDesign, design_for
from dlfm.retail.store.seasons import new_memory

_A_MONDAY = 4


@dataclass(frozen=True)
class StoreState:
    """One store's aggregates after `step`. Each array has an axis of A aggregates last."""

    step: int
    groups: tuple[str, ...]
    events: tuple[str, ...]
    arrays: dict[str, np.ndarray]


def widen(
    design: AggregateDesign,
    state: StoreState | None,
    groups: tuple[str, ...],
    names: Sequence[str] = (),
) -> dict[str, np.ndarray]:
    """The state's arrays with room for new groups and events, which start at their priors.

    `names` are those of the saved states, if they were not laid out by this spec.
    """
    if state and not names and (state.groups, state.events) == (groups, design.events):
        return dict(state.arrays)
    aggregates = 1 + len(groups)
    arrays = new_bank(design, aggregates) | {
        "recent": np.zeros((factors.RECENT_ROWS, aggregates)),
        "reference": np.zeros((2, aggregates)),
        "absorbed": np.zeros(aggregates),
        "trading": np.repeat(open_days.new_habits()[..., None], aggregates, axis=-1),
        "errors": np.zeros((ERROR_STEPS, aggregates)),
        "past_totals": np.full((design.spec.past_steps, aggregates), np.nan),
        "event_counts": np.zeros((len(design.events), aggregates)),
        **new_memory(design.spec.period, aggregates),
        **closures.new_closures(design.spec.period, len(design.events), aggregates),
    }
    if state is None:
        return arrays
    states = design.states.positions_of(names or design.states.names)
    known = np.array([0, *(1 + groups.index(group) for group in state.groups)])
    events = np.searchsorted(np.array(design.events, object), np.array(state.events, object))
    effects = np.arange(len(design.effects)).reshape(-1, len(EVENT_OFFSETS))[events].ravel()
    for name in ("event_covariance", "event_cross"):  # new effects, states and groups have none
        arrays[name] = np.zeros((len(state.arrays[name]), *arrays[name].shape[1:]))
    by_name: dict[str, Sequence[np.ndarray]] = {
        "m": [states],
        "event_cross": [np.arange(len(arrays["event_cross"])), states],
        "C": [to_triangle(triangle_places(len(design.states))[np.ix_(states, states)])],
        **dict.fromkeys(["event_mean", "event_variance", "event_last"], (effects,)),
        **dict.fromkeys(["event_counts", "closed_events"], (events,)),
    }
    for name, saved in state.arrays.items():
        array = arrays[name]
        # Mostly it is only an event that is new.
        if state.groups == groups and not names and saved.shape == array.shape:
            array[...] = saved
            continue
        leading = by_name.get(name, [])
        middle = [np.arange(size) for size in array.shape[len(leading) : -1]]
        array[np.ix_(*leading, *middle, known)] = saved
    for name in ("event_counts", "event_last"):  # these are the store's
        arrays[name][:] = arrays[name][:, :1]
    return arrays


def describe_store(spec: Spec, state: StoreState) -> dict[str, Any]:
    """The whole store's effects on its log total: of each weekday from Monday, and each event."""
    design, S = design_for(spec, state.events), state.arrays["learned"][SCALE]
    weights, m = weigh(state.arrays["score"]), state.arrays["m"]
    C = S * from_triangle(state.arrays["C"])
    m, C = (moment[0, ..., 0] for moment in mix(weights[None], m[None], C[None]))
    weekly, own_step = design.states["week"], slice(None, None, len(EVENT_OFFSETS))
    means, variances = (state.arrays[f"event_{part}"][own_step] for part in ("mean", "variance"))
    event = average(weights, means)
    event_variance = average(weights, S * variances + (means - event[:, None]) ** 2)
    F = design.harmonics("week", range(_A_MONDAY, _A_MONDAY + 7))
    return {
        "weekday": F @ m[weekly],
        "weekday_sd": np.sqrt(np.diag(F @ C[np.ix_(weekly, weekly)] @ F.T)),
        "events": state.events,
        "event": event[:, 0],
        "event_sd": np.sqrt(event_variance[:, 0]),
    }
