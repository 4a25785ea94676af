"""What the correction has to do for one as-of date. The driver works it out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dlfm.retail import Schedule
from pipeline.blocks.layout import Block
from pipeline.retail.ingest.events import events_by_store
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.sample import Quotas, Wanted
from pipeline.retail.state.checkpoint import CHAIN, SavedCorrection, SavedStores
from pipeline.retail.state.context import RunContext


@dataclass(frozen=True)
class CorrectionPlan:
    """The saved correction, and the sample to follow if it is to be fitted again or saved."""

    schedule: Schedule
    start: SavedCorrection | None
    wanted: Wanted | None = None  # None if the start's fit serves as it is
    m0: Mapping[str, SavedStores] = field(default_factory=dict)  # that the sample starts from
    events: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # as from `events_by_store`

    def wanted_of(self, block: Block) -> Wanted | None:
        """What to ask of a block; None if none of its stores is in the sample."""
        is_sampled = self.wanted and not self.wanted.quotas.by_store.keys().isdisjoint(block.stores)
        return self.wanted if is_sampled else None


def saved_fit_date(schedule: Schedule, spec: RunSpec) -> int:
    """The date of the checkpoint's fit. It is the as-of date's, unless the look-back is long."""
    return min(schedule.fit_date_for(spec.as_of), schedule.last_fit_date(spec.checkpoint_step))


def plan_correction(spec: RunSpec, context: RunContext) -> CorrectionPlan:
    """The plan of a run. A state without a correction lends its own models to the sample."""
    # A checkpoint from before the chain's first row has nothing to go on from.
    checkpoint = context.start if context.start and context.start.stores else None
    start = checkpoint.correction if checkpoint else None
    first_steps = context.first_ticks["store"].map(context.timing.step_of)
    began = start.began if start else spec.first_step if checkpoint else int(first_steps.min())
    schedule = Schedule.of(spec.period, began)
    fit_date = schedule.fit_date_for(spec.as_of)
    is_due = fit_date > start.fit_date and start.rehearsal if start else fit_date > began
    has_learned = began <= spec.checkpoint_step or checkpoint is not None
    if not (spec.model.model.correction and (is_due or (spec.state_folder and has_learned))):
        return CorrectionPlan(schedule, start)

    saved = start.rehearsal if start else None
    first_step = saved.first_step if saved else spec.first_step
    oldest = max(first_step - 1, saved_fit_date(schedule, spec) - schedule.window)
    origins = schedule.grid(oldest, max(fit_date, spec.checkpoint_step))
    quotas = Quotas.of(first_steps, np.union1d(origins, spec.checkpoint_step), schedule.stores)
    m0 = saved.m0 if saved else {}
    adopts = checkpoint is not None and start is None
    if checkpoint and adopts:
        m0 = checkpoint.stores | ({CHAIN: checkpoint.chain} if checkpoint.chain else {})
    steps = range(first_step, max(fit_date + 1, first_step))
    events = events_by_store(spec.period, steps, context.events, context.holidays)
    return CorrectionPlan(
        schedule,
        start,
        Wanted(quotas, with_models=adopts),
        {owner: m0[owner] for owner in (CHAIN, *quotas.by_store) if owner in m0},
        {owner: events[owner] for owner in (EVERY_STORE, *quotas.by_store) if owner in events},
    )
