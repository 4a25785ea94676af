"""`dlfm backfill`: many as-of dates from one pass over the history."""

from collections import Counter
from dataclasses import replace

import pyarrow as pa

from dlfm.retail import ALERT_DAYS
from pipeline.errors import InputError
from pipeline.publishing import Output, open_output, read_summaries
from pipeline.retail.ingest.staging import StagedInput, stage_input
from pipeline.retail.run import fit_and_forecast
from pipeline.retail.stages.publish import Forecast, publish
from pipeline.retail.state.context import find_context, plan_run
from pipeline.retail.state.fingerprint import fingerprint
from pipeline.retail.state.saved import dates_learned
from pipeline.retail.state.start import require_same_step
from pipeline.retail.summary import Summary
from pipeline.runner import Runner
from pipeline.settings import BackfillSettings


def backfill(settings: BackfillSettings, runner: Runner) -> Summary:
    """Publish a range of as-of dates, each as `run` would have on that night.

    Each date goes on from the checkpoint of the one before. A date that is already published from
    the same input and settings is skipped. The nightly state is neither continued nor changed.
    """
    published: list[int] = []
    rows: Counter[str] = Counter()
    latest: Forecast | None = None
    with open_output(settings.out, settings.keep_states, settings.delta, runner) as output:
        output.refuse_other_kind("retail")
        done = read_summaries(output.folder)
        staged = stage_input(settings, runner, output.staging)
        require_same_step(staged.scan.timing, output)
        _require_history(staged, output)
        period, steps = staged.scan.timing.period, staged.scan.as_of.steps
        settings = settings.for_step(period.unit)
        for as_of in steps:
            context, date = find_context(settings, staged, as_of), period.date_of(as_of)
            before = done.get(date, {}).get("fingerprint")
            is_same = before == fingerprint(settings, staged, context, context.digests)
            if is_same and output.is_whole(date):
                continue
            if latest and not len(context.regrouped(latest.checkpoint)):
                context = replace(context, start=latest.checkpoint)
            folder, look_back = output.staging / f"night-{as_of}", period.steps(ALERT_DAYS)
            spec = plan_run(settings, context, look_back, folder, saves=as_of != steps[-1])
            latest = fit_and_forecast(runner, spec, staged, context)
            settings.stop_if_strict(latest.warnings)
            publish(runner, output, spec, latest, state=None)
            if published:
                output.staging.remove(f"night-{published[-1]}")
            published.append(as_of)
            rows.update(latest.rows)
    return Summary(
        str(output.folder),
        tuple(map(period.date_of, published)),
        tuple(map(period.date_of, sorted({*steps} - {*published}))),
        dict(rows),
        staged.notes,
        latest.warnings if latest else staged.warnings,
        latest.sample if latest else pa.table({}),
    )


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
