"""The update of each series' DCMM (paper, sections 2.3 and 4.1), given its store's factors."""

from collections.abc import Sequence

import numpy as np

from dlfm.kernels import records
from dlfm.kernels.conjugate import solve_beta, solve_gamma
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.memory import copy_records
from dlfm.retail.alerts import Alerts, collect, join
from dlfm.retail.features import Features, walk
from dlfm.retail.inputs import Sales
from dlfm.retail.item.design import item_design, item_evolution, past_regressors
from dlfm.retail.item.state import read_margins, read_posterior, set_prior, write_posterior
from dlfm.retail.spec import FIRST_SALE_RANGE, ITEM_OUTLIER_EVIDENCE, SUREST_START, Spec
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
    b, B, typical, closed, occasion, prices = (
        np.concatenate([getattr(history, name) for history in histories], axis=-1)
        for name in ("b", "B", "typical", "group_closed", "occasion", "prices")
    )
    shut, factor = np.flatnonzero(closed.any(axis=1)), np.exp(sum(b.swapaxes(0, 1)))

    items, alerts = copy_records(items), []
    for rows, features in walk(spec, items, sales):
        some, own = items[rows], source[rows]
        starts, first_extra = _start_new(spec, some, sales.first_step, features, typical, own)
        features.units[shut] = np.where(closed[shut][:, own], np.nan, features.units[shut])
        units = features.units / features.quantum
        _count_idle_steps(some, units, sales.first_step)
        _remember_units(some["past_units"], features.units)
        sold, extra = np.minimum(units, 1), np.where(units > 0, units - 1, np.nan)
        listed, sized = (np.flatnonzero((start >= 0) & (start < steps)) for start in starts)
        sold[starts[0][listed], listed] = np.nan  # it is often first on record because it sold
        extra[starts[1][sized], sized] = first_extra  # even on a closed day: it may be all there is
        sold_out = None if sales.sold_out is None else sales.sold_out[:, rows]
        bounds = None, sold_out if sold_out is not None and sold_out.any() else None

        of_group = factor.take(own, axis=1), occasion.take(own, axis=1)
        group_prices, traces = prices.take(own, axis=2).swapaxes(0, 1), []
        regressors, is_out = past_regressors(
            spec, some, sales.first_step, features, *of_group, group_prices
        )
        sold[is_out] = np.nan  # `silence.py` accounts for these
        for dglm, y, start, censored in zip(spec.dglms, (sold, extra), starts, bounds, strict=True):
            trace = new_trace(len(dglm.states), len(some), steps=watched)
            G, prior = item_evolution(dglm, len(some)), read_posterior(dglm, some)
            design = item_design(dglm, regressors, own, b, B)
            posterior = run_filter(dglm.rules, G, design, prior, y, start, None, trace, censored)
            write_posterior(dglm, some, posterior)
            traces.append(trace.steps.swapaxes(0, 1))
        series = rows.start + np.arange(len(some))
        last = slice(steps - watched, None)
        alerts.append(_alerts(series, last_step, units[last], features.quantum[last], *traces))

    if steps:
        _restart_broken(spec, items, typical[-1][:, source], last_step)
    return items, join(alerts)


def _start_new(
    spec: Spec,
    items: np.ndarray,
    first_step: int,
    features: Features,
    typical: np.ndarray,
    source: np.ndarray,
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Set the priors of the DGLMs that start within these steps.

    The Bernoulli DGLM starts with the listing, and again with the first sale, since the zeros
    before a launch say nothing of what follows. The Poisson one starts with the first sale, and
    again with a new quantum. Gives their `start` for the filter, and those sales' extra units.
    """
    steps = len(features.units)
    listed, first_sale, sized = (
        np.clip(items[since] - first_step, -1, steps).astype(int)
        for since in ("listed_on", "first_sale", "quantum_since")
    )
    listed = np.where(first_sale < steps, first_sale, listed)
    new = np.flatnonzero((listed >= 0) & (listed < steps))
    logit, at = typical[listed[new], 0, source[new]], (listed[new], new)
    # Were its first sale of y units a Poisson count's mean, the logit would be about y - 1.
    implied = np.nan_to_num(features.units[at] / features.quantum[at] - 1).clip(0, SUREST_START)
    set_prior(spec.sale, items, new, logit + np.maximum(implied - np.maximum(logit, 0), 0) / 2)

    # The typical item is a guide only as far as the first sale would not look an outlier beside it.
    new = np.flatnonzero(sized >= 0)
    at, (times, small) = (sized[new], new), FIRST_SALE_RANGE
    size = np.exp(features.log_size[at])
    width = np.log(times) * np.minimum(small / size, 1)
    limits = np.log(np.maximum(size - times, 1e-3)) - width, np.log(size) + width
    set_prior(spec.extra, items, new, typical[sized[new], 1, source[new]].clip(*limits))
    sized[items["sale_size"] == 0] = steps
    return (listed, sized), features.units[at] / features.quantum[at] - 1


def _count_idle_steps(items: np.ndarray, units: np.ndarray, first_step: int) -> None:
    """Steps since the last sale on which the series could have sold."""
    last_sale = items["last_sale"] - first_step
    since = np.arange(len(units))[:, None] > last_sale
    before = np.where(last_sale < 0, items["idle_days"], 0)
    items["idle_days"] = before + np.count_nonzero((units == 0) & since, axis=0)


def _remember_units(past: np.ndarray, units: np.ndarray) -> None:
    """Move the past units (n, L) on by these (T, n), in place."""
    kept = max(past.shape[1] - len(units), 0)
    past[:, :kept] = past[:, past.shape[1] - kept :]
    past[:, kept:] = units[len(units) - (past.shape[1] - kept) :].T


def _restart_broken(spec: Spec, items: np.ndarray, typical: np.ndarray, step: int) -> None:
    """A series whose numbers have stopped making sense goes back to its group's prior."""
    sound = np.ones(len(items), bool)
    for dglm in spec.dglms:
        m, variances = read_margins(dglm, items)
        sound &= (abs(m) < 1e3).all(axis=0) & (variances >= 0).all(axis=0)
        for part in ("C", "learned"):
            sound &= np.isfinite(items[f"{dglm.name}_{part}"]).all(axis=1)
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
    is_far_out = extra[records.STEP_EVIDENCE] >= ITEM_OUTLIER_EVIDENCE
    in_sale, in_extra = sale[records.STEP_SIGNAL], extra[records.STEP_SIGNAL]
    found = {
        "stopped": in_sale == records.SHIFT_DOWN,
        "shift_up": (in_sale == records.SHIFT_UP) | (in_extra == records.SHIFT_UP),
        "shift_down": in_extra == records.SHIFT_DOWN,
        "spike": (in_extra == records.OUTLIER) & is_far_out & (units > expected),
        "dip": (in_extra == records.OUTLIER) & is_far_out,
    }
    evidence = np.where(in_sale > 0, sale[records.STEP_EVIDENCE], extra[records.STEP_EVIDENCE])
    units, expected = quantum[:, signalled] * np.stack([units, expected])
    return collect(series[signalled], last_step, found, evidence, units, expected)
