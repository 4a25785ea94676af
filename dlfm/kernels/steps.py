"""The linear algebra of one step, for one `Lanes` of series: evolve, predict and update.

Every model goes through these (sections 2.1 and 2.3). m, F and RF have shape (p,). C has shape (p,
p), and only its lower triangle is kept. `first` is the first series of the `Lanes`, and series that
are not `active` stay as they are.
"""

from typing import Any, NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, any_lane, at_least, at_most, convert, every_lane, fma, where
from dlfm.kernels.memory import gather, load, store
from dlfm.kernels.records import (
    DISPERSION,
    PACE,
    PER_CHANCE,
    PER_DISPERSION,
    Design,
    Evolution,
    State,
)
from dlfm.kernels.special import exp


@inlined
def load_state(state: State, first: int, m: np.ndarray, C: np.ndarray, learned: np.ndarray) -> None:
    """Copy the state of the series from `first` on into the working arrays m, C and `learned`."""
    for i in range(len(m)):
        m[i] = load(state.m, (i, first))
        for j in range(i + 1):
            C[i, j] = load(state.C, (i, j, first))
    for row in range(len(learned)):
        learned[row] = load(state.learned, (row, first))


@inlined
def store_state(
    state: State, first: int, m: np.ndarray, C: np.ndarray, learned: np.ndarray
) -> None:
    """Copy the working arrays back into `state`, filling both triangles of its C."""
    for i in range(len(m)):
        store(state.m, (i, first), m[i])
        for j in range(len(m)):
            store(state.C, (i, j, first), symmetric(C, i, j))
    for row in range(len(learned)):
        store(state.learned, (row, first), learned[row])


@inlined
def transition(G: Evolution, vector: np.ndarray, active: Lanes) -> None:
    """Evolve a mean in place: vector ← G vector, as in a = G m (section 2.1)."""
    for i in range(len(vector)):
        j = G.partner[i]
        if j > i or (j == i and G.diagonal[i] != 1):
            x, y = _mix(G, i, j, vector[i], vector[j])
            vector[i], vector[j] = where(active, x, vector[i]), where(active, y, vector[j])


@inlined
def transition_covariance(G: Evolution, C: np.ndarray, active: Lanes) -> None:
    """Evolve a covariance in place: C ← G C G' (section 2.1), one 2 × 2 block of G at a time."""
    some_wait = any_lane(~active)
    for i in range(len(C)):
        j = G.partner[i]
        if j == i and G.diagonal[i] != 1:
            scale = where(active, every_lane(G.diagonal[i]), 1.0)
            for other in range(len(C)):
                C[place(i, other)] *= scale
            C[i, i] *= scale
        elif j > i:
            for other in range(len(C)):
                if other != i and other != j:
                    a, b = place(i, other), place(j, other)
                    x, y = _mix(G, i, j, C[a], C[b])
                    if some_wait:
                        x, y = where(active, x, C[a]), where(active, y, C[b])
                    C[a], C[b] = x, y
            top_left, bottom_left = _mix(G, i, j, C[i, i], C[j, i])
            top_right, bottom_right = _mix(G, i, j, C[j, i], C[j, j])
            top, between = _mix(G, i, j, top_left, top_right)
            C[i, i], C[j, i] = where(active, top, C[i, i]), where(active, between, C[j, i])
            C[j, j] = where(active, _mix(G, i, j, bottom_left, bottom_right)[1], C[j, j])


