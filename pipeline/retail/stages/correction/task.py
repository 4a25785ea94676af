"""The correction's one task a night: follow the sample, fit if that is due, and save."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

from dlfm import retail
from pipeline.blocks.layout import Block
from pipeline.findings import Finding
from pipeline.retail.ingest.events import Calendars
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.correction.planning import CorrectionPlan, saved_fit_date
from pipeline.retail.stages.correction.recording import Learned, learn
from pipeline.retail.stages.correction.rehearsal import Rehearsal
from pipeline.retail.stages.correction.saving import (
    continued,
    read_fit,
    write_fit,
    write_rehearsal,
)
from pipeline.retail.stages.sample import Quotas, Wanted
from pipeline.retail.stages.tallies import GroupTallies, Tallies
from pipeline.retail.state.checkpoint import CHAIN, SavedCorrection, read_stores
from pipeline.retail.state.latest import MARK
from pipeline.runner import Future, Runner


@dataclass(frozen=True)
class UpdatedCorrection:
    """What the driver learns of the correction's update."""

    checkpoint: SavedCorrection | None = None
    latest: SavedCorrection | None = None  # that the as-of date is forecast with
    warnings: list[str] = field(default_factory=list)


def start_correction(
    runner: Runner,
    spec: RunSpec,
    plan: CorrectionPlan,
    bands: Iterable[tuple[Block, Future[Tallies]]],
    chain: Future[GroupTallies],
) -> Callable[[], UpdatedCorrection]:
    """Start the task, given a block and the tallies of each store band. The result waits for it."""
    if not plan.wanted:
        return lambda: UpdatedCorrection(latest=plan.start)
    quotas = plan.wanted.quotas
    sampled = [runner.submit(_sampled, own, quotas) for b, own in bands if plan.wanted_of(b)]
    return runner.start(update_correction, spec, plan, sampled, chain)


def _sampled(tallies: Tallies, quotas: Quotas) -> Tallies:
    by_store = {store: own for store, own in tallies.by_store.items() if store in quotas.by_store}
    return replace(tallies, by_store=by_store)


def update_correction(
    spec: RunSpec, plan: CorrectionPlan, sampled: Sequence[Tallies], chain: GroupTallies
) -> UpdatedCorrection:
    """Bring the correction up to the checkpoint and save it, and then up to the as-of date."""
    assert plan.wanted
    schedule, quotas = plan.schedule, plan.wanted.quotas
    warnings: list[str] = []
    learned, checkpoint = _start(spec, plan, plan.wanted, sampled, chain), None

    def fitted_on(date: int) -> Learned:
        if date <= learned.fit_date or warnings:
            return learned
        try:
            return learn(learned, schedule, quotas, date)
        except Exception as error:  # whatever it is, the night can do without
            what = f"The correction could not be fitted again, and keeps its last fit ({error!r})"
            warnings.append(Finding("correction-failed", what))
            return learned

    if folder := spec.state_folder:
        learned = fitted_on(saved_fit_date(schedule, spec))
        rehearsal, last_step = learned.rehearsal, spec.checkpoint_step
        to_come = (rehearsal.first_step - 1 <= quotas.steps) & (quotas.steps <= last_step)
        checkpoint = SavedCorrection(
            schedule.first_step,
            learned.fit_date,
            write_fit(folder, "correction", learned.fit),
            write_rehearsal(
                folder, rehearsal.within(quotas.at(to_come)), learned.record, last_step
            ),
        )
    learned = fitted_on(schedule.fit_date_for(spec.as_of))
    fit = write_fit(spec.latest_folder, "correction" + MARK, learned.fit)
    latest = SavedCorrection(schedule.first_step, learned.fit_date, fit, None)
    return UpdatedCorrection(checkpoint, latest, warnings)


def _start(
    spec: RunSpec,
    plan: CorrectionPlan,
    wanted: Wanted,
    sampled: Sequence[Tallies],
    chain: GroupTallies,
) -> Learned:
    """The saved correction, or a new one, with tonight's sales in its rehearsal."""
    series = reduce(operator.add, (own.candidates for own in sampled if own.candidates)).series
    if not wanted.with_models:
        series = replace(series, models=retail.new_items(spec.model, len(series)))
    tallies = {CHAIN: chain} | {s: own for band in sampled for s, own in band.by_store.items()}
    m0, record = dict(read_stores(plan.m0, spec.model)), None
    calendars = Calendars(spec.timing, plan.events)
    rehearsal = Rehearsal(spec.model, spec.first_step, m0, tallies, series, calendars)
    if plan.start and plan.start.rehearsal:
        rehearsal, record = continued(plan.start.rehearsal, rehearsal)
    before = plan.schedule.first_step - 1
    rehearsal, _ = rehearsal.advanced(min(before, spec.checkpoint_step))
    fit_date = plan.start.fit_date if plan.start else before
    return Learned(fit_date, read_fit(plan.start), record, rehearsal)
