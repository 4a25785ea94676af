"""The joint moments of an aggregate's factors over the steps ahead (paper, appendix A.1)."""

from functools import cached_property

import numpy as np

from dlfm.kernels.jit import kernel
from dlfm.kernels.records import SCALE, from_triangle, triangle_places
from dlfm.retail.inputs import Calendar
from dlfm.retail.spec import FACTORS, LEANING_BLOCKS, PARTS, STORES_DIFFER_BY
from dlfm.retail.store import factors
from dlfm.retail.store.bank import average, mix, weigh
from dlfm.retail.store.chain import ChainEffects, places_in
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.events import with_effects
from dlfm.retail.store.factors import LEVEL, SHOCK
from dlfm.retail.store.seasons import repeated_of

_CALENDAR, _MEMORY = PARTS.index("calendar"), PARTS.index("memory")


class Ahead:
    """A store's A aggregates, with the `arrays` of their state, facing H steps."""

    def __init__(
        self,
        design: AggregateDesign,
        arrays: dict[str, np.ndarray],
        groups: tuple[str, ...],
        steps: np.ndarray,
        calendar: Calendar,
        recalled: dict[str, np.ndarray],
        chain: ChainEffects | None,
    ) -> None:
        self.design, self.arrays, self.groups, self.steps = design, arrays, groups, steps
        self._chain, self._place = chain, places_in(chain.groups if chain else (), groups)
        no_price = np.zeros((1, len(steps), 1 + len(groups)))  # items have their own
        regressors = recalled | {"price": no_price}
        self._repeated = repeated_of(recalled, no_price.shape[1:])
        if chain:
            regressors["chain's memory"] = chain.memory[..., self._place]
        own_states, own = design.states.own_rows(regressors)
        # The slots hold the effects that apply on these steps. Most events have none.
        on = design.effects_on(steps, calendar)
        self._effects = np.flatnonzero(on.any(axis=0))
        self._slotted = design.with_slots(len(self._effects))
        self._names = [*design.states.names, *(design.effects[e] for e in self._effects)]
        rows = self._slotted.calendar_rows(range(steps[0], steps[-1] + 1), on[:, self._effects])
        self.F = rows[..., None].repeat(1 + len(groups), axis=2)
        self.F[:, own_states] = own.swapaxes(0, 1)  # (H, p, A)

    def effects(self) -> ChainEffects:
        """What these aggregates lend, if they are the chain's."""
        arrays, design = self.arrays, self.design
        weights, S = weigh(arrays["score"]), arrays["learned"][SCALE]
        of_memory, mean = np.flatnonzero(design.part_of == _MEMORY), average(weights, arrays["m"])
        memory = sum((self.F[:, i] * mean[i] for i in of_memory), 0 * self.F[:, 0])
        leaning = np.concatenate([design.states[block] for block in LEANING_BLOCKS])
        variance = arrays["C"][triangle_places(len(mean)).diagonal()[leaning]]
        names = [*design.states.names_in(LEANING_BLOCKS), *design.effects]
        return ChainEffects(
            self.groups,
            np.stack([self._repeated, memory - self._repeated]),
            {name: row for row, name in enumerate(names)},
            np.concatenate([mean[leaning], average(weights, arrays["event_mean"])]),
            average(weights, S * np.concatenate([variance, arrays["event_variance"]])),
        )

    def joint_moments(self, aggregate: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b (H, k), B (H, k, H, k) and the events' part of the mean (H,), under the bank's mixture.

        Here θ(h) = Gʰ θ + Σ Gʰ⁻ˢ ω(s).
        """
        design, horizon, k = self._slotted, len(self.steps), len(FACTORS)
        m, C, W, shock = (np.ascontiguousarray(moment[..., aggregate]) for moment in self._mixed)
        factor = np.where(design.part_of == _MEMORY, _CALENDAR, design.part_of)

        # What is left, some steps later, of a unit of each state. The slope acts through the level.
        left = design.states.G.diagonal() ** np.arange(horizon + 1)[:, None]
        F, slope = self.F[..., aggregate].copy(), design.states["trend"][-1]
        left[:, slope], F[:, slope] = np.arange(horizon + 1), 1.0
        b, B = np.zeros((horizon, k)), np.zeros((horizon, k, horizon, k))
        _add_moments(F, left, factor, m, C, W, b, B)

        B[:, SHOCK, :, SHOCK] = shock * np.eye(horizon)
        b[:, LEVEL] -= factors.reference_level(self.arrays["reference"])[aggregate]
        first = len(m) - len(self._effects)
        return b, B, sum(F.T[first:] * m[first:, None], np.zeros(horizon))

    @cached_property
    def _mixed(self) -> tuple[np.ndarray, ...]:
        """m, C and W's diagonal under the bank's mixture, and the shock's variance."""
        arrays, effects, as_of = self.arrays, self._effects, self.steps[0] - 1
        weights, S = weigh(arrays["score"]), arrays["learned"][SCALE]
        m, C = arrays["m"], from_triangle(arrays["C"])
        m, C = with_effects(m, C, arrays, as_of, effects, len(effects))
        [m], [C] = mix(weights[None], m[None], (S * C)[None])
        shock = factors.shock_variance(self.design.spec, average(weights, S), arrays["recent"])
        W = average(weights, S * self._slotted.noise[..., None])
        return *self._lean_on_chain(m, C), W, shock

    def _lean_on_chain(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each calendar effect towards the chain's, by the precision of the two."""
        if not (chain := self._chain):
            return m, C
        leaning = [i for i, name in enumerate(self._names) if name in chain.rows]
        theirs = np.ix_(np.array([chain.rows[self._names[i]] for i in leaning], int), self._place)
        mean, (absolute, relative) = chain.mean[theirs], STORES_DIFFER_BY
        doubt = chain.variance[theirs] + absolute**2 + (relative * mean) ** 2
        weight = np.zeros(m.shape)
        weight[leaning] = C[leaning, leaning] / (C[leaning, leaning] + doubt)
        m[leaning] += weight[leaning] * (mean - m[leaning])
        # The chain's evidence includes the store's own, so only a wide prior is narrowed.
        narrowed = np.sqrt(1 - weight**2)
        return m, C * (narrowed[:, None] * narrowed)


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
