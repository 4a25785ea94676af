"""`dlfm backfill`: many as-of dates from one pass over the history."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from dlfm.retail import ALERT_DAYS
from pipeline.errors import InputError
from pipeline.publishing import Output, open_output, read_summaries
from pipeline.retail.ingest.staging import StagedInput, stage_input
from pipeline.retail.run import fit_and_forecast
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.publish import Forecast, publish
from pipeline.retail.state.checkpoint import Checkpoint
from pipeline.retail.state.context import find_context, plan_run
from pipeline.retail.state.fingerprint import fingerprint
from pipeline.retail.state.saved import dates_learned
from pipeline.retail.state.start import require_same_step
from pipeline.retail.summary import Summary
from pipeline.runner import Future, InProcessRunner, Runner
from pipeline.settings import BackfillSettings
from pipeline.storage import Folder

_CHECKPOINT_STEPS = 14  # apart, at least: saving the models costs as much as learning so many again


@dataclass(frozen=True)
class _Date:
    """One date's work, which needs no other date to be finished but that of its `start`."""

    as_of: int
    previous: int | None  # the date before it in this backfill
    start: Checkpoint | None
    folder: Folder
    saves: bool


def backfill(settings: BackfillSettings, runner: Runner) -> Summary:
    """Publish a range of as-of dates, each as `run` would have on that night.

    Each date goes on from the checkpoint of an earlier one. A date that is already published from
    the same input and settings is skipped. The nightly state is neither continued nor changed.
    """
    rows: Counter[str] = Counter()
    latest: Forecast | None = None
    with open_output(settings.out, settings.keep_states, settings.delta, runner) as output:
        output.refuse_other_kind("retail")
        staged = stage_input(settings, runner, output.staging)
        require_same_step(staged.scan.timing, output)
        _require_history(staged, output)
        period, steps = staged.scan.timing.period, staged.scan.as_of.steps
        settings = settings.for_step(period.unit)
        due = list(_not_published(settings, staged, output))
        for spec, latest in _forecast_dates(runner, settings, staged, due, output.staging):
            settings.stop_if_strict(latest.warnings)
            publish(runner, output, spec, latest, state=None)
            rows.update(latest.rows)
    return Summary(
        str(output.folder),
        tuple(map(period.date_of, due)),
        tuple(map(period.date_of, sorted({*steps} - {*due}))),
        dict(rows),
        staged.notes,
        latest.warnings if latest else staged.warnings,
        latest.sample if latest else pa.table({}),
    )


def _not_published(
    settings: BackfillSettings, staged: StagedInput, output: Output
) -> Iterator[int]:
    done = read_summaries(output.folder)
    for as_of in staged.scan.as_of.steps:
        date = staged.scan.timing.period.date_of(as_of)
        if before := done.get(date, {}).get("fingerprint"):
            context = find_context(settings, staged, as_of)
            is_same = before == fingerprint(settings, staged, context, context.digests)
            if is_same and output.is_whole(date):
                continue
        yield as_of


def _forecast_dates(
    runner: Runner,
    settings: BackfillSettings,
    staged: StagedInput,
    due: Sequence[int],
    staging: Folder,
) -> Iterator[tuple[RunSpec, Forecast]]:
    """Each date's tables in turn. They stay in staging until the next date is asked for.

    The first date learns the history, on all the workers. So does every later one, if the chain has
    blocks enough to keep them busy. In a smaller chain each is one task, and several run at a time.
    """
    is_small = len(staged.layout.blocks) <= min(2 * runner.workers, len(due) - 1)
    shared = runner.submit(copy, staged) if is_small else None
    running: deque[tuple[_Date, Future[tuple[RunSpec, Forecast]] | None]] = deque()
    checkpoints: dict[int, Checkpoint] = {}  # by the date that saved each, oldest first
    last_saved = None

    def folder_of(as_of: int) -> Folder:
        return staging / f"night-{as_of}"

    for previous, as_of in zip([None, *due], due, strict=False):
        saves = as_of != due[-1] and (last_saved is None or as_of - last_saved >= _CHECKPOINT_STEPS)
        last_saved = as_of if saves else last_saved
        start = checkpoints[max(checkpoints)] if checkpoints else None
        date = _Date(as_of, previous, start, folder_of(as_of), saves)
        task = runner.submit(_forecast_alone, settings, shared, date) if shared and start else None
        running.append((date, task))

        ahead = 2 * runner.workers - 1 if task and as_of != due[-1] else 0
        while len(running) > ahead:
            date, task = running.popleft()
            if task:
                [(spec, forecast)] = runner.stage("forecast", partial(runner.gather, [task]))
            else:
                spec, forecast = _forecast_date(runner, settings, staged, date)
            yield spec, forecast
            if date.saves:
                checkpoints[date.as_of] = forecast.checkpoint
            else:
                date.folder.remove()
            in_use = {max(checkpoints, default=None)}
            in_use |= {other.start.as_of for other, _ in running if other.start}
            for old in checkpoints.keys() - in_use:
                del checkpoints[old]
                folder_of(old).remove()


def _forecast_date(
    runner: Runner, settings: BackfillSettings, staged: StagedInput, date: _Date
) -> tuple[RunSpec, Forecast]:
    context = find_context(settings, staged, date.as_of)
    if date.start and not len(context.regrouped(date.start)):
        context = replace(context, start=date.start)
    look_back = context.timing.period.steps(ALERT_DAYS)
    spec = plan_run(settings, context, look_back, date.folder, date.saves)
    if date.previous is not None:
        spec = replace(spec, told_steps=date.previous + 1 - spec.first_step)
    return spec, fit_and_forecast(runner, spec, staged, context)


def _forecast_alone(
    settings: BackfillSettings, staged: StagedInput, date: _Date
) -> tuple[RunSpec, Forecast]:
    return _forecast_date(InProcessRunner(), settings, staged, date)


def _require_history(staged: StagedInput, output: Output) -> None:
    """Refuse sales that start later than the saved state's.

    A rolling export would replace the nightly forecasts with ones that know less.
    """
    saved, start = output.state(), staged.scan.timing.grain.date_of(staged.scan.ticks.start)
    if saved and (learned := dates_learned(saved)) and learned[0] < start:
        raise InputError(
            f"The nightly runs in {output.folder} have learned from {learned[0]} on, but "
            f"the sales only start on {start}. Give the whole history, or another --out."
        )
