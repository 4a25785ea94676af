"""`dlfm run`: one night, from the user's files to the published tables and the next state."""

from dataclasses import dataclass

from dlfm.retail import ALERT_DAYS
from pipeline.blocks.saved import SavedFile
from pipeline.publishing import OutputReader, open_output
from pipeline.retail.ingest.staging import StagedInput, stage_input
from pipeline.retail.levels import all_keys
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.phases import ForecastTables, forecast_models, update_models
from pipeline.retail.stages.publish import Forecast, collect_forecast, publish
from pipeline.retail.state.context import RunContext, next_state, plan_run
from pipeline.retail.state.inputs import input_files, write_inputs
from pipeline.retail.state.saved import State, read_state, write_state
from pipeline.retail.state.start import choose_start
from pipeline.retail.summary import Summary
from pipeline.runner import Runner
from pipeline.settings import RunSettings
from pipeline.storage import Folder


@dataclass(frozen=True)
class Start:
    """A night whose input is read, and whose models are yet to be updated."""

    spec: RunSpec
    staged: StagedInput
    context: RunContext


def run(settings: RunSettings, runner: Runner) -> Summary:
    """Publish the forecasts of one as-of date, going on from the saved state if there is one."""
    with open_output(
        settings.out, settings.keep_states, settings.delta, runner, settings.database
    ) as output:
        output.refuse_columns(all_keys(settings.levels))
        start = start_night(settings, runner, output, output.staging)
        spec = start.spec
        write_inputs(runner, spec)  # at once, while the user's files are as they were read
        forecast = fit_and_forecast(runner, spec, start.staged, start.context)
        settings.stop_if_strict(forecast.warnings)

        # Publish the tables and the next state together.
        if spec.state_folder:
            state = next_state(
                start.context, forecast.checkpoint, forecast.latest, forecast.digests
            )
            write_state(spec.state_folder, state, spec.settings)
        publish(runner, output, spec, forecast, spec.state_folder)
    return summary_of(output.folder, spec, forecast)


def start_night(
    settings: RunSettings, runner: Runner, output: OutputReader, staging: Folder
) -> Start:
    """Read the state and tonight's files, and decide where learning starts."""
    output.refuse_other_kind("retail")
    saved = output.state()
    state = read_state(saved, settings) if saved and not settings.refit else None
    if saved and state:
        # Tonight reads none of these, but damage to any part of a state should be known.
        files = input_files(saved) + (state.latest.files if state.latest else [])
        runner.map(SavedFile.verify, zip(files), len(files))
    return start_from(state, settings, runner, output, staging)


def start_from(
    state: State | None,
    settings: RunSettings,
    runner: Runner,
    output: OutputReader,
    staging: Folder,
) -> Start:
    """Like `start_night`, from a state that is open."""
    staged = stage_input(settings, runner, staging, state.known if state else None)
    period = staged.scan.timing.period
    settings = settings.for_step(period.unit, period.week_start)
    context = choose_start(settings, staged, state, output)

    look_back = max(settings.look_back, period.steps(ALERT_DAYS))
    saves = state is None or state.known.last_tick <= context.last_tick
    spec = plan_run(settings, context, look_back, staging / "night", saves)
    return Start(spec, staged, context)


def fit_and_forecast(
    runner: Runner, spec: RunSpec, staged: StagedInput, context: RunContext
) -> Forecast:
    """Write one as-of date's tables to staging. A run does this once, and a backfill often."""
    models = update_models(runner, spec, staged, context)
    tables = forecast_models(runner, spec, models) if spec.has_tables else ForecastTables([], [])
    if not spec.keeps_models:
        spec.models_folder.remove()
    return collect_forecast(spec, staged, context, models, tables)


def summary_of(out: Folder, spec: RunSpec, forecast: Forecast) -> Summary:
    """What to tell of one published date."""
    return Summary(
        str(out),
        as_of=(spec.period.date_of(spec.as_of),),
        skipped=(),
        rows=forecast.rows,
        notes=forecast.notes,
        warnings=forecast.warnings,
        sample=forecast.sample,
    )
