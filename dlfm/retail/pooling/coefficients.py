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
from dlfm.retail.pooling.sums import Terms
from dlfm.retail.spec import POOLED_BLOCKS

Sums = dict[str, np.ndarray]


def evidence(dglm: ItemDGLM, mean: np.ndarray, variance: np.ndarray, scale: np.ndarray) -> Terms:
    """For each pooled state, the weight of each series' estimate, and the two multiplied.

    Estimates are departures of the posterior `mean` (p, N) from the prior's. Those of covariates,
    which have each series' own `scale` (C, N), are summed as in a regression on it.
    """
    terms = Terms({}, {})
    for block, (of_series, _) in POOLED_BLOCKS.items():
        at = dglm.states[block]
        prior_mean, prior = dglm.states.mean[at, None], dglm.states.variance[at, None]
        # The share of the prior's variance that the series' own data have taken away
        known = (1 - variance[at] / prior).clip(0, 1 - 1e-9)
        estimate = (mean[at] - prior_mean) / np.maximum(known, 1e-9)
        weight = known / (1 - known + known * of_series)  # in units of the prior's precision
        product = weight * estimate.clip(-4 * np.sqrt(prior), 4 * np.sqrt(prior))
        name = f"{dglm.name} {block}"
        terms.ordinary[f"{name} weight"] = weight
        if block == "covariates":
            terms.any_size[f"{name} product"] = product * scale
            terms.any_size[f"{name} squares"] = weight * scale**2
        else:
            terms.ordinary[f"{name} product"] = product
    return terms


def typical_scale(dglm: ItemDGLM, group: Sums) -> np.ndarray:
    """The scale (C, N) that a covariate has in the series' group; 0 if it has never changed."""
    weight, squares = (group[f"{dglm.name} covariates {part}"] for part in ("weight", "squares"))
    return np.sqrt(squares.clip(0) / np.maximum(weight, 1e-6))


def borrow(dglm: ItemDGLM, state: State, scale: np.ndarray, item: Sums, group: Sums) -> None:
    """Swap the priors in `state`, given the sums over the rest of its item and of its group."""
    for block, (of_series, of_item) in POOLED_BLOCKS.items():
        name, at = f"{dglm.name} {block}", dglm.states[block]
        (item_weight, item_product), (group_weight, group_product) = (
            _in_own_scale(sums, name, scale) for sums in (item, group)
        )
        # Variances are in units of the fixed prior's, which the three parts share.
        group_variance = 1 / (group_weight + 1 / (1 - of_series - of_item))
        item_variance = 1 / (item_weight + 1 / (group_variance + of_item))
        group_mean = group_variance * group_product
        mean = group_mean + item_variance * (item_product - item_weight * group_mean)
        for i, own_mean, variance in zip(at, mean, item_variance + of_series, strict=True):
            prior_mean, prior = dglm.states.mean[i], dglm.states.variance[i]
            precision = (1 / variance - 1).clip(0) / prior
            pull = own_mean / (variance * prior) - precision * (state.m[i] - prior_mean)
            condition(state, i, pull, precision)


def _in_own_scale(sums: Sums, name: str, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weight, product = sums[f"{name} weight"].clip(0), sums[f"{name} product"]
    if f"{name} squares" not in sums:
        return weight, product
    squares = sums[f"{name} squares"]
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
