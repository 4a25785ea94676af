"""M0's regression vectors F and evolution (paper, eq. 4), from the blocks in `spec.py`."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from dlfm.kernels.jit import plain
from dlfm.kernels.random import key_of
from dlfm.kernels.records import Design
from dlfm.retail.inputs import Calendar
from dlfm.retail.period import Period, Season
from dlfm.retail.spec import EVENT_OFFSETS, PARTS, Spec
from dlfm.retail.store import tallies


class AggregateDesign:
    """The p states and E effects of events of a store's aggregates, under K settings.

    The last of the states are so many `slots` for those effects. A saved state has none.
    """

    def __init__(self, spec: Spec, events: tuple[str, ...], slots: int = 0) -> None:
        self.spec, self.events = spec, events
        self.states = spec.aggregate_states(slots)
        self.effects = [f"event {name} {lag:+}" for name in events for lag in EVENT_OFFSETS]
        self.effect_prior = np.tile([*EVENT_OFFSETS.values()], len(events))
        self._event_number = {event: n for n, event in enumerate(events)}
        self._occasions = np.array([1 + key_of(event) % 2**24 for event in events], float)
        self.part_of = self.states.parts(PARTS)
        # W's diagonal (p, K)
        self.noise = self.states.noise[:, None].repeat(len(spec.bank), axis=1)
        for member, noises in enumerate(spec.bank):
            for block, noise in noises.items():
                self.noise[self.states[block], member] = noise

    def with_slots(self, slots: int) -> "AggregateDesign":
        """A design that has the same states, and then so many slots."""
        return design_for(self.spec, (), slots)

    def calendar_rows(self, steps: range, events: np.ndarray) -> np.ndarray:
        """F (steps, p) as far as it follows from the dates, with `events` as that of the slots."""
        period = self.spec.period
        seasons = {str(name): self.harmonics(name, steps) for name in period.seasons}
        length = np.log(period.days_in(np.arange(steps.start, steps.stop)) / period.length)[:, None]
        return self.states.shared_rows(len(steps), dict(seasons, events=events, length=length))

    def effects_on(self, steps: np.ndarray, calendar: Calendar) -> np.ndarray:
        """Which of the events' effects apply on each step (steps, E)."""
        today = self.events_on(steps, calendar)
        around = [
            self.events_on(steps - lag, calendar) & ~(today & (lag != 0)) for lag in EVENT_OFFSETS
        ]
        return np.stack(around, axis=-1).reshape(len(steps), len(self.effects))

    def events_on(self, steps: np.ndarray, calendar: Calendar) -> np.ndarray:
        """Which of the design's events fall on each step (steps, events)."""
        on = np.zeros((len(steps), len(self.events)), bool)
        numbers = [self._event_number[event] for event in calendar.events]
        on[:, numbers] = calendar.on[steps - calendar.first_step]
        return on

    def occasions(self, on: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number for each step's rarest event, or 0; and the new `counts` (events, A) of steps.

        An item's peak is put down to that event, and not to a frequent one that falls on it too.
        """
        if not self.events or not len(on):
            return np.zeros(len(on)), counts
        so_far = counts[:, 0] + on.cumsum(axis=0)
        rarest = np.where(on, so_far, np.inf).argmin(axis=1)
        return self._occasions[rarest] * on.any(axis=1), so_far[-1][:, None] + 0 * counts

    def harmonics(self, season: Season, steps: range) -> np.ndarray:
        """The Fourier terms (steps, ·) of a season. Phases come from the date."""
        return _harmonics(self.spec.period, season, len(self.states[season]) // 2, steps)

    def for_bank(self, rows: np.ndarray, regressors: Mapping[str, np.ndarray]) -> Design:
        """All of F, for every member of each of A aggregates. `regressors` are (·, T, A)."""
        own_states, own = self.states.own_rows(regressors)
        own = np.tile(own, self.noise.shape[1])
        no_states, no_sources = np.zeros((0, 0), np.int64), np.zeros((0, own.shape[-1]), np.int32)
        no_factors = np.zeros((0,) * 3), np.zeros((0,) * 4)
        return Design(plain(rows), own_states, plain(own), no_states, no_sources, *no_factors)


@lru_cache(maxsize=64)  # every store asks the same
def _harmonics(period: Period, season: Season, count: int, steps: range) -> np.ndarray:
    phase = period.phase(season, np.arange(steps.start, steps.stop))
    angle = 2 * np.pi * np.outer(phase, np.arange(1, count + 1))
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1).reshape(len(steps), 2 * count)


@lru_cache(maxsize=128)
def design_for(spec: Spec, events: tuple[str, ...], slots: int = 0) -> AggregateDesign:
    """The design with these events. Most stores have the same, so it is compiled once."""
    return AggregateDesign(spec, events, slots)


def mean_regressors(sums: np.ndarray) -> dict[str, np.ndarray]:
    """The items' regressors, averaged by their usual units, from tallies (columns, T, A)."""
    weight = np.maximum(sums[tallies.WEIGHT], 1)
    return {
        "price": sums[[tallies.PRICE]] / weight,
        "covariates": sums[tallies.COVARIATES :] / weight,
    }
