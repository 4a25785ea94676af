"""What a series lends to others, and what it borrows when it is forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlfm.kernels.records import State
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.features import NEVER, fitting_quantum, planned_price
from dlfm.retail.inputs import Plan
from dlfm.retail.item import pooled_patterns
from dlfm.retail.item.own_patterns import Priors, launch_regressor, rarest_event
from dlfm.retail.item.state import (
    NEW_DAYS,
    new_items,
    read_margins,
    read_posterior,
    write_posterior,
)
from dlfm.retail.keys import KEYS
from dlfm.retail.pooling import coefficients
from dlfm.retail.pooling.sums import LARGEST_TERM, Pooled, Sums, read_rows, to_rows
from dlfm.retail.spec import Spec
from dlfm.retail.store.forecast import Outset

_PRICES = "rivals", "prices"


class Surroundings(NamedTuple):
    """What the stores of N series tell them of the H steps ahead, beside the factors."""

    as_of: int
    typical: np.ndarray  # (2, N): the two levels of the typical item in each one's group
    event: np.ndarray  # (H, N): as from `rarest_event`

    @classmethod
    def of(cls, stores: Sequence[Outset], store: np.ndarray, group: np.ndarray) -> "Surroundings":
        """Series n is in `stores[store[n]]`, in group `group[n]`."""
        place = np.cumsum([0, *(own.typical.shape[1] for own in stores)])[store] + group
        event = np.column_stack([rarest_event(own.events) for own in stores])
        typical = np.hstack([own.typical for own in stores])
        return cls(stores[0].as_of, typical.take(place, axis=1), event.take(store, axis=1))


class Borrowed(NamedTuple):
    """What the rest of each series' group tells, beside its DGLMs' priors."""

    priors: Priors
    outage_share: np.ndarray  # (N,): of the steps that they spend in outages
    rivals: np.ndarray  # (1 + H, N): in its store, their usual units, and those times their prices


def lend(spec: Spec, items: np.ndarray, plan: Plan, around: Surroundings) -> np.ndarray:
    """Each series' evidence as int64 (N, K), to be summed."""
    return to_rows(_terms(spec, items, plan, around))


def lend_as_items(spec: Spec, horizon: int, by_item: np.ndarray) -> np.ndarray:
    """What items lend to their group, given the sums (·, K) of their series' rows.

    However many stores an item is in, it is one item, and items differ.
    """
    none = np.zeros((horizon, 0), np.float32)
    plan = Plan(none, np.zeros((len(spec.covariates), horizon, 0)), np.zeros(0, bool))
    layout = _terms(spec, new_items(spec, 0), plan, Surroundings(0, np.zeros((2, 0)), none))
    return to_rows(_as_items(spec, read_rows(layout, by_item)))


def _as_items(spec: Spec, sums: Sums) -> Sums:
    p, kept = spec.parameters, {}
    for (about, what), precision in sums.items():
        if what == "weight":
            kept[about] = 1 / (1 + precision * p.items_differ)
        elif what == "expected":
            kept[about] = 1 / (1 + precision * (p.series_share * KEYS[about].small) ** 2)
    return {name: x * kept[name[0]] if name[0] in kept else x for name, x in sums.items()}