@inlined
def _mix(G: Evolution, i: int, j: int, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """Rows i and j of G applied to (x, y)."""
    return fma(x, G.diagonal[i], G.coupling[i] * y), fma(y, G.diagonal[j], G.coupling[j] * x)


@inlined
def place(i: int, j: int) -> tuple[np.uintp, np.uintp]:
    """Where an entry lies in the lower triangle. numba would check signed indices for < 0."""
    return np.uintp(max(i, j)), np.uintp(min(i, j))


@inlined
def noise_unit(G: Evolution, m: np.ndarray, learned: np.ndarray) -> Lanes:
    """What `G.noise` is multiplied by in each series, as `G.noise_unit` and its pace say."""
    if G.noise_unit == PER_CHANCE:
        return 1 / (1 + exp(-m[0]))
    pace = exp(learned[PACE]) if len(learned) > PACE else every_lane(1.0)
    if G.noise_unit == PER_DISPERSION:
        return pace * (learned[DISPERSION] + 0.01)  # a series with no random effect still moves
    return pace


@inlined
def load_evolution(G: Evolution, first: int, growth: np.ndarray, noisy: np.ndarray) -> None:
    """Fill `growth` (blocks,) with 1/δ − 1 of each discount δ, and mark the `noisy` states."""
    for block in range(len(growth)):
        discount = load(G.discount, (block, first))
        growth[block] = where(discount > 0, 1 / discount - 1, 0.0)
    for i in range(len(noisy)):
        noisy[i] = any_lane(load(G.noise, (i, first)) != 0)


@inlined
def add_evolution_variance(
    G: Evolution,
    first: int,
    growths: np.ndarray,
    noisy: np.ndarray,
    P: np.ndarray,
    unit: Lanes,
    active: Lanes,
    total: np.ndarray,
) -> None:
    """Add the evolution variance W to `total` (p, p), as in R = P + W for P = G C G' (section 2.1).

    A block with discount δ has W = (1/δ − 1) P (West and Harrison, chapter 6), and each state gains
    `unit` times its noise. The ceiling bounds a state that nothing informs. `growths` and `noisy`
    come from `load_evolution`.
    """
    is_active = where(active, 1.0, 0.0)
    for block in range(len(G.discount)):
        low, high = G.block_edges[block], G.block_edges[block + 1]
        growth = growths[block] * is_active
        if high == low + 1:
            room = at_least(G.ceiling[low] - P[low, low], 0.0)
            total[low, low] += at_most(growth * P[low, low], room)
            continue
        for i in range(low, high):
            is_capped = fma(growth, P[i, i], P[i, i]) > G.ceiling[i]
            if any_lane(is_capped):
                growth = where(is_capped, at_least(G.ceiling[i] / P[i, i] - 1, 0.0), growth)
        for i in range(low, high):
            for j in range(low, i + 1):
                total[i, j] = fma(growth, P[i, j], total[i, j])
    for i in range(len(P)):
        if noisy[i]:
            total[i, i] = fma(unit * is_active, load(G.noise, (i, first)), total[i, i])


@inlined
def keep_mean(G: Evolution, m: np.ndarray, added: Lanes, unit: Lanes) -> None:
    """Lower the first state, whose variance gained `added`, so that drift keeps the mean.

    E exp(λ) = exp(f + q / 2) for a normal λ. A logit acts like a log while the chance is small,
    and that chance is the `unit` of its noise.
    """
    half = at_least(0.5 - unit, 0.0) if G.noise_unit == PER_CHANCE else every_lane(0.5)
    m[0] -= G.tilt * half * added


@inlined
def given(values: np.ndarray, t: int, first: int) -> Lanes:
    """Step t of an optional array (T, N) of the design; 0 if it is empty."""
    return convert(load(values, (t, first)), np.float64) if len(values) else every_lane(0.0)


@inlined
def find_sources(design: Design, first: int, shared_source: np.ndarray) -> None:
    """Fill `shared_source` (slots,) with the source that all these series have, or −1 if none."""
    for slot in range(len(shared_source)):
        shared_source[slot] = design.source[slot, first]
        if any_lane(load(design.source, (slot, first)) != shared_source[slot]):
            shared_source[slot] = -1


@inlined
def from_source(moments: np.ndarray, row: int, source: Lanes, shared_source: int) -> Lanes:
    """Read each series' entry of one row of `moments`, whose last axis runs over sources."""
    offset = row * moments.shape[-1]
    if shared_source >= 0:
        return every_lane(moments.flat[offset + shared_source])
    return gather(moments, source, offset)


class Regressors(NamedTuple):
    """One step's F. An entry that all the series share is also a plain number, which costs less."""

    F: np.ndarray  # (p,) of `Lanes`
    number: np.ndarray  # (p,): the entry, or NaN if it may differ between the series


@inlined
def fill_regressors(
    design: Design, t: int, first: int, shared_source: np.ndarray, into: Regressors
) -> None:
    """Fill in step t's regression vector, with the factors at their mean: F̃ of section 2.3."""
    F, number = into
    for i in range(len(F)):
        F[i], number[i] = every_lane(design.shared[t, i]), design.shared[t, i]
    for r, state in enumerate(design.own_states):
        F[state] = load(design.own, (r, t, first))
        number[state] = np.nan if any_lane(F[state] != 0) else 0.0
    slots, k = design.factor_states.shape
    for slot in range(slots):
        source, shared = load(design.source, (slot, first)), shared_source[slot]
        for i in range(k):
            state = design.factor_states[slot, i]
            F[state] = from_source(design.b, t * k + i, source, shared)
            number[state] = design.b[t, i, shared] if shared >= 0 else np.nan


@inlined
def add_term(total: Lanes, value: np.ndarray, at: Any, regressors: Regressors, j: int) -> Lanes:
    """`total` plus value[at] times entry j of F."""
    number = regressors.number[j]
    if number != number:
        return fma(value[at], regressors.F[j], total)
    return fma(value[at], number, total) if number != 0 else total


@inlined
def symmetric(C: np.ndarray, i: int, j: int) -> Lanes:
    """An entry of a matrix of which the lower triangle is kept."""
    return C[place(i, j)]


@inlined
def dot(regressors: Regressors, v: np.ndarray) -> Lanes:
    """The inner product F'v, for a vector (p,)."""
    total = every_lane(0.0)
    for i in range(np.uintp(len(v))):
        total = add_term(total, v, i, regressors, i)
    return total


@inlined
def multiply(R: np.ndarray, regressors: Regressors, RF: np.ndarray) -> None:
    """Set RF ← R F, the covariance of the state with the linear predictor (section 2.3)."""
    p = np.uintp(len(RF))
    for i in range(p):
        total = every_lane(0.0)
        for j in range(i):
            total = add_term(total, R, (i, j), regressors, j)
        for j in range(i, p):
            total = add_term(total, R, (j, i), regressors, j)
        RF[i] = total


@inlined
def factor_variance(
    design: Design,
    t: int,
    first: int,
    shared_source: np.ndarray,
    a: np.ndarray,
    R: np.ndarray,
) -> tuple[Lanes, Lanes]:
    """The two terms that uncertain factors add to q: a_β' B a_β and tr(R_β B) (equation 5)."""
    through_mean = through_variance = every_lane(0.0)
    slots, k = design.factor_states.shape
    for slot in range(slots):
        source = load(design.source, (slot, first))
        for i in range(k):
            for j in range(i + 1):
                B = from_source(design.B, (t * k + i) * k + j, source, shared_source[slot])
                B = B if i == j else B + B
                u, v = design.factor_states[slot, i], design.factor_states[slot, j]
                through_mean = fma(B, a[u] * a[v], through_mean)
                through_variance = fma(B, symmetric(R, u, v), through_variance)
    return through_mean, through_variance


@inlined
def update(m: np.ndarray, C: np.ndarray, RF: np.ndarray, score: Lanes, information: Lanes) -> None:
    """The linear Bayes update of the state's moments, in place from [a, R] to [m, C] (section 2.1).

    m = a + RF score and C = R − RF RF' information, where score = (g − f) / q and information = (q
    − p) / q².
    """
    for i in range(len(m)):
        if any_lane(RF[i] != 0):  # it is 0 for an empty slot, or a regressor that has never moved
            m[i] = fma(RF[i], score, m[i])
            scaled = -information * RF[i]
            for j in range(i + 1):
                C[i, j] = fma(scaled, RF[j], C[i, j])
