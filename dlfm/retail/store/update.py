"""One store's update: its open steps, its aggregates, and the factors that its items need."""

from dataclasses import dataclass

import numpy as np

from dlfm.kernels.records import OUTLIER, SHIFT_DOWN, SHIFT_UP
from dlfm.retail import open_days
from dlfm.retail.alerts import Alerts, collect
from dlfm.retail.inputs import Calendar
from dlfm.retail.smoothing import discounted_sums
from dlfm.retail.spec import (
    ALERT_EVIDENCE,
    DISPERSION_DISCOUNT,
    ERROR_STEPS,
    LARGEST_KEPT_ERROR,
    MOST_IMPUTED,
    RECENT_DISCOUNT,
    REFERENCE_DISCOUNT,
    Spec,
)
from dlfm.retail.store import factors, tallies
from dlfm.retail.store.bank import Filtered, filter_bank
from dlfm.retail.store.design import AggregateDesign, mean_regressors
from dlfm.retail.store.factors import LEVEL, SHOCK, WEEKLY
from dlfm.retail.store.state import StoreState, widen


@dataclass(frozen=True)
class StoreHistory:
    """What a store's items need to know of T past steps, for each of its G groups."""

    closed: np.ndarray  # (T,) bool: the whole store
    group_closed: np.ndarray  # (T, G) bool
    b: np.ndarray  # (T, k, G): the factors' means
    B: np.ndarray  # (T, k, k, G): their covariance
    typical: np.ndarray  # (T, 2, G): where a new item's two levels start
    alerts: Alerts


def update_store(
    spec: Spec,
    state: StoreState | None,
    groups: tuple[str, ...],
    by_group: np.ndarray,
    first_step: int,
    calendar: Calendar,
    chain: "StoreHistory | None" = None,
) -> tuple[StoreState, StoreHistory]:
    """M0 after the tallies `by_group` (G, T, columns), which start the step after `state`."""
    period = spec.period
    events = tuple(sorted({*calendar.events, *(state.events if state else ())}))
    design = AggregateDesign(spec, events)
    arrays = widen(design, state, groups)
    sums = np.concatenate([by_group.sum(axis=0, keepdims=True), by_group]).T.astype(float)
    steps = first_step + np.arange(by_group.shape[1])

    units = np.where(sums[tallies.KNOWN] > 0, sums[tallies.UNITS] / tallies.FIXED_POINT, np.nan)
    announced = calendar.closed[steps - calendar.first_step]
    habits, verdict = open_days.judge_aggregates(
        period, arrays["trading"], first_step, units, announced
    )
    observed = np.where(verdict == open_days.OPEN, units, np.nan)
    imputed = sums[tallies.IMPUTED] / tallies.FIXED_POINT
    has_total = (observed > 0) & (imputed < MOST_IMPUTED * observed)
    log_total = np.log(np.where(has_total, observed + imputed, np.nan))
    rows = design.calendar_rows(steps, calendar)
    bank, filtered = filter_bank(design, arrays, rows, log_total, mean_regressors(sums))

    terms = _recent_terms(sums, observed)
    recent = discounted_sums(arrays["recent"], terms, period.discount(RECENT_DISCOUNT))
    source = factors.choose_sources(filtered.scale, recent[1:])
    b, B, reference = _factors(spec, arrays, filtered, log_total, source, recent[1:])
    orphaned, absorbed = _orphaned_shock(spec, arrays, filtered, observed, source, recent[1:])
    B[:, SHOCK, SHOCK] += orphaned
    errors = np.nan_to_num(filtered.error).clip(-LARGEST_KEPT_ERROR, LARGEST_KEPT_ERROR)

    last_step = first_step + len(steps) - 1
    carried = {
        "trading": habits,
        "recent": recent[-1],
        "reference": reference,
        "absorbed": absorbed,
        "errors": np.vstack([arrays["errors"], errors])[-ERROR_STEPS:],
    }
    closed = (verdict == open_days.SHUT) | (verdict == open_days.SILENT)
    history = StoreHistory(
        closed[:, 0],
        closed[:, 1:],
        b[..., 1:],
        B[..., 1:],
        factors.typical_item(recent[1:])[..., 1:],
        _alerts(spec, filtered, verdict[:, 0], sums, source, last_step),
    )
    return StoreState(last_step, groups, events, bank | carried), history


