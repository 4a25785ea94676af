"""An item DGLM's regression vectors F and evolution (paper, eq. 3), from its blocks of states."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import WIDTH, Lanes, at_least, at_most, where
from dlfm.kernels.memory import load, store
from dlfm.kernels.records import Design, Evolution
from dlfm.kernels.special import exp32, log32
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.item.own_patterns import OWN_PATTERN


def rivals_price(weight: np.ndarray, weighted_price: np.ndarray) -> np.ndarray:
    """The mean relative price (1, T, n) of the rest of a series' group in its store.

    One unit is added to their weight, so that it is 0 for a series that stands alone.
    """
    return (weighted_price / (np.maximum(weight, 0) + 1))[None]


def item_design(
    dglm: ItemDGLM,
    regressors: Mapping[str, np.ndarray],
    source: np.ndarray,
    b: np.ndarray,
    B: np.ndarray,
) -> Design:
    """F for series whose factors have the moments `b[..., source]` and `B[..., source]`.

    The `regressors` are those of `follow_items`, with the "size" and the "quantum" of a sale.
    """
    own, given = dict(regressors), {}
    if OWN_PATTERN[0] in own:
        own["own pattern"] = reduce(np.add, (own[part] for part in OWN_PATTERN))
        given["drift"] = own["drift"][0].copy()
        if dglm.name == "extra":
            sizes = (plain(own[name][0], np.float32) for name in ("expected", "size", "quantum"))
            _beyond_the_first(own["own pattern"][0], given["drift"], *sizes)
            given["variance"] = own["variance"][0]
            own["own pattern"] -= own["variance"] / 2  # doubt must not raise the mean
    shared, loadings = dglm.states.shared_rows(len(b), {}), dglm.states.loadings[None]
    factors = loadings, plain(source[None], np.int32), plain(b), plain(B)
    given = {name: plain(cells, np.float32) for name, cells in given.items()}
    return Design(shared, *dglm.states.own_rows(own), *factors, **given)


def item_evolution(dglm: ItemDGLM, series: int) -> Evolution:
    """G and W for so many series."""
    noise = dglm.states.noise[:, None].repeat(series, axis=1)
    return dglm.states.evolution(noise)._replace(noise_unit=dglm.noise_unit, tilt=dglm.tilt)


@kernel
def _beyond_the_first(
    effect: np.ndarray, drift: np.ndarray, mean: np.ndarray, size: np.ndarray, quantum: np.ndarray
) -> None:
    """Turn an `effect` and a `drift` (T, n) of the mean into those of the extra units, in place.

    Sales are taken as a Poisson number of orders, so a lumpy series' come more often, not larger.
    """
    for t in range(len(effect)):
        for first in range(0, effect.shape[1], WIDTH):
            usual, least = load(mean, (t, first)), load(quantum, (t, first))
            order = at_least(load(size, (t, first)) - 2 * usual, least)
            before = usual / order + 0.01
            after, rest = before * exp32(load(effect, (t, first))), 1 - least / order
            further = _further_orders(before)
            store(effect, (t, first), log32((_further_orders(after) + rest) / (further + rest)))
            slope = (further + 1) * at_most(before - further, 1.0) / (further + rest)  # of that
            store(drift, (t, first), where(before < 100, slope, 1.0) * load(drift, (t, first)))


@inlined
def _further_orders(rate: Lanes) -> Lanes:
    """The mean of a Poisson count less 1, given that it is not 0."""
    some = 1 - exp32(-at_most(rate, 30.0))
    return where(rate < 0.1, rate / 2 * (1 + rate / 6), rate / some - 1)
