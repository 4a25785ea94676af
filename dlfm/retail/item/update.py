"""The update of each series' DCMM (paper, sections 2.3 and 4.1), given its store's factors."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dlfm.kernels import records
from dlfm.kernels.conjugate import solve_beta, solve_gamma
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.memory import copy_records
from dlfm.retail.alerts import Alerts, collect, join
from dlfm.retail.features import Features, walk
from dlfm.retail.inputs import Sales
from dlfm.retail.item.design import item_design, item_evolution, rivals_price
from dlfm.retail.item.own_patterns import follow_items, new_patterns, rarest_event
from dlfm.retail.item.state import read_margins, read_posterior, set_prior, write_posterior
from dlfm.retail.patterns.records import Observed
from dlfm.retail.spec import Spec
from dlfm.retail.store.update import StoreHistory

_SUREST_START = 8.0  # the logit that a large first sale moves its chance of selling halfway to
_FIRST_SALE_RANGE = (3.0, 10.0)  # it starts within 3 times that sale; closer if it is over 10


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
    b, B, typical, closed, prices = (
        np.concatenate([getattr(history, name) for history in histories], axis=-1)
        for name in ("b", "B", "typical", "group_closed", "prices")
    )
    shut = np.flatnonzero(closed.any(axis=1))
    factor = np.exp(reduce(np.add, b.swapaxes(0, 1)).clip(-30, 30)).astype(np.float32)
    event = np.column_stack([rarest_event(history.events) for history in histories])
    was_trading = np.column_stack([history.was_trading for history in histories])

    items, alerts = copy_records(items), []
    for rows, features in walk(spec, items, sales):
        some, own = items[rows], source[rows]
        starts, first_extra = _start_new(spec, some, sales.first_step, features, typical, own)
        listed, sized = (np.flatnonzero((start >= 0) & (start < steps)) for start in starts)
        is_launch = was_trading[starts[0][listed], store[rows][listed]]
        some["launched_on"][listed] = np.where(is_launch, some["first_sale"][listed], np.inf)
        features.units[shut] = np.where(closed[shut][:, own], np.nan, features.units[shut])
        units = features.units / features.quantum
        _count_idle_steps(some, units, sales.first_step)
        _remember_units(some["past_units"], features.units)
        sold_out = None if sales.sold_out is None else sales.sold_out[:, rows]
        bounds = None, sold_out if sold_out is not None and sold_out.any() else None

        of_group = (
            factor.take(own, axis=1),
            prices.take(own, axis=2),
            event.take(store[rows], axis=1),
        )
        regressors, on_sale = _regressors(
            spec, some, sales.first_step, features, bounds[1], *of_group
        )
        sold, extra = np.minimum(units, 1), np.where(units > 0, units - 1, np.nan)
        sold[starts[0][listed], listed] = np.nan  # it is often first on record because it sold
        sold[on_sale < 0.5] = np.nan  # it was out, and the regimes account for that
        extra[starts[1][sized], sized] = first_extra  # even on a closed day: it may be all there is
        traces = []
        for dglm, y, start, censored in zip(spec.dglms, (sold, extra), starts, bounds, strict=True):
            trace = new_trace(len(dglm.states), len(some), steps=watched)
            G, prior = item_evolution(dglm, len(some)), read_posterior(dglm, some)
            design = item_design(dglm, regressors, own, b, B)
            posterior = run_filter(dglm.rules, G, design, prior, y, start, None, trace, censored)
            write_posterior(dglm, some, posterior)
            traces.append(trace.steps.swapaxes(0, 1))
        series, last = rows.start + np.arange(len(some)), slice(steps - watched, None)
        alerts.append(
            _alerts(spec, series, last_step, units[last], features.quantum[last], *traces)
        )

    if steps:
        _restart_broken(spec, items, typical[-1][:, source], last_step)
    return items, join(alerts)


def _regressors(
    spec: Spec,
    items: np.ndarray,
    first_step: int,
    features: Features,
    sold_out: np.ndarray | None,
    factor: np.ndarray,
    prices: np.ndarray,
    event: np.ndarray,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """`follow_items` on past steps, given what each series' group did.

    Its factors multiply sales by `factor` (T, n), and `prices` (T, 2, n) are as in `StoreHistory`.
    """
    pricing = np.concatenate([features.price[None], features.covariates], dtype=np.float32)
    bounds = factor[:0] if sold_out is None else sold_out
    sales = Observed(features.units, bounds, features.quantum, factor, factor, pricing)
    regressors, on_sale = follow_items(spec, items, first_step, sales, event)
    weight = np.where(np.isnan(features.units), 0.0, features.usual / features.aggregate_unit)
    rivals = rivals_price(prices[:, 0] - weight, prices[:, 1] - weight * features.price)
    sizes = {"size": features.size[None], "quantum": features.quantum[None]}
    return regressors | sizes | {"rivals' price": rivals}, on_sale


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
    implied = np.nan_to_num(features.units[at] / features.quantum[at] - 1).clip(0, _SUREST_START)
    set_prior(
        spec, spec.sale, items, new, logit + np.maximum(implied - np.maximum(logit, 0), 0) / 2
    )

    # The typical item is a guide only as far as the first sale would not look an outlier beside it.
    new = np.flatnonzero(sized >= 0)
    at, (times, small) = (sized[new], new), _FIRST_SALE_RANGE
    size = np.exp(features.log_size[at])
    width = np.log(times) * np.minimum(small / size, 1)
    limits = np.log(np.maximum(size - times, 1e-3)) - width, np.log(size) + width
    set_prior(spec, spec.extra, items, new, typical[sized[new], 1, source[new]].clip(*limits))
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
    broken = np.flatnonzero(~(sound & np.isfinite(items["running"]).all(axis=1)))
    for name, prior in new_patterns(spec)._asdict().items() if len(broken) else ():
        items[name][broken] = prior
    items["restarted_on"][broken] = step
    for dglm, level in zip(spec.dglms, typical, strict=True):
        set_prior(spec, dglm, items, broken, level[broken])


def _alerts(
    spec: Spec,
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
    is_far_out = (
        extra[records.STEP_EVIDENCE] >= spec.parameters.alert_evidence + 3
    )  # as items are many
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
