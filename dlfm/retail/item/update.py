"""The update of each series' DCMM (paper, sections 2.3 and 4.1), given its store's factors."""

from collections.abc import Sequence

import numpy as np

from dlfm.kernels import records
from dlfm.kernels.conjugate import solve_beta, solve_gamma
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.retail.alerts import Alerts, collect, join
from dlfm.retail.features import walk
from dlfm.retail.inputs import Sales
from dlfm.retail.item.design import item_design, item_evolution, past_regressors
from dlfm.retail.item.state import read_posterior, set_prior, write_posterior
from dlfm.retail.spec import ABOVE_FIRST_SALE, Spec
from dlfm.retail.store.update import StoreHistory


def update_items(
    spec: Spec,
    items: np.ndarray,
    sales: Sales,
    histories: Sequence[StoreHistory],
    store: np.ndarray,
    group: np.ndarray,
) -> tuple[np.ndarray, Alerts]:
    """The records after `sales`, and the alerts of the last steps.

    Series n is in `histories[store[n]]`, in its group number `group[n]`.
    """
    steps = len(sales.units)
    last_step, watched = sales.first_step + steps - 1, min(steps, spec.alert_steps)
    source = np.cumsum([0, *(history.b.shape[-1] for history in histories)])[store] + group
    b, B, typical, closed = (
        np.concatenate([getattr(history, name) for history in histories], axis=-1)
        for name in ("b", "B", "typical", "group_closed")
    )
    shut = np.flatnonzero(closed.any(axis=1))

    items, alerts = items.copy(), []
    for rows, features in walk(spec, items, sales):
        some, units = items[rows], features.units / features.quantum
        start = np.clip(some["listed_on"] - sales.first_step, -1, steps).astype(int)
        new = np.flatnonzero((start >= 0) & (start < steps))
        first_units = units[start[new], new]
        levels = _first_levels(typical[start[new], :, source[rows][new]], first_units)
        units[shut] = np.where(closed[shut][:, source[rows]], np.nan, units[shut])
        _count_idle_steps(some, units, sales.first_step)
        sold, extra = np.minimum(units, 1), units - 1
        sold[start[new], new] = np.nan  # a series is often first on record because it sold
        extra[start[new], new] = first_units - 1  # even on a closed day: it may be all there is
        extra[extra < 0] = np.nan

        for dglm, level in zip(spec.dglms, levels, strict=True):
            set_prior(dglm, some, new, level)
        # With a new quantum the counts mean something else, so their DGLM starts again.
        since = np.clip(some["quantum_since"] - sales.first_step, -1, steps).astype(int)
        again = np.flatnonzero(since >= 0)
        set_prior(spec.extra, some, again, features.log_size[since[again], again])

        regressors, traces = past_regressors(features), []
        starts = start, np.maximum(start, since)
        for dglm, y, first in zip(spec.dglms, (sold, extra), starts, strict=True):
            trace = new_trace(len(dglm.states), len(some), steps=watched)
            G, prior = item_evolution(dglm, len(some)), read_posterior(dglm, some)
            design = item_design(dglm, regressors, source[rows], b, B)
            posterior = run_filter(dglm.rules, G, design, prior, y, first, trace=trace)
            write_posterior(dglm, some, posterior)
            traces.append(trace.steps.swapaxes(0, 1))
        series = rows.start + np.arange(len(some))
        last = slice(steps - watched, None)
        alerts.append(_alerts(series, last_step, units[last], features.quantum[last], *traces))

    if steps:
        _restart_broken(spec, items, typical[-1][:, source], last_step)
    return items, join(alerts)


def _first_levels(typical: np.ndarray, first_units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group's typical item, unless a far smaller first sale would then look an outlier."""
    ceiling = np.log(ABOVE_FIRST_SALE * np.where(first_units > 0, first_units, np.inf))
    return typical[:, 0], np.minimum(typical[:, 1], ceiling)


def _count_idle_steps(items: np.ndarray, units: np.ndarray, first_step: int) -> None:
    """Steps since the last sale on which the series could have sold."""
    last_sale = items["last_sale"] - first_step
    since = np.arange(len(units))[:, None] > last_sale
    before = np.where(last_sale < 0, items["idle_days"], 0)
    items["idle_days"] = before + np.count_nonzero((units == 0) & since, axis=0)


def _restart_broken(spec: Spec, items: np.ndarray, typical: np.ndarray, step: int) -> None:
    """A series whose numbers have stopped making sense goes back to its group's prior."""
    sound = np.ones(len(items), bool)
    for dglm in spec.dglms:
        m, C, learned = read_posterior(dglm, items)
        sound &= (abs(m) < 1e3).all(axis=0) & (np.einsum("iin->in", C) >= 0).all(axis=0)
        sound &= np.isfinite(C).all(axis=(0, 1)) & np.isfinite(learned).all(axis=0)
    broken = np.flatnonzero(~sound)
    items["restarted_on"][broken] = step
    for dglm, level in zip(spec.dglms, typical, strict=True):
        set_prior(dglm, items, broken, level[broken])


def _alerts(
    series: np.ndarray,
    last_step: int,
    units: np.ndarray,
    quantum: np.ndarray,
    sale: np.ndarray,
    extra: np.ndarray,
) -> Alerts:
    """From the units in quanta and the two DGLMs' traces, of shape (rows, steps, series)."""
    signalled = (sale[records.STEP_SIGNAL] + extra[records.STEP_SIGNAL]).any(axis=0)
    units, sale, extra = units[:, signalled], sale[..., signalled], extra[..., signalled]
    alpha, beta = solve_beta(sale[records.STEP_F], sale[records.STEP_Q])
    shape, rate = solve_gamma(extra[records.STEP_F], extra[records.STEP_Q])
    expected = alpha / (alpha + beta) * (1 + shape / rate)
    in_sale, in_extra = sale[records.STEP_SIGNAL], extra[records.STEP_SIGNAL]
    found = {
        "stopped": in_sale == records.SHIFT_DOWN,
        "shift_up": (in_sale == records.SHIFT_UP) | (in_extra == records.SHIFT_UP),
        "shift_down": in_extra == records.SHIFT_DOWN,
        "spike": (in_extra == records.OUTLIER) & (units > expected),
        "dip": in_extra == records.OUTLIER,
    }
    evidence = np.where(in_sale > 0, sale[records.STEP_EVIDENCE], extra[records.STEP_EVIDENCE])
    units, expected = quantum[:, signalled] * np.stack([units, expected])
    return collect(series[signalled], last_step, found, evidence, units, expected)
