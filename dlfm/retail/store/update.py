"""The stores' update: their open steps, their aggregates, and the factors that their items need.

Each store has its own M0. Several are worked on side by side, only to fill the processor's vectors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlfm.retail.alerts import Alerts
from dlfm.retail.inputs import Calendar
from dlfm.retail.patterns import records as rows
from dlfm.retail.smoothing import discounted_sums
from dlfm.retail.spec import PARTS, Spec
from dlfm.retail.store import closures, factors, tallies
from dlfm.retail.store.alerts import aggregate_alerts
from dlfm.retail.store.bank import Filtered, filter_bank
from dlfm.retail.store.calendar import Effects, follow_calendar
from dlfm.retail.store.closures import Trading, follow_closures
from dlfm.retail.store.factors import LEVEL, SHOCK
from dlfm.retail.store.state import SideBySide, Store, StoreState, places_in, side_by_side

_HANDOVER = 0.998  # per step, of a lost source's shock: slowly, so that dispersion keeps up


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
    events: np.ndarray  # (T, ·): the numbers of each step's events, as from `events_on`
    prices: np.ndarray  # (T, 2, G): the series' usual units, and those times their relative prices
    log_total: np.ndarray  # (T, G): without the effects of prices and covariates; NaN if none
    was_trading: np.ndarray  # (T,) bool: for some weeks, so that a new item is a launch
    alerts: Alerts


@dataclass(frozen=True)
class ChainHistory:
    """The chain over T past steps. Its A aggregates are the whole chain and then each group."""

    groups: tuple[str, ...]
    effects: Effects
    has_source: np.ndarray  # (T, A) bool: whether the factors below are of use
    b: np.ndarray  # (T, k, A)
    B: np.ndarray  # (T, k, k, A)


def update_stores(
    spec: Spec, stores: Sequence[StoreSales], first_step: int, chain: ChainHistory | None = None
) -> list[tuple[StoreState, StoreHistory]]:
    """Each store's M0 after its tallies, which all start at `first_step`.

    `chain` is of the same steps. Without it each store stands alone.
    """
    updated: dict[int, tuple[StoreState, StoreHistory]] = {}
    for batch in _batches(spec, stores, first_step):
        updated |= _update(spec, batch, stores, chain if spec.model.pooling else None)[0]
    return [updated[n] for n in range(len(stores))]


def update_chain(spec: Spec, chain: StoreSales, first_step: int) -> tuple[StoreState, ChainHistory]:
    """Like `update_stores`, from the sum of every store's `share_of_chain`."""
    [batch] = _batches(spec, [chain], first_step)
    updated, history = _update(spec, batch, [chain], is_chain=True)
    return updated[0][0], history


def _batches(spec: Spec, stores: Sequence[StoreSales], first_step: int) -> Iterator[SideBySide]:
    steps = range(first_step, first_step + stores[0].by_group.shape[1]) if stores else range(0)
    facing = []
    for state, groups, by_group, calendar in stores:
        has_sold = np.append(by_group[..., tallies.UNITS].any(axis=0), True)
        is_new = not (state and state.arrays["started"][0])
        facing.append(Store(state, groups, calendar, is_new * int(has_sold.argmax())))
    return side_by_side(spec, facing, steps)


