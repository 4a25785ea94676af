"""A store's M0 of format 1 or 2, as today's.

Those had the weekdays and the events among M0's states, whose moments become the sums of their
kinds. Format 2's histories of totals and of closed steps are played again.
"""

from collections.abc import Mapping

import numpy as np

from dlfm.kernels.records import SCALE, from_triangle, to_triangle
from dlfm.retail import Spec, StoreState
from dlfm.retail.effects import EXPECTED, SOLD, posterior
from dlfm.retail.keys import EVENT_OFFSETS, KEYS, NO_KIND, first_kinds, key_numbers
from dlfm.retail.patterns import levels
from dlfm.retail.patterns.records import Memory
from dlfm.retail.regimes import DELISTED, SELLING
from dlfm.retail.store import factors, tallies
from dlfm.retail.store.bank import average, dated_rows, weigh
from dlfm.retail.store.calendar import KINDS_OF_EVENT, Dates, follow_calendar
from dlfm.retail.store.closures import Trading, follow_closures
from dlfm.retail.store.state import widen
from pipeline.retail.state.restating import carry_moments

Arrays = Mapping[str, np.ndarray]
_UNCHANGED = ("learned", "score", "started", "recent", "reference", "absorbed", "errors")
_WEEK_STATES = [f"(week {wave} {n})" for n in (1, 2, 3) for wave in ("cos", "sin")]
_WAS_OPEN, _WAS_SHUT = 1, 2  # in `closed_dates`
_SHUT_EVIDENCE, _OF_STORE, _SILENT_RUN = 2, 3, 2  # two rows of `trading`; a column of the second
_SHUT_BY_HABIT, _CLOSED_DOWN_DAYS = 9.0, 28  # the evidence and the run at which it was shut

_MONTHLY_KEYS = "nth weekday", "working days left", "day of month"
_NO_REST_DAY = -3.0  # the evidence for one, as an event's saved effect is the whole of it
_RECENT, _BIN = (slice(row, row + 2) for row in (levels.RECENT, levels.BIN))
_WEEK = slice(levels.WEEK, levels.PACES)


def events_in_order(state: StoreState) -> tuple[str, ...]:
    """The events that have come, with the rarest last, as a day's peak is put down to its last."""
    counts = state.arrays.get("event_counts", np.ones((len(state.events), 1)))[:, 0]
    return tuple(state.events[n] for n in np.argsort(-counts, kind="stable") if counts[n])


def migrate_store(spec: Spec, state: StoreState, version: int, is_chain: bool) -> StoreState:
    """The state as it was saved, whose last states were its events' effects."""
    old, states, events = state.arrays, spec.aggregate_states, events_in_order(state)
    arrays = widen(spec, None, state.groups, len(events))
    arrays |= {name: old[name] for name in _UNCHANGED if name in old}
    names = states.names_in(("trend", "short term", "price", "covariates"))
    week = len(names) + np.arange(len(_WEEK_STATES) * ("weekday" in spec.total_keys))
    names += [*_WEEK_STATES[: len(week)], *states.names_in(("month", "year", "length"))]
    old_C, C = old["C"] if version == 1 else from_triangle(old["C"]), from_triangle(arrays["C"])
    carry_moments(names, (old["m"], old_C), states.names, (arrays["m"], C))
    arrays["C"] = to_triangle(C)

    weights, S = weigh(spec, old["score"]), old["learned"][SCALE]
    mean, covariance = average(weights, old["m"]), average(weights, S * old_C)
    if version == 2:
        arrays |= _replay_totals(spec, arrays, state, is_chain or not spec.model.pooling)
        if _MONTHLY_KEYS[0] in spec.total_keys:
            _trust_paydays(spec, arrays["kinds"], old, mean[len(names)])  # the next state
    if len(week):
        _carry_weekdays(spec, arrays, mean[week], covariance[np.ix_(week, week)])
    from_last = np.array([*map(state.events.index, events)], int)[:, None] - len(state.events)
    places = (len(EVENT_OFFSETS) * from_last + np.arange(len(EVENT_OFFSETS))).ravel()
    _carry_events(spec, arrays["kinds"], mean[places], covariance[np.ix_(places, places)])
    responses = np.append(states["price"], states["covariates"])  # in the same places as they were
    arrays["pricing"][:] = np.stack([mean[responses], covariance[responses, responses]], axis=1)
    arrays |= _replay_closures(spec, arrays, state, events)._asdict()
    return StoreState(state.step, state.groups, events, arrays)


