"""The joint moments of an aggregate's factors over the steps ahead (paper, appendix A.1)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.records import SCALE, from_triangle
from dlfm.retail.spec import FACTORS, PARTS, Spec
from dlfm.retail.store import factors
from dlfm.retail.store.bank import average, bank_noise, dated_rows, mix, weigh
from dlfm.retail.store.factors import LEVEL, SHOCK


class Moments(NamedTuple):
    """Those of the k factors of A aggregates, H steps ahead."""

    b: np.ndarray  # (A, H, k)
    B: np.ndarray  # (A, H, k, H, k)
    scale: np.ndarray  # (A,): the observation variance S


def joint_moments(
    spec: Spec,
    arrays: Mapping[str, np.ndarray],
    steps: range,
    regressors: Mapping[str, np.ndarray],
    variance: np.ndarray,
) -> Moments:
    """The moments under the bank's mixture, where θ(h) = Gʰ θ + Σ Gʰ⁻ˢ ω(s).

    The `regressors` (·, H, A) are by block, and `variance` (H, A) is that of the effects in them.
    """
    states, (horizon, aggregates), k = spec.aggregate_states, variance.shape, len(FACTORS)
    weights, S = weigh(spec, arrays["score"]), arrays["learned"][SCALE]
    [m], [C] = mix(weights[None], arrays["m"][None], (S * from_triangle(arrays["C"]))[None])
    W, scale = average(weights, S * bank_noise(spec)[..., None]), average(weights, S)
    F, (own_states, own) = (
        dated_rows(spec, steps)[None].repeat(aggregates, 0),
        states.own_rows(regressors),
    )
    F[..., own_states] = own.T

    # What is left, some steps later, of a unit of each state. The slope acts through the level.
    left, slope = states.G.diagonal() ** np.arange(horizon + 1)[:, None], states["trend"][-1]
    left[:, slope], F[..., slope] = np.arange(horizon + 1), 1.0
    b, B = np.zeros((aggregates, horizon, k)), np.zeros((aggregates, horizon, k, horizon, k))
    parts = states.parts(PARTS)
    for a in range(aggregates):
        _add_moments(
            F[a], left, parts, plain(m[:, a]), plain(C[..., a]), plain(W[:, a]), b[a], B[a]
        )
    b[..., LEVEL] -= factors.reference_level(arrays["reference"])[:, None]
    diagonal = np.einsum("ahkhk->kha", B)
    diagonal[SHOCK] = factors.shock_variance(spec, scale, arrays["recent"])
    diagonal[FACTORS.index("calendar")] += variance
    return Moments(b, B, scale)


@kernel
def _add_moments(
    F: np.ndarray,
    left: np.ndarray,
    factor: np.ndarray,
    m: np.ndarray,
    C: np.ndarray,
    W: np.ndarray,
    b: np.ndarray,
    B: np.ndarray,
) -> None:
    """Add each state to its `factor`. Sums keep the states' order, so a 0 in F moves no digit."""
    (H, p), k = F.shape, b.shape[1]
    reach = F * left[1:]
    with_state = np.zeros((p, H, k))  # the covariance of today's states with the factors
    for h, i in np.ndindex(H, p):
        if F[h, i] != 0:
            b[h, factor[i]] += reach[h, i] * m[i]
            for other in range(p):
                with_state[other, h, factor[i]] += reach[h, i] * C[i, other]
    for h, i in np.ndindex(H, p):
        if F[h, i] != 0:
            row, terms = B[h, factor[i]].reshape(-1), with_state[i].reshape(-1)
            for column in range(H * k):
                row[column] += reach[h, i] * terms[column]
    for i in np.flatnonzero(W):
        for lag in range(H):
            gained = 0.0  # from the noise of the steps up to j, which h shares
            for j in range(H - lag):
                h = j + lag
                gained += W[i] * left[j, i] * left[h, i]
                B[h, factor[i], j, factor[i]] += F[h, i] * F[j, i] * gained
                if lag:
                    B[j, factor[i], h, factor[i]] += F[h, i] * F[j, i] * gained
