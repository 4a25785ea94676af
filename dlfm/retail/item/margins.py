"""Each series' analytic forecast of each step ahead (paper, eq. 5 and 9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlfm.kernels import records
from dlfm.kernels.conjugate import solve_beta, solve_gamma
from dlfm.kernels.forecasting import Predictor, forecast_predictor
from dlfm.kernels.memory import copy_records
from dlfm.kernels.quantiles import count_quantiles, mixed_quantiles
from dlfm.kernels.records import Design, State
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.covariates import planned_covariates
from dlfm.retail.features import NEVER, planned_listing, planned_price
from dlfm.retail.inputs import Plan
from dlfm.retail.item.borrowing import Surroundings, borrow
from dlfm.retail.item.design import item_design, item_evolution, rivals_price
from dlfm.retail.item.own_patterns import comeback_chance, follow_items
from dlfm.retail.item.state import read_posterior, set_prior
from dlfm.retail.patterns.records import Observed
from dlfm.retail.pooling.sums import Pooled
from dlfm.retail.spec import Spec
from dlfm.retail.store.forecast import StoreForecast

_RAREST_BULK = 0.002  # a smaller chance is left out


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

    items, around = (
        copy_records(items),
        Surroundings.of([own.outset for own in stores], store, group),
    )
    not_started = items["listed_on"] == NEVER, items["sale_size"] == 0
    for dglm, level, is_new in zip(spec.dglms, around.typical, not_started, strict=True):
        set_prior(spec, dglm, items, np.flatnonzero(is_new), level[is_new])
    priors, outage_share, rivals = borrow(spec, items, plan, around, pooled)

    ones = np.ones(plan.price.shape, np.float32)
    pricing = planned_price(items, plan)[None], planned_covariates(items, plan.covariates)
    cells = Observed(np.nan * ones, ones[:0], ones, ones, ones, np.concatenate(pricing))
    regressors, on_sale = follow_items(spec, items, around.as_of + 1, cells, around.event, priors)
    regressors |= {
        "size": items["sale_size"] * ones[None],
        "quantum": items["quantum"] * ones[None],
    }
    regressors["rivals' price"] = rivals_price(rivals[0], rivals[1:])
    if spec.model.own_patterns:
        _keep_growth(spec, items, regressors["drift"][0, 0], regressors["drift sd"][0, 0])
    ahead = range(around.as_of + 1, around.as_of + 1 + len(ones))
    regressors["comeback"] = comeback_chance(spec, items, ahead)[None]
    on_sale = on_sale.astype(float) * planned_listing(items, plan)
    is_open = np.hstack([own.is_open for own in stores])[:, place]
    sources = sources or [(stores[0], 0)]
    return ItemForecast(spec, items, regressors, on_sale, is_open, outage_share, source, sources)


def _keep_growth(spec: Spec, items: np.ndarray, slope: np.ndarray, sd: np.ndarray) -> None:
    """Growth passed for a fashion until its slope was believed. That much will not fade."""
    m, (level, passing) = items["extra_m"], map(spec.extra.states.first, ("level", "short term"))
    kept = (slope * m[:, passing] > 0) * slope**2 / (slope**2 + sd**2 + 1e-20) * m[:, passing]
    m[:, level] += kept
    m[:, passing] -= kept


class Bulk(NamedTuple):
    """Given a sale, the `chance` (N,) of a bulk order, and the moments (H, N) of its log rate."""

    chance: np.ndarray
    f: np.ndarray
    q: np.ndarray


class Shift(NamedTuple):
    """What the correction adds (H, N) to three parameters of the margins, and one of the paths."""

    selling: np.ndarray  # the logit of the chance of selling
    extra: np.ndarray  # the log of the mean count beyond the first
    spread: np.ndarray  # the log of q, the variance of that count's log rate
    shared: np.ndarray  # the log of the variance that the factors give the linear predictors


@dataclass(frozen=True)
class ItemForecast:
    """The forecast of N series, H steps ahead.

    Units are 0, or with a beta-distributed chance 1 + a negative binomial count, times the quantum.
    With a small chance of its own, that count is a bulk order's.
    """

    spec: Spec
    items: np.ndarray
    regressors: dict[str, np.ndarray]  # (·, H, N), by block
    on_sale: np.ndarray  # (H, N): the chance of being listed and in stock
    is_open: np.ndarray  # (H, N): the chance that its store and group are
    outage_share: np.ndarray  # (N,): of the steps that its group's items spend in outages
    source: np.ndarray  # (N,): positions in `sources`
    sources: list[tuple[StoreForecast, int]]
    shift: Shift | None = None

    def take(self, rows: slice | np.ndarray) -> "ItemForecast":
        """The uncorrected forecast of some of the series."""
        regressors = {name: x[..., rows].copy() for name, x in self.regressors.items()}
        used, source = np.unique(self.source[rows], return_inverse=True)
        own = self.on_sale[:, rows].copy(), self.is_open[:, rows].copy(), self.outage_share[rows]
        return ItemForecast(
            self.spec,
            self.items[rows],
            regressors,
            *own,
            source,
            [self.sources[u] for u in used],
        )

    @cached_property
    def quantum(self) -> np.ndarray:
        """What each series' units are multiples of (N,): 1, or a power of two if it is weighed."""
        return np.array(self.items["quantum"])

    @cached_property
    def mean(self) -> np.ndarray:
        """The expected units (N, H)."""
        return (self.quantum * self._chance * (1 + self._extra_moments[0])).T

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of the units (N, H)."""
        chance, (mean, variance) = self._chance, self._extra_moments
        variance = chance * (variance + (1 - chance) * (1 + mean) ** 2)
        return (self.quantum * np.sqrt(variance)).T

    @property
    def p_zero(self) -> np.ndarray:
        """The chance of no sale (N, H)."""
        return 1 - self._chance.T

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """The units at each level of probability (N, H, levels)."""
        shape, rate = self.extra_gamma
        counts = count_quantiles(np.asarray(levels), shape.T, rate.T, self._chance.T)
        bulk, some = self.bulk, np.flatnonzero(self.bulk.chance)
        if len(some):
            of_bulk = solve_gamma(bulk.f[:, some], bulk.q[:, some])
            shape, rate = np.stack([self.extra_gamma[..., some], of_bulk], axis=1).swapaxes(2, 3)
            weight, chance = bulk.chance[some, None], self._chance.T[some]
            counts[some] = mixed_quantiles(np.asarray(levels), shape, rate, weight, chance)
        return self.quantum[:, None, None] * counts

    def joint_predictor(self, dglm: ItemDGLM, rows: np.ndarray, joint_B: np.ndarray) -> Predictor:
        """One DGLM's linear predictor for some of the series, with its covariance between steps."""
        design, state = self._dglms[dglm.name]
        by_series = {name: getattr(design, name) for name in ("own", "source", "drift", "variance")}
        return forecast_predictor(
            item_evolution(dglm, len(rows)),
            design._replace(**{name: x.take(rows, -1) for name, x in by_series.items() if x.size}),
            State(*(array.take(rows, axis=-1) for array in state)),
            joint_B=joint_B,
        )

    @cached_property
    def predictors(self) -> list[Predictor]:
        """Both DGLMs' linear predictors, for each step by itself."""
        return [
            forecast_predictor(item_evolution(dglm, len(self.items)), *self._dglms[dglm.name])
            for dglm in self.spec.dglms
        ]

    @cached_property
    def loadings(self) -> list[np.ndarray]:
        """Both DGLMs' mean loadings (k, N) on the factors: the paper's a_β."""
        return [self._dglms[dglm.name][1].m[dglm.states.loadings] for dglm in self.spec.dglms]

    @cached_property
    def _dglms(self) -> dict[str, tuple[Design, State]]:
        return {
            dglm.name: (
                item_design(dglm, self.regressors, self.source, *self.factor_moments),
                read_posterior(dglm, self.items),
            )
            for dglm in self.spec.dglms
        }

    def design(self, dglm: ItemDGLM) -> Design:
        """One DGLM's regression vectors."""
        return self._dglms[dglm.name][0]

    @cached_property
    def selling_beta(self) -> np.ndarray:
        """α and β (2, H, N) of the chance of selling while on sale, as the filter has it."""
        return solve_beta(*self.predictors[0][:2])

    @cached_property
    def beta_prior(self) -> np.ndarray:
        """α and β (2, H, N) of the chance of selling."""
        alpha, beta = self.selling_beta
        least = self.regressors["comeback"][0] * (alpha + beta)
        selling = self.is_open * np.maximum(self.on_sale * alpha, least)
        prior = np.stack([selling, beta + (alpha - selling)])
        if self.shift:
            prior[0] *= np.exp(self.shift.selling)
            prior *= np.where(self.shift.selling == 0, 1, (alpha + beta) / (prior[0] + prior[1]))
        return prior

    @cached_property
    def log_rate(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean f and variance q (H, N) of the log rate of the count beyond the first."""
        f, q, _ = self.predictors[1]
        if not self.shift:
            return f, q
        wider = q * np.exp(self.shift.spread)
        (shape, rate), (wider_shape, wider_rate) = solve_gamma(f, q), solve_gamma(f, wider)
        return f + self.shift.extra + np.log(shape / rate / (wider_shape / wider_rate)), wider

    @cached_property
    def extra_gamma(self) -> np.ndarray:
        """The shape and rate (2, H, N) of that rate's gamma distribution."""
        return solve_gamma(*self.log_rate)

    @cached_property
    def factor_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """b (H, k, sources) and B (H, k, k, sources) of each step by itself."""
        b = np.stack([store.b[u] for store, u in self.sources], axis=-1)
        B = np.stack([np.einsum("hihj->hij", store.B[u]) for store, u in self.sources], axis=-1)
        return np.ascontiguousarray(b), np.ascontiguousarray(B)

    @cached_property
    def bulk(self) -> Bulk:
        """The bulk orders, from those that the filter has set aside as outliers."""
        rows = [records.OUTCOMES, records.BULK_ORDERS, records.BULK_UNITS, records.BULK_SQUARES]
        outcomes, orders, units, squares = self.items["extra_learned"][:, rows].T
        chance = orders / (outcomes + 1)
        size = units / np.maximum(orders, 1e-9)
        variance = (
            squares / np.maximum(orders, 1e-9)
            - size**2
            + (self.spec.parameters.bulk_spread * size) ** 2
        )
        shape, rate = self.extra_gamma
        mean = shape / rate + size
        q = np.log1p((variance + shape / rate**2) / mean**2)
        return Bulk(np.where(chance >= _RAREST_BULK, chance, 0.0), np.log(mean) - q / 2, q)

    @cached_property
    def _extra_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (H, N) of the count beyond the first, bulk orders included."""
        shape, rate = self.extra_gamma
        mean, variance = shape / rate, shape / rate * (1 + 1 / rate)
        some = np.flatnonzero(self.bulk.chance)
        shape, rate = solve_gamma(self.bulk.f[:, some], self.bulk.q[:, some])
        chance, gap = self.bulk.chance[some], shape / rate - mean[:, some]
        between = shape / rate * (1 + 1 / rate) - variance[:, some] + (1 - chance) * gap**2
        mean[:, some] += chance * gap
        variance[:, some] += chance * between
        return mean, variance

    @cached_property
    def _chance(self) -> np.ndarray:
        alpha, beta = self.beta_prior
        return alpha / (alpha + beta)
