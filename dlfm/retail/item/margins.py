"""Each series' analytic forecast of each step ahead (paper, eq. 5 and 9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlfm.kernels.conjugate import solve_beta, solve_gamma
from dlfm.kernels.forecasting import Predictor, forecast_predictor
from dlfm.kernels.quantiles import count_quantiles
from dlfm.retail.features import NEVER, planned_listing
from dlfm.retail.inputs import Plan
from dlfm.retail.item.design import item_design, item_evolution, planned_regressors
from dlfm.retail.item.state import read_posterior, set_prior
from dlfm.retail.pooling.sums import Pooled
from dlfm.retail.spec import DELISTED_CHANCE, DELISTED_DAYS, DORMANT_DAYS, ItemDGLM, Spec
from dlfm.retail.store.forecast import StoreForecast


def forecast_items(
    spec: Spec,
    items: np.ndarray,
    plan: Plan,
    stores: Sequence[StoreForecast],
    store: np.ndarray,
    group: np.ndarray,
    pooled: Pooled | None = None,
) -> "ItemForecast":
    """The forecast from these records. Series n is in `stores[store[n]]`, in group `group[n]`."""
    groups_before = np.cumsum([0, *(len(own.source) for own in stores)])
    sources_before = np.cumsum([0, *(len(own.b) for own in stores)])
    place = groups_before[store] + group
    source = sources_before[store] + np.concatenate([own.source for own in stores])[place]
    used, source = np.unique(source, return_inverse=True)
    owner = np.searchsorted(sources_before, used, side="right") - 1
    sources = [(stores[o], u) for o, u in zip(owner, used - sources_before[owner], strict=True)]

    items, unlisted = items.copy(), np.flatnonzero(items["listed_on"] == NEVER)
    typical = np.concatenate([own.typical for own in stores], axis=-1)
    for dglm, level in zip(spec.dglms, typical, strict=True):
        set_prior(dglm, items, unlisted, level[place[unlisted]])
    closed = np.hstack([own.closed for own in stores])[:, place]
    stocked = planned_listing(items, plan) * _still_stocked(spec, items)
    regressors = planned_regressors(items, plan)
    return ItemForecast(
        spec, items, regressors, stocked, ~closed, source, sources or [(stores[0], 0)]
    )


def _still_stocked(spec: Spec, items: np.ndarray) -> np.ndarray:
    """A dormant series is ever more likely to be delisted, which its DGLM cannot express."""
    idle = [spec.period.steps(days) for days in (DORMANT_DAYS, DELISTED_DAYS)]
    return np.interp(items["idle_days"], idle, (1.0, DELISTED_CHANCE))


@dataclass(frozen=True)
class ItemForecast:
    """The forecast of N series, H steps ahead.

    Units are 0, or with a beta-distributed chance 1 + a negative binomial count, times the quantum.
    """

    spec: Spec
    items: np.ndarray
    regressors: dict[str, np.ndarray]  # (·, H, N), by block
    stocked: np.ndarray  # (H, N): multiplies the chance of selling; 0 if not yet listed
    is_open: np.ndarray  # (H, N) bool
    source: np.ndarray  # (N,): positions in `sources`
    sources: list[tuple[StoreForecast, int]]

    @property
    def quantum(self) -> np.ndarray:
        """What each series' units are multiples of (N,): 1, or a power of two if it is weighed."""
        return np.asarray(self.items["quantum"])

    @property
    def mean(self) -> np.ndarray:
        """The expected units (N, H)."""
        shape, rate = self._gamma
        return (self.quantum * self._chance * (1 + shape / rate)).T

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of the units (N, H)."""
        chance, (shape, rate) = self._chance, self._gamma
        extra = shape / rate
        variance = chance * (extra * (1 + 1 / rate) + (1 - chance) * (1 + extra) ** 2)
        return (self.quantum * np.sqrt(variance)).T

    @property
    def p_zero(self) -> np.ndarray:
        """The chance of no sale (N, H)."""
        return 1 - self._chance.T

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """The units at each level of probability (N, H, levels)."""
        shape, rate = self._gamma
        counts = count_quantiles(np.asarray(levels), shape.T, rate.T, self._chance.T)
        return self.quantum[:, None, None] * counts

    def predictor(
        self, dglm: ItemDGLM, rows: np.ndarray | slice, joint_B: np.ndarray | None = None
    ) -> Predictor:
        """One DGLM's linear predictor for some of the series, as from `forecast_predictor`."""
        items = self.items[rows]
        regressors = {block: values[..., rows] for block, values in self.regressors.items()}
        design = item_design(dglm, regressors, self.source[rows], *self.factor_moments)
        G = item_evolution(dglm, len(items))
        return forecast_predictor(G, design, read_posterior(dglm, items), joint_B=joint_B)

    @cached_property
    def beta_prior(self) -> np.ndarray:
        """α and β (2, H, N) of the chance of selling."""
        alpha, beta = solve_beta(*self.predictor(self.spec.sale, slice(None))[:2])
        on_sale = self.stocked * self.is_open
        return np.stack([on_sale * alpha, beta + (1 - on_sale) * alpha])

    @cached_property
    def factor_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """b (H, k, sources) and B (H, k, k, sources) of each step by itself."""
        b = np.stack([store.b[u] for store, u in self.sources], axis=-1)
        B = np.stack([np.einsum("hihj->hij", store.B[u]) for store, u in self.sources], axis=-1)
        return np.ascontiguousarray(b), np.ascontiguousarray(B)

    @cached_property
    def _chance(self) -> np.ndarray:
        alpha, beta = self.beta_prior
        return alpha / (alpha + beta)

    @cached_property
    def _gamma(self) -> np.ndarray:
        return solve_gamma(*self.predictor(self.spec.extra, slice(None))[:2])
