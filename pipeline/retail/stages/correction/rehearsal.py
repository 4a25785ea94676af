"""A rehearsal: the sample's own copies of the models, which follow the night's some steps behind.

They learn what the night's models learned, and are forecast by the same functions. But they do so
once the outcomes are in, with the prices and events that then came. So the record is the same
whatever each night's plan said, and the same after many nights as after one run.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dlfm import retail
from dlfm.kernels.memory import copy_records
from pipeline.retail.ingest.events import Calendars
from pipeline.retail.stages.block_models import forecast_series, group_positions, places_in
from pipeline.retail.stages.pooling import pooled_among
from pipeline.retail.stages.sample import Quotas, SampledSeries
from pipeline.retail.stages.series import sales_in
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.stages.tallies import GroupTallies, GroupTally, in_span
from pipeline.retail.state.checkpoint import CHAIN


@dataclass(frozen=True)
class Rehearsal:
    """The sample's models as they stood before `first_step`, and what it sold from then on."""

    model: retail.Spec
    first_step: int
    m0: dict[str, retail.StoreState]  # by store, and CHAIN's; once they have had a row
    tallies: dict[str, GroupTallies]  # likewise
    series: SampledSeries
    calendars: Calendars

    def advanced(self, last_step: int) -> tuple["Rehearsal", dict[str, retail.StoreHistory]]:
        """The same with the steps up to `last_step` learned, and what each store's M0 saw."""
        steps = range(self.first_step, last_step + 1)
        if not steps:
            return self, {}
        m0, histories = self._update_m0(steps)
        series, models = self.series, copy_records(self.series.models)
        if len(known := np.flatnonzero(series.known_from <= last_step)):
            store, used = pd.factorize(series.names.store[known])
            group = group_positions(series.names.group[known], store, [m0[s].groups for s in used])
            sales = sales_in(series.cells[:, : len(steps)].take(known, axis=2), steps.start)
            past = [histories[name] for name in used]
            updated, _ = retail.update_items(
                self.model, models.take(known), sales, past, store, group
            )
            models.put(known, updated)
        tallies = {
            owner: {g: GroupTally(t.sums[len(steps) :], t.known_from) for g, t in own.items()}
            for owner, own in self.tallies.items()
        }
        series = replace(series, models=models, cells=series.cells[:, len(steps) :])
        moved = replace(self, first_step=steps.stop, m0=m0, tallies=tallies, series=series)
        return moved, histories

    def within(self, quotas: Quotas) -> "Rehearsal":
        """Without the stores and series that are in the sample at none of these steps."""
        kept = {CHAIN, *quotas.by_store}
        m0 = {owner: own for owner, own in self.m0.items() if owner in kept}
        tallies = {owner: own for owner, own in self.tallies.items() if owner in kept}
        return replace(self, m0=m0, tallies=tallies, series=self.series.within(quotas))

    def _update_m0(
        self, steps: range
    ) -> tuple[dict[str, retail.StoreState], dict[str, retail.StoreHistory]]:
        calendar_of, sales = self.calendars.of, {}
        for owner, tallies in self.tallies.items():
            groups, sums = in_span(self.first_step, tallies, steps)
            if groups:
                state = self.m0.get(owner)
                dates = calendar_of(owner, steps, state.events if state else ())
                sales[owner] = retail.StoreSales(state, groups, sums, dates)
        if CHAIN not in sales:
            return {}, {}
        chain, of_chain = retail.update_chain(self.model, sales.pop(CHAIN), steps.start)
        updated = retail.update_stores(self.model, [*sales.values()], steps.start, of_chain)
        states = {store: state for store, (state, _) in zip(sales, updated, strict=True)}
        histories = {store: past for store, (_, past) in zip(sales, updated, strict=True)}
        return {CHAIN: chain} | states, histories

    def forecast(
        self, series: SampledSeries, horizon: int
    ) -> tuple[dict[str, ForecastFactors], retail.ItemForecast]:
        """The forecast of some of its series, which pool among themselves, and of their stores."""
        steps = range(self.first_step, self.first_step + horizon)
        calendar_of, sampling = self.calendars.of, retail.Sampling()
        groups = {CHAIN: set(series.names.group)}
        for store, group in zip(series.names.store, series.names.group, strict=True):
            groups.setdefault(store, set()).add(group)
        chain, *stores = (
            retail.StorePlan(owner, m0, tuple(sorted(own)), calendar_of(owner, steps, m0.events))
            for owner, own in groups.items()
            for m0 in [self.m0[owner]]
        )
        of_chain = retail.forecast_chain(self.model, chain, horizon, sampling)
        moments = retail.forecast_stores(self.model, stores, horizon, sampling, of_chain)
        factors = {
            store.name: ForecastFactors(own, store.groups)
            for store, own in zip(stores, moments, strict=True)
        }
        plan = retail.Plan.as_it_came(sales_in(series.cells[:, :horizon], steps.start))
        own, store, group = places_in(factors, series.names)
        around = retail.Surroundings.of([one.outset for one in own], store, group)
        lent = retail.lend(self.model, series.models, plan, around)
        pooled = pooled_among(self.model, horizon, lent, series.names)
        return factors, forecast_series(
            self.model, series.models, plan, series.names, factors, pooled
        )
