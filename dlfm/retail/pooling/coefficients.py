"""Pooled priors for an item DGLM's coefficients, such as its price elasticity.

A coefficient is the group's, plus its item's own part, plus the series' own part. Every series is
filtered from the same fixed prior, so its evidence can be read off its posterior. When forecasting,
that prior is swapped for the one that the other series' evidence implies.
"""

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.lanes import WIDTH
from dlfm.kernels.memory import load, scratch, store
from dlfm.kernels.records import State
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.parameters import Parameters
from dlfm.retail.pooling.sums import Sums

_POOLED = ("price", "rivals' price", "covariates", "last year", "launch")


def evidence(
    p: Parameters, dglm: ItemDGLM, mean: np.ndarray, variance: np.ndarray, scale: np.ndarray
) -> Sums:
    """For each pooled state, the weight of each series' estimate, and the two multiplied.

    Estimates are departures of the posterior `mean` (p, N) from the prior's. Those of covariates,
    which have each series' own `scale` (C, N), are summed as in a regression on it.
    """
    terms = {}
    for block in _POOLED:
        at, name = dglm.states[block], f"{dglm.name} {block}"
        prior_mean, prior = dglm.states.mean[at, None], dglm.states.variance[at, None]
        # The share of the prior's variance that the series' own data have taken away
        known = (1 - variance[at] / prior).clip(0, 1 - 1e-9)
        estimate = (mean[at] - prior_mean) / np.maximum(known, 1e-9)
        weight = known / (1 - known + known * p.stores_differ)  # in units of the prior's precision
        product = weight * estimate.clip(-4 * np.sqrt(prior), 4 * np.sqrt(prior))
        terms[name, "weight"] = weight
        if block == "covariates":
            terms[name, "scaled product"] = product * scale
            terms[name, "scaled squares"] = weight * scale**2
        else:
            terms[name, "product"] = product
    return terms


def typical_scale(dglm: ItemDGLM, *others: Sums) -> np.ndarray:
    """The scale (C, N) that a covariate has in other series; 0 if it has never changed."""
    name = f"{dglm.name} covariates"
    weight, squares = (sum(own[name, x] for own in others) for x in ("weight", "scaled squares"))
    return np.sqrt(np.maximum(squares, 0) / np.maximum(weight, 1e-6))


def borrow(
    p: Parameters, dglm: ItemDGLM, state: State, scale: np.ndarray, item: Sums, group: Sums
) -> None:
    """Swap the priors in `state`, given the sums over the rest of its item and the other items."""
    for block in _POOLED:
        name, at = f"{dglm.name} {block}", dglm.states[block]
        (item_weight, item_product), (group_weight, group_product) = (
            _in_own_scale(sums, name, scale) for sums in (item, group)
        )
        # Variances are in units of the fixed prior's, which the three parts share.
        group_variance = 1 / (group_weight + 1 / (1 - p.stores_differ - p.items_differ))
        item_variance = 1 / (item_weight + 1 / (group_variance + p.items_differ))
        group_mean = group_variance * group_product
        mean = group_mean + item_variance * (item_product - item_weight * group_mean)
        for i, own_mean, variance in zip(at, mean, item_variance + p.stores_differ, strict=True):
            prior_mean, prior = dglm.states.mean[i], dglm.states.variance[i]
            precision = (1 / variance - 1).clip(0) / prior
            pull = own_mean / (variance * prior) - precision * (state.m[i] - prior_mean)
            condition(state, i, pull, precision)


def _in_own_scale(sums: Sums, name: str, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weight = sums[name, "weight"].clip(0)
    if (name, "product") in sums:
        return weight, sums[name, "product"]
    product, squares = sums[name, "scaled product"], sums[name, "scaled squares"]
    per_unit = np.divide(product, squares, out=np.zeros_like(product), where=squares > 0)
    return weight, weight * (per_unit * scale).clip(-4, 4)


def condition(state: State, i: int, pull: np.ndarray, precision: np.ndarray) -> None:
    """Add evidence on state i, in place: its log density's slope at the mean, and its curvature."""
    _condition(state.m, state.C, i, plain(pull), plain(precision))


@kernel
def _condition(
    m: np.ndarray, C: np.ndarray, i: int, pull: np.ndarray, precision: np.ndarray
) -> None:
    column = scratch((len(m),), np.float64)
    for first in range(0, len(pull), WIDTH):
        for j in range(len(m)):
            column[j] = load(C, (i, j, first))
        damping = 1 / (1 + load(precision, (first,)) * column[i])
        move, shrink = load(pull, (first,)) * damping, load(precision, (first,)) * damping
        for j in range(len(m)):
            store(m, (j, first), load(m, (j, first)) + column[j] * move)
            for k in range(len(m)):
                store(C, (j, k, first), load(C, (j, k, first)) - column[j] * column[k] * shrink)
