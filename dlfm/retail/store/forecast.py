"""One store's factors over the steps ahead: their joint moments, and what their paths share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlfm.kernels.copula import lower_root
from dlfm.kernels.random import key_of
from dlfm.retail.inputs import Calendar
from dlfm.retail.keys import EVENT
from dlfm.retail.patterns import records as rows
from dlfm.retail.settings import Sampling
from dlfm.retail.spec import FACTORS, Spec
from dlfm.retail.store import factors, tallies
from dlfm.retail.store.calendar import Effects, follow_calendar
from dlfm.retail.store.closures import Trading, follow_closures
from dlfm.retail.store.factors import NO_SOURCE, SHOCK
from dlfm.retail.store.moments import Moments, joint_moments
from dlfm.retail.store.state import Store, StoreState, places_in, side_by_side


class Outset(NamedTuple):
    """The part of a store's forecast that its series need in order to lend to each other."""

    as_of: int
    typical: np.ndarray  # (2, G): where a new item's two levels start
    events: np.ndarray  # (H, ·): the numbers of each step's events, as from `events_on`


@dataclass(frozen=True)
class StoreForecast:
    """The factors H steps ahead, for G groups that take their k factors from U distinct sources."""

    outset: Outset
    sampling: Sampling
    is_open: np.ndarray  # (H, G): the chance; 0 only if the calendar has a closure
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
    effects: Effects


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


class _Ahead(NamedTuple):
    """A store's A aggregates, facing H steps."""

    groups: tuple[str, ...]
    arrays: dict[str, np.ndarray]
    events: np.ndarray
    effects: Effects
    moments: Moments
    is_open: np.ndarray  # (H, A)


def forecast_chain(spec: Spec, chain: StorePlan, horizon: int, sampling: Sampling) -> ChainForecast:
    """Like `forecast_stores`, from the state of `update_chain`."""
    [(_, ahead)] = _look_ahead(spec, [chain], horizon, None)
    effects = ahead.effects.of(places_in(ahead.groups, chain.groups))
    return ChainForecast(
        chain.groups, _forecast(spec, ahead, chain, sampling, is_chain=True), effects
    )


def forecast_stores(
    spec: Spec,
    stores: Sequence[StorePlan],
    horizon: int,
    sampling: Sampling,
    chain: ChainForecast | None = None,
) -> list[StoreForecast]:
    """The factors of each store's groups. Their states are all as of the same step."""
    chain = chain if spec.model.pooling else None
    aheads = _look_ahead(spec, stores, horizon, chain)
    found = {n: _forecast(spec, ahead, stores[n], sampling, chain) for n, ahead in aheads}
    return [found[n] for n in range(len(stores))]


def _look_ahead(
    spec: Spec, plans: Sequence[StorePlan], horizon: int, chain: ChainForecast | None
) -> Iterator[tuple[int, _Ahead]]:
    steps = range(plans[0].state.step + 1, plans[0].state.step + 1 + horizon)
    stores = [
        Store(p.state, tuple(sorted({*p.groups, *p.state.groups})), p.calendar) for p in plans
    ]
    for batch in side_by_side(spec, stores, steps):
        arrays, on, lent = batch.arrays, batch.dates.on[0], None
        if chain:
            places = [places_in(chain.groups, stores[n].groups) for n in batch.positions]
            lent = chain.effects.of(np.concatenate(places))
        nothing = np.zeros((tallies.COVARIATES + len(spec.covariates), *batch.announced.shape))
        # Items have their own prices.
        _, effects, regressors = follow_calendar(spec, arrays, batch.dates, None, nothing, lent)
        moments = joint_moments(spec, arrays, steps, regressors, effects.patterns[rows.VARIANCE])
        _, found = follow_closures(
            spec, Trading(arrays["trading"], arrays["says"]), steps, on, nothing
        )
        is_open = (
            1.0 - np.maximum(found.scheduled, found.foreseen[:, batch.own_store])
        ) * ~batch.announced
        for n, own in batch.slices.items():
            of_store = {name: array[..., own] for name, array in arrays.items()}
            yield (
                n,
                _Ahead(
                    stores[n].groups,
                    of_store,
                    on,
                    effects.of(np.arange(own.start, own.stop)),
                    Moments(*(part[own] for part in moments)),
                    is_open[:, own],
                ),
            )


def _forecast(
    spec: Spec,
    ahead: _Ahead,
    store: StorePlan,
    sampling: Sampling,
    chain: ChainForecast | None = None,
    is_chain: bool = False,
) -> StoreForecast:
    name = ("chain", store.name) if is_chain else (store.name,)
    as_of, groups, scale = store.state.step, store.groups, ahead.moments.scale
    arrays, wanted = ahead.arrays, places_in(ahead.groups, groups)[1:]
    own = factors.choose_sources(spec, scale, arrays["recent"], np.zeros(len(scale), int), is_chain)
    orphaned = factors.orphaned_variance(spec, arrays["absorbed"], own)
    has_items = arrays["recent"][factors.STEPS] > 0
    typical = factors.typical_item(arrays["recent"])[:, np.where(has_items[wanted], wanted, 0)]
    borrowed = np.full(len(groups), NO_SOURCE)
    if chain:
        place = places_in(chain.groups, groups)[1:] - 1
        borrows = (own[wanted] == NO_SOURCE) & chain.factors.has_source[place]
        borrowed = np.where(borrows, chain.factors.source[place], NO_SOURCE)
        typical = np.where(has_items[wanted], typical, chain.factors.outset.typical[:, place])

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
        else _own_source(spec, ahead, aggregate, keys)
        for aggregate, u in zip(used, lent, strict=True)
    ]
    b, B, event_mean, past, roots, weights, own_keys = map(np.array, zip(*sources, strict=True))
    orphaned = np.where(orphan, orphaned[orphan], 0.0)
    B[:, :, SHOCK, :, SHOCK] += orphaned[:, None, None] * np.eye(len(ahead.is_open))

    reference = factors.reference_level(arrays["reference"])
    noise = factors.counting_noise(arrays["recent"])
    return StoreForecast(
        Outset(as_of, typical, ahead.events),
        sampling,
        ahead.is_open[:, wanted].astype(float),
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


def _own_source(spec: Spec, ahead: _Ahead, aggregate: int, keys: np.ndarray) -> _Source:
    """An aggregate's factors; for NO_SOURCE, what is to be trusted of the store's."""
    is_small, aggregate = aggregate == NO_SOURCE, max(aggregate, 0)
    b, B = ahead.moments.b[aggregate], ahead.moments.B[aggregate]
    event_mean = ahead.effects.patterns[EVENT, :, aggregate].astype(float)
    if is_small:
        b, B = factors.OF_CALENDAR * b, factors.OF_CALENDAR[:, None, None] * factors.OF_CALENDAR * B
    root = lower_root(B.reshape(b.size, b.size)).reshape(*b.shape, b.size)
    errors = ahead.arrays["errors"][:, aggregate] * spec.model.correlate_groups
    weights = errors / np.sqrt(np.cumsum(errors**2)[-1] + 8)  # a tenth is its own
    reference = (
        np.nan if is_small else factors.reference_level(ahead.arrays["reference"])[aggregate]
    )
    past = ahead.arrays["past_totals"][:, aggregate] - reference
    return _Source(b, B, event_mean, past, root, weights, keys[aggregate])
