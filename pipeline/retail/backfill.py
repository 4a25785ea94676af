"""`dlfm backfill`: many as-of dates from one pass over the history."""

from collections import Counter
from dataclasses import replace

import pyarrow as pa

from dlfm.retail import ALERT_DAYS
from pipeline.errors import InputError
from pipeline.publishing import Output, open_output, read_summaries
from pipeline.retail.ingest.dates import to_date, to_day
from pipeline.retail.ingest.staging import StagedInput, stage_input
from pipeline.retail.stages.publish import Forecast, forecast_night, plan_run, publish_night
from pipeline.retail.state.context import find_context, fingerprint
from pipeline.retail.state.saved import days_learned
from pipeline.retail.summary import Summary
from pipeline.runner import Runner
from pipeline.settings import BackfillSettings


def backfill(settings: BackfillSettings, runner: Runner) -> Summary:
    """Publish each date as `run` would. The nightly state is neither continued nor changed."""
    days = range(to_day(settings.from_date), to_day(settings.to_date) + 1, settings.every)
    published: list[int] = []
    rows: Counter[str] = Counter()
    latest: Forecast | None = None
    with open_output(settings.out) as output:
        output.refuse_other_kind("retail")
        done = read_summaries(output.folder)
        staged = stage_input(settings, runner, output.staging, days)
        _require_history(staged, output)
        for as_of in days:
            context = find_context(settings, staged, as_of)
            before = done.get(to_date(as_of), {}).get("fingerprint")
            is_same = before == fingerprint(settings, staged, context, context.digests)
            if is_same and output.is_whole(to_date(as_of)):
                continue
            if latest and not len(context.regrouped(latest.checkpoint)):
                context = replace(context, start=latest.checkpoint)
            folder = output.staging / f"night-{as_of}"
            spec = plan_run(settings, context, ALERT_DAYS, folder, saves=as_of != days[-1])
            latest = forecast_night(runner, spec, staged, context)
            publish_night(runner, output, spec, latest, state=None)
            if published:
                output.staging.remove(f"night-{published[-1]}")
            published.append(as_of)
            rows.update(latest.rows)
    return Summary(
        str(output.folder),
        tuple(map(to_date, published)),
        tuple(map(to_date, sorted({*days} - {*published}))),
        dict(rows),
        staged.notes,
        latest.warnings if latest else staged.warnings,
        latest.sample if latest else pa.table({}),
    )


def _require_history(staged: StagedInput, output: Output) -> None:
    """A rolling export would replace the nightly forecasts with ones that know less."""
    saved, start = output.state(), staged.scan.sales.used.days.index[0]
    if saved and (learned := days_learned(saved)) and learned[0] < start:
        raise InputError(
            f"The nightly runs in {output.folder} have learned from {to_date(learned[0])} on, but "
            f"the sales only start on {to_date(start)}. Give the whole history, or another --out."
        )
