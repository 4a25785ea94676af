"""The chain's M0: the sum of all stores, from which each store borrows what it has seen too seldom.

It is updated before the stores, on the events that all of them share. These functions are tasks.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.retail.ingest.events import Calendars
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.saving import SavedM0, save_m0
from pipeline.retail.stages.tallies import GroupTallies, GroupTally, Tallies, add_groups, in_span
from pipeline.retail.state.checkpoint import CHAIN, SavedStores, read_stores


@dataclass(frozen=True)
class UpdatedChain:
    """What the chain lends to its stores, and where its own M0 is saved."""

    histories: tuple[retail.ChainHistory, ...]  # for each of the run's spans
    forecast: retail.ChainForecast
    saved: SavedM0


def chain_tallies(spec: RunSpec, tallies: Tallies) -> GroupTallies:
    """What the stores of one band add to the chain's sums."""
    total: GroupTallies = {}
    for own in tallies.by_store.values():
        shares = retail.share_of_chain(spec.model, np.stack([tally.sums for tally in own.values()]))
        known_from = (tally.known_from for tally in own.values())
        total = add_groups(total, dict(zip(own, map(GroupTally, shares, known_from), strict=True)))
    return total


def update_chain(
    tallies: GroupTallies, spec: RunSpec, saved: SavedStores | None, events: pd.DataFrame
) -> UpdatedChain:
    """Update the chain's M0 through the run's spans, save it, and forecast its groups."""
    state, states, histories = read_chain(spec, saved), [], []
    calendars = Calendars(spec.timing, {EVERY_STORE: events})
    for steps in spec.spans:
        dates = calendars.of(CHAIN, steps, state.events if state else ())
        sales = retail.StoreSales(state, *in_span(spec.first_step, tallies, steps), dates)
        state, history = retail.update_chain(spec.model, sales, steps.start)
        states.append({CHAIN: state})
        histories.append(history)
    forecast = forecast_chain(spec, states[-1][CHAIN], tuple(sorted(tallies)), events)
    return UpdatedChain(tuple(histories), forecast, save_m0(spec, "chain", states))


def read_chain(spec: RunSpec, saved: SavedStores | None) -> retail.StoreState | None:
    """The chain's saved M0, if it has one."""
    return dict(read_stores({CHAIN: saved}, spec.model))[CHAIN] if saved else None


def forecast_chain(
    spec: RunSpec, state: retail.StoreState, groups: tuple[str, ...], events: pd.DataFrame
) -> retail.ChainForecast:
    """Forecast these groups, some of which may be only in the plan, from the chain's M0."""
    ahead = Calendars(spec.timing, {EVERY_STORE: events}).of(CHAIN, spec.steps_ahead, state.events)
    plan = retail.StorePlan(CHAIN, state, groups, ahead)
    return retail.forecast_chain(spec.model, plan, spec.settings.horizon, spec.sampling)
