"""A store's M0 of format 1 or 2, as today's.

Those had the weekdays and the events among M0's states, whose moments become the sums of their
kinds. Format 2's histories of totals and of closed steps are played again.
"""

from collections.abc import Mapping

import numpy as np

from dlfm.kernels.records import SCALE, from_triangle, to_triangle
from dlfm.retail import Spec, StoreState, patterns
from dlfm.retail.effects import EXPECTED, SOLD
from dlfm.retail.keys import EVENT_OFFSETS, NO_KIND, first_kinds
from dlfm.retail.regimes import DELISTED, SELLING
from dlfm.retail.store import factors, tallies
from dlfm.retail.store.bank import average, weigh
from dlfm.retail.store.calendar import KINDS_OF_EVENT, Dates, follow_calendar
from dlfm.retail.store.closures import Trading, follow_closures
from dlfm.retail.store.state import widen
from pipeline.retail.state.restating import carry_moments

Arrays = Mapping[str, np.ndarray]
_UNCHANGED = ("learned", "score", "started", "recent", "reference", "absorbed", "errors")
_EVENT_PRIORS = (6.0, 1.2, 1.2)  # in units of S
_WEEK = [f"(week {n})" for n in range(6)]


def migrate_store(spec: Spec, state: StoreState, version: int, is_chain: bool) -> StoreState:
    """The state as it was saved, whose last states were its events' effects."""
    old, states = state.arrays, spec.aggregate_states
    arrays = widen(spec, None, state.groups, len(state.events))
    arrays |= {name: old[name] for name in _UNCHANGED if name in old}
    names = states.names_in(("trend", "short term", "price", "covariates"))
    week = len(names) + np.arange(len(_WEEK) * (spec.period.unit == "day"))
    names += [*_WEEK[: len(week)], *states.names_in(("month", "year", "length"))]
    old_C, C = old["C"] if version == 1 else from_triangle(old["C"]), from_triangle(arrays["C"])
    carry_moments(names, (old["m"], old_C), states.names, (arrays["m"], C))
    arrays["C"] = to_triangle(C)

    weights, S = weigh(spec, old["score"]), old["learned"][SCALE]
    mean, scale = average(weights, old["m"]), average(weights, S)
    variance = average(weights, S * np.einsum("iika->ika", old_C))
    angle = 2 * np.pi / 7 * np.outer(np.arange(7), 1 + np.arange(len(week)) // 2)
    weekly = np.where(np.arange(len(week)) % 2, np.sin(angle), np.cos(angle)) @ mean[week]
    if version == 2:
        is_whole = is_chain or not spec.model.pooling
        arrays |= _replay_totals(spec, arrays, state, weekly, is_whole)
    if len(week):
        weekly -= np.log(np.exp(weekly).mean(axis=0))
        arrays["kinds"][:7, [SOLD, EXPECTED]] = _sums(weekly, 2 / variance[week].sum(axis=0))
        arrays["running"][patterns.WEEK : patterns.PACES] = np.exp(weekly)

    # What an event's sightings said is its posterior without the prior.
    shape = len(state.events), len(EVENT_OFFSETS), len(scale)
    mean, variance = (
        own[len(own) - shape[0] * shape[1] :].reshape(shape) for own in (mean, variance)
    )
    precision = np.maximum(1 / variance - 1 / np.outer(_EVENT_PRIORS, scale), 0)
    precision *= mean != 0
    seen = np.divide(mean / variance, precision, out=np.zeros(shape), where=precision > 0)
    of_events = arrays["kinds"][first_kinds(spec.total_keys)[""] :]
    of_events = of_events.reshape(shape[0], KINDS_OF_EVENT, *of_events.shape[1:])
    of_events[:, :-1, [SOLD, EXPECTED]] = _sums(seen.clip(-5, 5), precision)
    arrays |= _replay_closures(spec, arrays, state)._asdict()
    return StoreState(state.step, state.groups, state.events, arrays)


def _sums(effect: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """What sold and was expected (…, 2, A), to show an effect (…, A) with this precision."""
    return np.stack([precision * np.exp(effect / 2), precision * np.exp(-effect / 2)], axis=-2)


def _replay_totals(
    spec: Spec, arrays: Arrays, state: StoreState, weekly: np.ndarray, is_whole: bool
) -> dict[str, np.ndarray]:
    """The calendar's memory, from 13 months of log totals and from the years' net ones.

    Unless those are whole, they are the store's less the chain's, as its bins are to be.
    """
    years, months, bins = state.arrays["years"], state.arrays["months"], spec.bins
    steps = range(state.step + 1 - len(years), state.step + 1)
    totals = years + weekly[np.array(steps) % 7] if is_whole else np.nan * years
    is_known = np.isfinite(months - totals[-len(months) :])
    gap = np.where(is_known, months - totals[-len(months) :], 0).sum(axis=0)
    totals += gap / np.maximum(is_known.sum(axis=0), 1)
    totals[-len(months) :] = months
    dates = Dates(steps, state.events, np.full((len(EVENT_OFFSETS), len(steps), 1), NO_KIND))
    no_prices = np.zeros((tallies.COVARIATES + len(spec.covariates), *years.shape))
    memory, *_ = follow_calendar(spec, arrays, dates, np.exp(totals), no_prices, None)
    if not is_whole:
        end = len(years) - steps.stop % bins.steps
        by_bin = years[end % bins.steps : end].reshape(-1, bins.steps, years.shape[1])
        known = np.isfinite(by_bin).sum(axis=1)
        memory.bins[0] = np.nan
        memory.bins[0, -len(by_bin) :] = np.nansum(by_bin, axis=1) / np.where(known, known, np.nan)
        memory.running[patterns.BIN : patterns.BIN + 2] = 0
    return memory._asdict()


def _replay_closures(spec: Spec, arrays: Arrays, state: StoreState) -> Trading:
    """The closures, from how each past step was; and the weekdays that were shut by habit."""
    old, recent = state.arrays, state.arrays["recent"]
    dates = old.get("closed_dates", np.ones((spec.bins.steps, recent.shape[1])))
    is_shut, is_known = (dates == 2) | (dates[:, :1] == 2), np.isin(dates[:, :1], (1, 2))
    usual = recent / np.maximum(recent[factors.STEPS], 1e-9)
    sums = np.zeros((tallies.COVARIATES, *dates.shape))
    sums[tallies.KNOWN], sums[tallies.ESTABLISHED] = is_known, usual[factors.ESTABLISHED]
    sums[tallies.ESTABLISHED_SELLING] = usual[factors.ESTABLISHED_SELLING] * ~is_shut
    sums[tallies.UNITS] = tallies.FIXED_POINT * usual[factors.UNITS] * ~is_shut
    events = np.full((len(dates), 1), NO_KIND)
    for number, ago in enumerate(old.get("closed_events", np.zeros((0, 0, 1)))[..., 0].astype(int)):
        rows = len(dates) - ago[(ago > 0) & (ago <= len(dates))]
        if is_shut[rows, 0].any():
            events[rows] = number
    steps = range(state.step + 1 - len(dates), state.step + 1)
    trading, _ = follow_closures(
        spec, Trading(arrays["trading"], arrays["says"]), steps, events, sums
    )
    if "closed_dates" not in old:
        habits = old["trading"].reshape(4, 7, -1)
        trading.says[:7, 0] = habits[2] >= 9
        has_closed_down = habits[3, 2, 0] >= 28
        trading.trading[[SELLING, DELISTED]] = [[0.01], [0.99]] if has_closed_down else [[1], [0]]
    return trading
