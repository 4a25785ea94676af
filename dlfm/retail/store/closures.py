"""When a store or a group is shut: on a weekday, a date or an event, for a while, or for good.

Each kind of a few keys has a hidden state, which changes rarely: it shuts the store, opens it, or
has no say. The most specific kind with a say decides. Beside those run the regimes of `regimes.py`.
A silent step is evidence for all of them, as far as nothing else explains it.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import WIDTH, Lanes, at_least, at_most, sqrt, where
from dlfm.kernels.memory import load, scratch, store
from dlfm.kernels.special import exp32, log32
from dlfm.retail import regimes
from dlfm.retail.keys import NO_KIND, dated_kinds, first_kinds
from dlfm.retail.parameters import Parameters
from dlfm.retail.regimes import DELISTED, IDLE_YEARS, SELLING, Rates
from dlfm.retail.spec import Spec
from dlfm.retail.store import tallies

OPEN, SHUT, SILENT, UNKNOWN = range(4)  # the verdicts; SHUT was to be expected, SILENT was not
_SHUTS, _OPENS, _BEFORE = range(3)
# Rows of `Trading.running`, after the regimes: discounted sums over ordinary steps; the chance that
# this year's dates are unlike the earlier ones'; and each weekday's usual units
_STEPS, _SILENT_STEPS, _UNITS, _SERIES, _SELLING_SERIES, _UNLIKE, _WEEK = range(
    regimes.ROWS, regimes.ROWS + 7
)
# How readily a kind comes to shut a store, against a freak closure. So a weekday takes three weeks,
# as Christmas Day and New Year's Day share one, and a date or an event takes two years.
_ONSETS = {"weekday": 0.001, "weekday in month": 0.001, "date": 0.05}
_LASTS = 0.995, 0.97  # the chance that a weekly kind, and a yearly one, has the same say next time


class Trading(NamedTuple):
    """What is known of when A aggregates trade. Their axis is last."""

    trading: np.ndarray  # (rows, A)
    says: np.ndarray  # (kinds, 2, A): the chances that each shuts and opens; the events' are last


class Closures(NamedTuple):
    """The chances (T, A) that the filter gave."""

    foreseen: np.ndarray  # that it is shut, before each step
    scheduled: np.ndarray  # that the calendar shut it, after the step
    shut: np.ndarray  # that it was shut for any reason; NaN if nothing is known

    def verdicts(self, announced: np.ndarray) -> np.ndarray:
        """What each step was, given the closures in the calendar."""
        cases = [announced, np.isnan(self.shut), self.shut < 0.5, self.scheduled > 0.5]
        return np.select(cases, [SHUT, UNKNOWN, OPEN, SHUT], SILENT)


class _Kinds(NamedTuple):
    places: np.ndarray  # (T, J) int64: in `Trading.says`, or NO_KIND
    onsets: np.ndarray  # (J,)
    by_date: int  # the column of the key "date"
    weekdays: np.ndarray  # (T,) int64
    days: float  # in a step


def new_trading(spec: Spec, events: int) -> Trading:
    """That of one aggregate before its first step, without the last axis."""
    running = np.zeros(_WEEK + 7)
    running[SELLING] = 1
    says = np.zeros((first_kinds(spec.closure_keys)[""] + events, 2))
    # A new store may well have a closing day.
    says[: 7 * ("weekday" in spec.closure_keys), _SHUTS] = spec.parameters.closure_rate
    return Trading(running, says)


def follow_closures(
    spec: Spec, trading: Trading, steps: range, events: np.ndarray, sums: np.ndarray
) -> tuple[Trading, Closures]:
    """What is known after these steps, which have the `events` (T, ·) and tallies (·, T, A).

    Nothing is learned where no series' demand is known, as on the steps ahead.
    """
    p, names, period = spec.parameters, spec.closure_keys, spec.period
    events = events[:, : events.shape[1] * spec.model.memory]
    of_events = np.where(events == NO_KIND, NO_KIND, first_kinds(names)[""] + events)
    places = np.hstack([dated_kinds(spec.period, names, steps), of_events])
    onsets = [_ONSETS.get(name, _ONSETS["date"]) for name in (*names, *["event"] * len(events.T))]
    units = np.where(sums[tallies.KNOWN] > 0, sums[tallies.UNITS] / tallies.FIXED_POINT, np.nan)
    seen = np.stack([units, sums[tallies.ESTABLISHED], sums[tallies.ESTABLISHED_SELLING]])
    # A store seldom shuts for a while, and then closes down less often than a series is delisted.
    daily = p.closure_rate / 4, p.reopening_rate, p.relisting_rate, p.delisting_rate / 4
    after = Trading(*(np.array(own, np.float32, order="C") for own in trading))
    weekdays, found = (
        period.weekday(np.array(steps, np.int64)),
        np.empty_like(seen, np.float32, order="C"),
    )
    by_date = len(names) - 1 if spec.model.memory else -1
    kinds = _Kinds(
        plain(places, np.int64),
        p.closure_rate * plain(onsets),
        by_date,
        weekdays,
        period.length,
    )
    _follow(p, plain([*map(period.pace, daily)]), kinds, plain(seen, np.float32), after, found)
    return after, Closures(*found)


@kernel
def _follow(
    p: Parameters,
    rates: np.ndarray,
    kinds: _Kinds,
    seen: np.ndarray,
    memory: Trading,
    out: np.ndarray,
) -> None:
    running, says = (
        scratch((len(memory.trading),), np.float32),
        scratch((len(kinds.onsets), 3), np.float32),
    )
    for first in range(0, out.shape[2], WIDTH):
        for row in range(len(running)):
            running[row] = load(memory.trading, (row, first))
        zero = 0 * running[SELLING]
        for t, weekday in enumerate(kinds.weekdays):
            units, usual, begun = (
                load(seen, (0, t, first)),
                running[_WEEK + weekday],
                running[_UNITS] > 0,
            )
            known, silent = (units > 0) | ((units == 0) & begun), units <= p.stray_share * usual
            regimes.predict(
                running,
                Rates(
                    where(begun, zero + rates[0], 0.0),
                    zero + rates[1],
                    regimes.after_idling(running, zero + rates[2]),
                    zero + rates[3],
                ),
            )
            running[_UNLIKE] += where(begun, 0.02 * (0.01 - running[_UNLIKE]), 0.0)
            scheduled = _consult(p, kinds, t, first, memory.says, 1 - running[_UNLIKE], says)
            store(out, (0, t, first), 1 - (1 - scheduled) * (1 - running[DELISTED]))

            # A step may also be silent in a spell, by a freak, or because nobody came.
            quiet, is_open = _chance_of_no_sale(running), running[SELLING] * (1 - p.closure_rate)
            by_chance = 1 - (1 - p.closure_rate) * (1 - quiet)
            otherwise = 1 - is_open * (1 - quiet)
            total = _likelihood(p, silent, scheduled, otherwise)
            _revise(
                p,
                kinds,
                t,
                first,
                memory.says,
                running,
                says,
                known,
                silent,
                scheduled,
                by_chance,
                otherwise,
            )
            if_open = where(known, _likelihood(p, silent, scheduled, by_chance), 1.0)
            regimes.observe(running, if_open, where(known & ~silent, zero, 1.0))
            kept_to = scheduled * (1 - p.exception)
            by_calendar = where(silent, kept_to / total, 0.0)
            shut = where(silent & known, 1 - (1 - kept_to) * is_open * quiet / total, 0 * units)
            store(out, (1, t, first), where(known, by_calendar, scheduled))
            store(out, (2, t, first), shut)

            weight = where(known, (1 - by_calendar) * running[SELLING], 0.0)
            counts = load(seen, (1, t, first)), load(seen, (2, t, first))
            terms = (zero + 1, where(silent, zero + 1, 0.0), where(known, units, 0.0)) + counts  # noqa: RUF005
            for i, term in enumerate(terms):
                running[_STEPS + i] += weight * (term - 0.01 * running[_STEPS + i])
            regimes.count_idling(running, where(known, zero + kinds.days, 0.0), known & ~silent)
            typical = where(usual > 0, usual + (at_most(units, 10 * usual) - usual) / 5, units)
            running[_WEEK + weekday] = where(units > 0, typical, usual)
        for row in range(len(running)):
            store(memory.trading, (row, first), running[row])


@inlined
def _consult(
    p: Parameters,
    kinds: _Kinds,
    t: int,
    first: int,
    saved: np.ndarray,
    trust: Lanes,
    says: np.ndarray,
) -> Lanes:
    """The chance that step t's kinds shut the store, with so much `trust` in the dates.

    `says` (J, 3) gets each kind's two chances, and that chance as it stood before the kind.
    """
    scheduled = 0 * trust
    for j, kind in enumerate(kinds.places[t]):
        if kind != NO_KIND:
            shuts, opens = load(saved, (kind, _SHUTS, first)), load(saved, (kind, _OPENS, first))
            free, lasts = 1 - shuts - opens, _LASTS[int(j > 1 or kinds.days > 1)]
            shuts = lasts * shuts + kinds.onsets[j] * free
            opens = lasts * opens + (j > 0) * p.closure_rate / 2 * free
            says[j, _SHUTS], says[j, _OPENS], says[j, _BEFORE] = shuts, opens, scheduled
            change = shuts * (1 - scheduled) - opens * scheduled
            scheduled += trust * change if j == kinds.by_date else change
    return scheduled


@inlined
def _revise(
    p: Parameters,
    kinds: _Kinds,
    t: int,
    first: int,
    saved: np.ndarray,
    running: np.ndarray,
    says: np.ndarray,
    known: Lanes,
    silent: Lanes,
    scheduled: Lanes,
    by_chance: Lanes,
    otherwise: Lanes,
) -> None:
    """Bayes' rule for each kind's state, with the other kinds' as they were believed."""
    heard, trust = 0 * scheduled + 1, 1 - running[_UNLIKE]  # the chance that no later one has a say
    for j in range(len(says) - 1, -1, -1):
        kind = kinds.places[t, j]
        if kind == NO_KIND:
            continue
        shuts, opens, before = says[j, _SHUTS], says[j, _OPENS], says[j, _BEFORE]
        weight, base, own = heard, otherwise, shuts * (1 - before) - opens * before
        without = scheduled - heard * own
        if j == kinds.by_date:
            # A yearly closure would always pass for a spell, or share its credit with an event.
            unlike = _likelihood(p, silent, scheduled - heard * trust * own, otherwise)
            ratio = where(known, unlike / _likelihood(p, silent, scheduled, otherwise), 1.0)
            running[_UNLIKE] = at_most(running[_UNLIKE] * ratio, 1.0)
            weight, without = where(silent, trust, 1.0), before
            base = where(running[IDLE_YEARS] < 1, by_chance, otherwise)  # one spell is no repeat
        total = _likelihood(p, silent, without + weight * own, base)
        for row, change in ((_SHUTS, 1 - before), (_OPENS, -before)):
            revised = says[j, row] * _likelihood(p, silent, without + weight * change, base) / total
            at = (kind, row, first)
            store(saved, at, where(known, at_most(revised, 1.0), load(saved, at)))
        heard *= 1 - (shuts + opens) * (trust if j == kinds.by_date else 0 * trust + 1)


@inlined
def _likelihood(p: Parameters, silent: Lanes, scheduled: Lanes, otherwise: Lanes) -> Lanes:
    """The chance of what was seen, given that of a scheduled closure, and of silence without."""
    traded = (1 - at_most(scheduled, 1.0) * (1 - p.exception)) * (1 - otherwise)
    return at_least(where(silent, 1 - traded, traded), 1e-20)


@inlined
def _chance_of_no_sale(running: np.ndarray) -> Lanes:
    """On an open step: as often as it has been, but for one freak, unless many series sell."""
    steps = running[_STEPS] + 0.5
    as_seen = (
        exp32(-running[_UNITS] / steps / 2) + at_least(running[_SILENT_STEPS] - 1, 0.0) / steps
    )
    idle = 1 - running[_SELLING_SERIES] / (running[_SERIES] + 0.5)
    series = running[_SERIES] / steps
    series -= sqrt(series)  # a handful may well sell only together
    of_all = 1 - log32(idle) * at_least(series, 0.0) / 4  # their traffic is gamma, of shape 4
    return at_most(at_most(as_seen, 1 / (of_all * of_all * of_all * of_all)), 0.99)