def _carry_weekdays(spec: Spec, arrays: Arrays, mean: np.ndarray, covariance: np.ndarray) -> None:
    """From the moments of the week's Fourier terms. M0's level makes up for their new centre."""
    angle = 2 * np.pi / 7 * np.outer(np.arange(7), [1, 2, 3])
    F = np.stack([np.cos(angle), np.sin(angle)], axis=-1).reshape(7, -1)
    # Only differences between weekdays are known, and none of a weekday that is always shut.
    gaps = F[:, None] - F
    doubts = np.einsum("dei,ija,dej->dea", gaps, covariance, gaps)
    doubts[np.diag_indices(7)] = np.inf
    then, precision = F @ mean, 2 / doubts.min(axis=1)
    sums = arrays["kinds"][:7]
    sums[:, [SOLD, EXPECTED]] = _sums(then - np.average(then, 0, precision), precision)
    now, _ = posterior(spec.parameters, key_numbers(["weekday"])[0], sums, 0 * then)
    arrays["running"][_WEEK] = np.exp(now)
    now -= np.log(np.exp(now).mean(axis=0))
    arrays["m"][spec.aggregate_states.first("trend")] += np.average(then - now, 0, precision)


def _carry_events(spec: Spec, kinds: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> None:
    """From the moments of each one's offsets in turn. A mean of 0 is of one that was never seen.

    A kind's sums count all its sightings, so their precision is that given the other events.
    """
    shape = len(mean) // len(EVENT_OFFSETS), len(EVENT_OFFSETS), mean.shape[1]
    precision = np.einsum("aii->ia", np.linalg.inv(np.moveaxis(covariance, 2, 0)))
    mean, precision = mean.reshape(shape), precision.reshape(shape)
    sums = kinds[first_kinds(spec.total_keys)[""] :]
    sums = sums.reshape(len(mean), KINDS_OF_EVENT, *sums.shape[1:])
    sums[:, :-1, [SOLD, EXPECTED]] = _sums(mean, (mean != 0) * precision)
    sums[:, -1, SOLD] = _NO_REST_DAY * (mean[:, 0] != 0)


def _sums(effect: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """What sold and was expected (…, 2, A), to show an effect (…, A) with this precision."""
    return np.stack([precision * np.exp(effect / 2), precision * np.exp(-effect / 2)], axis=-2)


def _kinds_of(spec: Spec, key: str) -> slice:
    first = first_kinds(spec.total_keys)[key]
    return slice(first, first + KEYS[key].kinds)


def _replay_totals(
    spec: Spec, arrays: Arrays, state: StoreState, is_whole: bool
) -> dict[str, np.ndarray]:
    """The calendar's memory: seasons and dates from `years`, and the rest from `months`.

    Both are of log totals. The first are net of M0's weekdays, calendar and prices, and unless they
    are whole they are the store's less the chain's, as its bins are to be.
    """
    years, months = state.arrays["years"], state.arrays["months"].copy()
    mean = average(weigh(spec, arrays["score"]), arrays["m"])
    cycles = np.concatenate([spec.aggregate_states[name] for name in ("month", "year")])
    months -= dated_rows(spec, _last_steps(state, months))[:, cycles] @ mean[cycles]
    ago = state.arrays["closed_events"][..., 0].astype(int)
    months[-ago[(ago > 0) & (ago <= len(months))]] = np.nan  # the events have their own sums
    memory = _follow(spec, arrays, state, months)
    memory.running[_RECENT] /= 10  # that level still has the season in it, so it is to yield soon

    offset = mean[spec.aggregate_states.first("trend")] * (not is_whole)  # for a total's noise
    yearly = _follow(spec, arrays, state, years + offset)
    memory.bins[:], memory.running[_BIN] = yearly.bins, yearly.running[_BIN]
    memory.bins[0] -= offset
    memory.running[levels.BIN + 1] *= np.exp(offset)
    if "date" in spec.total_keys:
        # Where a store was like the chain, it takes the chain's effect, whatever that is.
        sums = yearly.kinds[_kinds_of(spec, "date")]
        sold, expected = sums[:, [SOLD]], sums[:, [EXPECTED]]
        is_own = (sold - expected) ** 2 > spec.parameters.surprise**2 * (expected + 0.5)
        memory.kinds[_kinds_of(spec, "date")] = sums * (is_own | is_whole)
    return memory._asdict()


def _follow(spec: Spec, arrays: Arrays, state: StoreState, totals: np.ndarray) -> Memory:
    """A new memory after these log totals (T, A), without events or prices."""
    no_events = np.full((len(EVENT_OFFSETS), len(totals), 1), NO_KIND)
    dates = Dates(_last_steps(state, totals), state.events, no_events)
    sums = _usual_tallies(spec, arrays, len(totals))
    return follow_calendar(spec, arrays, dates, np.exp(totals), sums, None)[0]


def _last_steps(state: StoreState, history: np.ndarray) -> range:
    return range(state.step + 1 - len(history), state.step + 1)


def _usual_tallies(spec: Spec, arrays: Arrays, steps: int) -> np.ndarray:
    """The tallies (·, T, A) of so many steps like the recent open ones."""
    usual = arrays["recent"] / np.maximum(arrays["recent"][factors.STEPS], 1e-9)
    sums = np.zeros((tallies.COVARIATES + len(spec.covariates), steps, usual.shape[1]))
    sums[tallies.UNITS] = tallies.FIXED_POINT * usual[factors.UNITS]
    sums[tallies.NOISE] = tallies.FIXED_POINT * usual[factors.NOISE]
    sums[tallies.ESTABLISHED] = usual[factors.ESTABLISHED]
    sums[tallies.ESTABLISHED_SELLING] = usual[factors.ESTABLISHED_SELLING]
    return sums


def _trust_paydays(spec: Spec, kinds: np.ndarray, old: Arrays, trust: np.ndarray) -> None:
    """Only the last occasions of a frequent event are known, so the others pass for paydays.

    Beside such an event, the days of the month count as far as M0 had come to `trust` them.
    """
    if (old["event_counts"] > old["closed_events"].shape[1]).any():
        for key in _MONTHLY_KEYS:
            sums = kinds[_kinds_of(spec, key)]
            sums[:, SOLD] -= (1 - trust.clip(0, 1)) * (sums[:, SOLD] - sums[:, EXPECTED])


def _replay_closures(
    spec: Spec, arrays: Arrays, state: StoreState, events: tuple[str, ...]
) -> Trading:
    """The closures, from how each past step was; and the weekdays that were shut by habit."""
    old, a_week = state.arrays, (spec.bins.steps, 1 + len(state.groups))
    dates = old.get("closed_dates", np.full(a_week, _WAS_OPEN))
    is_shut = (dates == _WAS_SHUT) | (dates[:, :1] == _WAS_SHUT)
    sums = _usual_tallies(spec, arrays, len(dates))
    sums[tallies.KNOWN] = np.isin(dates[:, :1], (_WAS_OPEN, _WAS_SHUT))
    sums[[tallies.UNITS, tallies.ESTABLISHED_SELLING]] *= ~is_shut
    on = np.full((len(dates), 1), NO_KIND)
    for number, event in enumerate(events if "closed_events" in old else ()):
        ago = old["closed_events"][state.events.index(event), :, 0].astype(int)
        rows = -ago[(ago > 0) & (ago <= len(dates))]
        if is_shut[rows].any():
            on[rows] = number
    new = Trading(arrays["trading"], arrays["says"])
    after, _ = follow_closures(spec, new, _last_steps(state, dates), on, sums)

    habits = old["trading"]
    if "weekday" in spec.closure_keys:
        shuts = after.says[:7, 0]
        shuts[:] = np.maximum(shuts, 0.99 * (habits[_SHUT_EVIDENCE] >= _SHUT_BY_HABIT))
    if "closed_dates" not in old and habits[_OF_STORE, _SILENT_RUN, 0] >= _CLOSED_DOWN_DAYS:
        after.trading[: DELISTED + 1] = 0
        after.trading[SELLING], after.trading[DELISTED] = 0.01, 0.99
    return after
