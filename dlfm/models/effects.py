"""The effects in a normal DLM, as latent factors for other models: M0 of equation 4."""

import numpy as np

from dlfm.kernels.records import NORMAL, SCALE, Design, State
from dlfm.models.factors import Factors
from dlfm.models.inputs import Inputs
from dlfm.models.outlook import Outlook
from dlfm.models.parts import Composition, Part
from dlfm.models.structure import Structure, at_step
from dlfm.models.updating import Filtered, advance, prior


def past_effects(model: Composition, y: np.ndarray, inputs: Inputs, filtered: bool) -> Factors:
    """The factors' moments b and B at each past step (section 2.3), by filtering y (T, 1) again.

    They are from before each step's outcome, or from after it if `filtered`. Where y is NaN the two
    are the same.
    """
    dlm = _aggregate(model, y.shape[1])
    design, now = dlm._structure.design(inputs, 1), prior(dlm, 1)
    names, L = _effects(dlm._structure, design)
    b, B = np.zeros(L.shape[:2]), np.zeros((len(L), len(names), len(names)))
    for t, outcome in enumerate(y[:, None]):
        today, before = at_step(design, t), now
        now = advance(dlm, before, today, outcome, np.ones(1))
        known = now if filtered else _evolved(dlm, before, today)
        m, C, S = _moments(known.state)
        b[t], noise = L[t] @ m, S
        if filtered and not np.isnan(outcome).item():
            L[t, -1] = -L[t, -2]  # the shock is then y − λ
            b[t, -1], noise = outcome.item() - b[t, -2], 0
        b[t] -= _origins(dlm, names, known)
        B[t] = L[t] @ C @ L[t].T
        B[t, -1, -1] += noise
    return Factors._unchecked(inputs.steps, names, b, B)


def future_effects(outlook: Outlook) -> Factors:
    """The factors' moments b(h) and B(h, j) over the steps ahead, jointly (appendix A.2)."""
    dlm, now = _aggregate(outlook.model, len(outlook.axes.series)), outlook.filtered[""]
    G, design = dlm._structure.G, outlook.design("")
    names, L = _effects(dlm._structure, design)
    a, R, S = _moments(now.state)
    W = _moments(_evolved(dlm, now, at_step(design, 0)).state)[1] - G @ R @ G.T
    H, k = L.shape[:2]
    b, B = np.zeros((H, k)), np.zeros((H, H, k, k))
    for j in range(H):
        a, R = G @ a, G @ R @ G.T + W
        b[j], with_j = L[j] @ a - _origins(dlm, names, now), R @ L[j].T
        for h in range(j, H):
            B[h, j] = L[h] @ with_j
            B[j, h], with_j = B[h, j].T, G @ with_j
        B[j, j, -1, -1] = S
    return Factors._unchecked(outlook.axes.steps, names, b, B)


def _aggregate(model: Composition, series: int) -> Part:
    dlm = model._parts.get("")
    if dlm is None or dlm._FAMILY != NORMAL or dlm._structure.factor_names or series > 1:
        raise ValueError("factors come from a Normal model of one series, with no LatentFactor")
    return dlm


def _effects(structure: Structure, design: Design) -> tuple[list[str], np.ndarray]:
    """Names, and L (steps, effects, states) with effects = L θ. The shock's row is zero."""
    F = design.shared.copy()
    F[:, design.own_states] = design.own[:, :, 0].T
    owners = [component._effect for component in structure.components for _ in component.states]
    names = list(dict.fromkeys(owners))
    if {"forecast", "shock"} & set(names):
        raise ValueError("components must not be named 'forecast' or 'shock' to give factors")
    chosen = [*(np.equal(owners, name) for name in names), np.ones(len(owners)), 0 * F[0]]
    return [*names, "forecast", "shock"], F[:, None, :] * np.array(chosen)


def _origins(dlm: Part, names: list[str], known: Filtered) -> np.ndarray:
    """What each effect is measured from: the first observation for the level, and else 0.

    A factor far from zero could not be told from the level of the series that loads on it. Until
    the first observation, the level's prior mean stands in for it.
    """
    prior_mean = dict(zip(dlm._structure.states, dlm._structure.mean, strict=True))
    origin = np.nan_to_num(known.first, nan=prior_mean.get("level", 0.0))
    return np.isin(names, ["level", "forecast"]) * origin


def _evolved(dlm: Part, before: Filtered, design: Design) -> Filtered:
    return advance(dlm, before, design, np.full((1, 1), np.nan), np.ones(1))


def _moments(state: State) -> tuple[np.ndarray, np.ndarray, float]:
    S = state.learned[SCALE, 0]
    return state.m[:, 0], S * state.C[:, :, 0], S
