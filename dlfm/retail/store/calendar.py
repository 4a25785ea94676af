"""What the calendar does to a store's totals: `patterns/`, with the chain's effects as parents.

The chain is modelled like a store, over the sums of all stores. Its totals are less noisy, so a
store's effects are shrunk towards the chain's. A store takes the chain's season, and itself keeps
only how it differed from the chain. So a new store starts with all the others' years.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dlfm.kernels.jit import plain
from dlfm.retail.effects import posterior
from dlfm.retail.keys import (
    EVENT,
    EVENT_OFFSETS,
    KEYS,
    NO_KIND,
    SEASON,
    WEEKDAY,
    dated_kinds,
    first_kinds,
    key_numbers,
)
from dlfm.retail.patterns import records as rows
from dlfm.retail.patterns.following import follow
from dlfm.retail.patterns.kinds import Kinds
from dlfm.retail.patterns.records import Memory, Model, Observed, new_memory
from dlfm.retail.spec import Spec
from dlfm.retail.store import tallies

KINDS_OF_EVENT = 1 + len(EVENT_OFFSETS)  # the last is whether it is a day of rest


@dataclass(frozen=True)
class Effects:
    """The effects on A aggregates in T steps, which have J kinds each."""

    events: tuple[str, ...]
    kinds: np.ndarray  # (J, T)
    by_kind: np.ndarray  # (J, T, A)
    patterns: np.ndarray  # (rows, T, A), as in `patterns/`

    def of(self, aggregates: np.ndarray) -> "Effects":
        """Those of some aggregates."""
        own = self.by_kind.take(aggregates, axis=-1), self.patterns.take(aggregates, axis=-1)
        return Effects(self.events, self.kinds, *own)


class Dates(NamedTuple):
    """Some steps, and their events as from `events_on`."""

    steps: range
    events: tuple[str, ...]
    on: np.ndarray


def new_calendar(spec: Spec, events: int) -> Memory:
    """What one aggregate knows before its first step."""
    kinds = first_kinds(spec.total_keys)[""] + KINDS_OF_EVENT * events
    return new_memory(
        spec.parameters,
        spec.bins,
        kinds,
        len(spec.total_keys) + 2,
        len(spec.covariates),
    )


def follow_calendar(
    spec: Spec,
    arrays: Mapping[str, np.ndarray],
    dates: Dates,
    totals: np.ndarray | None,
    sums: np.ndarray,
    chain: Effects | None,
) -> tuple[Memory, Effects, dict[str, np.ndarray]]:
    """The memory after the `totals` (T, A), the effects, and M0's regressors (·, T, A) by block.

    The steps ahead have no totals. `sums` (·, T, A) are the tallies, and `chain` has the
    effects of the chain's corresponding aggregates.
    """
    p, kinds = spec.parameters, _kinds(spec, dates, chain)
    pricing = sums[tallies.PRICE :] / np.maximum(sums[tallies.WEIGHT], 1)
    ones = np.ones(sums.shape[1:], np.float32)
    least = np.minimum((sums[tallies.NOISE] + 1) / (sums[tallies.UNITS] + 1), 1)  # in scaled units
    lent = chain.patterns if chain else np.zeros((rows.ROWS, *ones.shape))
    units, reference = (
        np.nan * ones if totals is None else totals,
        lent[rows.NET] if chain else ones,
    )
    cells = units, ones[:0], least, np.exp(lent[rows.YEARLY]), reference, pricing
    sales = Observed(*(plain(own, np.float32) for own in cells))
    memory = Memory(*(np.array(arrays[name], np.float32, order="C") for name in Memory._fields))
    model = Model(p, spec.bins, p.total_discount, spec.model.memory, totals is not None)
    by_kind = np.zeros((len(kinds.keys), *ones.shape), np.float32)
    always_selling = np.zeros((4, sums.shape[2]), np.float32)  # `closures.py` has a total's regimes
    found = follow(model, memory, dates.steps.start, sales, kinds, always_selling, by_kind)
    regressors = {
        "price": pricing[:1],
        "covariates": pricing[1:],
        "weekday": found[[WEEKDAY]],
        "other kinds": (found[EVENT] + found[SEASON] - found[rows.YEARLY])[None],
        "season": (found[rows.YEARLY] + lent[rows.YEARLY])[None],
        "last year": np.stack([found[rows.LAST_YEAR], lent[rows.LAST_YEAR]]),
    }
    return memory, Effects(dates.events, kinds.shared, by_kind, found), regressors


def _kinds(spec: Spec, dates: Dates, chain: Effects | None) -> Kinds:
    """The events' kinds follow those of the other keys in the table."""
    all_names = (*spec.total_keys, "event", "next to event")
    names, on, first = spec.total_keys, dates.on, first_kinds(spec.total_keys)[""]
    of_events = first + KINDS_OF_EVENT * on + np.arange(len(on))[:, None, None]
    of_events = np.where(on == NO_KIND, NO_KIND, of_events)
    shared = np.hstack([dated_kinds(spec.period, names, dates.steps), *of_events]).T
    keys = np.append(
        np.arange(len(names)), len(names) + np.array(EVENT_OFFSETS, bool).repeat(on.shape[-1])
    )
    order = np.argsort([[*KEYS].index(all_names[key]) for key in keys], kind="stable")
    rarest = of_events[0].max(axis=1)
    rest_day = np.where((rarest == NO_KIND) | (not names), NO_KIND, rarest + len(on))
    nothing, shared = np.empty((0, 0, 0), np.float32), plain(shared[order], np.int64)
    parents = _parents(chain, dates.events, shared, first) if chain else nothing
    # The chain takes its stores' own monthly events, such as benefit days, for days of the month.
    if chain:
        parents[[all_names[key] == "day of month" for key in keys[order]]] = 0
    numbers = key_numbers(all_names)
    return Kinds(keys[order], numbers, shared, nothing, parents, plain(rest_day, np.int64))


def _parents(chain: Effects, events: Sequence[str], kinds: np.ndarray, first: int) -> np.ndarray:
    """The chain's effect (J, T, A) of each of these kinds; 0 for an event that it lacks."""
    number = {name: n for n, name in enumerate(chain.events)}
    theirs = np.array([number.get(name, len(number)) for name in events], int)
    of_events = first + KINDS_OF_EVENT * theirs[:, None] + np.arange(KINDS_OF_EVENT)
    kinds = np.concatenate([np.arange(first), of_events.ravel(), [NO_KIND - 1]])[kinds]
    same = kinds[:, None] == chain.kinds
    parents = chain.by_kind[same.argmax(axis=1), np.arange(kinds.shape[1])]
    return plain(parents * same.any(axis=1)[..., None], np.float32)


def describe_calendar(spec: Spec, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A store's effects on its log total, with their sd: of weekdays from Monday, and events."""
    p, names, sums = spec.parameters, spec.total_keys, arrays["kinds"][..., :1]
    of_events = sums[first_kinds(names)[""] :].reshape(-1, KINDS_OF_EVENT, *sums.shape[1:])
    found: dict[str, np.ndarray] = {}
    for name, own in {
        "weekday": np.roll(sums[: 7 * bool(names)], 3, 0),
        "event": of_events[:, 0],
    }.items():
        mean, variance = posterior(p, key_numbers([name])[0], own, 0 * own[:, 0])[..., 0]
        found |= {name: mean.astype(float), f"{name}_sd": np.sqrt(variance, dtype=float)}
    if names:
        week = found["weekday"] = found["weekday"] - found["weekday"].mean()
        found["event"] += week[abs(week).argmax()] * expit(p.rest_odds + of_events[:, -1, 0, 0])
    return found