def _recent_terms(sums: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Each open step's terms of the recent sums, in the order of their rows in `factors`."""
    counts = sums[
        [
            tallies.NOISE,
            tallies.SIZED,
            tallies.LOG_SIZE,
            tallies.ESTABLISHED,
            tallies.ESTABLISHED_SELLING,
        ]
    ]
    counts[0] /= tallies.FIXED_POINT
    terms = np.stack([np.ones_like(observed), observed > 0, observed, *counts], axis=1)
    return terms + 0 * observed[:, None]


def _factors(
    spec: Spec,
    arrays: dict[str, np.ndarray],
    filtered: Filtered,
    log_total: np.ndarray,
    source: np.ndarray,
    recent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """b and B as each aggregate takes them from its source, and the new sums of the reference."""
    level = np.stack([filtered.part_mean[:, LEVEL], np.ones_like(log_total)], axis=1)
    discount = spec.period.discount(REFERENCE_DISCOUNT)
    sums = discounted_sums(arrays["reference"], level + 0 * log_total[:, None], discount)
    reference = factors.reference_level(sums[1:])
    b, B = factors.realised_factors(filtered, log_total, reference, spec.model.shock)
    trust = factors.weekly_trust(B[:, WEEKLY, WEEKLY, 0], recent[..., 0])
    b = _from_sources(b, source[:, None], trust)
    B = _from_sources(B, source[:, None, None], np.sqrt(trust[:, None] * trust[..., None]))
    return b, B, sums[-1]


def _from_sources(moments: np.ndarray, source: np.ndarray, trust: np.ndarray) -> np.ndarray:
    fallback = trust[..., None] * moments[..., :1]
    return np.where(source == factors.NO_SOURCE, fallback, np.take_along_axis(moments, source, -1))


def _orphaned_shock(
    spec: Spec,
    arrays: dict[str, np.ndarray],
    filtered: Filtered,
    observed: np.ndarray,
    source: np.ndarray,
    recent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`factors.orphaned_variance` for each step, and the new sums behind it."""
    is_own = source == np.arange(source.shape[1])
    variance = spec.model.shock * factors.shock_variance(filtered.scale, recent) * is_own
    discount = spec.period.discount(DISPERSION_DISCOUNT)
    absorbed = discounted_sums(arrays["absorbed"], variance + 0 * observed, discount)
    return factors.orphaned_variance(absorbed[1:], source, discount), absorbed[-1]


def _alerts(
    spec: Spec,
    filtered: Filtered,
    verdict: np.ndarray,
    sums: np.ndarray,
    source: np.ndarray,
    last_step: int,
) -> Alerts:
    last = slice(-spec.alert_steps, None)
    sums, forecast, aggregates = sums[:, last], filtered.forecast[last], np.arange(source.shape[1])
    units = sums[tallies.ALL_UNITS] / tallies.FIXED_POINT
    is_store = aggregates == 0
    # A store's only group would repeat the store's alerts.
    watched = (source[last] == aggregates) & (is_store | (units != units[:, :1]))
    signal, evidence = filtered.signal[last] * watched, filtered.log_bayes_factor[last]
    expected = np.exp(np.minimum(forecast, 40.0))  # an erratic total may be far off
    expected *= (1 + sums[tallies.USUAL_UNITS]) / (1 + sums[tallies.WEIGHT] + sums[tallies.IMPUTED])
    silent = (verdict[last] == open_days.SILENT)[:, None] & is_store
    outlier = (signal == OUTLIER) & (evidence >= ALERT_EVIDENCE)
    found = {
        "no_data": silent,
        "partial_day": outlier & (units < expected) & is_store,
        "dip": outlier & (units < expected),
        "spike": outlier,
        "shift_up": signal == SHIFT_UP,
        "shift_down": signal == SHIFT_DOWN,
    }
    # Against a silent step stands the aggregate's own forecast of at most one unit.
    evidence = np.where(silent, np.minimum(forecast**2 / filtered.scale[last] / 2, 1e4), evidence)
    return collect(aggregates - 1, last_step, found, evidence, units, expected)
