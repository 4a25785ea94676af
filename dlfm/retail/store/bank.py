"""M0: a bank of normal DLMs for each aggregate, averaged by their recent predictive scores.

No one pace of change suits every store and season, so the data choose among several.
Arrays have an axis of A aggregates last, after one of K bank members where they have it.
"""

from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from dlfm.kernels import records
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.records import Design, State, from_triangle, to_triangle
from dlfm.retail.smoothing import discounted_sums
from dlfm.retail.spec import PARTS, Spec

_LARGEST_SCORED_ERROR = 4.0  # in sd, so that no one step picks the winner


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
        return Filtered(*(array[..., aggregates] for array in self))


def new_bank(spec: Spec) -> dict[str, np.ndarray]:
    """The prior of every member, without the axis of aggregates. Of C it has the lower triangle."""
    states, ones = spec.aggregate_states, np.ones(len(spec.bank))
    learned = np.zeros((records.LEARNED_ROWS, len(ones)))
    learned[records.SCALE], learned[records.DOF] = spec.parameters.first_scale, 2.0
    m, C = np.outer(states.mean, ones), np.outer(to_triangle(np.diag(states.variance)), ones)
    return {"m": m, "C": C, "learned": learned, "score": 0 * ones, "started": np.zeros(())}


@lru_cache(maxsize=8)
def bank_noise(spec: Spec) -> np.ndarray:
    """W's diagonal (p, K)."""
    noise = np.zeros((len(spec.aggregate_states), len(spec.bank)))
    for member, noises in enumerate(spec.bank):
        for block, own in noises.items():
            noise[spec.aggregate_states[block], member] = own
    return noise


@lru_cache(maxsize=16)  # every store asks the same
def dated_rows(spec: Spec, steps: range) -> np.ndarray:
    """F (steps, p) of the paper's eq. 4, as far as it follows from the dates."""
    states, period, step = spec.aggregate_states, spec.period, np.arange(steps.start, steps.stop)
    regressors = {"length": np.log(period.days_in(step) / period.length)[:, None]}
    for season in ("month", "year"):
        count = len(states[season])
        angle = 2 * np.pi * np.outer(period.phase(season, step), 1 + np.arange(count) // 2)
        regressors[season] = np.where(np.arange(count) % 2, np.sin(angle), np.cos(angle))
    return states.shared_rows(len(steps), regressors)


def filter_bank(
    spec: Spec,
    bank: Mapping[str, np.ndarray],
    steps: range,
    log_total: np.ndarray,
    regressors: Mapping[str, np.ndarray],
    variance: np.ndarray,
) -> tuple[dict[str, np.ndarray], Filtered]:
    """The bank after `log_total` (T, A), which is NaN where there is nothing to learn from.

    The `regressors` (·, T, A) are by block, and `variance` (T, A) is that of the effects in them.
    """
    states, noise, aggregates = spec.aggregate_states, bank_noise(spec), log_total.shape[1]
    (p, members), lanes = noise.shape, noise.shape[1] * aggregates
    padded = np.vstack([log_total, np.zeros(aggregates)])
    start = np.where(bank["started"] > 0, -1, np.isfinite(padded).argmax(axis=0))
    m, level = bank["m"].copy(), states.first("trend")
    m[level] = np.where(start >= 0, padded[start, np.arange(aggregates)], m[level])
    prior = m, from_triangle(bank["C"]), bank["learned"]

    own_states, own = states.own_rows(regressors)
    no_factors = (
        np.zeros((0, 0), np.int64),
        np.zeros((0, lanes), np.int32),
        np.zeros((0,) * 3),
        np.zeros((0,) * 4),
    )
    design = Design(dated_rows(spec, steps), own_states, np.tile(own, members), *no_factors)
    trace = new_trace(p, lanes, steps=len(steps), parts=len(steps), part_of=states.parts(PARTS))
    posterior = run_filter(
        spec.aggregate_rules,
        states.evolution(noise.repeat(aggregates, axis=1)),
        design._replace(variance=np.tile(variance, members)),
        State(*(part.reshape(*part.shape[:-2], lanes) for part in prior)),
        np.tile(log_total, members),
        np.tile(start, members),
        trace=trace,
    )

    def by_member(array: np.ndarray) -> np.ndarray:
        return array.reshape(*array.shape[:-1], members, aggregates)

    f, q, S, n, signal, evidence = by_member(trace.steps).swapaxes(0, 1)
    error = (log_total[:, None] - f) / np.sqrt(q + S)
    score = discounted_sums(bank["score"], _log_density(error, q + S, n), spec.parameters.memory)
    weights = weigh(spec, score)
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
    arrays = {"m": m, "C": to_triangle(C), "learned": learned, "score": score[-1]}
    return arrays | {"started": 1.0 * (start < len(steps))}, filtered


def weigh(spec: Spec, score: np.ndarray) -> np.ndarray:
    """The members' weights (…, K, A), from their discounted log predictive scores."""
    odds = np.exp(spec.parameters.score_temper * (score - score.max(axis=-2, keepdims=True)))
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
    capped = np.minimum(error**2, _LARGEST_SCORED_ERROR**2)
    return np.asarray(-((dof + 1) * np.log(1 + capped / dof) + np.log(variance)) / 2)
