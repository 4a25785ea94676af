"""`dlfm backfill`: many as-of dates from one pass over the history."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.publishing import Output, find_record, open_output, partition, read_summaries
from pipeline.retail.backfill_dates import forecast_dates
from pipeline.retail.ingest.staging import StagedInput, stage_input
from pipeline.retail.levels import all_keys
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.phases import UpdatedModels
from pipeline.retail.stages.publish import Forecast, publish
from pipeline.retail.state.context import find_context
from pipeline.retail.state.fingerprint import fingerprint
from pipeline.retail.state.saved import dates_learned
from pipeline.retail.state.start import require_same_step
from pipeline.retail.summary import Summary
from pipeline.runner import Runner
from pipeline.schemas import ORDERS
from pipeline.settings import BackfillSettings


def backfill(settings: BackfillSettings, runner: Runner) -> Summary:
    """Publish a range of as-of dates, each as `run` would have on that night.

    Each date goes on from the checkpoint of an earlier one. A date that is already published from
    the same input and settings is skipped. The nightly state is neither continued nor changed.
    """
    with open_output(
        settings.out, settings.keep_states, settings.delta, runner, settings.database
    ) as output:
        staged = stage_backfill(settings, runner, output)
        return publish_dates(settings, runner, output, staged, staged.scan.as_of.steps)


def stage_backfill(settings: BackfillSettings, runner: Runner, output: Output) -> StagedInput:
    """Read the input, and refuse it if it does not suit what the output has."""
    output.refuse_other_kind("retail")
    output.refuse_columns(all_keys(settings.levels))
    staged = stage_input(settings, runner, output.staging)
    require_same_step(staged.scan.timing, output)
    _require_history(staged, output)
    return staged


def publish_dates(
    settings: BackfillSettings,
    runner: Runner,
    output: Output,
    staged: StagedInput,
    steps: Sequence[int],
    nights: Sequence[int] = (),
    each_night: Callable[[RunSpec, UpdatedModels], None] | None = None,
) -> Summary:
    """Publish these as-of steps, and hand the models of the `nights` to a function in turn."""
    rows: Counter[str] = Counter()
    latest: Forecast | None = None
    period = staged.scan.timing.period
    settings = settings.for_step(period.unit, period.week_start)
    due = list(_not_published(settings, staged, output, steps))
    for spec, forecast in forecast_dates(runner, settings, staged, due, output.staging, nights):
        if spec.has_tables:
            settings.stop_if_strict((latest := forecast).warnings)
            publish(runner, output, spec, _with_nights_orders(output, spec, latest), state=None)
            rows.update(latest.rows)
        if each_night and forecast.models:
            each_night(spec, forecast.models)
    return Summary(
        str(output.folder),
        tuple(map(period.date_of, due)),
        tuple(map(period.date_of, sorted({*steps} - {*due}))),
        dict(rows),
        staged.notes,
        latest.warnings if latest else staged.warnings,
        latest.sample if latest else pa.table({}),
    )


def _with_nights_orders(output: Output, spec: RunSpec, forecast: Forecast) -> Forecast:
    """The forecast, with the orders of a night that published its date: they have been sent."""
    date = spec.period.date_of(spec.as_of)
    record, published = (
        find_record(output.folder, date),
        partition(output.folder, ORDERS.name, date),
    )
    if not record or ORDERS.name not in record["tables"]:
        return forecast
    names = [file["name"] for file in record["tables"][ORDERS.name]["files"]]
    folder, names = spec.folder / ORDERS.name, [*filter(published.exists, names)]
    kept = [folder.write_table(name, published.read_table(name)) for name in names]
    return replace(
        forecast,
        files=forecast.files | {ORDERS.name: kept},
        notes=[*forecast.notes, "The orders are those that the night published"],
        for_next_night=forecast.for_next_night | {"ordering": record.get("ordering", {})},
    )


def _not_published(
    settings: BackfillSettings, staged: StagedInput, output: Output, steps: Sequence[int]
) -> Iterator[int]:
    done = read_summaries(output.folder)
    for as_of in steps:
        date = staged.scan.timing.period.date_of(as_of)
        if before := done.get(date, {}).get("fingerprint"):
            context = find_context(settings, staged, as_of)
            is_same = before == fingerprint(settings, staged, context, context.digests)
            if is_same and output.is_whole(date):
                continue
        yield as_of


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