def borrow(
    spec: Spec, items: np.ndarray, plan: Plan, around: Surroundings, pooled: Pooled | None
) -> Borrowed:
    """Give the records their pooled priors, in place, and say what else the others tell."""
    if not (pooled and spec.model.pooling):
        none = np.zeros((1 + len(plan.price), len(items)))
        return Borrowed(Priors.usual(spec, len(items)), none[0], none)
    terms = _terms(spec, items, plan, around)
    item, group = read_rows(terms, pooled.by_item), read_rows(terms, pooled.by_group)
    for name, as_item in _as_items(spec, item).items():
        item[name], group[name] = item[name] - terms[name], group[name] - as_item
    prices = {_PRICES: terms[_PRICES]}  # they come first in a row
    rivals = read_rows(prices, pooled.by_store_group[:, : len(terms[_PRICES])] - to_rows(prices))
    scale = items["covariate_scale"].T
    scale[...] = np.where(scale > 0, scale, coefficients.typical_scale(spec.extra, item, group))
    is_known = item["level", "count"][0] > 0
    lenders = {
        what: np.where(is_known, x, group[about, what])[0]
        for (about, what), x in item.items()
        if about == "level"
    }
    unsold = (2 * lenders["weighed"] > lenders["count"]) & (items["sale_size"] == 0)
    size = np.exp(lenders["log size"] / np.maximum(lenders["count"], 1))
    items["quantum"][unsold] = fitting_quantum(size[unsold])

    # The typical item is a counted one, so a new weighed good starts from its group's others.
    weight = (is_known | unsold) * _youth(spec, items, around.as_of)
    for dglm, typical in zip(spec.dglms, around.typical, strict=True):
        state = read_posterior(dglm, items)
        coefficients.borrow(spec.parameters, dglm, state, scale, item, group)
        _borrow_level(spec, dglm, items, state, typical, lenders, is_known | unsold, weight)
        write_posterior(dglm, items, state)
    return Borrowed(*pooled_patterns.borrow(spec, items, item, group), rivals[_PRICES])


def _terms(spec: Spec, items: np.ndarray, plan: Plan, around: Surroundings) -> Sums:
    """A series lends its levels only once they are its own, and while it is selling."""
    lends = (_youth(spec, items, around.as_of) == 0) & (items["sale_size"] > 0)
    lends = 1.0 * (lends & (items["idle_days"] < spec.period.steps(NEW_DAYS)))[None]
    weight = np.minimum(items["daily_units"] / items["aggregate_unit"], LARGEST_TERM)
    terms = {
        _PRICES: weight * np.vstack([np.ones(len(items)), planned_price(items, plan)]),
        ("level", "count"): lends,
        ("level", "weighed"): lends * (items["quantum"] < 1),
        ("level", "log size"): np.log(np.where(lends, items["sale_size"], 1)),
        **pooled_patterns.evidence(spec, items, around.as_of, around.event),
    }
    for dglm, typical in zip(spec.dglms, around.typical, strict=True):
        mean, variance = read_margins(dglm, items)
        now = mean[dglm.states.first("level")] + mean[dglm.states.first("short term")]
        for i in dglm.states["launch"]:
            now = now + mean[i] * launch_regressor(spec, items, [around.as_of])[0]
        terms["level", dglm.name] = lends * (now + _log_unit(spec, dglm, items) - typical)
        terms |= coefficients.evidence(
            spec.parameters, dglm, mean, variance, items["covariate_scale"].T
        )
    return terms


def _borrow_level(
    spec: Spec,
    dglm: ItemDGLM,
    items: np.ndarray,
    state: State,
    typical: np.ndarray,
    lenders: dict[str, np.ndarray],
    may_borrow: np.ndarray,
    weight: np.ndarray,
) -> None:
    """A new series is as far from its store's typical item as its item is in other stores."""
    i, count = dglm.states.first("level"), np.maximum(lenders["count"], 1)
    level = typical + lenders[dglm.name] / count - _log_unit(spec, dglm, items)
    is_prior = items["listed_on"] == NEVER if dglm is spec.sale else items["sale_size"] == 0
    state.m[i] = np.where(may_borrow & is_prior, level, state.m[i])
    precision = weight / (spec.parameters.levels_differ * dglm.states.variance[i] * (1 + 1 / count))
    coefficients.condition(state, i, precision * (level - state.m[i]), precision)


def _youth(spec: Spec, items: np.ndarray, as_of: int) -> np.ndarray:
    """1 for a series that is not yet listed, and 0 for one that is no longer new."""
    return (1 - (as_of + 1 - items["listed_on"]) / spec.period.steps(NEW_DAYS)).clip(0, 1)


def _log_unit(spec: Spec, dglm: ItemDGLM, items: np.ndarray) -> np.ndarray:
    """What turns a level into the series' own unit: the Poisson DGLM's counts quanta."""
    return np.log(items["quantum"]) * (dglm is spec.extra)
