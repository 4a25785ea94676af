"""The dates of a backfill: which checkpoint each starts from, and which run side by side."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

from dlfm.retail import ALERT_DAYS, Schedule
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.run import fit_and_forecast
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.publish import Forecast
from pipeline.retail.state.checkpoint import Checkpoint
from pipeline.retail.state.context import find_context, plan_run
from pipeline.runner import Future, InProcessRunner, Runner
from pipeline.settings import BackfillSettings
from pipeline.storage import Folder

_CHECKPOINT_STEPS = 14  # apart, at least: saving the models costs as much as learning so many again

Outcome = tuple[RunSpec, Forecast]


@dataclass(frozen=True)
class _Date:
    """One date's work, which needs no other date to be finished but that of its `start`."""

    as_of: int
    previous: int | None  # the date before it in this backfill
    start: Checkpoint | None
    folder: Folder
    is_last: bool
    saves: bool  # a checkpoint, even if it starts from one
    has_tables: bool
    keeps_models: bool


def forecast_dates(
    runner: Runner,
    settings: BackfillSettings,
    staged: StagedInput,
    due: Sequence[int],
    staging: Folder,
    nights: Sequence[int] = (),
) -> Iterator[Outcome]:
    """Each `due` date's tables, and the models of each of the `nights`, in the order of time.

    They stay in staging until the next date is asked for.

    The first date learns the history, on all the workers. So does every later one, if the chain has
    blocks enough to keep them busy. In a smaller chain each is one task, and several run at a time.
    """
    with_tables, due = {*due}, sorted({*due, *nights})
    is_small = len(staged.layout.blocks) <= min(2 * runner.workers, len(due) - 1)
    shared = runner.submit(copy, staged) if is_small else None
    running: deque[tuple[_Date, Callable[[], Outcome]]] = deque()
    checkpoints: dict[int, Checkpoint] = {}  # by the date that saved each
    last_saved = min(due, default=0)

    def folder_of(as_of: int) -> Folder:
        return staging / f"night-{as_of}"

    def fit_date(as_of: int) -> int | None:
        timing = staged.scan.timing
        schedule = Schedule.of(timing.period, timing.step_of(staged.scan.ticks.start))
        return schedule.fit_date_for(as_of) if settings.retail_model.correction else None

    for previous, as_of in zip([None, *due], due, strict=False):
        # Later dates wait for a new fit of the correction, or each would make it again.
        refits = previous is not None and fit_date(as_of) != fit_date(previous)
        saves = refits or as_of - last_saved >= _CHECKPOINT_STEPS
        last_saved = as_of if saves else last_saved
        start = checkpoints[max(checkpoints)] if checkpoints else None
        wanted = as_of in with_tables, as_of in nights
        date = _Date(as_of, previous, start, folder_of(as_of), as_of == due[-1], saves, *wanted)
        if shared and start:
            running.append((date, _as_one_task(runner, settings, shared, date)))
        else:
            running.append((date, partial(_forecast_date, runner, settings, staged, date)))

        ahead = 2 * runner.workers - 1 if shared and start and not (date.is_last or refits) else 0
        while len(running) > ahead:
            spec, forecast = running.popleft()[1]()
            yield spec, forecast
            if spec.state_folder and not forecast.has_breakdown:
                checkpoints[spec.as_of] = forecast.checkpoint
            else:
                spec.folder.remove()
            in_use = {other.start.as_of for other, _ in running if other.start}
            for old in sorted(checkpoints)[:-1]:
                if old not in in_use:
                    del checkpoints[old]
                    folder_of(old).remove()


def _as_one_task(
    runner: Runner, settings: BackfillSettings, staged: Future[StagedInput], date: _Date
) -> Callable[[], Outcome]:
    """Start a date on a worker, and give a function that waits for it."""
    return partial(runner.stage, "forecast", runner.start(_forecast_alone, settings, staged, date))


def _forecast_alone(settings: BackfillSettings, staged: StagedInput, date: _Date) -> Outcome:
    return _forecast_date(InProcessRunner(), settings, staged, date)


def _forecast_date(
    runner: Runner, settings: BackfillSettings, staged: StagedInput, date: _Date
) -> Outcome:
    context = find_context(settings, staged, date.as_of)
    start = date.start if date.start and not len(context.regrouped(date.start)) else None
    context, look_back = replace(context, start=start), context.timing.period.steps(ALERT_DAYS)
    saves = (date.saves or not start) and not date.is_last
    spec = plan_run(settings, context, look_back, date.folder, saves)
    spec = replace(spec, has_tables=date.has_tables, keeps_models=date.keeps_models)
    if date.previous is not None:
        spec = replace(spec, told_steps=date.previous + 1 - spec.first_step)
    forecast = fit_and_forecast(runner, spec, staged, context)
    # When a broken model is restarted follows from the start, which must make no difference.
    if start and forecast.has_breakdown:
        return _forecast_date(runner, settings, staged, replace(date, start=None))
    return spec, forecast
