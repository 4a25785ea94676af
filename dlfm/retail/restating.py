"""Saved moments under a longer state vector: with more covariates, or from an earlier format.

States are matched by name. Those that were saved keep their moments, and new ones start from their
priors, uncorrelated with the rest.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlfm.kernels.records import State, from_triangle, to_triangle
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.covariates import CovariateMemory
from dlfm.retail.item.state import has_rows, new_items, read_posterior, write_posterior
from dlfm.retail.spec import SCALING_STEPS, Spec
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.events import from_dense
from dlfm.retail.store.state import StoreState, widen

_FORMAT_1_FIELDS = (
    *("first_row", "listed_on", "first_sale", "last_sale", "price", "log_reference"),
    *("daily_units", "sale_size", "odd_price_days", "idle_days", "restarted_on"),
)
_FORMAT_1_COVARIATE_FIELDS = ("covariate_scale", "covariate_largest", "covariate_last")
_SINCE_FORMAT_3 = ("past_units", "most_aggregate_units")
_FORMAT_1_LEARNED = 6
_FORMAT_1_ITEM_BLOCKS = ("level", "short term", "price", "covariates", "loadings")
_FORMAT_1_STORE_BLOCKS = ("trend", "short term", "price", "covariates", "week", "month", "year")


def add_covariates(old: Spec, new: Spec, items: np.ndarray) -> np.ndarray:
    """Records of the `old` spec as those of a `new` one, whose further covariates were always 0."""
    return _restate_items(new, items, old.covariates, [dglm.states.names for dglm in old.dglms])


def add_store_covariates(old: Spec, new: Spec, state: StoreState) -> StoreState:
    """Likewise for a store's state."""
    return _restate_store(new, state, old.aggregate_states().names)


def earlier_dtype(spec: Spec, version: int) -> np.dtype:
    """The record of a series in state format 1 or 2."""
    if version == 2:
        return np.dtype([f for f in new_items(spec, 0).dtype.descr if f[0] not in _SINCE_FORMAT_3])
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_FORMAT_1_FIELDS, ())
    shapes |= dict.fromkeys(_FORMAT_1_COVARIATE_FIELDS, (len(spec.covariates),))
    for dglm in spec.dglms:
        p = len(_format_1_states(dglm))
        sizes = {"m": p, "C": p * (p + 1) // 2, "learned": _FORMAT_1_LEARNED}
        shapes |= {f"{dglm.name}_{part}": (size,) for part, size in sizes.items()}
    return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()])


def migrate_items(spec: Spec, saved: np.ndarray, version: int) -> np.ndarray:
    """Records of `earlier_dtype` as today's. Their past units are unknown."""
    items = add_covariates(spec, spec, saved) if version == 2 else _from_format_1(spec, saved)
    # A series keeps the weight that it has in its totals, or they would jump.
    counted = items["sale_size"] / items["aggregate_unit"]
    items["most_aggregate_units"] = np.maximum(items["most_aggregate_units"], counted)
    return items


def _from_format_1(spec: Spec, saved: np.ndarray) -> np.ndarray:
    names = [_format_1_states(dglm) for dglm in spec.dglms]
    items = _restate_items(spec, saved, spec.covariates, names)
    items["lowest_price"] = items["highest_price"] = saved["price"]
    items["recent_sales"] = saved["sale_size"] > 0  # so that one fraction is not its only sale
    # Format 1 centred covariates on 0, and fixed their scales at once.
    items["covariate_values"] = has_rows(saved)[:, None]
    items["covariate_changes"] = SCALING_STEPS * (saved["covariate_scale"] > 0)
    # It took one that was not given as 0. That holds until some nights have shown it a measurement.
    items["covariate_mean"], items["covariate_off"] = saved["covariate_last"], 1.0
    items["covariate_graded"] = ~np.isin(saved["covariate_last"], (0, 1))
    return items


def migrate_store(spec: Spec, state: StoreState, version: int) -> StoreState:
    """A store's state of format 1 or 2, whose last states were its events' effects, as today's."""
    states, m, C = spec.aggregate_states(), state.arrays["m"], state.arrays["C"]
    if version == 1:
        names = states.names_in(_FORMAT_1_STORE_BLOCKS)
    else:
        names, C = list(states.names), from_triangle(C)
    p = len(names)
    arrays = state.arrays | {"m": m[:p], "C": to_triangle(C[:p, :p])}
    arrays |= from_dense(m, C, p, state.step)
    return _restate_store(spec, replace(state, arrays=arrays), names)


def _format_1_states(dglm: ItemDGLM) -> list[str]:
    return [name for name in dglm.states.names_in(_FORMAT_1_ITEM_BLOCKS) if name != "slope"]


def _restate_items(
    spec: Spec, saved: np.ndarray, covariates: Sequence[str], states: Sequence[Sequence[str]]
) -> np.ndarray:
    items, columns = new_items(spec, len(saved)), [*map(spec.covariates.index, covariates)]
    for dglm, names in zip(spec.dglms, states, strict=True):
        (m, C, learned), then = read_posterior(dglm, items), read_posterior(dglm, saved)
        at = dglm.states.positions_of(names)
        m[at], C[np.ix_(at, at)], learned[: len(then.learned)] = then
        write_posterior(dglm, items, State(m, C, learned))
    for name in saved.dtype.names or ():
        if name in CovariateMemory._fields:
            items[name][:, columns] = saved[name]
        elif saved[name].shape == items[name].shape:
            items[name] = saved[name]
    return items


def _restate_store(spec: Spec, state: StoreState, names: Sequence[str]) -> StoreState:
    design = AggregateDesign(spec, state.events)
    return replace(state, arrays=widen(design, state, state.groups, names))
