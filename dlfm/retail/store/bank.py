"""M0: a bank of normal DLMs for each aggregate, averaged by their recent predictive scores.

No one pace of change suits every store and season, so the data choose among several.
Arrays have an axis of A aggregates last, after one of K bank members where they have it.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from dlfm.kernels import records
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.records import State, to_triangle
from dlfm.retail.smoothing import discounted_sums
from dlfm.retail.spec import (
    FIRST_DOF,
    FIRST_SCALE,
    LARGEST_SCORED_ERROR,
    SCORE_DISCOUNT,
    SCORE_TEMPER,
)
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.events import EVENT_ARRAYS, Schedule, new_effects


class Filtered(NamedTuple):
    """What the bank made of each of T steps."""

    part_mean: np.ndarray  # (T, parts, A), after seeing the step
    part_cov: np.ndarray  # (T, parts, parts, A)
    scale: np.ndarray  # (T, A): the observation variance S
    forecast: np.ndarray  # (T, A): the log total expected the step before
    error: np.ndarray  # (T, A): of that forecast, in sd; NaN on a step without a total
    signal: np.ndarray  # (T, A): from the monitor of the leading member
    log_bayes_factor: np.ndarray  # (T, A)

    def of(self, aggregates: slice | np.ndarray) -> "Filtered":
        """The same of some aggregates."""
        if isinstance(aggregates, slice):
            return Filtered(*(array[..., aggregates] for array in self))
        return Filtered(*(array.take(aggregates, axis=-1) for array in self))


BANK_ARRAYS = ("m", "C", "learned", "score", "started", *EVENT_ARRAYS)


def new_bank(design: AggregateDesign, aggregates: int) -> dict[str, np.ndarray]:
    """The prior of every member of so many aggregates. Of C it has the lower triangle."""
    members = design.noise.shape[1]
    learned = np.zeros((records.LEARNED_ROWS, members, aggregates))
    learned[records.SCALE], learned[records.DOF] = FIRST_SCALE, FIRST_DOF
    triangle = to_triangle(np.diag(design.states.variance))
    return {
        "m": design.states.mean[:, None, None] * np.ones((members, aggregates)),
        "C": triangle[:, None, None] * np.ones((members, aggregates)),
        "learned": learned,
        "score": np.zeros((members, aggregates)),
        "started": np.zeros(aggregates),
        **new_effects(design.effect_prior, len(design.states), members, aggregates),
    }


def filter_bank(
    design: AggregateDesign,
    bank: dict[str, np.ndarray],
    first_step: int,
    effects: np.ndarray,
    log_total: np.ndarray,
    regressors: Mapping[str, np.ndarray],
) -> tuple[dict[str, np.ndarray], Filtered]:
    """The bank after `log_total` (T, A), which is NaN where there is nothing to learn from.

    F follows from the dates, the `effects` (T, E) of events that apply on them, and each
    aggregate's own `regressors` (·, T, A), by block. Here the bank's C is the whole matrix.
    """
    schedule = Schedule(bank, design.effect_prior, first_step, effects)
    design = design.with_slots(schedule.slots)
    (steps, aggregates), (p, members) = log_total.shape, design.noise.shape
    lanes = members * aggregates
    padded = np.vstack([log_total, np.zeros(aggregates)])
    start = np.where(bank["started"] > 0, -1, np.isfinite(padded).argmax(axis=0))
    (m, C), level = schedule.prior(), design.states.first("trend")
    m[level] = np.where(start >= 0, padded[start, np.arange(aggregates)], m[level])

    trace = new_trace(p, lanes, steps=steps, parts=steps, part_of=design.part_of)
    rows = design.calendar_rows(range(first_step, first_step + steps), schedule.F)
    posterior = run_filter(
        design.spec.aggregate_rules,
        design.states.evolution(np.repeat(design.noise, aggregates, axis=1)),
        design.for_bank(rows, regressors),
        State(m.reshape(p, lanes), C.reshape(p, p, lanes), bank["learned"].reshape(-1, lanes)),
        np.tile(log_total, members),
        np.tile(start, members),
        trace=trace,
        events=schedule.events,
    )

    def by_member(array: np.ndarray) -> np.ndarray:
        return array.reshape(*array.shape[:-1], members, aggregates)

    f, q, S, n, signal, evidence = by_member(trace.steps).swapaxes(0, 1)
    error = (log_total[:, None] - f) / np.sqrt(q + S)
    score = discounted_sums(bank["score"], _log_density(error, q + S, n), SCORE_DISCOUNT)
    weights = weigh(score)
    before, after = weights[:-1], weights[1:]
    leader = before.argmax(axis=1)[:, None]
    filtered = Filtered(
        *mix(after, by_member(trace.part_mean), by_member(trace.part_cov)),
        average(after, S),
        average(before, f),
        average(before, error),
        np.take_along_axis(signal, leader, axis=1)[:, 0],
        np.take_along_axis(evidence, leader, axis=1)[:, 0],
    )
    m, C, learned = map(by_member, posterior)
    arrays = {"learned": learned, "score": score[-1], "started": 1.0 * (start < steps)}
    return arrays | schedule.learned(m, C), filtered


def weigh(score: np.ndarray) -> np.ndarray:
    """The members' weights (…, K, A), from their discounted log predictive scores."""
    odds = np.exp(SCORE_TEMPER * (score - score.max(axis=-2, keepdims=True)))
    return odds / reduce(np.add, np.moveaxis(odds, -2, 0))[..., None, :]


def average(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sum over the members, one by one: numpy's own order follows the shape."""
    total = weights[..., 0, :] * values[..., 0, :]
    for member in range(1, weights.shape[-2]):
        total += weights[..., member, :] * values[..., member, :]
    return total


def mix(weights: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's moments, from each member's mean (T, d, K, A) and covariance."""
    mixed, total = (np.zeros((*own.shape[:-2], own.shape[-1])) for own in (mean, cov))
    _mix(plain(weights), plain(mean), plain(cov), mixed, total)
    return mixed, total


@kernel
def _mix(
    weights: np.ndarray, mean: np.ndarray, cov: np.ndarray, mixed: np.ndarray, total: np.ndarray
) -> None:
    steps, size, members, aggregates = mean.shape
    gap = np.empty((size, members, aggregates))
    for t, u in np.ndindex(steps, size):
        for k in range(members):
            for a in range(aggregates):
                mixed[t, u, a] += weights[t, k, a] * mean[t, u, k, a]
        for k in range(members):
            for a in range(aggregates):
                gap[u, k, a] = mean[t, u, k, a] - mixed[t, u, a]
        for v in range(u + 1):
            for k in range(members):
                for a in range(aggregates):
                    own = cov[t, u, v, k, a] + gap[u, k, a] * gap[v, k, a]
                    total[t, u, v, a] += weights[t, k, a] * own
            for a in range(aggregates):
                total[t, v, u, a] = total[t, u, v, a]


def _log_density(error: np.ndarray, variance: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Student's t, with errors capped so that no one step picks the winner.

    It leaves out the terms in `dof` alone, which all the members have alike.
    """
    capped = np.minimum(error**2, LARGEST_SCORED_ERROR**2)
    return np.asarray(-((dof + 1) * np.log(1 + capped / dof) + np.log(variance)) / 2)
