"""On which ticks the stores traded, as the model's filter of closures judges their units.

The driver needs this where M0 cannot tell: for days that are summed, and for dates without rows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from dlfm import retail
from dlfm.retail.item.exposure import CLOSED, OPEN, RESTS, SILENT
from dlfm.retail.keys import events_on
from dlfm.retail.store import closures, tallies
from pipeline.retail.ingest import events
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.state.context import RunContext
from pipeline.retail.timing import Timing

_USUAL_WEEKS = 8  # that say which weekdays are part of a store's trade


@dataclass(frozen=True)
class TradingDays:
    """What some stores did on each day from the run's first on, as in `exposure`."""

    seen: np.ndarray  # (days, stores): up to the last tick
    ahead: np.ndarray  # (days, stores): in the steps ahead, as was foreseen on the as-of date

    def of(self, stores: slice | np.ndarray) -> "TradingDays":
        """The same for some of the stores."""
        return TradingDays(self.seen[:, stores], self.ahead[:, stores])


def trading_days(
    spec: RunSpec, context: RunContext, delivered: pd.DataFrame, stores: pd.Index
) -> TradingDays:
    """The days of these stores, from the digests that are known and those `delivered` tonight."""
    both = pd.concat([context.digests, delivered[delivered["day"] <= spec.last_tick]])
    # The stores' merged cells are not summed yet. Of two deliveries, the fuller stands for them.
    digests = both.sort_values("cells", kind="stable").drop_duplicates(
        ["day", "store"], keep="last"
    )
    days = range(min(context.first_tick, spec.first_tick), spec.days_ahead.stop)
    sums, announced = _tallies(digests, stores, days), _announced(context, stores, days)
    is_early = np.array(days)[:, None] < context.first_ticks["store"].reindex(stores).to_numpy()
    sums[tallies.KNOWN] *= ~(announced | is_early)

    def as_known_by(last_day: int) -> np.ndarray:
        sums[tallies.KNOWN, last_day + 1 - days.start :] = 0
        found = _follow(spec, context, days, sums)
        verdicts = found.verdicts(announced)
        is_shut = (verdicts == closures.SHUT) | (found.scheduled > 0.5)
        states = np.select(
            [verdicts == closures.SILENT, is_shut | is_early], [SILENT, CLOSED], OPEN
        )
        states[_rests(states, verdicts == closures.UNKNOWN, days, last_day) & (states != OPEN)] = (
            RESTS
        )
        return states.astype(np.int8)

    seen = as_known_by(spec.last_tick)[
        spec.first_tick - days.start : spec.last_tick + 1 - days.start
    ]
    ahead = as_known_by(spec.days_ahead.start - 1)[spec.days_ahead.start - days.start :]
    return TradingDays(seen, ahead)


def silent_ticks(spec: RunSpec, context: RunContext, digests: pd.DataFrame) -> np.ndarray:
    """The ticks on which the chain sold nothing, though it was expected to be open and to sell."""
    chain, ticks = pd.Index([EVERY_STORE]), range(context.first_tick, spec.last_tick + 1)
    summed = digests.groupby("day", as_index=False)[["cells", "units", "selling", "unknown"]].sum()
    sums = _tallies(summed.assign(store=EVERY_STORE), chain, ticks)
    announced = np.isin(ticks, events.chain_closures(context.events, spec.timing.grain))[:, None]
    sums[tallies.KNOWN] *= ~announced
    verdicts = _follow(spec, context, ticks, sums).verdicts(announced)
    return ticks.start + np.flatnonzero(verdicts == closures.SILENT)


def _tallies(digests: pd.DataFrame, stores: pd.Index, ticks: range) -> np.ndarray:
    """Those columns (·, ticks, stores) of M0's tallies that say whether a store was open."""
    sums = np.zeros((tallies.UNITS + 1, len(ticks), len(stores)), np.float32)
    at = digests["day"].to_numpy() - ticks.start, stores.get_indexer(digests["store"])
    sums[tallies.KNOWN] = 1
    sums[tallies.KNOWN][at] = (digests["units"] > 0) | (digests["unknown"] == 0)
    sums[tallies.UNITS][at] = digests["units"] * float(tallies.FIXED_POINT)
    sums[tallies.ESTABLISHED_SELLING][at] = digests["selling"]
    sums[tallies.ESTABLISHED][at] = digests["cells"]  # a store has as many series as it has shown
    np.maximum.accumulate(sums[tallies.ESTABLISHED], out=sums[tallies.ESTABLISHED])
    return sums


def _announced(context: RunContext, stores: pd.Index, days: range) -> np.ndarray:
    """The `closed` events (days, stores)."""
    shut = context.events[context.events["event"] == events.CLOSED]
    shut = shut[shut["day"].between(days.start, days.stop - 1)]
    day, store = shut["day"].to_numpy() - days.start, stores.get_indexer(shut["store"])
    announced = np.zeros((len(days), len(stores)), bool)
    announced[day[store >= 0], store[store >= 0]] = True
    announced[day[shut["store"] == EVERY_STORE]] = True
    return announced


def _follow(
    spec: RunSpec, context: RunContext, ticks: range, sums: np.ndarray
) -> closures.Closures:
    grain = spec.timing.grain
    model = retail.Spec(spec.model.model, grain, parameters=spec.model.parameters)
    shared = events.events_by_store(grain, ticks, context.events, context.holidays)
    calendar = events.Calendars(Timing(grain), shared).of(EVERY_STORE, ticks, ())
    names, on = events_on(calendar, ticks, ())
    prior = (
        own[..., None].repeat(sums.shape[2], -1) for own in closures.new_trading(model, len(names))
    )
    return closures.follow_closures(model, closures.Trading(*prior), ticks, on[0], sums)[1]


def _rests(states: np.ndarray, is_unknown: np.ndarray, days: range, last_day: int) -> np.ndarray:
    """Where a weekday has lately been open less than half as often as the store's most usual."""
    known = last_day + 1 - days.start
    opened = ((states == OPEN) & ~is_unknown)[:known]
    padded = np.pad(opened, [(7 * _USUAL_WEEKS, 0), (0, 0)]).astype(np.int8)
    times = sum(padded[7 * (1 + week) :][:known] for week in range(_USUAL_WEEKS))
    rests = 2 * times < maximum_filter1d(times, 7, axis=0, mode="constant", origin=3)
    # Ahead, the last week repeats.
    return np.vstack([rests, rests[(known - 7 + np.arange(len(days) - known) % 7).clip(0)]])
