"""One store's factors over the steps ahead: their joint moments, and what their paths share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import lower_root
from dlfm.kernels.random import key_of
from dlfm.kernels.records import SCALE
from dlfm.retail import closures, open_days
from dlfm.retail.inputs import Calendar
from dlfm.retail.settings import Sampling
from dlfm.retail.spec import FACTORS, UNSHARED_STEPS, Spec
from dlfm.retail.store import factors
from dlfm.retail.store.bank import average, weigh
from dlfm.retail.store.chain import ChainEffects, places_in
from dlfm.retail.store.design import design_for
from dlfm.retail.store.factors import NO_SOURCE, SHOCK
from dlfm.retail.store.moments import Ahead
from dlfm.retail.store.seasons import recall_ahead
from dlfm.retail.store.state import StoreState, widen


@dataclass(frozen=True)
class StoreForecast:
    """The factors H steps ahead, for G groups that take their k factors from U distinct sources."""

    as_of: int
    sampling: Sampling
    closed: np.ndarray  # (H, G) bool
    occasion: np.ndarray  # (H,): as from `AggregateDesign.occasions`
    typical: np.ndarray  # (2, G): where a new item's two levels start
    has_source: np.ndarray  # (G,) bool: false if a group has only a little of its store's factors
    # (2, G): what the factors are added to for its log total, and that total's counting noise
    own_total: np.ndarray  # NaN if a group is not its own source
    source: np.ndarray  # (G,)
    b: np.ndarray  # (U, H, k)
    B: np.ndarray  # (U, H, k, H, k)
    event_mean: np.ndarray  # (U, H): the events' part of the calendar factor's mean
    past: np.ndarray  # (U, L): its last log totals, which the factors added up to; NaN if none
    roots: np.ndarray  # (U, H, k, H k) float32: the lower Cholesky factor of B without `orphaned`
    weights: np.ndarray  # (U, steps): on normals that the whole chain shares
    keys: np.ndarray  # (U,): of the source's own normals
    orphaned: np.ndarray  # (U,): the part of the shock's variance that is one group's alone
    orphan_keys: np.ndarray  # (U,): of that part's normals

    factor_names = FACTORS

    @property
    def factor_mean(self) -> np.ndarray:
        """The factors' means for each group (G, H, k)."""
        return self.b[self.source]

    @property
    def factor_sd(self) -> np.ndarray:
        """Their standard deviations (G, H, k)."""
        return np.sqrt(np.einsum("uhkhk->uhk", self.B))[self.source]


@dataclass(frozen=True)
class ChainForecast:
    """What the chain lends to its stores' forecasts."""

    groups: tuple[str, ...]
    factors: StoreForecast  # of those groups
    effects: ChainEffects


class StorePlan(NamedTuple):
    """A store's M0, and what lies ahead of it."""

    name: str  # it keys the random numbers
    state: StoreState
    groups: tuple[str, ...]  # to forecast, which may be new
    calendar: Calendar


class _Source(NamedTuple):
    """One source's entries of a `StoreForecast`."""

    b: np.ndarray
    B: np.ndarray
    event_mean: np.ndarray
    past: np.ndarray
    roots: np.ndarray
    weights: np.ndarray
    keys: np.ndarray


def forecast_chain(spec: Spec, chain: StorePlan, horizon: int, sampling: Sampling) -> ChainForecast:
    """Like `forecast_stores`, from the state of `update_chain`."""
    [ahead] = _look_ahead(spec, [chain], horizon, None)
    own = _forecast(ahead, chain, sampling, is_chain=True)
    return ChainForecast(chain.groups, own, ahead.effects())


def forecast_stores(
    spec: Spec,
    stores: Sequence[StorePlan],
    horizon: int,
    sampling: Sampling,
    chain: ChainForecast | None = None,
) -> list[StoreForecast]:
    """The factors of each store's groups. Their states are all as of the same step."""
    chain = chain if spec.model.pooling else None
    aheads = _look_ahead(spec, stores, horizon, chain.effects if chain else None)
    return [
        _forecast(ahead, store, sampling, chain)
        for store, ahead in zip(stores, aheads, strict=False)
    ]


def _look_ahead(
    spec: Spec, stores: Sequence[StorePlan], horizon: int, chain: ChainEffects | None
) -> Iterator[Ahead]:
    steps, widened = stores[0].state.step + 1 + np.arange(horizon), []
    for _, state, groups, calendar in stores:
        every_group = tuple(sorted({*groups, *state.groups}))
        design = design_for(spec, tuple(sorted({*calendar.events, *state.events})))
        widened.append((design, widen(design, state, every_group), every_group, steps, calendar))
    recalled = recall_ahead(spec, [arrays for _, arrays, *_ in widened], steps)
    return (Ahead(*own, memory, chain) for own, memory in zip(widened, recalled, strict=True))


