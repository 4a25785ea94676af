"""The stages of one as-of date, in their order. A run has one such night, and a backfill many."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.publishing import Output
from pipeline.retail.ingest import dates, events
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.stages import fanout
from pipeline.retail.stages.series import RunSpec
from pipeline.retail.state.checkpoint import Checkpoint
from pipeline.retail.state.context import RunContext, fingerprint
from pipeline.retail.tables import rows as tables
from pipeline.retail.tables.alerts import rank_alerts
from pipeline.runner import Runner
from pipeline.schemas import ALERTS, FACTORS, FORECASTS, PATHS, SERIES, WINDOWS
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, Receipt


@dataclass(frozen=True)
class Forecast:
    """One date's tables, written to staging and not yet published."""

    files: dict[str, list[Receipt]]  # by table
    expected_rows: dict[str, int]
    checkpoint: Checkpoint
    digests: pd.DataFrame  # of all the days up to the as-of date
    fingerprint: str
    notes: list[str]
    warnings: list[str]
    sample: pa.Table

    @property
    def rows(self) -> dict[str, int]:
        return {table: sum(file.rows for file in files) for table, files in self.files.items()}


def plan_run(
    settings: RetailSettings, context: RunContext, look_back: int, folder: Folder, saves: bool
) -> RunSpec:
    """The models are saved `look_back` days before the as-of date, but never before their start."""
    start, checkpoint_day = context.start, context.as_of - look_back
    first_day = start.day + 1 if start else min(context.first_day, checkpoint_day + 1)
    return RunSpec(
        settings,
        first_day,
        max(checkpoint_day, first_day - 1),
        context.as_of,
        saved_days=start.as_of - start.day if start else 0,
        keeps_saved_cells=context.keeps_saved_cells,
        folder=folder,
        state_folder=folder / "state" if saves else None,
    )


def forecast_night(
    runner: Runner, spec: RunSpec, staged: StagedInput, context: RunContext
) -> Forecast:
    sources = fanout.block_sources(staged, context)
    stores = runner.stage("stores", partial(fanout.model_stores, runner, spec, context, sources))
    blocks = runner.stage("items", partial(fanout.forecast_blocks, runner, spec, sources, stores))
    stores.models.clear()  # frees them on the workers
    totals = runner.stage("totals", partial(fanout.reduce_totals, runner, spec, blocks))
    alerts = rank_alerts([r.alerts for r in stores.receipts] + [block.alerts for block in blocks])

    files = defaultdict(list)
    for table, file in [
        *(file for block in blocks for file in block.files),
        *totals,
        *((FACTORS.name, store.factors) for store in stores.receipts),
        tables.write(spec, ALERTS.name, "all", alerts),
    ]:
        files[table].append(file)
    earlier = context.digests[context.digests["day"] < spec.first_day]
    digests = pd.concat([earlier, stores.digests]).sort_values(["day", "store"], ignore_index=True)
    learned = context.first_days["item"].loc[lambda day: day <= spec.checkpoint_day].index
    checkpoint = Checkpoint(
        spec.checkpoint_day,
        spec.as_of,
        tuple(block.saved for block in blocks if block.saved),
        {store.store: store.saved for store in stores.receipts if store.saved},
        context.groups[learned],
    )
    notes, warnings = remarks(spec, staged, context, stores, digests)
    return Forecast(
        dict(files),
        _expected_rows(spec.settings, stores.series),
        checkpoint,
        digests,
        fingerprint(spec.settings, staged, context, digests),
        notes,
        warnings + _describe_restarts([series for block in blocks for series in block.restarted]),
        max((block.sample for block in blocks), key=lambda rows: rows["mean"][0].as_py()),
    )


def remarks(
    spec: RunSpec,
    staged: StagedInput,
    context: RunContext,
    stores: fanout.Stores,
    digests: pd.DataFrame,
) -> tuple[list[str], list[str]]:
    """The notes and the warnings on a night's input, for a run and for `dlfm check` alike."""
    days, closures = np.unique(digests["day"]), events.chain_closures(context.events)
    empty_days = dates.describe_empty_days(days, spec.first_day, spec.as_of, closures)
    return (
        staged.notes + context.notes + _describe_closures(spec, stores),
        staged.warnings + context.warnings + empty_days + _describe_silent_stores(spec, stores),
    )


def publish_night(
    runner: Runner, output: Output, spec: RunSpec, forecast: Forecast, state: Folder | None
) -> None:
    record = {
        "settings": spec.settings.for_record(),
        "fingerprint": forecast.fingerprint,
        "notes": forecast.notes,
        "warnings": forecast.warnings,
        "timings": dict(runner.timings),
    }
    as_of = dates.to_date(spec.as_of)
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


def _describe_closures(spec: RunSpec, stores: fanout.Stores) -> list[str]:
    closed = sum(store.closed_days for store in stores.receipts)
    since = dates.to_date(spec.first_day)
    note = f"{closed:,} store-days since {since} were taken as closed or not yet delivered"
    return [note] if closed else []


def _describe_silent_stores(spec: RunSpec, stores: fanout.Stores) -> list[str]:
    """A feed that has stopped, or is padded with zeros, ends in forecasts of 0."""
    as_of = dates.to_date(spec.as_of)
    is_silent = (pc.field("kind") == "no_data") & (pc.field("date") == as_of)
    silent = [store.store for store in stores.receipts if len(store.alerts.filter(is_silent))]
    if not silent:
        return []
    return [
        f"{len(silent):,} busy stores have no sales on {as_of}, such as {min(silent)!r}; "
        "after four weeks of that, a store is taken as closed down and forecast as 0"
    ]


def _describe_restarts(restarted: list[tuple[str, str]]) -> list[str]:
    if not restarted:
        return []
    store, item = min(restarted)
    return [
        f"{len(restarted):,} series broke down numerically and have the status `restarted`, "
        f"such as item {item!r} in store {store!r}"
    ]
