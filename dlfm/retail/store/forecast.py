"""One store's factors over the steps ahead: their joint moments, and what their paths share."""

from dataclasses import dataclass

import numpy as np

from dlfm.kernels.copula import lower_root
from dlfm.kernels.random import key_of
from dlfm.kernels.records import SCALE
from dlfm.retail import open_days
from dlfm.retail.inputs import Calendar
from dlfm.retail.settings import Sampling
from dlfm.retail.spec import DISPERSION_DISCOUNT, FACTORS, UNSHARED_STEPS, Spec
from dlfm.retail.store import factors
from dlfm.retail.store.bank import average, mix, weigh
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.factors import LEVEL, SHOCK, WEEKLY
from dlfm.retail.store.state import StoreState, widen


@dataclass(frozen=True)
class StoreForecast:
    """The factors H steps ahead, for G groups that take their k factors from U distinct sources."""

    as_of: int
    sampling: Sampling
    closed: np.ndarray  # (H, G) bool
    typical: np.ndarray  # (2, G): where a new item's two levels start
    source: np.ndarray  # (G,)
    b: np.ndarray  # (U, H, k)
    B: np.ndarray  # (U, H, k, H, k)
    event_mean: np.ndarray  # (U, H): the events' part of the calendar factor's mean
    orphaned: np.ndarray  # (U,): the part of the shock's variance that is one group's alone
    roots: np.ndarray  # (U, H, k, H k) float32: the lower Cholesky factor of the rest of B
    weights: np.ndarray  # (U, steps): on normals that the whole chain shares
    keys: np.ndarray  # (U, 2): of the source's own normals, and of its orphaned shock's

    factor_names = FACTORS

    @property
    def factor_mean(self) -> np.ndarray:
        """The factors' means for each group (G, H, k)."""
        return self.b[self.source]

    @property
    def factor_sd(self) -> np.ndarray:
        """Their standard deviations (G, H, k)."""
        return np.sqrt(np.einsum("uhkhk->uhk", self.B))[self.source]


def forecast_store(
    spec: Spec,
    state: StoreState,
    groups: tuple[str, ...],
    calendar: Calendar,
    horizon: int,
    sampling: Sampling,
    store: str,
    chain: StoreForecast | None = None,
) -> StoreForecast:
    """The factors of these `groups`, which may be new. The store's name keys its random numbers."""
    steps = state.step + 1 + np.arange(horizon)
    every_group = tuple(sorted({*groups, *state.groups}))
    design = AggregateDesign(spec, tuple(sorted({*calendar.events, *state.events})))
    arrays = widen(design, state, every_group)

    wanted = np.array([1 + every_group.index(group) for group in groups], int)
    scale = average(weigh(arrays["score"]), arrays["learned"][SCALE])
    sources = factors.choose_sources(scale, arrays["recent"])
    discount = spec.period.discount(DISPERSION_DISCOUNT)
    orphaned = factors.orphaned_variance(arrays["absorbed"], sources, discount)
    # Groups with the same source share its paths, unless one has a shock of its own on top.
    variants = np.stack([sources[wanted], np.where(orphaned[wanted] > 0, wanted, 0)])
    (used, orphan), source = np.unique(variants, axis=1, return_inverse=True)
    rows, k = design.calendar_rows(steps, calendar), len(FACTORS)
    b, B = np.zeros((len(used), horizon, k)), np.zeros((len(used), horizon, k, horizon, k))
    roots = np.zeros((len(used), horizon * k, horizon * k), np.float32)
    is_small, used = used == factors.NO_SOURCE, np.maximum(used, 0)
    events, m = design.states["events"], average(weigh(arrays["score"]), arrays["m"])
    event_mean = (rows[:, events] @ m[events][:, used]).T * ~is_small[:, None]
    for u, aggregate in enumerate(used):
        b[u], B[u] = _joint_moments(design, rows, arrays, aggregate)
        if is_small[u]:
            trust = factors.weekly_trust(
                np.diag(B[u, :, WEEKLY, :, WEEKLY]), arrays["recent"][:, 0]
            )
            b[u], B[u] = trust * b[u], np.sqrt(np.multiply.outer(trust, trust)) * B[u]
        roots[u] = lower_root(B[u].reshape(horizon * k, -1))
    orphaned = np.where(orphan, orphaned[orphan], 0.0)
    B[:, :, SHOCK, :, SHOCK] += orphaned[:, None, None] * np.eye(horizon)
    weights = arrays["errors"][:, used].T * spec.model.correlate_groups
    weights = weights / np.sqrt(np.cumsum(weights**2, axis=1)[:, -1:] + UNSHARED_STEPS)
    names = [(), *(("group", group) for group in every_group)]
    keys = np.array([key_of(sampling.seed, state.step, store, *name) for name in names])

    shut = open_days.expect_shut(spec.period, arrays["trading"], steps)
    has_items = arrays["recent"][factors.STEPS, wanted] > 0
    return StoreForecast(
        state.step,
        sampling,
        calendar.closed[steps - calendar.first_step, None] | shut[:, wanted],
        factors.typical_item(arrays["recent"])[:, np.where(has_items, wanted, 0)],
        source,
        b,
        B,
        event_mean,
        orphaned,
        roots.reshape(len(used), horizon, k, horizon * k),
        weights,
        keys[np.column_stack([used, orphan])],
    )


def _joint_moments(
    design: AggregateDesign, rows: np.ndarray, arrays: dict[str, np.ndarray], aggregate: int
) -> tuple[np.ndarray, np.ndarray]:
    """b(h) and B(h, j) under the bank's mixture (appendix A.1): θ(h) = Gʰ θ + Σ Gʰ⁻ˢ ω(s)."""
    horizon, k, slope = len(rows), len(FACTORS), design.states["trend"][-1]
    own = {name: array[..., [aggregate]] for name, array in arrays.items()}
    live = np.union1d(np.flatnonzero(rows.any(axis=0)), [slope])
    weights, S = weigh(own["score"]), own["learned"][SCALE]
    m, C = mix(weights[None], own["m"][None, live], S * own["C"][np.ix_(live, live)][None])
    W = average(weights, S * design.noise[live, :, None])[:, 0]

    # What is left, some steps later, of a unit of each state. The slope acts through the level.
    steps, lags = np.arange(horizon), np.arange(horizon + 1)
    left = design.states.G.diagonal()[live] ** lags[:, None]
    F = rows[:, live].copy()
    left[:, live == slope], F[:, live == slope] = lags[:, None], 1.0
    in_part = design.part_of[live] == np.arange(k)[:, None]
    from_today = ((F * left[1:])[:, None] * in_part).reshape(horizon * k, -1)
    b = (from_today @ m[0, :, 0]).reshape(horizon, k)
    B = (from_today @ C[0, :, :, 0] @ from_today.T).reshape(horizon, k, horizon, k)
    for i in np.flatnonzero(W):
        part = design.part_of[live[i]]
        reach = F[:, i, None] * np.tril(left[abs(steps[:, None] - steps), i])
        B[:, part, :, part] += W[i] * reach @ reach.T

    shock = factors.shock_variance(average(weights, S), own["recent"])
    B[steps, SHOCK, steps, SHOCK] = design.spec.model.shock * shock
    b[:, LEVEL] -= factors.reference_level(own["reference"])
    return b, B
