"""What a series keeps from one update to the next: one record of a structured array."""

import numpy as np
from numpy.lib.recfunctions import repack_fields

from dlfm.kernels import records
from dlfm.kernels.jit import plain
from dlfm.kernels.records import State, from_triangle, to_triangle
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.covariates import CovariateMemory
from dlfm.retail.features import NEVER, RowMemory, SizeMemory
from dlfm.retail.item.exposure import DAY_MEMORY
from dlfm.retail.item.own_patterns import new_patterns
from dlfm.retail.spec import FACTORS, Spec

NEW_DAYS, DORMANT_DAYS = 28, 90  # of the statuses `new` and `dormant`


def new_items(spec: Spec, n: int) -> np.ndarray:
    """Records for n series without a row yet. Each gets its prior on the step it is listed."""
    first_values = RowMemory()._asdict() | SizeMemory()._asdict()
    first_values |= {
        "idle_days": 0.0,
        "launched_on": NEVER,
        "restarted_on": -NEVER,
    }
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(first_values, ())
    shapes |= dict.fromkeys(CovariateMemory._fields, (len(spec.covariates),))
    for dglm in spec.dglms:
        p = len(dglm.states)  # only the lower triangle of C is kept
        sizes = {"m": p, "C": p * (p + 1) // 2, "learned": records.EXTENDED_ROWS}
        shapes |= {f"{dglm.name}_{part}": (size,) for part, size in sizes.items()}
    fields = [(name, np.float64, shape) for name, shape in shapes.items()]
    past = ("past_units", np.float32, (spec.past_steps,))
    memory = new_patterns(spec)._asdict() | {"promotion": np.array([NEVER, 0], np.float32)}
    memory["days"] = np.zeros(DAY_MEMORY * (spec.period.unit != "day"), np.float32)
    items = np.zeros(1, [*fields, *((n, x.dtype, x.shape) for n, x in memory.items()), past])
    for name, value in (first_values | memory | {"past_units": np.nan}).items():
        items[name] = value
    for dglm in spec.dglms:
        set_prior(spec, dglm, items, np.arange(1), np.zeros(1))
    return items.repeat(n)


def walked_part(items: np.ndarray) -> np.ndarray:
    """Records with only the fields that `walk` needs, and so `tally`: a twentieth of the whole."""
    names = [*RowMemory._fields, *SizeMemory._fields, *CovariateMemory._fields, "days"]
    return repack_fields(items[names])


def has_rows(items: np.ndarray) -> np.ndarray:
    """Whether each series has had a row of sales."""
    return np.asarray(items["first_row"] < NEVER)


def set_prior(
    spec: Spec, dglm: ItemDGLM, items: np.ndarray, which: np.ndarray, level: np.ndarray
) -> None:
    """Set one DGLM of `items[which]` to its prior, around a `level` for each."""
    states, learned = dglm.states, np.zeros(records.EXTENDED_ROWS)
    learned[records.SCALE] = 1.0
    if dglm.rules.dispersion_discount:
        learned[records.DISPERSION], learned[records.DISPERSION_PRECISION] = (
            spec.parameters.first_dispersion,
            20,
        )
    is_level = np.arange(len(states)) == states.first("level")
    items[f"{dglm.name}_m"][which] = states.mean + np.outer(level, is_level)
    items[f"{dglm.name}_C"][which] = to_triangle(np.diag(states.variance))
    items[f"{dglm.name}_learned"][which] = learned


def read_posterior(dglm: ItemDGLM, items: np.ndarray) -> State:
    """One DGLM's moments, as the kernels take them."""
    m, triangle, learned = (plain(items[f"{dglm.name}_{part}"].T) for part in State._fields)
    return State(m, from_triangle(triangle), learned)


def read_margins(dglm: ItemDGLM, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's mean and variance (p, N), which take a fraction of the time of all of C."""
    diagonal = records.triangle_places(len(dglm.states)).diagonal()
    return items[f"{dglm.name}_m"].T, items[f"{dglm.name}_C"][:, diagonal].T


def write_posterior(dglm: ItemDGLM, items: np.ndarray, state: State) -> None:
    """Keep one DGLM's moments in the records."""
    items[f"{dglm.name}_m"] = state.m.T
    items[f"{dglm.name}_C"] = to_triangle(state.C).T
    items[f"{dglm.name}_learned"] = state.learned.T


def describe_items(spec: Spec, items: np.ndarray, as_of: int) -> dict[str, np.ndarray]:
    """Each series' status, first and last sale (−1 if none), and coefficients with their sd.

    The coefficients are those of the log rate of units beyond the first.
    """
    listed, recently = items["listed_on"], spec.period.steps(NEW_DAYS)
    idle = as_of - np.maximum(items["last_sale"], listed)
    conditions = {
        "restarted": as_of - items["restarted_on"] < recently,
        "unlisted": has_rows(items) & (listed == NEVER),
        "new": as_of - listed < recently,
        "dormant": idle >= spec.period.steps(DORMANT_DAYS),
    }
    columns = {"status": np.select(list(conditions.values()), list(conditions), "ok")}
    for name in ("first_sale", "last_sale"):
        columns[name] = np.where(np.isfinite(items[name]), items[name], -1).astype(np.int32)

    states, (m, variance) = spec.extra.states, read_margins(spec.extra, items)
    names = {
        "price": ["price_elasticity"],
        "covariates": [f"{name}_effect" for name in spec.covariates],
        "loadings": [f"{name}_loading" for name in FACTORS],
    }
    unit = np.ones_like(m)
    unit[states["covariates"]] = np.where(
        items["covariate_scale"] > 0, items["covariate_scale"], 1
    ).T
    for block, own_names in names.items():
        for i, name in zip(states[block], own_names, strict=True):
            columns[name], columns[f"{name}_sd"] = m[i] / unit[i], np.sqrt(variance[i]) / unit[i]
    return columns | {"dispersion": items["extra_learned"][:, records.DISPERSION]}