def _forecast(
    ahead: Ahead,
    store: StorePlan,
    sampling: Sampling,
    chain: ChainForecast | None = None,
    is_chain: bool = False,
) -> StoreForecast:
    name = ("chain", store.name) if is_chain else (store.name,)
    as_of, groups, calendar = store.state.step, store.groups, store.calendar
    arrays, wanted = ahead.arrays, places_in(ahead.groups, groups)[1:]
    scale = average(weigh(arrays["score"]), arrays["learned"][SCALE])
    own = factors.choose_sources(scale, arrays["recent"], np.zeros(len(scale), int), is_chain)
    orphaned = factors.orphaned_variance(arrays["absorbed"], own)
    has_items = arrays["recent"][factors.STEPS] > 0
    typical = factors.typical_item(arrays["recent"])[:, np.where(has_items[wanted], wanted, 0)]
    borrowed = np.full(len(groups), NO_SOURCE)
    if chain:
        place = places_in(chain.groups, groups)[1:] - 1
        borrows = (own[wanted] == NO_SOURCE) & chain.factors.has_source[place]
        borrowed = np.where(borrows, chain.factors.source[place], NO_SOURCE)
        typical = np.where(has_items[wanted], typical, chain.factors.typical[:, place])

    # Groups with the same source share its paths, unless one has a shock of its own on top.
    variants = [*zip(own[wanted], borrowed, wanted * (orphaned[wanted] > 0), strict=True)]
    distinct = sorted({*variants})
    (used, lent, orphan), source = (
        np.transpose(distinct),
        np.array([*map(distinct.index, variants)]),
    )
    names = [(), *(("group", group) for group in ahead.groups)]
    keys = np.array([key_of(sampling.seed, as_of, *name, *own_name) for own_name in names])
    sources = [
        _Source(*(getattr(chain.factors, field)[u] for field in _Source._fields))
        if chain and u != NO_SOURCE
        else _own_source(ahead, aggregate, keys)
        for aggregate, u in zip(used, lent, strict=True)
    ]
    b, B, event_mean, past, roots, weights, own_keys = map(np.array, zip(*sources, strict=True))
    orphaned = np.where(orphan, orphaned[orphan], 0.0)
    B[:, :, SHOCK, :, SHOCK] += orphaned[:, None, None] * np.eye(len(ahead.steps))

    on = ahead.design.events_on(ahead.steps, calendar)
    reference = factors.reference_level(arrays["reference"])
    noise = factors.counting_noise(arrays["recent"])
    return StoreForecast(
        as_of,
        sampling,
        _closed(ahead, on, calendar)[:, wanted],
        ahead.design.occasions(on, arrays["event_counts"])[0],
        typical,
        (own[wanted] != NO_SOURCE) | (borrowed != NO_SOURCE),
        np.where(own[wanted] == wanted, np.stack([reference, noise])[:, wanted], np.nan),
        source,
        b,
        B,
        event_mean,
        past,
        roots,
        weights,
        own_keys,
        orphaned,
        keys[orphan],
    )


def _own_source(ahead: Ahead, aggregate: int, keys: np.ndarray) -> _Source:
    """An aggregate's factors; for NO_SOURCE, what is to be trusted of the store's."""
    is_small, aggregate = aggregate == NO_SOURCE, max(aggregate, 0)
    b, B, event_mean = ahead.joint_moments(aggregate)
    if is_small:
        trust = factors.small_store_trust(np.einsum("hkhk->hk", B), ahead.arrays["recent"][:, 0])
        b, B = trust * b, np.sqrt(np.multiply.outer(trust, trust)) * B
        event_mean = trust[:, FACTORS.index("calendar")] * event_mean
    root = lower_root(B.reshape(b.size, b.size)).reshape(*b.shape, b.size)
    errors = ahead.arrays["errors"][:, aggregate] * ahead.design.spec.model.correlate_groups
    weights = errors / np.sqrt(np.cumsum(errors**2)[-1] + UNSHARED_STEPS)
    reference = (
        np.nan if is_small else factors.reference_level(ahead.arrays["reference"])[aggregate]
    )
    past = ahead.arrays["past_totals"][:, aggregate] - reference
    return _Source(b, B, event_mean, past, root, weights, keys[aggregate])


def _closed(ahead: Ahead, on: np.ndarray, calendar: Calendar) -> np.ndarray:
    """When each aggregate will be shut (H, A): as announced, by habit, or as in earlier years."""
    spec, steps = ahead.design.spec, ahead.steps
    shut = open_days.expect_shut(spec.period, ahead.arrays["trading"], steps)
    if spec.model.memory:
        shut = closures.expect_closed(spec.period, ahead.arrays, steps, on, shut)
    return np.asarray(shut | calendar.closed[steps - calendar.first_step, None])
