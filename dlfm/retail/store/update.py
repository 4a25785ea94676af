"""One store's update: its open steps, its aggregates, and the factors that its items need."""

from dataclasses import dataclass

import numpy as np

from dlfm.retail import closures, open_days
from dlfm.retail.alerts import Alerts
from dlfm.retail.inputs import Calendar
from dlfm.retail.smoothing import discounted_sums
from dlfm.retail.spec import (
    DISPERSION_DISCOUNT,
    ERROR_STEPS,
    HANDOVER_DISCOUNT,
    LARGEST_KEPT_ERROR,
    MOST_IMPUTED,
    PARTS,
    RECENT_DISCOUNT,
    REFERENCE_DISCOUNT,
    Spec,
)
from dlfm.retail.store import factors, tallies
from dlfm.retail.store.alerts import aggregate_alerts
from dlfm.retail.store.bank import Filtered
from dlfm.retail.store.chain import ChainHistory, places_in
from dlfm.retail.store.design import design_for, mean_regressors
from dlfm.retail.store.factors import LEVEL, SHOCK, WEEKLY
from dlfm.retail.store.seasons import filter_with_memory
from dlfm.retail.store.state import StoreState, widen


@dataclass(frozen=True)
class StoreHistory:
    """What a store's items need to know of T past steps, for each of its G groups."""

    closed: np.ndarray  # (T,) bool: the whole store
    group_closed: np.ndarray  # (T, G) bool
    b: np.ndarray  # (T, k, G): the factors' means
    B: np.ndarray  # (T, k, k, G): their covariance
    typical: np.ndarray  # (T, 2, G): where a new item's two levels start
    occasion: np.ndarray  # (T, G): as from `AggregateDesign.occasions`
    prices: np.ndarray  # (T, 2, G): the series' usual units, and those times their relative prices
    alerts: Alerts


def update_store(
    spec: Spec,
    state: StoreState | None,
    groups: tuple[str, ...],
    by_group: np.ndarray,
    first_step: int,
    calendar: Calendar,
    chain: ChainHistory | None = None,
) -> tuple[StoreState, StoreHistory]:
    """M0 after the tallies `by_group` (G, T, columns), which start the step after `state`.

    `chain` is of the same steps. Without it the store stands alone.
    """
    chain = chain if spec.model.pooling else None
    return _update(spec, state, groups, by_group, first_step, calendar, chain)[:2]


def update_chain(
    spec: Spec,
    state: StoreState | None,
    groups: tuple[str, ...],
    by_group: np.ndarray,
    first_step: int,
    calendar: Calendar,
) -> tuple[StoreState, ChainHistory]:
    """Like `update_store`, from the sum of every store's `share_of_chain`."""
    return _update(spec, state, groups, by_group, first_step, calendar, None)[::2]


def _update(
    spec: Spec,
    state: StoreState | None,
    groups: tuple[str, ...],
    by_group: np.ndarray,
    first_step: int,
    calendar: Calendar,
    chain: ChainHistory | None,
) -> tuple[StoreState, StoreHistory, ChainHistory]:
    period = spec.period
    design = design_for(spec, tuple(sorted({*calendar.events, *(state.events if state else ())})))
    arrays = widen(design, state, groups)
    sums = np.concatenate([by_group.sum(axis=0, keepdims=True), by_group]).T.astype(float)
    steps, last_step = first_step + np.arange(sums.shape[1]), first_step + sums.shape[1] - 1
    on = design.events_on(steps, calendar)

    # When was it open, and what were its totals then?
    units = np.where(sums[tallies.KNOWN] > 0, sums[tallies.UNITS] / tallies.FIXED_POINT, np.nan)
    announced = calendar.closed[steps - calendar.first_step]
    arrays["trading"], verdict = open_days.judge_aggregates(
        period, arrays["trading"], first_step, units, announced
    )
    arrays |= closures.remember_closures(arrays, verdict, on)
    observed = np.where(verdict == open_days.OPEN, units, np.nan)
    imputed = sums[tallies.IMPUTED] / tallies.FIXED_POINT
    has_total = (observed > 0) & (imputed < MOST_IMPUTED * observed)
    log_total = np.log(np.where(has_total, observed + imputed, np.nan))

    # Filter them.
    regressors, chain_net = mean_regressors(sums), np.zeros_like(log_total)
    if chain:
        place = places_in(chain.groups, groups)
        regressors["chain's memory"], chain_net = chain.memory[None, :, place], chain.net[:, place]
    rows = design.calendar_rows(steps, calendar)
    learned, filtered, net = filter_with_memory(
        design, arrays, steps, rows, log_total, regressors, chain_net
    )
    arrays |= learned
    errors = np.nan_to_num(filtered.error).clip(-LARGEST_KEPT_ERROR, LARGEST_KEPT_ERROR)
    arrays["errors"] = np.vstack([arrays["errors"], errors])[-ERROR_STEPS:]

    # Give each group its factors.
    recent = discounted_sums(arrays["recent"], _recent_terms(sums, observed), RECENT_DISCOUNT)
    arrays["recent"], recent = recent[-1], recent[1:]
    source = factors.choose_sources(filtered.scale, recent)
    b, B, arrays["reference"] = _factors(spec, arrays, filtered, log_total, source, recent)
    memory = filtered.part_mean[:, PARTS.index("memory")]
    as_chain = ChainHistory(groups, net, memory, source != factors.NO_SOURCE, b, B.copy())
    if chain:
        borrows = (source == factors.NO_SOURCE) & chain.has_source[:, place]
        b = np.where(borrows[:, None], chain.b[..., place], b)
        B = np.where(borrows[:, None, None], chain.B[..., place], B)
    orphaned, arrays["absorbed"] = _orphaned_shock(spec, arrays, filtered, observed, source, recent)
    B[:, SHOCK, SHOCK] += orphaned

    occasion, arrays["event_counts"] = design.occasions(on, arrays["event_counts"])
    closed = (verdict == open_days.SHUT) | (verdict == open_days.SILENT)
    history = StoreHistory(
        closed[:, 0],
        closed[:, 1:],
        b[..., 1:],
        B[..., 1:],
        factors.typical_item(recent)[..., 1:],
        occasion[:, None].repeat(len(groups), axis=1),
        sums[[tallies.WEIGHT, tallies.PRICE], :, 1:].swapaxes(0, 1) / tallies.FIXED_POINT,
        aggregate_alerts(spec, filtered, verdict[:, 0], sums, source, last_step),
    )
    return StoreState(last_step, groups, design.events, arrays), history, as_chain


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
    variance = factors.shock_variance(spec, filtered.scale, recent) * is_own
    discount = np.where(is_own, DISPERSION_DISCOUNT, HANDOVER_DISCOUNT)
    absorbed = discounted_sums(arrays["absorbed"], variance + 0 * observed, discount)
    return factors.orphaned_variance(absorbed[1:], source), absorbed[-1]
