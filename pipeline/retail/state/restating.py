"""Saved models under another state vector: with more covariates, or from an earlier format.

States are matched by name. Those that were saved keep their moments, and new ones start from their
priors, uncorrelated with the rest.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlfm.kernels.records import State, from_triangle, to_triangle
from dlfm.retail import Spec, StoreState, new_items
from dlfm.retail.covariates import CovariateMemory
from dlfm.retail.item.state import read_posterior, write_posterior
from dlfm.retail.store.state import widen


def add_covariates(old: Spec, new: Spec, items: np.ndarray) -> np.ndarray:
    """Records of the `old` spec as those of a `new` one, whose further covariates were always 0."""
    return restate_items(new, items, old.covariates, [dglm.states.names for dglm in old.dglms])


def add_store_covariates(old: Spec, new: Spec, state: StoreState) -> StoreState:
    """Likewise for a store's state."""
    arrays, prior = dict(state.arrays), widen(new, None, state.groups, len(state.events))
    C = from_triangle(prior["C"])
    then = arrays["m"], from_triangle(arrays["C"])
    carry_moments(old.aggregate_states.names, then, new.aggregate_states.names, (prior["m"], C))
    responses = [0, *(1 + new.covariates.index(name) for name in old.covariates)]
    prior["pricing"][responses] = arrays["pricing"]
    changed = {"m": prior["m"], "C": to_triangle(C), "pricing": prior["pricing"]}
    return replace(state, arrays=arrays | changed)


def restate_items(
    spec: Spec, saved: np.ndarray, covariates: Sequence[str], states: Sequence[Sequence[str]]
) -> np.ndarray:
    """Today's records, from those with these covariates and these `states` in each DGLM."""
    items, columns = new_items(spec, len(saved)), [*map(spec.covariates.index, covariates)]
    for dglm, names in zip(spec.dglms, states, strict=True):
        (m, C, learned), then = read_posterior(dglm, items), read_posterior(dglm, saved)
        carry_moments(names, then[:2], dglm.states.names, (m, C))
        learned[: len(then.learned)] = then.learned
        write_posterior(dglm, items, State(m, C, learned))
    moments = {f"{dglm.name}_{part}" for dglm in spec.dglms for part in State._fields}
    for name in {*(saved.dtype.names or ())}.intersection(items.dtype.names or ()) - moments:
        if name in CovariateMemory._fields:
            items[name][:, columns] = saved[name]
        elif name == "pricing":
            items[name][:, [0, *(1 + column for column in columns)]] = saved[name]
        else:
            items[name] = saved[name]
    return items


def carry_moments(
    old_names: Sequence[str],
    old: tuple[np.ndarray, ...],
    new_names: Sequence[str],
    new: tuple[np.ndarray, ...],
) -> None:
    """Copy the m (p, …) and C (p, p, …) of the states that both have into the `new` ones."""
    both = [name for name in old_names if name in new_names]
    then, now = ([*map(list(names).index, both)] for names in (old_names, new_names))
    new[0][now], new[1][np.ix_(now, now)] = old[0][then], old[1][np.ix_(then, then)]
