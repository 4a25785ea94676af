"""The filter for every family: variational Bayes, then linear Bayes (VBLB, section 2.1).

Latent factors enter through their moments, as in section 2.3 and equation 5.
"""

import numpy as np

from dlfm.kernels import steps
from dlfm.kernels.adaptation import (
    allow_for_bulk,
    intervene,
    learn_bulk,
    learn_dispersion,
    learn_pace,
    learn_scale,
    monitor,
)
from dlfm.kernels.censoring import at_least_poisson
from dlfm.kernels.conjugate import SMALLEST_Q
from dlfm.kernels.families import Evidence, observe
from dlfm.kernels.jit import inlined, kernel, pasted, plain, subroutine
from dlfm.kernels.lanes import WIDTH, Lanes, any_lane, at_least, at_most, every_lane, fma, where
from dlfm.kernels.memory import load, prefetch, scratch, store
from dlfm.kernels.records import (
    BINOMIAL,
    BULK_ORDERS,
    DISPERSION,
    DOF,
    NORMAL,
    OUTLIER,
    QUIET,
    SCALE,
    SHIFT_UP,
    STEP_DOF,
    STEP_EVIDENCE,
    STEP_F,
    STEP_Q,
    STEP_ROWS,
    STEP_SCALE,
    STEP_SIGNAL,
    Design,
    Evolution,
    Rules,
    State,
    Trace,
)
from dlfm.kernels.special import exp


def run_filter(
    rules: Rules,
    G: Evolution,
    design: Design,
    state: State,
    y: np.ndarray,
    start: np.ndarray,
    trials: np.ndarray | None = None,
    trace: Trace | None = None,
    censored: np.ndarray | None = None,
) -> State:
    """Update N series' states on T steps of outcomes, and give the posterior. `state` is kept.

    y has the shape (T, N), as do a binomial's `trials`. A NaN is a missing outcome: the state
    evolves, and nothing is learned. A `trace` is filled in place. Where `censored` (T, N) is true,
    a Poisson count was at least y.

    `start` (N,) is each series' first step, for which `state` is the prior as it stands. It is −1
    where `state` is the posterior of the step before y, and T or more where nothing happens yet.
    """
    posterior = State(*(np.array(part, float, order="C") for part in state))
    _filter(
        rules,
        G,
        design,
        posterior,
        plain(y),
        np.empty((0, 0)) if trials is None else plain(trials),
        np.empty((0, 0)) if censored is None else plain(censored),
        plain(start),
        new_trace(*state.m.shape) if trace is None else trace,
    )
    return posterior


def new_trace(
    p: int,
    n: int,
    steps: int = 0,
    states: int = 0,
    parts: int = 0,
    part_of: np.ndarray | None = None,
) -> Trace:
    """An empty `Trace` for n series with p states, which the filter fills.

    It has room for the last `steps` one-step priors, `states` posteriors and `parts` moments of the
    parts. `part_of` (p,) gives each state's part; by default all are in one.
    """
    part_of = np.zeros(p, np.int64) if part_of is None else part_of
    k = part_of.max() + 1
    return Trace(
        np.zeros((steps, STEP_ROWS, n)),
        np.zeros((states, 2, p, n)),
        part_of,
        np.zeros((parts, k, n)),
        np.zeros((parts, k, k, n)),
    )


