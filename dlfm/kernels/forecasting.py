"""Moments of the linear predictor over the steps ahead (appendices A.1 and A.2)."""

from typing import NamedTuple

import numpy as np

from dlfm.kernels import steps
from dlfm.kernels.conjugate import SMALLEST_Q
from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import WIDTH, any_lane, at_least, every_lane, fma, where
from dlfm.kernels.memory import load, scratch, store
from dlfm.kernels.records import (
    DISPERSION,
    SCALE,
    Design,
    Evolution,
    State,
)
from dlfm.kernels.steps import Regressors


class Predictor(NamedTuple):
    """The forecast moments of N series' linear predictors over H steps.

    λ = f + a_β'(φ − b) + an own part, which is independent of other series. `own_cov` is the q(h,
    j) of appendix A.2 without its middle term, which the draws of the factors supply.
    """

    f: np.ndarray  # (H, N)
    q: np.ndarray  # (H, N), all of λ's variance
    own_cov: np.ndarray  # (H, H, N), its lower triangle; empty unless asked for


def forecast_predictor(
    G: Evolution, design: Design, state: State, rho: float = 1.0, joint_B: np.ndarray | None = None
) -> Predictor:
    """Forecast the linear predictor from a posterior, for as many steps as `design` has.

    f(h) and q(h) are those of appendix A.2, with the first step's W added at every step. A NaN in
    the state or the design gives NaN.

    `joint_B[g, h, j]`, of shape (G, H, H, k, k), is the covariance of source g's φ at steps h and
    j. Passing it, even with k = 0, asks for `own_cov`. The random effect, which is not in the
    paper, is part of the own variance and new at each step; `rho` is as in `Rules`.
    """
    H, N = len(design.shared), state.m.shape[1]
    joint = 0 if joint_B is None else H
    predictor = Predictor(np.empty((H, N)), np.empty((H, N)), np.zeros((joint, joint, N)))
    joint_B = np.empty((0,) * 5) if joint_B is None else plain(joint_B)
    state = State(*(plain(part) for part in state))
    _forecast(G, design, state, float(rho), joint_B, predictor)
    return predictor


@kernel
def _forecast(
    G: Evolution, design: Design, state: State, rho: float, joint_B: np.ndarray, out: Predictor
) -> None:
    (H, N), p = out.f.shape, len(state.m)
    a, R, W = scratch((p,), np.float64), scratch((p, p), np.float64), scratch((p, p), np.float64)
    F_ahead, RF = scratch((H, p), np.float64), scratch((p,), np.float64)
    trace, growth = scratch((H,), np.float64), scratch((len(G.discount),), np.float64)
    learned = scratch((len(state.learned),), np.float64)
    shared_source, numbers = np.empty(len(design.source), np.int64), np.empty((H, p))
    always, noisy = every_lane(True), np.empty(p, np.bool_)

    for first in range(0, N, WIDTH):
        steps.load_state(state, first, a, R, learned)
        steps.load_evolution(G, first, growth, noisy)
        steps.find_sources(design, first, shared_source)
        for h in range(H):
            steps.fill_regressors(
                design, h, first, shared_source, Regressors(F_ahead[h], numbers[h])
            )
        S, broken = learned[SCALE], every_lane(0.0)
        for u in range(p):
            broken = fma(a[u], 0.0, broken)  # NaN if any state is, whatever its regressor
        for j in range(H):
            steps.transition(G, a, always)
            steps.transition_covariance(G, R, always)
            if j == 0:
                for u in range(p):
                    for v in range(u + 1):
                        W[u, v] = every_lane(0.0)
                unit = steps.noise_unit(G, a, learned)
                steps.add_evolution_variance(G, first, growth, noisy, R, unit, always, W)
            if G.tilt > 0:
                steps.keep_mean(G, a, W[0, 0], steps.noise_unit(G, a, learned))
            a[0] += steps.given(design.drift, j, first)
            for u in range(p):
                for v in range(u + 1):
                    R[u, v] += W[u, v]

            F = Regressors(F_ahead[j], numbers[j])
            steps.multiply(R, F, RF)
            shared, through_variance = steps.factor_variance(design, j, first, shared_source, a, R)
            q = (shared + S * (steps.dot(F, RF) + through_variance)) / rho + S * learned[DISPERSION]
            q += steps.given(design.variance, j, first)
            q = at_least(q, S * SMALLEST_Q) + 0 * q  # a NaN stays one
            store(out.f, (j, first), steps.dot(F, a) + broken)
            store(out.q, (j, first), q)
            if len(out.own_cov) == 0:
                continue

            store(out.own_cov, (j, j, first), q - shared)
            _cross_traces(design, joint_B, j, first, R, trace)
            for h in range(j + 1, H):
                steps.transition(G, RF, always)  # now C(h, j) F(j)
                own = steps.dot(Regressors(F_ahead[h], numbers[h]), RF)
                store(out.own_cov, (h, j, first), S * (own + trace[h]))


@inlined
def _cross_traces(
    design: Design, joint_B: np.ndarray, j: int, first: int, R: np.ndarray, trace: np.ndarray
) -> None:
    """Fill `trace` (H,) with tr(C_β(h, j) B(h, j)') for each step h after j.

    The loadings are random walks, so C_β(h, j) = R_β(j). Neighbouring series have few sources
    between them, so those are taken in turn.
    """
    slots, k = design.factor_states.shape
    for h in range(j + 1, len(trace)):
        trace[h] = every_lane(0.0)
    for slot in range(slots):
        sources, waiting = load(design.source, (slot, first)), every_lane(True)
        for n in range(first, min(first + WIDTH, design.source.shape[1])):
            g = design.source[slot, n]
            has_source = waiting & (sources == g)
            if not any_lane(has_source):
                continue
            waiting &= ~has_source
            for h in range(j + 1, len(trace)):
                total = trace[h]
                for a in range(k):
                    for b in range(a + 1):
                        both = joint_B[g, h, j, a, b] + joint_B[g, h, j, b, a] * (a != b)
                        if both != 0:
                            u, v = design.factor_states[slot, a], design.factor_states[slot, b]
                            total = fma(both, steps.symmetric(R, u, v), total)
                trace[h] = where(has_source, total, trace[h])
