"""An item DGLM's regression vectors F and evolution (paper, eq. 3), from its blocks of states."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from dlfm.kernels.jit import plain
from dlfm.kernels.records import Design, Evolution
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.covariates import planned_covariates
from dlfm.retail.features import Features, planned_price
from dlfm.retail.inputs import Plan
from dlfm.retail.item.habits import TWO_SIDED, Exposure, follow_habits
from dlfm.retail.spec import ORDINARY_COVARIATE, ORDINARY_PRICE, Spec

# The regressors that add up to one block's. An explanation tells them apart.
_SUMMED = {"own pattern": ("own weekday", "own peaks", "own season")}


def past_regressors(
    spec: Spec,
    items: np.ndarray,
    first_step: int,
    features: Features,
    factor: np.ndarray,
    occasion: np.ndarray,
    group_prices: np.ndarray,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The regressors (·, T, n) of past steps, and which steps (T, n) prolong an outage.

    It moves the habits in `items` on, in place. Of each series' group, `factor` (T, n) is what its
    factors multiply sales by, and `occasion` (T, n) and `group_prices` (2, T, n) are as in
    `StoreHistory`.
    """
    is_ordinary = abs(features.price) < ORDINARY_PRICE
    is_ordinary &= (abs(features.covariates) < ORDINARY_COVARIATE).all(axis=0)
    exposure = Exposure(factor, occasion, features.size, is_ordinary)
    habits = follow_habits(spec, items, first_step, features.units, features.quantum, exposure)
    for name, values in habits.fields.items():
        items[name] = values
    weight = np.where(np.isnan(features.units), 0.0, features.usual / features.aggregate_unit)
    rivals = rivals_price(group_prices[0] - weight, group_prices[1] - weight * features.price)
    others = {"price": features.price[None], "covariates": features.covariates}
    return {**others, "rivals' price": rivals, **habits.effects}, habits.is_out


def rivals_price(weight: np.ndarray, weighted_price: np.ndarray) -> np.ndarray:
    """The mean relative price (1, T, n) of the rest of a series' group in its store.

    One unit is added to their weight, so that it is 0 for a series that stands alone.
    """
    return (weighted_price / (np.maximum(weight, 0) + 1))[None]


def planned_regressors(
    spec: Spec,
    items: np.ndarray,
    first_step: int,
    plan: Plan,
    occasion: np.ndarray,
    rivals: np.ndarray,
) -> dict[str, np.ndarray]:
    """The regressors (·, H, N) of the steps ahead, which have these occasions (H, N).

    `rivals` (1 + H, N) has the sums of the other series' weights, and of their weighted prices.
    """
    ones = np.ones(plan.price.shape)
    exposure, quantum = Exposure(ones, occasion, ones, ones), items["quantum"] * ones
    habits = follow_habits(spec, items, first_step, np.nan * ones, quantum, exposure)
    return {
        "price": planned_price(items, plan)[None],
        "rivals' price": rivals_price(rivals[0], rivals[1:]),
        "covariates": planned_covariates(items, plan.covariates),
        **habits.effects,
    }


def item_design(
    dglm: ItemDGLM,
    regressors: Mapping[str, np.ndarray],
    source: np.ndarray,
    b: np.ndarray,
    B: np.ndarray,
) -> Design:
    """F for series whose factors have the moments `b[..., source]` and `B[..., source]`."""
    regressors = dict(regressors)
    for name in regressors.keys() & TWO_SIDED:
        share, size = regressors[name][:, None]
        # An item that sells more at a time also sells more often.
        regressors[name] = share + size if dglm.name == "sale" else size
    sums = {
        block: reduce(np.add, (regressors[part] for part in parts))
        for block, parts in _SUMMED.items()
        if parts[0] in regressors
    }
    return Design(
        dglm.states.shared_rows(len(b), {}),
        *dglm.states.own_rows({**regressors, **sums}),
        dglm.states.loadings[None],
        plain(source[None], np.int32),
        plain(b),
        plain(B),
    )


def item_evolution(dglm: ItemDGLM, series: int) -> Evolution:
    """G and W for so many series."""
    noise = dglm.states.noise[:, None].repeat(series, axis=1)
    return dglm.states.evolution(noise)._replace(noise_unit=dglm.noise_unit, tilt=dglm.tilt)