@kernel
def _filter(
    rules: Rules,
    G: Evolution,
    design: Design,
    state: State,
    outcomes: np.ndarray,
    trials: np.ndarray,
    censored: np.ndarray,
    start: np.ndarray,
    trace: Trace,
) -> None:
    (T, N), p, parts = outcomes.shape, len(state.m), trace.part_mean.shape[1]
    m, C = scratch((p,), np.float64), scratch((p, p), np.float64)
    F, RF = steps.Regressors(scratch((p,), np.float64), np.empty(p)), scratch((p,), np.float64)
    learned = scratch((len(state.learned),), np.float64)
    growth, sums = scratch((len(G.discount),), np.float64), scratch((parts, parts), np.float64)
    shared_source, by_part = np.empty(len(design.source), np.int64), _by_part(trace.part_of, parts)
    noisy = np.empty(p, np.bool_)

    for first in range(0, N, WIDTH):
        steps.load_state(state, first, m, C, learned)
        steps.load_evolution(G, first, growth, noisy)
        steps.find_sources(design, first, shared_source)
        for t in range(T):
            prefetch(outcomes, (t + 1, first))
            for r in range(len(design.own)):
                prefetch(design.own, (r, t + 1, first))
            active = load(start, (first,)) < t
            steps.transition(G, m, active)
            steps.transition_covariance(G, C, active)
            unit, before = steps.noise_unit(G, m, learned), C[0, 0]
            steps.add_evolution_variance(G, first, growth, noisy, C, unit, active, C)
            if G.tilt > 0:
                steps.keep_mean(G, m, C[0, 0] - before, unit)
            m[0] += where(active, steps.given(design.drift, t, first), 0.0)

            steps.fill_regressors(design, t, first, shared_source, F)
            steps.multiply(C, F, RF)
            through_mean, through_variance = steps.factor_variance(
                design, t, first, shared_source, m, C
            )
            S, n = learned[SCALE], learned[DOF]
            through_mean += steps.given(design.variance, t, first)
            if rules.family == NORMAL:
                through_mean /= S
            f = steps.dot(F, m)
            q = (steps.dot(F, RF) + through_mean + through_variance) * (1 / rules.rho)
            q = at_least(q + learned[DISPERSION], SMALLEST_Q)

            y = load(outcomes, (t, first))
            size = load(trials, (t, first)) if rules.family == BINOMIAL else every_lane(1.0)
            seen = (y == y) & (size > 0) & (load(start, (first,)) <= t)
            is_bound = load(censored, (t, first)) > 0 if len(censored) else every_lane(False)
            signal, log_bayes_factor = every_lane(float(QUIET)), every_lane(0.0)
            if any_lane(seen):
                y = where(seen, y, 0.0)
                evidence = _observe(rules, y, size, is_bound, f, q, S)
                signal, log_bayes_factor = _learn(
                    rules, seen, y, size, is_bound, f, q, evidence, m, C, RF, learned
                )

            row = t - T + len(trace.steps)
            if row >= 0:
                store(trace.steps, (row, STEP_F, first), f)
                store(trace.steps, (row, STEP_Q, first), q * S)
                store(trace.steps, (row, STEP_SCALE, first), S)
                store(trace.steps, (row, STEP_DOF, first), n)
                store(trace.steps, (row, STEP_SIGNAL, first), signal)
                store(trace.steps, (row, STEP_EVIDENCE, first), log_bayes_factor)
            _record_states(trace, t - T + len(trace.states), first, m, C, learned[SCALE])
            row = t - T + len(trace.part_mean)
            if row >= 0:
                _record_parts(trace, row, first, m, C, learned[SCALE], F, by_part, sums)
        steps.store_state(state, first, m, C, learned)


