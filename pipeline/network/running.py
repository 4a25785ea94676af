"""`dlfm network`: continue from the saved state or start afresh, forecast each step, publish."""

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.findings import Finding, for_record
from pipeline.network.fanout import Filtering
from pipeline.network.staged_input import StagedInput, stage_input
from pipeline.network.state import State, read_state, write_state
from pipeline.network.tables import ranked_alerts
from pipeline.network.tasks import Written
from pipeline.network.timeline import Timeline
from pipeline.publishing import NewDate, Output, open_output
from pipeline.runner import Runner
from pipeline.schemas import FLOW_ALERTS
from pipeline.settings import NetworkSettings
from pipeline.storage import Folder, Receipt


@dataclass(frozen=True)
class Summary:
    """What a network run published. All but `as_of` describe the latest date."""

    out: str
    as_of: tuple[dt.date, ...]  # the dates published
    rows: dict[str, int]  # by table
    log_bayes_factor: float  # of the joint model against the decoupled one
    notes: list[str]  # what was read and assumed
    warnings: list[str]
    alerts: pa.Table


@dataclass(frozen=True)
class _Partition:
    """The steps of one as-of date: those that follow the date before."""

    as_of: dt.date
    timeline: Timeline
    folder: Folder | None  # None if it is published and has not changed


def run(settings: NetworkSettings, runner: Runner) -> Summary:
    """Publish the steps that are new, as of the last one's day."""
    with open_output(
        settings.out, settings.keep_states, settings.delta, runner, settings.database
    ) as output:
        output.refuse_other_kind("network")
        published = output.days()
        saved = None if settings.refit else output.state()
        state = read_state(saved, settings) if saved else None
        staged = stage_input(settings, runner, output.staging, state)
        if published and state is None:
            staged = _check_history(staged, output, settings.refit)
        settings.stop_if_strict(staged.warnings)
        partitions = _partitions(staged, state, published, output)
        state_folder = output.staging / "state"
        results = runner.stage(
            "forecast",
            partial(_forecast, settings, runner, staged, state, partitions, state_folder),
        )
        dates = []
        for partition, written in zip(partitions, results, strict=True):
            if partition.folder:
                files, alerts = _tables(partition.timeline, partition.folder, written)
                record = _record(settings, runner, staged, partition.timeline, written)
                dates.append(NewDate(partition.as_of, files, record))
        runner.stage("publish", partial(output.publish_together, dates, state_folder))
    return Summary(
        str(output.folder),
        tuple(partition.as_of for partition in partitions if partition.folder),
        {table: sum(file.rows for file in receipts) for table, receipts in files.items()},
        results[-1].log_bayes_factor,
        staged.notes,
        staged.warnings,
        alerts,
    )


def _check_history(staged: StagedInput, output: Output, refit: bool) -> StagedInput:
    """Refuse flows that start after the first published step; with --refit, only warn.

    Starting afresh on only the latest rows forgets what the published dates had learned.
    """
    first = output.record(output.days()[0])["first_step"]
    start = staged.timeline.describe(staged.timeline.numbers[0])
    # By the day, since another --step starts at another time.
    if start.split()[0] <= first.split()[0]:
        return staged
    if not refit:
        raise InputError(
            f"{output.folder} is published from {first} on but has no saved state, as after a "
            f"--refit that was cut short, and the flows only start at {start}. Give the whole "
            "history, or add --refit to learn from these flows alone."
        )
    what = f"--refit learned from {start} on, but steps had been published from {first} on"
    warning = Finding("history-lost", what, example=first)
    return replace(staged, warnings=[*staged.warnings, warning])


def _partitions(
    staged: StagedInput, state: State | None, published: Sequence[dt.date], output: Output
) -> list[_Partition]:
    """Cut the steps where the published dates end, so that no step is in two partitions."""
    timeline, as_of = staged.timeline, staged.timeline.last_day
    if published and published[-1] > as_of:
        raise InputError(
            f"{output.folder} is published up to {published[-1]}, but the flows end on {as_of}. "
            "Give the whole history, or a new --out."
        )
    if state:
        ends = {timeline.part(range(state.last, state.last + 1)).last_day: state.last + 1}
    else:
        ends = _ends_as_published(timeline, output)
    ends[as_of] = timeline.numbers.stop
    partitions, start = [], timeline.numbers.start
    for day, stop in ends.items():
        if stop > start:
            stands = state is not None and day < as_of and not staged.revises
            folder = None if stands else output.staging / str(day)
            partitions.append(_Partition(day, timeline.part(range(start, stop)), folder))
            start = stop
    return partitions


def _ends_as_published(timeline: Timeline, output: Output) -> dict[dt.date, int]:
    """Each date stops where the next one starts, so old and new partitions fit at every moment.

    Under another --step they cannot; a date then keeps at least one step of its own day.
    """
    days = output.days()
    ends = {day: timeline.first_from(day + dt.timedelta(1)) for day in days}
    for day, following in pairwise(days):
        stop = timeline.first_from(output.record(following)["first_step"])
        ends[day] = min(ends[day], max(stop, timeline.first_from(day) + 1))
    return ends


def _forecast(
    settings: NetworkSettings,
    runner: Runner,
    staged: StagedInput,
    state: State | None,
    partitions: Sequence[_Partition],
    state_folder: Folder,
) -> list[Written]:
    models = Filtering.resume(settings, runner, staged.graph, staged.panels, state)
    *earlier, latest = partitions
    results = [models.advance(partition.timeline, partition.folder) for partition in earlier]
    steps = latest.timeline.numbers
    known = staged.latest_time, staged.zoned, staged.steps, staged.first_steps
    write_state(
        state_folder, State(steps.start, *known, *models.save(steps, state_folder)), settings
    )
    return [*results, models.advance(latest.timeline, latest.folder)]


def _tables(
    timeline: Timeline, folder: Folder, written: Written
) -> tuple[dict[str, list[Receipt]], pa.Table]:
    files = defaultdict(list)
    for table, receipt in written.files:
        files[table].append(receipt)
    alerts = ranked_alerts(timeline, written.alerts)
    files[FLOW_ALERTS.name].append(
        (folder / FLOW_ALERTS.name).write_table("part-0.parquet", alerts)
    )
    return files, alerts


def _record(
    settings: NetworkSettings,
    runner: Runner,
    staged: StagedInput,
    timeline: Timeline,
    written: Written,
) -> dict[str, object]:
    return {
        "settings": settings.for_record(),
        "first_step": timeline.describe(timeline.numbers[0]),
        "last_step": timeline.describe(timeline.numbers[-1]),
        "log_bayes_factor": written.log_bayes_factor,
        "notes": staged.notes,
        **for_record(staged.warnings),
        "timings": dict(runner.timings),
    }
