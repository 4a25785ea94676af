"""The stores' update: their open steps, their aggregates, and the factors that their items need.

Each store has its own M0. Several are worked on side by side, only to fill the processor's vectors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
from dlfm.retail.store.design import AggregateDesign, design_for, mean_regressors
from dlfm.retail.store.factors import LEVEL, SHOCK
from dlfm.retail.store.seasons import filter_with_memory
from dlfm.retail.store.state import StoreState, widen

_AGGREGATES_AT_ONCE = 64


class StoreSales(NamedTuple):
    """A store's M0 so far, if it has one, and the T steps that follow."""

    state: StoreState | None
    groups: tuple[str, ...]
    by_group: np.ndarray  # (G, T, columns): the tallies
    calendar: Calendar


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
    log_total: np.ndarray  # (T, G): without the effects of prices and covariates; NaN if none
    alerts: Alerts


def update_stores(
    spec: Spec, stores: Sequence[StoreSales], first_step: int, chain: ChainHistory | None = None
) -> list[tuple[StoreState, StoreHistory]]:
    """Each store's M0 after its tallies, which all start at `first_step`.

    `chain` is of the same steps. Without it each store stands alone.
    """
    chain = chain if spec.model.pooling else None
    updated: dict[int, tuple[StoreState, StoreHistory]] = {}
    for design, positions in _batches(spec, stores):
        found, _ = _update(design, [stores[n] for n in positions], first_step, chain)
        updated |= dict(zip(positions, found, strict=True))
    return [updated[n] for n in range(len(stores))]


def update_chain(spec: Spec, chain: StoreSales, first_step: int) -> tuple[StoreState, ChainHistory]:
    """Like `update_stores`, from the sum of every store's `share_of_chain`."""
    [(design, _)] = _batches(spec, [chain])
    [(state, _)], history = _update(design, [chain], first_step, is_chain=True)
    return state, history


