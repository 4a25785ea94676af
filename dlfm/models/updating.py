"""One DGLM from its prior through the filter."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dlfm.kernels import records
from dlfm.kernels.copula import correlate
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.random import key_of, normals
from dlfm.kernels.records import SCALE, Design, State, Trace
from dlfm.models.parts import Moments, Part
from dlfm.models.structure import at_step, with_sampled_factors


class Filtered(NamedTuple):
    """One DGLM's state for N series, and how far it has come."""

    state: State
    steps: int  # with none behind it, the state is the first step's prior
    first: np.ndarray  # (N,) each series' first observation, NaN until it has one


def prior(model: Part, n: int) -> Filtered:
    """The prior of n series that have seen nothing yet."""
    structure, learned = model._structure, np.zeros((records.LEARNED_ROWS, 1))
    for row, value in model._first_learned().items():
        learned[row] = value
    one = State(structure.mean[:, None], np.diag(structure.variance)[..., None], learned)
    return Filtered(repeated(one, n), 0, np.full(n, np.nan))


def repeated(state: State, times: int) -> State:
    """The state with each series repeated `times` times in a row."""
    return State(*(part.repeat(times, axis=-1) for part in state))


def one_step_moments(trace: Trace) -> Moments:
    """The one-step forecast moments that the filter recorded, each of shape (T, N)."""
    rows = (records.STEP_F, records.STEP_Q, records.STEP_SCALE, records.STEP_DOF)
    return Moments(*(trace.steps[:, row] for row in rows))


def advance(
    model: Part,
    before: Filtered,
    design: Design,
    y: np.ndarray,
    trials: np.ndarray,
    trace: Trace | None = None,
) -> Filtered:
    """Filter y (T, N) on from `before` (sections 2.1 and 2.3). NaN, or no trials, is missing.

    A `trace` is filled in place, and has room for the one-step priors or the states of all T steps.
    """
    trials = np.broadcast_to(np.nan_to_num(trials), y.shape)
    y = np.where(trials > 0, y, np.nan)
    waiting, first_row = np.isnan(before.first), np.isnan(y).argmin(axis=0)
    first = np.where(waiting, y[first_row, np.arange(len(waiting))], before.first)
    state = _centred(model, before, design, y, trials)
    after = _run(model, state, before.steps, design, y, trials, trace)

    # A first observation sets the prior, which must not show in the trace before it was made.
    if trace is not None and waiting.any():
        steps = np.arange(len(y))[:, None]
        first_row = np.select([~waiting, np.isnan(first)], [-1, len(y)], first_row)
        blind = Trace(*map(np.copy, trace))
        _run(model, before.state, before.steps, design, y * np.nan, trials, blind)
        if len(trace.steps):
            np.copyto(trace.steps, blind.steps, where=(steps <= first_row)[:, None])
        if len(trace.states):
            np.copyto(trace.states, blind.states, where=(steps < first_row)[:, None, None])
    return Filtered(after, before.steps + len(y), first)


def _centred(
    model: Part, before: Filtered, design: Design, y: np.ndarray, trials: np.ndarray
) -> State:
    """The state with whatever the user left open taken from each series' first observation."""
    new = np.flatnonzero(np.isnan(before.first) & ~np.isnan(y).all(axis=0))
    if not len(new):
        return before.state
    structure, (m, C, learned) = model._structure, before.state
    m, learned, t = m.copy(), learned.copy(), np.isnan(y[:, new]).argmin(axis=0)
    guess = model._link(y[t, new], trials[t, new])
    if structure.open_level is not None:
        F = np.concatenate([design.own[:, t, new], design.b[t, :, 0].T])
        weights = structure.mean[np.concatenate([design.own_states, design.factor_states[0]])]
        m[structure.open_level, new] = guess - sum(map(np.multiply, weights, F))
    learned[SCALE, new] *= model._first_scale(y[t, new])
    return State(m, C, learned)


def _run(
    model: Part,
    state: State,
    steps: int,
    design: Design,
    y: np.ndarray,
    trials: np.ndarray,
    trace: Trace | None,
) -> State:
    rules, (p, n) = model._rules(), state.m.shape
    G, start = model._structure.evolution(n), np.full(n, -1 if steps else 0)
    if model.factor_samples is None or not design.factor_states.size:
        return run_filter(rules, G, design, state, y, start, trials, trace)

    for t in range(len(y)):
        today, rows, evolved = at_step(design, t), slice(t, t + 1), new_trace(p, n, steps=1)
        state = run_filter(rules, G, today, state, y[rows] * np.nan, start, trials[rows], evolved)
        state = _update_by_sampling(model, state, today, y[rows], trials[rows], steps + t)
        start = np.full(n, -1)
        if trace is not None:
            trace.steps[rows] = evolved.steps
            trace.states[rows] = state.m, state.learned[SCALE] * np.einsum("iin->in", state.C)
    return state


def _update_by_sampling(
    model: Part, prior: State, design: Design, y: np.ndarray, trials: np.ndarray, step: int
) -> State:
    """Update once for each draw of the factors, and collapse the mixture to its moments."""
    samples, (p, n) = model.factor_samples or 1, prior.m.shape
    key = np.array([key_of("update", str(model.seed), step)])
    deviations = correlate(design.B[0, :, :, 0], normals(key, design.b.shape[1], samples)[0])
    design, trace = with_sampled_factors(design, deviations[None]), new_trace(p, n * samples, 1)
    each_y, each_trials = y.repeat(samples, axis=1), trials.repeat(samples, axis=1)
    G, start = model._structure.evolution(n * samples), np.zeros(n * samples)
    each = run_filter(
        model._rules(), G, design, repeated(prior, samples), each_y, start, each_trials, trace
    )

    margin = model._margin(one_step_moments(trace), each_trials)
    weights = softmax(margin.log_density(np.nan_to_num(each_y)).reshape(n, samples), axis=1)
    each_m, each_C, each_learned = (part.reshape(*part.shape[:-1], n, samples) for part in each)
    m, learned = (each_m * weights).sum(axis=-1), (each_learned * weights).sum(axis=-1)
    spread = each_m - m[..., None]
    C = ((each_C * each_learned[SCALE] + spread * spread[:, None]) * weights).sum(axis=-1)
    posterior = State(m, C / learned[SCALE], learned)
    return State(*(np.where(np.isnan(y[0]), *pair) for pair in zip(prior, posterior, strict=True)))
