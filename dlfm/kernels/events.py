"""Events' effects, of which there may be thousands, passing through a filter's last few states.

An effect matters only around its own steps. So it is given one of those states, a *slot*, when it
applies, and is put aside with its moments some time later. It then loses its covariance with all
but the effects that leave with it. Each function works in place on the `Lanes` from `first` on.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.families import Evidence
from dlfm.kernels.jit import inlined, lean
from dlfm.kernels.lanes import Lanes, any_lane, at_most, every_lane, where
from dlfm.kernels.memory import load, store
from dlfm.kernels.steps import symmetric

_UNUSUAL = 5.0  # the surprise that one step in forty has by chance


class Moves(NamedTuple):
    """Entries of C that are saved, or loaded, before each of T steps. A variance takes its mean."""

    entries: np.ndarray  # (·, 3) int64: two slots, the later first, and their row in `Events`
    edges: np.ndarray  # (T + 1,) int64: where each step's entries start


class Events(NamedTuple):
    """E effects of N series, and their way through the slots on T steps."""

    saved: Moves
    source: np.ndarray  # (T, slots) int64: the slot that each was on the step before, or −1
    loaded: Moves
    prior: np.ndarray  # (T, slots): the variance of each one's effect before it was first seen
    mean: np.ndarray  # (E, N)
    covariance: np.ndarray  # (rows, N), in units of S; the first E rows are the variances


_NO_MOVES = Moves(np.empty((0, 3), np.int64), np.empty(0, np.int64))
NO_EVENTS = Events(_NO_MOVES, np.empty((0, 0), np.int64), _NO_MOVES, *np.empty((3, 0, 0)))


@lean
def change_slots(
    events: Events, t: int, first: int, m: np.ndarray, C: np.ndarray, moved: np.ndarray
) -> None:
    """Give the slots step t's effects. `moved` (slots, p + 1) is room for their rows of C and m."""
    saved, source, loaded = events.saved, events.source[t], events.loaded
    if saved.edges[t] == saved.edges[t + 1] and loaded.edges[t] == loaded.edges[t + 1]:
        return
    p, zero = len(m), every_lane(0.0)
    start = p - len(source)
    for entry in range(saved.edges[t], saved.edges[t + 1]):
        i, j, row = _entry(saved, entry, start)
        store(events.covariance, (row, first), C[i, j])
        if i == j:
            store(events.mean, (row, first), m[i])

    for slot, old in enumerate(source):
        moved[slot, p] = m[start + old] if old >= 0 else zero
        for j in range(start + slot + 1):
            other = j if j < start else start + source[j - start]
            is_kept = old >= 0 and (j < start or other >= start)
            moved[slot, j] = symmetric(C, start + old, other) if is_kept else zero
    for slot in range(len(source)):
        m[start + slot] = moved[slot, p]
        for j in range(start + slot + 1):
            C[start + slot, j] = moved[slot, j]

    for entry in range(loaded.edges[t], loaded.edges[t + 1]):
        i, j, row = _entry(loaded, entry, start)
        C[i, j] = load(events.covariance, (row, first))
        if i == j:
            m[i] = load(events.mean, (row, first))


@inlined
def _entry(moves: Moves, entry: int, start: int) -> tuple[int, int, int]:
    entries = moves.entries
    return start + entries[entry, 0], start + entries[entry, 1], entries[entry, 2]


@inlined
def widen_heavy_tails(
    prior: np.ndarray, seen: Lanes, evidence: Evidence, R: np.ndarray, F: np.ndarray, RF: np.ndarray
) -> Lanes:
    """Widen the prior of an event's effect after an unusual error, as far as it is still unknown.

    Most events matter little and a few multiply sales, which no one normal prior allows for.
    `prior` is that of the slots, and F has plain numbers. Changes R and RF, and gives what q gains.
    """
    far_out, added = seen & (evidence.surprise > _UNUSUAL), every_lane(0.0)
    if not any_lane(far_out):
        return added
    squared_error = where(far_out, evidence.surprise / evidence.information, 0.0)
    for slot in range(len(prior)):
        i = len(F) - len(prior) + slot
        if F[i] != 0:
            unknown = at_most(R[i, i] / prior[slot], 1.0)
            extra = unknown * unknown * squared_error
            R[i, i] += extra
            RF[i] += extra
            added += extra
    return added