def _batches(
    spec: Spec, stores: Sequence[StoreSales]
) -> Iterator[tuple[AggregateDesign, list[int]]]:
    """The positions of some stores at a time, which have and had the same events together."""
    alike: dict[tuple, list[int]] = {}
    for n, (state, _, _, calendar) in enumerate(stores):
        events = tuple(sorted({*calendar.events, *(state.events if state else ())}))
        dates = calendar.first_step, calendar.events, calendar.on.tobytes()
        past = state and (state.events, state.arrays["event_last"][:, 0].tobytes())
        alike.setdefault((events, dates, past), []).append(n)
    for (events, *_), positions in alike.items():
        size = max(1, _AGGREGATES_AT_ONCE // max(1 + len(stores[n].groups) for n in positions))
        for start in range(0, len(positions), size):
            yield design_for(spec, events), positions[start : start + size]


def _update(
    design: AggregateDesign,
    stores: Sequence[StoreSales],
    first_step: int,
    chain: ChainHistory | None = None,
    is_chain: bool = False,
) -> tuple[list[tuple[StoreState, StoreHistory]], ChainHistory]:
    """One batch, with all its aggregates along one axis. Also gives what they lend as a chain."""
    spec, calendar = design.spec, stores[0].calendar
    steps = first_step + np.arange(stores[0].by_group.shape[1])
    on, last_step = design.events_on(steps, calendar), first_step + len(steps) - 1
    edges = np.cumsum([0, *(1 + len(store.groups) for store in stores)])
    own_store = edges[:-1].repeat(np.diff(edges))  # for each aggregate, its store's total

    # When was each open, and what were its totals then?
    each, sums, verdict = zip(*(_judge(design, one, first_step, on) for one in stores), strict=True)
    arrays = {name: np.concatenate([own[name] for own in each], axis=-1) for name in each[0]}
    sums, verdict = np.concatenate(sums, axis=-1), np.hstack(verdict)
    observed = np.where(verdict == open_days.OPEN, _known_units(sums), np.nan)
    imputed = sums[tallies.IMPUTED] / tallies.FIXED_POINT
    has_total = (observed > 0) & (imputed < MOST_IMPUTED * observed)
    log_total = np.log(np.where(has_total, observed + imputed, np.nan))

    # Filter them.
    regressors, chain_net = mean_regressors(sums), np.zeros_like(log_total)
    if chain:
        place = np.concatenate([places_in(chain.groups, store.groups) for store in stores])
        regressors["chain's memory"], chain_net = chain.memory[..., place], chain.net[:, place]
    effects = design.effects_on(steps, calendar)
    learned, filtered, net, repeated = filter_with_memory(
        design, arrays, first_step, effects, log_total, regressors, chain_net
    )
    arrays |= learned
    errors = np.nan_to_num(filtered.error).clip(-LARGEST_KEPT_ERROR, LARGEST_KEPT_ERROR)
    arrays["errors"] = np.vstack([arrays["errors"], errors])[-ERROR_STEPS:]

    # Give each group its factors.
    recent = discounted_sums(arrays["recent"], _recent_terms(sums, observed), RECENT_DISCOUNT)
    arrays["recent"], recent = recent[-1], recent[1:]
    source = factors.choose_sources(filtered.scale, recent, own_store, is_chain)
    b, B, arrays["reference"] = _factors(spec, arrays, filtered, log_total)
    _take_from_sources(b, B, source, own_store, recent)
    memory, has_source = filtered.part_mean[:, PARTS.index("memory")], source != factors.NO_SOURCE
    as_chain = ChainHistory(
        stores[0].groups, net, np.stack([repeated, memory - repeated]), has_source, b, B
    )
    if chain:
        t, borrower = np.nonzero(~has_source & chain.has_source[:, place])
        b[t, :, borrower] = chain.b[t, :, place[borrower]]
        B[t, :, :, borrower] = chain.B[t, :, :, place[borrower]]
    orphaned, arrays["absorbed"] = _orphaned_shock(
        spec, arrays, filtered, log_total, source, recent
    )
    B = B.copy() if is_chain else B  # what the chain lends is without it
    B[:, SHOCK, SHOCK] += orphaned

    closed = (verdict == open_days.SHUT) | (verdict == open_days.SILENT)
    typical = factors.typical_item(recent)
    prices = sums[[tallies.WEIGHT, tallies.PRICE]].swapaxes(0, 1) / tallies.FIXED_POINT
    unpriced = log_total - filtered.part_mean[:, PARTS.index("pricing")]
    arrays["past_totals"] = np.vstack([arrays["past_totals"], unpriced])[len(steps) :]
    updated = []
    for store, first, end in zip(stores, edges, edges[1:], strict=False):
        whole, groups = slice(first, end), slice(first + 1, end)
        own = {name: array[..., whole].copy() for name, array in arrays.items()}
        occasion, own["event_counts"] = design.occasions(on, own["event_counts"])
        watched = filtered.of(whole), verdict[:, first], sums[..., whole], source[:, whole] - first
        history = StoreHistory(
            closed[:, first],
            closed[:, groups],
            b[..., groups],
            B[..., groups],
            typical[..., groups],
            occasion[:, None].repeat(len(store.groups), axis=1),
            prices[..., groups],
            unpriced[:, groups],
            aggregate_alerts(spec, *watched, last_step),
        )
        updated.append((StoreState(last_step, store.groups, design.events, own), history))
    return updated, as_chain


def _judge(
    design: AggregateDesign, store: StoreSales, first_step: int, on: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """A store's arrays with its trading judged, its tallies (columns, T, A), and the verdicts."""
    state, groups, by_group, calendar = store
    arrays = widen(design, state, groups)
    sums = np.concatenate([by_group.sum(axis=0, keepdims=True), by_group]).T.astype(float)
    announced = calendar.closed[first_step - calendar.first_step :][: len(on)]
    arrays["trading"], verdict = open_days.judge_aggregates(
        design.spec.period, arrays["trading"], first_step, _known_units(sums), announced
    )
    return arrays | closures.remember_closures(arrays, verdict, on), sums, verdict


def _known_units(sums: np.ndarray) -> np.ndarray:
    return np.where(sums[tallies.KNOWN] > 0, sums[tallies.UNITS] / tallies.FIXED_POINT, np.nan)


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
    spec: Spec, arrays: dict[str, np.ndarray], filtered: Filtered, log_total: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each aggregate's own b and B, and the new sums of the reference."""
    level = np.stack([filtered.part_mean[:, LEVEL], np.ones_like(log_total)], axis=1)
    discount = spec.period.discount(REFERENCE_DISCOUNT)
    sums = discounted_sums(arrays["reference"], level + 0 * log_total[:, None], discount)
    reference = factors.reference_level(sums[1:])
    return *factors.realised_factors(filtered, log_total, reference, spec.model.shock), sums[-1]


def _take_from_sources(
    b: np.ndarray, B: np.ndarray, source: np.ndarray, own_store: np.ndarray, recent: np.ndarray
) -> None:
    """Where an aggregate is not its own source, give it its store's b and B, as far as trusted."""
    t, aggregate = np.nonzero(source != np.arange(len(own_store)))
    store = own_store[aggregate]
    its_b, its_B = b[t, :, store], B[t, :, :, store]
    trust = factors.small_store_trust(np.einsum("nkk->nk", its_B), recent[t, :, store])
    trust[source[t, aggregate] != factors.NO_SOURCE] = 1.0
    b[t, :, aggregate] = trust * its_b
    B[t, :, :, aggregate] = np.sqrt(trust[:, None] * trust[:, :, None]) * its_B


def _orphaned_shock(
    spec: Spec,
    arrays: dict[str, np.ndarray],
    filtered: Filtered,
    log_total: np.ndarray,
    source: np.ndarray,
    recent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`factors.orphaned_variance` for each step, and the new sums behind it."""
    is_own = source == np.arange(source.shape[1])
    # All that a step's total had in store reached the items through the factors.
    squared_error = np.minimum((log_total - filtered.forecast) ** 2, 4**2 * filtered.scale)
    variance = spec.model.shock * is_own * (squared_error - factors.counting_noise(recent))
    discount = np.where(is_own, DISPERSION_DISCOUNT, HANDOVER_DISCOUNT)
    absorbed = discounted_sums(arrays["absorbed"], variance, discount)
    return factors.orphaned_variance(absorbed[1:], source), absorbed[-1]