def _update(
    spec: Spec,
    batch: SideBySide,
    stores: Sequence[StoreSales],
    chain: ChainHistory | None = None,
    is_chain: bool = False,
) -> tuple[dict[int, tuple[StoreState, StoreHistory]], ChainHistory]:
    """One batch of the stores, by position. Also gives what they lend as a chain."""
    arrays, (steps, events, on), own_store = batch.arrays, batch.dates, batch.own_store
    by_group = [stores[n].by_group for n in batch.positions]
    sums = np.concatenate([x for own in by_group for x in (own.sum(axis=0)[None], own)]).T.astype(
        float
    )

    # When was each open, and what were its totals then?
    sums[tallies.KNOWN] *= ~batch.announced
    trading, found = follow_closures(
        spec, Trading(arrays["trading"], arrays["says"]), steps, on[0], sums
    )
    verdict = found.verdicts(batch.announced)[:, own_store]
    closed = (verdict == closures.SHUT) | (verdict == closures.SILENT)
    closed |= (found.scheduled > 0.5) & (found.shut > 0.5)  # any other silence of a group is a zero
    is_known = (verdict == closures.OPEN) & ~closed & (sums[tallies.KNOWN] > 0)
    observed = np.where(is_known, sums[tallies.UNITS] / tallies.FIXED_POINT, np.nan)
    imputed = sums[tallies.IMPUTED] / tallies.FIXED_POINT
    total = np.where(imputed <= spec.parameters.most_imputed * observed, observed + imputed, np.nan)
    log_total = np.log(np.where(total > 0, total, np.nan))

    # Filter them.
    lent = None
    if chain:
        place = np.concatenate([places_in(chain.groups, stores[n].groups) for n in batch.positions])
        lent = chain.effects.of(place)
    memory, effects, regressors = follow_calendar(spec, arrays, batch.dates, total, sums, lent)
    variance = effects.patterns[rows.VARIANCE]
    bank, filtered = filter_bank(spec, arrays, steps, log_total, regressors, variance)
    arrays |= bank | memory._asdict() | trading._asdict()
    errors = np.nan_to_num(filtered.error).clip(-3, 3)
    arrays["errors"] = np.vstack([arrays["errors"], errors])[-factors.ERROR_STEPS :]

    # Give each group its factors.
    recent = discounted_sums(
        arrays["recent"], _recent_terms(sums, observed), spec.parameters.recent_discount
    )
    arrays["recent"], recent = recent[-1], recent[1:]
    source = factors.choose_sources(spec, filtered.scale, recent, own_store, is_chain)
    b, B, arrays["reference"] = _factors(spec, arrays, filtered, log_total)
    _take_from_sources(b, B, source, own_store)
    has_source = source != factors.NO_SOURCE
    as_chain = ChainHistory(stores[0].groups, effects, has_source, b, B)
    if chain:
        t, borrower = np.nonzero(~has_source & chain.has_source[:, place])
        b[t, :, borrower] = chain.b[t, :, place[borrower]]
        B[t, :, :, borrower] = chain.B[t, :, :, place[borrower]]
    orphaned, arrays["absorbed"] = _orphaned_shock(
        spec, arrays, filtered, log_total, source, recent
    )
    B = B.copy() if is_chain else B  # what the chain lends is without it
    B[:, SHOCK, SHOCK] += orphaned

    typical = factors.typical_item(recent)
    prices = sums[[tallies.WEIGHT, tallies.PRICE]].swapaxes(0, 1) / tallies.FIXED_POINT
    unpriced = log_total - filtered.part_mean[:, PARTS.index("pricing")]
    arrays["past_totals"] = np.vstack([arrays["past_totals"], unpriced])[len(steps) :]
    updated = {}
    for n, whole in batch.slices.items():
        first, groups = whole.start, slice(whole.start + 1, whole.stop)
        own = {name: array[..., whole].copy() for name, array in arrays.items()}
        watched = filtered.of(whole), verdict[:, first], sums[..., whole], source[:, whole] - first
        history = StoreHistory(
            closed[:, first],
            closed[:, groups],
            b[..., groups],
            B[..., groups],
            typical[..., groups],
            on[0],
            prices[..., groups],
            unpriced[:, groups],
            recent[:, factors.STEPS, first] > spec.period.steps(14) + 1,
            aggregate_alerts(spec, *watched, steps.stop - 1),
        )
        updated[n] = StoreState(steps.stop - 1, stores[n].groups, events, own), history
    return updated, as_chain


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
    discount = spec.period.discount(spec.parameters.reference_discount)
    sums = discounted_sums(arrays["reference"], level + 0 * log_total[:, None], discount)
    reference = factors.reference_level(sums[1:])
    return *factors.realised_factors(filtered, log_total, reference, spec.model.shock), sums[-1]


def _take_from_sources(
    b: np.ndarray, B: np.ndarray, source: np.ndarray, own_store: np.ndarray
) -> None:
    """Where an aggregate is not its own source, give it its store's b and B, as far as trusted."""
    t, aggregate = np.nonzero(source != np.arange(len(own_store)))
    store = own_store[aggregate]
    its_b, its_B = b[t, :, store], B[t, :, :, store]
    kept = np.where((source[t, aggregate] == factors.NO_SOURCE)[:, None], factors.OF_CALENDAR, 1.0)
    b[t, :, aggregate], B[t, :, :, aggregate] = (
        kept * its_b,
        kept[:, None] * kept[..., None] * its_B,
    )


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
    discount = np.where(is_own, spec.parameters.dispersion_discount, _HANDOVER)
    absorbed = discounted_sums(arrays["absorbed"], variance, discount)
    return factors.orphaned_variance(spec, absorbed[1:], source), absorbed[-1]