@pasted
def _learn(
    rules: Rules,
    seen: Lanes,
    y: Lanes,
    size: Lanes,
    is_bound: Lanes,
    f: Lanes,
    q: Lanes,
    evidence: Evidence,
    m: np.ndarray,
    C: np.ndarray,
    RF: np.ndarray,
    learned: np.ndarray,
) -> tuple[Lanes, Lanes]:
    """Update everything from one outcome. Gives the monitor's signal and its log Bayes factor."""
    if rules.bulk_discount > 0:
        evidence = allow_for_bulk(rules, evidence, learned)
    signal, log_bayes_factor = monitor(rules, seen, evidence, learned)
    shifted = signal >= SHIFT_UP
    if any_lane(shifted):
        # The past has become a poor guide: widen the prior, then take this outcome in full.
        q += intervene(rules, signal, evidence, C, RF)
        evidence = _observe(rules, y, size, is_bound, f, q, learned[SCALE])

    doubt = at_least(where(shifted, 0.0, evidence.surprise) * rules.outlier**-2.0, 1.0)
    weight = 1 / (doubt * q)
    score = where(seen, weight * evidence.move, 0.0)
    steps.update(m, C, RF, score, where(seen, weight * weight * doubt * evidence.shrink, 0.0))

    if rules.family == NORMAL:
        learn_scale(rules, seen, evidence, learned)
    if rules.bulk_discount > 0:
        is_bulk = (signal == OUTLIER) & (evidence.move > 0)
        excess = y - exp(at_most(f, 100.0)) if any_lane(is_bulk) else y
        learn_bulk(rules, seen, is_bulk, excess, learned)
        seen &= ~(is_bulk & (learned[BULK_ORDERS] > 0))  # they say nothing of the ordinary sales
    if rules.dispersion_discount > 0:
        learn_dispersion(rules, seen, q, evidence, learned)
    if rules.pace_rate > 0:
        learn_pace(rules, seen, q, evidence, learned)
    return signal, log_bayes_factor


@pasted
def _observe(
    rules: Rules, y: Lanes, size: Lanes, is_bound: Lanes, f: Lanes, q: Lanes, S: Lanes
) -> Evidence:
    """The family's evidence, or where y is only a lower bound, that of the bound."""
    of_count = observe(rules, y, size, f, q, S)
    if not any_lane(is_bound):
        return of_count
    of_bound = at_least_poisson(y, f, q, rules.exact, rules.shift)
    return Evidence(
        where(is_bound, of_bound.move, of_count.move),
        where(is_bound, of_bound.shrink, of_count.shrink),
        of_count.information,
        where(is_bound, of_bound.surprise, of_count.surprise),
        where(is_bound, of_bound.up, of_count.up),
        where(is_bound, of_bound.down, of_count.down),
    )


@inlined
def _record_states(
    trace: Trace, row: int, first: int, m: np.ndarray, C: np.ndarray, S: Lanes
) -> None:
    if row >= 0:
        for i in range(len(m)):
            store(trace.states, (row, 0, i, first), m[i])
            store(trace.states, (row, 1, i, first), S * C[i, i])


@subroutine
def _by_part(part_of: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The states (p,) in the order of their parts, and where each part starts (parts + 1,)."""
    states, edges = np.empty(len(part_of), np.uintp), np.zeros(parts + 1, np.uintp)
    for part in range(parts):
        edges[part + 1] = edges[part]
        for i in range(len(part_of)):
            if part_of[i] == part:
                states[edges[part + 1]] = i
                edges[part + 1] += np.uintp(1)
    return states, edges


@inlined
def _record_parts(
    trace: Trace,
    row: int,
    first: int,
    m: np.ndarray,
    C: np.ndarray,
    S: Lanes,
    F: steps.Regressors,
    by_part: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """`sums` (parts, parts) collects the lower triangle of the parts' covariance."""
    states, edges = by_part
    for u in range(len(sums)):
        mean = every_lane(0.0)
        for v in range(u + 1):
            sums[u, v] = every_lane(0.0)
        for position in range(edges[u], edges[u + 1]):
            i = states[position]
            if F.number[i] == 0:
                continue
            mean = steps.add_term(mean, m, i, F, i)
            for v in range(u + 1):
                total = every_lane(0.0)
                for earlier in range(edges[v], min(edges[v + 1], position)):
                    j = states[earlier]
                    total = steps.add_term(total, C, steps.place(i, j), F, j)
                if v == u:
                    total = fma(C[i, i], F.F[i], total + total)
                sums[u, v] = fma(F.F[i], total, sums[u, v])
        store(trace.part_mean, (row, u, first), mean)
        for v in range(u + 1):
            store(trace.part_cov, (row, u, v, first), S * sums[u, v])
            store(trace.part_cov, (row, v, u, first), S * sums[u, v])
