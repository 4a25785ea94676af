"""`dlfm run`: update from the saved state or from scratch, forecast, publish."""

from dataclasses import replace

from dlfm.retail import ALERT_DAYS
from pipeline.errors import InputError
from pipeline.publishing import Output, open_output
from pipeline.retail.ingest.dates import to_date, to_day
from pipeline.retail.ingest.staging import stage_input
from pipeline.retail.stages.publish import Forecast, forecast_night, plan_run, publish_night
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.saved import State, days_learned, read_state, write_state
from pipeline.retail.state.start import choose_start
from pipeline.retail.summary import Summary
from pipeline.runner import Runner
from pipeline.settings import RunSettings
from pipeline.storage import Folder


def run(settings: RunSettings, runner: Runner) -> Summary:
    """Publish the forecasts of one as-of date."""
    days = range(day := to_day(settings.as_of), day + 1) if settings.as_of else None
    with open_output(settings.out) as output:
        output.refuse_other_kind("retail")
        saved = output.state()
        state = read_state(saved, settings) if saved and not settings.refit else None
        staged = stage_input(
            settings, runner, output.staging, days, state, settings.require_as_of_sales
        )
        context = choose_start(settings, staged, state)
        if saved and settings.refit:
            context = _warn_of_lost_history(context, saved)
        elif not saved and not settings.refit:
            _require_history(context, output)

        look_back = max(settings.look_back, ALERT_DAYS)
        saves = state is None or state.as_of <= context.as_of
        spec = plan_run(settings, context, look_back, output.staging / "night", saves)
        forecast = forecast_night(runner, spec, staged, context)
        if spec.state_folder:
            write_state(spec.state_folder, _next_state(context, forecast), settings)
        publish_night(runner, output, spec, forecast, spec.state_folder)
    return Summary(
        str(output.folder),
        as_of=(to_date(context.as_of),),
        skipped=(),
        rows=forecast.rows,
        notes=forecast.notes,
        warnings=forecast.warnings,
        sample=forecast.sample,
    )


def _require_history(context: RunContext, output: Output) -> None:
    """Without a state, one night's file would be taken for all that was ever sold."""
    published, start = output.days(), to_date(context.first_day)
    if published and published[0] < start:
        raise InputError(
            f"{output.folder} has forecasts as of {published[0]} but no saved state (a backfill "
            f"saves none), and the sales only start on {start}. Give the whole history, or add "
            "--refit to learn from these sales alone."
        )


def _warn_of_lost_history(context: RunContext, saved: Folder) -> RunContext:
    learned, warnings = days_learned(saved), list(context.warnings)
    if learned and learned[0] < context.first_day:
        warnings.append(
            f"--refit replaced a state that had learned from {to_date(learned[0])} on, "
            f"with sales that start on {to_date(context.first_day)}"
        )
    if learned and context.as_of < learned[-1]:
        warnings.append(
            f"--refit set the state back from {to_date(learned[-1])} to {to_date(context.as_of)}; "
            "the next run needs the sales since then, and later dates stay published"
        )
    return replace(context, warnings=warnings)


def _next_state(context: RunContext, forecast: Forecast) -> State:
    known = {
        owner: context.attributes[owner].loc[ids.index] for owner, ids in context.first_days.items()
    }
    return State(
        forecast.checkpoint,
        forecast.digests,
        context.first_days,
        known,
        context.attribute_values,
        context.events,
    )
