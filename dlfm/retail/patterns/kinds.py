"""The effects of one step's kinds, which are estimated together and then learn in turn."""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, at_least, at_most, where
from dlfm.kernels.memory import load, store
from dlfm.kernels.special import exp32, log32
from dlfm.retail import effects
from dlfm.retail.effects import EXPECTED, SOLD, Sighting
from dlfm.retail.keys import DIP, NO_KIND, PART, WEEKDAY
from dlfm.retail.parameters import Parameters

OWN = NO_KIND - 1


class Kinds(NamedTuple):
    """The kinds of those steps, in J columns."""

    keys: np.ndarray  # (J,) int64: each column's row in `numbers`
    numbers: np.ndarray  # (keys, 4), as from `key_numbers`
    shared: np.ndarray  # (J, T) int64: a place in the table of sums, or NO_KIND, or OWN − i for …
    own: np.ndarray  # (·, T, n) float32: … row i of these
    parents: np.ndarray  # (J, T, n) float32: the effects to shrink towards; or empty
    rest_day: np.ndarray  # (T,) int64: a place whose sum is the evidence for a day of rest


class Today(NamedTuple):
    """A step's kinds, with an entry for each that some of the `Lanes` have."""

    places: np.ndarray  # (·, 2) int64: the kind and its key
    lanes: np.ndarray  # (·, 6): 1 where it applies, its parent, its key's variance, its `Estimate`


@inlined
def estimate_kinds(
    p: Parameters,
    table: np.ndarray,
    spread: np.ndarray,
    kinds: Kinds,
    t: int,
    first: int,
    today: Today,
    parts: np.ndarray,
    by_kind: np.ndarray,
) -> tuple[int, Lanes]:
    """Add the effects of step t's kinds to the `parts`, from the `table` of their sums.

    Fills `today`, and gives its length and the effects' variance.
    """
    entries, zero = 0, 0 * parts[0]
    doubt = of_key = zero
    for column, key in enumerate(kinds.keys):
        of_key = of_key if key == kinds.keys[column - 1] else zero
        shared, lane = kinds.shared[column, t], first
        waiting = (
            load(kinds.own, (OWN - shared, t, first)) + 1 if shared <= OWN else zero + (shared + 1)
        )
        parent = load(kinds.parents, (column, t, first)) if len(kinds.parents) else zero
        while any_lane(waiting > 0) and lane < min(first + WIDTH, table.shape[2]):
            kind, lane = (
                int(kinds.own[OWN - shared, t, lane]) if shared <= OWN else shared,
                lane + 1,
            )
            if kind == NO_KIND or not any_lane(waiting == kind + 1):
                continue
            applies, numbers = where(waiting == kind + 1, zero + 1, 0.0), kinds.numbers[key]
            waiting *= 1 - applies
            small = effects.small_variance(numbers, spread[key], first)
            inherited = exp32(parent) if len(kinds.parents) else zero + 1
            own = effects.estimate(p, numbers, table[kind], first, small, inherited)
            parts[int(numbers[PART])] += applies * (parent + own.mean)
            # A remote chance of a large effect is a tail, which a wider normal would misstate.
            variance = at_most(own.variance, small + (1 - own.is_small) * own.variance)
            variance *= applies * (numbers[PART] != DIP)  # a plan moves only the mean
            # Events that share a step have mostly been seen together, so their doubt is one.
            doubt, of_key = doubt + at_least(variance - of_key, 0.0), at_least(variance, of_key)
            if len(by_kind):
                store(by_kind, (column, t, first), parent + own.mean)
            today.places[entries, 0], today.places[entries, 1] = kind, key
            for i, value in enumerate(
                (applies, inherited, small, own.mean, own.variance, own.is_small)
            ):
                today.lanes[entries, i] = value
            entries += 1
    return entries, doubt


@inlined
def learn_kinds(
    p: Parameters,
    table: np.ndarray,
    spread: np.ndarray,
    numbers: np.ndarray,
    first: int,
    today: Today,
    entries: int,
    seen: Sighting,
    centre: Lanes,
    slow: float,
) -> Lanes:
    """Let each kind learn what those before it have left, so that none add up.

    Gives what is then expected. The weekday learns without the `centre`.
    """
    expected = seen.expected
    for entry in range(entries):
        kind, key, lanes = today.places[entry, 0], today.places[entry, 1], today.lanes[entry]
        sums, weight, parent, small, mean = (
            table[kind],
            seen.weight * lanes[0],
            lanes[1],
            lanes[2],
            lanes[3],
        )
        earlier = load(sums, (SOLD, first)), parent * load(sums, (EXPECTED, first))
        due = weight * expected * exp32(centre * (key == 0 and numbers[0, PART] == WEEKDAY) - mean)
        own = Sighting(seen.sold, expected, seen.doubt + lanes[4], weight)
        sold = effects.learn(p, numbers[key], sums, first, own, due / parent)
        effects.learn_spread(
            spread[key],
            first,
            1 - weight * (1 - slow) / 2,
            small,
            lanes[5],
            (sold, due),
            earlier,
        )
        # Only a surprise changes a belief at once, or any sighting of a kind that is little known.
        gap = seen.sold - expected
        is_news = (weight > 0) & (
            (gap * gap > p.surprise**2 * (expected + 0.5)) | (lanes[4] * expected > 0.5)
        )
        if any_lane(is_news):
            moved = effects.estimate(p, numbers[key], sums, first, small, parent).mean - mean
            expected = where(is_news, expected * exp32(moved), expected)
    return expected


@inlined
def is_rest_day(p: Parameters, sums: np.ndarray, first: int) -> Lanes:
    """The chance that an event sells as the week's most unusual day does, whatever its weekday."""
    return 1 / (1 + exp32(-p.rest_odds - load(sums, (SOLD, first))))


@inlined
def learn_rest_day(
    p: Parameters, sums: np.ndarray, first: int, seen: Sighting, rest: Lanes
) -> Lanes:
    """Weigh that against its selling as usual, which differs by `rest`.

    Gives what the evidence multiplies the expectation by.
    """
    error, noise = effects.log_ratio(seen.sold, seen.expected)
    before, scale = is_rest_day(p, sums, first), 3 * noise + 0.01
    as_usual, as_rest = error + before * rest, error - (1 - before) * rest
    evidence = 1.5 * log32((scale + as_usual * as_usual) / (scale + as_rest * as_rest))  # Student's
    store(
        sums,
        (SOLD, first),
        (1 - seen.weight / 10) * load(sums, (SOLD, first)) + seen.weight * evidence,
    )
    return exp32((is_rest_day(p, sums, first) - before) * rest)
