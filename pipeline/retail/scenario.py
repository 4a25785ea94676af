"""`dlfm scenario`: the last run's forecast under another plan, and what that changes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.publishing import Output, open_output, partition
from pipeline.reading import ReadOptions
from pipeline.retail.ingest.plan_change import PlanChange, PlanContext, change_plan
from pipeline.retail.last_run import LastRun, open_last_run
from pipeline.retail.run import summary_of
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.items import UpdatedItems
from pipeline.retail.stages.phases import forecast_models, update_models
from pipeline.retail.stages.publish import Forecast, collect_forecast, publish
from pipeline.retail.stages.scenario_prices import describe_held_prices, describe_new_prices
from pipeline.retail.stages.takings import Takings
from pipeline.retail.summary import Summary
from pipeline.runner import Runner
from pipeline.schemas import ALERTS, RETAIL_TABLES
from pipeline.settings import ScenarioSettings
from pipeline.storage import Folder, Receipt

SCENARIO_MARK = "_scenario.json"  # in a folder whose forecasts are a scenario's
_INTERVAL = (0.025, 0.975)
_NO_TABLES = {"save_paths": False, "windows": ()}  # only its takings are wanted
# A jump is what was asked for, and a scenario's plan need not reach the horizon's end.
_EXPECTED = ("forecast-jump", "plan-short")


@dataclass(frozen=True)
class ScenarioSummary:
    """What a scenario published, and how it differs from the last run."""

    published: Summary
    change: pd.DataFrame  # `measure` (units, revenue), `before`, `after`, `change`, `low`, `high`


def scenario(settings: ScenarioSettings, runner: Runner) -> ScenarioSummary:
    """Forecast from the state in `out` with the `plan` laid over its last, and publish in `into`.

    The models that the night left are forecast under both plans. Random numbers depend only on the
    seed, the date and the series, so path s has the same luck in both, and their difference is the
    plan's doing.
    """
    _refuse_same_folder(settings)
    with (
        open_last_run(Folder(settings.out)) as last,
        open_output(settings.into, keep_states=0) as output,
    ):
        _refuse_real_forecasts(output)
        staging, new_plan = output.staging, output.staging / "plan"
        tables = runner.stage("restore", partial(last.restore_tables, runner, staging / "kept"))
        plan = runner.stage("plan", partial(_change_plan, runner, last, settings, new_plan))

        as_it_was = partial(_forecast, last, staging / "before", tables | _NO_TABLES)
        before = runner.as_one_stage("last plan", as_it_was)
        after = _forecast(last, staging / "after", tables | {"plan": str(new_plan)}, runner)

        notes, warnings = describe_new_prices(runner, after.items, plan.prices)
        warnings += describe_held_prices(runner, after.items, plan.open_ended)
        as_of = last.known.timing.period.date_of(last.as_of)
        forecast = replace(
            after.forecast,
            files=after.forecast.files | {ALERTS.name: _copy_alerts(last, after)},
            notes=[
                f"A scenario on the run of {as_of} in {last.output.folder}",
                *plan.notes,
                *notes,
            ],
            warnings=[*plan.warnings, *warnings, *_new_warnings(before.forecast, after.forecast)],
        )
        # The record names the user's plan, and none of the copies in staging.
        shown = dict.fromkeys(tables) | {"plan": settings.plan, "out": settings.into}
        spec = replace(after.spec, settings=after.spec.settings.model_copy(update=shown))
        output.folder.write_json(SCENARIO_MARK, {"of": str(last.output.folder)})
        publish(runner, output, spec, forecast, state=None)
    change = _compare(before.takings, after.takings)
    return ScenarioSummary(summary_of(output.folder, spec, forecast), change)


def _change_plan(
    runner: Runner, last: LastRun, settings: ScenarioSettings, folder: Folder
) -> PlanChange:
    covariates = last.settings.covariates
    kinds = last.known.text_values.kinds(covariates)
    timing, old = last.known.timing, last.tables.get("plan", ())
    options = ReadOptions(
        **settings.for_reader(),
        covariates=covariates,
        covariate_kinds=kinds,
        week_start=timing.period.week_start,
    )
    days = timing.days_after(last.as_of, last.settings.horizon)
    context = PlanContext(timing.period, days, last.known.replacements)
    return change_plan(runner, old, settings.plan, options, context, folder)


@dataclass(frozen=True)
class _Outcome:
    spec: RunSpec
    forecast: Forecast
    takings: Takings
    items: UpdatedItems


def _forecast(last: LastRun, staging: Folder, changes: dict[str, Any], runner: Runner) -> _Outcome:
    start = last.start(runner, staging, changes)
    spec = replace(start.spec, adds_takings=True)
    models = update_models(runner, spec, start.staged, start.context)
    tables = forecast_models(runner, spec, models)
    forecast = collect_forecast(spec, start.staged, start.context, models, tables)
    takings = sum((block.takings for block in tables.blocks), Takings())
    return _Outcome(spec, forecast, takings, models.items)


def _copy_alerts(last: LastRun, outcome: _Outcome) -> list[Receipt]:
    """The last run's alerts. They tell of what was learned, and a scenario learns nothing."""
    [empty], date = outcome.forecast.files[ALERTS.name], outcome.spec.period.date_of(last.as_of)
    published = partition(last.output.folder, ALERTS.name, date)
    if not published.exists(empty.name):
        return [empty]
    return [empty.folder.write_table(empty.name, published.read_table(empty.name))]


def _new_warnings(before: Forecast, after: Forecast) -> list[str]:
    """The warnings that the new plan brings, but for those that are to be expected."""
    return [
        warning
        for warning in after.warnings
        if warning not in before.warnings
        and not (isinstance(warning, Finding) and warning.code in _EXPECTED)
    ]


def _compare(before: Takings, after: Takings) -> pd.DataFrame:
    low, high = np.quantile(after.samples - before.samples, _INTERVAL, axis=1)
    return pd.DataFrame(
        {
            "measure": ["units", "revenue"],
            "before": before.mean,
            "after": after.mean,
            "change": after.mean - before.mean,
            "low": low,
            "high": high,
        }
    )


def _refuse_same_folder(settings: ScenarioSettings) -> None:
    out, into = (
        Folder(location).path().rstrip("/") + "/" for location in (settings.out, settings.into)
    )
    if into.startswith(out):
        raise InputError("--into is within --out, which a scenario leaves alone. Give another.")
    if any(out.startswith(f"{into}{table.name}/") for table in RETAIL_TABLES):
        raise InputError("--out is where a table of --into would go. Give another --into.")


def _refuse_real_forecasts(output: Output) -> None:
    if output.state() or (output.days() and not output.folder.exists(SCENARIO_MARK)):
        raise InputError(
            f"--into {output.folder} holds forecasts that are not a scenario's. Give a new folder."
        )
