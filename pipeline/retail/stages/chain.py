"""The chain's M0: the sum of all stores, from which each store borrows what it has seen too seldom.

It is updated before the stores, on the events that all of them share. These functions are tasks.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.retail.ingest.events import calendar
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.tallies import GroupTallies, GroupTally, Tallies, add_groups, in_span
from pipeline.retail.state.checkpoint import SavedStore


@dataclass(frozen=True)
class UpdatedChain:
    """The chain's M0 at the as-of date, and the past on which the stores are updated."""

    state: retail.StoreState
    groups: tuple[str, ...]  # to forecast, which includes those that are only in the plan
    histories: tuple[retail.ChainHistory, ...]  # for each of the run's spans
    saved: SavedStore | None  # at the checkpoint


def chain_tallies(tallies: Tallies) -> GroupTallies:
    """What the stores of one band add to the chain's sums."""
    total: GroupTallies = {}
    for own in tallies.by_store.values():
        shares = retail.share_of_chain(np.stack([tally.sums for tally in own.values()]))
        known_from = (tally.known_from for tally in own.values())
        total = add_groups(total, dict(zip(own, map(GroupTally, shares, known_from), strict=True)))
    return total


def update_chain(
    tallies: GroupTallies, spec: RunSpec, saved: SavedStore | None, events: pd.DataFrame
) -> UpdatedChain:
    """Update the chain's M0 to the checkpoint, save it, and update it on to the as-of date."""
    state, states, histories = saved.read(spec.model) if saved else None, [], []
    for steps in spec.spans:
        dates = calendar(events, spec.period, steps, state.events if state else ())
        sales = retail.StoreSales(state, *in_span(spec, tallies, steps), dates)
        state, history = retail.update_chain(spec.model, sales, steps.start)
        states.append(state)
        histories.append(history)
    at_checkpoint, at_as_of = states
    folder = spec.state_folder if at_checkpoint.groups else None
    saved = SavedStore.write(folder, "chain", spec.model, at_checkpoint) if folder else None
    return UpdatedChain(at_as_of, tuple(sorted(tallies)), tuple(histories), saved)


def forecast_chain(
    chain: UpdatedChain, spec: RunSpec, events: pd.DataFrame
) -> retail.ChainForecast:
    """Forecast the chain's groups from its M0 at the as-of date. Needs no sales."""
    ahead = calendar(events, spec.period, spec.steps_ahead, chain.state.events)
    plan = retail.StorePlan("", chain.state, chain.groups, ahead)
    return retail.forecast_chain(spec.model, plan, spec.settings.horizon, spec.sampling)
