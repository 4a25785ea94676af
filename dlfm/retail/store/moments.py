"""The joint moments of an aggregate's factors over the steps ahead (paper, appendix A.1)."""

from functools import cached_property

import numpy as np

from dlfm.kernels.records import SCALE, triangle_places
from dlfm.retail.inputs import Calendar
from dlfm.retail.spec import FACTORS, LEANING_BLOCKS, PARTS, STORES_DIFFER_BY
from dlfm.retail.store import factors
from dlfm.retail.store.bank import average, mix, weigh
from dlfm.retail.store.chain import ChainEffects, places_in
from dlfm.retail.store.design import AggregateDesign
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
        self.F = design.calendar_rows(steps, calendar)[..., None].repeat(1 + len(groups), axis=2)
        self.F[:, own_states] = own.swapaxes(0, 1)  # (H, p, A)

    def effects(self) -> ChainEffects:
        """What these aggregates lend, if they are the chain's."""
        weights, S, m = weigh(self.arrays["score"]), self.arrays["learned"][SCALE], self.arrays["m"]
        mean = average(weights, m)
        variance = average(weights, S * self.arrays["C"][triangle_places(len(m)).diagonal()])
        of_memory = np.flatnonzero(self.design.part_of == _MEMORY)
        memory = sum((self.F[:, i] * mean[i] for i in of_memory), 0 * self.F[:, 0])
        memory = np.stack([self._repeated, memory - self._repeated])
        return ChainEffects(self.groups, memory, tuple(self.design.states.names), mean, variance)

    def joint_moments(self, aggregate: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b (H, k), B (H, k, H, k) and the events' part of the mean (H,), under the bank's mixture.

        Here θ(h) = Gʰ θ + Σ Gʰ⁻ˢ ω(s).
        """
        design, horizon, k = self.design, len(self.steps), len(FACTORS)
        slope, live = design.states["trend"][-1], self._live
        m, C, W, shock = (moment[..., aggregate].copy() for moment in self._mixed)
        is_used = self.F[:, live, aggregate].any(axis=0) | (live == slope)
        live, m, C, W = live[is_used], m[is_used], C[is_used][:, is_used], W[is_used]
        m, C = self._lean_on_chain(aggregate, live, m, C)

        # What is left, some steps later, of a unit of each state. The slope acts through the level.
        steps, lags = np.arange(horizon), np.arange(horizon + 1)
        left = design.states.G.diagonal()[live] ** lags[:, None]
        F = self.F[:, live, aggregate]
        left[:, live == slope], F[:, live == slope] = lags[:, None], 1.0
        factor = np.where(design.part_of == _MEMORY, _CALENDAR, design.part_of)[live]
        in_factor = factor == np.arange(k)[:, None]
        from_today = ((F * left[1:])[:, None] * in_factor).reshape(horizon * k, -1)
        b = (from_today @ m).reshape(horizon, k)
        B = (from_today @ C @ from_today.T).reshape(horizon, k, horizon, k)
        lag, noisy = steps[:, None] - steps, np.flatnonzero(W)
        reach = F.T[noisy, :, None] * left.T[noisy][:, abs(lag)] * (lag >= 0)
        for i, gained in zip(noisy, reach @ reach.swapaxes(1, 2), strict=True):
            B[:, factor[i], :, factor[i]] += W[i] * gained

        B[steps, SHOCK, steps, SHOCK] = shock
        b[:, LEVEL] -= factors.reference_level(self.arrays["reference"])[aggregate]
        return b, B, F @ (m * (live >= len(design.states) - len(design.states["events"])))

    @cached_property
    def _live(self) -> np.ndarray:
        """The states that bear on these steps. Most events do not."""
        return np.union1d(np.flatnonzero(self.F.any(axis=(0, 2))), self.design.states["trend"])

    @cached_property
    def _mixed(self) -> tuple[np.ndarray, ...]:
        """m, C and W's diagonal of those under the bank's mixture, and the shock's variance."""
        arrays, live = self.arrays, self._live
        weights, S = weigh(arrays["score"]), arrays["learned"][SCALE]
        C = S * arrays["C"][triangle_places(len(self.design.states))[np.ix_(live, live)]]
        [m], [C] = mix(weights[None], arrays["m"][None, live], C[None])
        shock = factors.shock_variance(self.design.spec, average(weights, S), arrays["recent"])
        return m, C, average(weights, S * self.design.noise[live, :, None]), shock

    def _lean_on_chain(
        self, aggregate: int, live: np.ndarray, m: np.ndarray, C: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each calendar effect towards the chain's, by the precision of the two."""
        if not self._chain:
            return m, C
        chain, states, place = self._chain, self.design.states, self._place[aggregate]
        position = {name: i for i, name in enumerate(chain.states)}
        may_lean = set(states.names_in(LEANING_BLOCKS)) & position.keys()
        leaning = [n for n, i in enumerate(live) if states.names[i] in may_lean]
        theirs = [position[states.names[live[n]]] for n in leaning]
        mean, (absolute, relative) = chain.mean[theirs, place], STORES_DIFFER_BY
        doubt = chain.variance[theirs, place] + absolute**2 + (relative * mean) ** 2
        weight = np.zeros(len(m))
        weight[leaning] = np.diag(C)[leaning] / (np.diag(C)[leaning] + doubt)
        m[leaning] += weight[leaning] * (mean - m[leaning])
        # The chain's evidence includes the store's own, so only a wide prior is narrowed.
        return m, C * np.sqrt(np.outer(1 - weight**2, 1 - weight**2))
