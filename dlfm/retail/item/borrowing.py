"""What a series lends to others, and what it borrows when it is forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlfm.kernels.records import State
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.features import NEVER, fitting_quantum, planned_price
from dlfm.retail.inputs import Plan
from dlfm.retail.item.habits import outage_sums
from dlfm.retail.item.state import read_margins, read_posterior, write_posterior
from dlfm.retail.pooling import coefficients
from dlfm.retail.pooling.coefficients import Sums
from dlfm.retail.pooling.sums import LARGEST_TERM, Pooled, Terms
from dlfm.retail.spec import LEVELS_DIFFER_BY, NEW_DAYS, OUTAGE_PRIOR_STEPS, Spec
from dlfm.retail.store.forecast import StoreForecast


class Borrowed(NamedTuple):
    """What the rest of each series' group tells, beside its priors."""

    outage_share: np.ndarray  # (N,): of the steps that they spend in outages; NaN if they are few
    rivals: np.ndarray  # (1 + H, N): in its store, their usual units, and those times their prices


def lend(spec: Spec, items: np.ndarray, plan: Plan, typical: np.ndarray, as_of: int) -> np.ndarray:
    """Each series' evidence as int64 (N, K), to be summed. `typical` is from `typical_levels`."""
    return _terms(spec, items, plan, typical, as_of).to_rows()


def typical_levels(
    stores: Sequence[StoreForecast], store: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """The two levels (2, N) of the typical item in each series' store and group."""
    place = np.cumsum([0, *(len(own.source) for own in stores)])[store] + group
    return np.concatenate([own.typical for own in stores], axis=-1)[:, place]


def borrow(
    spec: Spec, items: np.ndarray, plan: Plan, typical: np.ndarray, as_of: int, pooled: Pooled
) -> Borrowed:
    """Give the records their pooled priors, in place, and say what else the others tell."""
    terms = _terms(spec, items, plan, typical, as_of)
    own = terms.to_rows()
    item, group = terms.read(pooled.by_item - own), terms.read(pooled.by_group - own)
    scale = items["covariate_scale"].T
    scale[...] = np.where(scale > 0, scale, coefficients.typical_scale(spec.extra, group))
    lenders = {name: np.where(item["established"] > 0, item[name], group[name]) for name in item}
    is_weighed = 2 * lenders["weighed"][0] > lenders["established"][0]
    is_weighed = np.where(items["sale_size"] > 0, items["quantum"] < 1, is_weighed)
    size = np.exp(lenders["log size"][0] / np.maximum(lenders["established"][0], 1))
    unsold = is_weighed & (items["sale_size"] == 0)
    items["quantum"][unsold] = fitting_quantum(size[unsold])

    for dglm, level in zip(spec.dglms, typical, strict=True):
        state = read_posterior(dglm, items)
        coefficients.borrow(dglm, state, scale, item, group)
        # The typical item is a counted one, so a new weighed good starts from its group's others.
        may_borrow = (item["established"][0] > 0) | unsold
        _borrow_level(spec, dglm, items, state, level, as_of, lenders, may_borrow)
        write_posterior(dglm, items, state)
    outages, steps = group["outages"]
    share = np.where(steps > OUTAGE_PRIOR_STEPS, outages / np.maximum(steps, 1), np.nan)
    return Borrowed(share, terms.read(pooled.by_store_group - own)["prices"])


def _terms(spec: Spec, items: np.ndarray, plan: Plan, typical: np.ndarray, as_of: int) -> Terms:
    """A series lends its levels only once they are its own, and while it is selling."""
    established = (_youth(spec, items, as_of) == 0) & (
        items["idle_days"] < spec.period.steps(NEW_DAYS)
    )
    established &= items["sale_size"] > 0
    weight = np.minimum(items["daily_units"] / items["aggregate_unit"], LARGEST_TERM)
    ordinary = {
        "established": 1.0 * established[None],
        "weighed": 1.0 * (established & (items["quantum"] < 1))[None],
        "log size": np.log(np.where(established, items["sale_size"], 1))[None],
        "outages": outage_sums(items),
        "prices": weight * np.vstack([np.ones(len(items)), planned_price(items, plan)]),
    }
    terms = Terms(ordinary, {})
    for dglm, level in zip(spec.dglms, typical, strict=True):
        mean, variance = read_margins(dglm, items)
        now = mean[dglm.states.first("level")] + mean[dglm.states.first("short term")]
        ordinary[f"{dglm.name} level"] = (
            established * (now + _log_unit(spec, dglm, items) - level)[None]
        )
        found = coefficients.evidence(dglm, mean, variance, items["covariate_scale"].T)
        terms.ordinary.update(found.ordinary)
        terms.any_size.update(found.any_size)
    return terms


def _borrow_level(
    spec: Spec,
    dglm: ItemDGLM,
    items: np.ndarray,
    state: State,
    typical: np.ndarray,
    as_of: int,
    lenders: Sums,
    may_borrow: np.ndarray,
) -> None:
    """A new series is as far from its store's typical item as its item is in other stores."""
    i, count = dglm.states.first("level"), np.maximum(lenders["established"][0], 1)
    level = typical + lenders[f"{dglm.name} level"][0] / count - _log_unit(spec, dglm, items)
    is_prior = items["listed_on"] == NEVER if dglm is spec.sale else items["sale_size"] == 0
    state.m[i] = np.where(may_borrow & is_prior, level, state.m[i])
    variance = LEVELS_DIFFER_BY * dglm.states.variance[i] * (1 + 1 / count)
    precision = may_borrow * _youth(spec, items, as_of) / variance
    coefficients.condition(state, i, precision * (level - state.m[i]), precision)


def _youth(spec: Spec, items: np.ndarray, as_of: int) -> np.ndarray:
    """1 for a series that is not yet listed, and 0 for one that is no longer new."""
    return (1 - (as_of + 1 - items["listed_on"]) / spec.period.steps(NEW_DAYS)).clip(0, 1)


def _log_unit(spec: Spec, dglm: ItemDGLM, items: np.ndarray) -> np.ndarray:
    """What turns a level into the series' own unit: the Poisson DGLM's counts quanta."""
    return np.log(items["quantum"]) * (dglm is spec.extra)
