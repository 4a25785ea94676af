"""The last stage: put the tasks' receipts together, and publish the date."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from pipeline.findings import for_record
from pipeline.publishing import Output
from pipeline.retail.checks.comparison import Comparisons
from pipeline.retail.checks.ordering import check_ordering
from pipeline.retail.checks.verdicts import judge
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.items import best_sample
from pipeline.retail.stages.phases import ForecastTables, UpdatedModels
from pipeline.retail.stages.remarks import describe_restarts, describe_rounding, remarks
from pipeline.retail.state.checkpoint import CHAIN, Checkpoint
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.fingerprint import fingerprint
from pipeline.retail.state.latest import Latest
from pipeline.runner import Runner
from pipeline.schemas import FORECASTS, PATHS, SERIES, WINDOWS
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, Receipt


@dataclass(frozen=True)
class Forecast:
    """One date's tables and checkpoint, written to staging and not yet published."""

    files: dict[str, list[Receipt]]  # by table
    expected_rows: dict[str, int]
    checkpoint: Checkpoint
    latest: Latest
    digests: pd.DataFrame  # of all the ticks that were taken in
    fingerprint: str
    replacements: Replacements
    notes: list[str]
    warnings: list[str]
    sample: pa.Table  # a few rows of `forecasts`
    for_next_night: dict[str, Any]  # what `LastNight` reads from the record
    has_breakdown: bool  # a model broke down numerically in the steps that were learned
    models: UpdatedModels | None  # if the spec keeps them

    @property
    def rows(self) -> dict[str, int]:
        """How many rows each table has."""
        return {table: sum(file.rows for file in files) for table, files in self.files.items()}


def collect_forecast(
    spec: RunSpec,
    staged: StagedInput,
    context: RunContext,
    models: UpdatedModels,
    tables: ForecastTables,
) -> Forecast:
    """List all that the date has, and judge it."""
    stores, reports, forecasts = models.stores, models.items.reports, tables.blocks
    files = defaultdict(list)
    for table, file in [*(file for one in forecasts for file in one.files), *tables.other_files]:
        files[table].append(file)
    earlier = context.digests[context.digests["day"] < spec.first_tick]
    digests = pd.concat([earlier, stores.digests]).sort_values(["day", "store"], ignore_index=True)
    first_ticks = context.first_ticks["item"]
    learned = first_ticks.index[first_ticks <= spec.timing.last_tick(spec.checkpoint_step)]
    checkpoint = Checkpoint(
        spec.checkpoint_step,
        spec.as_of,
        spec.last_tick,
        tuple(block.checkpoint for block in models.items.files if block.checkpoint),
        stores.saved.checkpoint,
        stores.saved_chain.checkpoint.get(CHAIN),
        context.groups[learned],
        models.correction.checkpoint,
    )
    m0 = stores.saved.latest, stores.saved_chain.latest.get(CHAIN)
    notes, warnings = remarks(spec, staged, context, stores, digests)
    compared = [one.comparisons for one in reports] + [one.comparisons for one in forecasts]
    comparisons = Comparisons.join(filter(None, compared))
    before = context.last_night.ordering if context.last_night else {}
    of_orders, ordering = check_ordering(spec, staged.decisions, comparisons, before)
    ordering["needs"] += ["items"] * bool(len(context.likes))
    warnings += judge(comparisons) + of_orders
    warnings += describe_rounding([series for report in reports for series in report.rounded])
    warnings += models.correction.warnings
    return Forecast(
        dict(files),
        _expected_rows(spec.settings, stores.series),
        checkpoint,
        Latest(tuple(models.latest), *m0, models.correction.latest),
        digests,
        fingerprint(spec.settings, staged, context, digests),
        context.replacements,
        notes,
        warnings + describe_restarts([series for f in forecasts for series in f.restarted]),
        best_sample(forecasts) if forecasts else pa.table({}),
        {"plan_ends": staged.scan.plan.ends, "ordering": ordering},
        any(report.has_breakdown for report in reports),
        models if spec.keeps_models else None,
    )


def publish(
    runner: Runner, output: Output, spec: RunSpec, forecast: Forecast, state: Folder | None
) -> None:
    """Move a date's tables, its record and any `state` into place, all or nothing."""
    record = {
        "settings": spec.settings.for_record(),
        "timing": spec.timing.for_record(),
        "fingerprint": forecast.fingerprint,
        "replacements": dict(sorted(forecast.replacements.heirs.items())),
        "notes": forecast.notes,
        **for_record(forecast.warnings),
        **forecast.for_next_night,
        "timings": dict(runner.timings),
    }
    as_of = spec.period.date_of(spec.as_of)
    runner.stage(
        "publish",
        partial(output.publish, as_of, forecast.files, record, state, forecast.expected_rows),
    )


def _expected_rows(settings: RetailSettings, series: int) -> dict[str, int]:
    return {
        FORECASTS.name: series * settings.horizon,
        WINDOWS.name: series * len(settings.window_lengths),
        SERIES.name: series,
        PATHS.name: series * settings.horizon * settings.save_paths,
    }
