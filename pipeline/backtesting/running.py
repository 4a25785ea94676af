"""The stages of `dlfm backtest`, in their order."""

import datetime as dt
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from dlfm.retail import DAY
from pipeline.backtesting.dates import choose_dates
from pipeline.backtesting.findings import compare_forecasts, compare_policies
from pipeline.backtesting.replay import Replay, has_terms
from pipeline.backtesting.sentences import tell
from pipeline.findings import Finding
from pipeline.publishing import open_output, read_summaries
from pipeline.report import write_report
from pipeline.retail.backfill import publish_dates, stage_backfill
from pipeline.runner import Runner
from pipeline.schemas import REPLAY
from pipeline.scoring.running import score_dates, stage_sold
from pipeline.settings import BackfillSettings, BacktestSettings, ReportSettings, RetailSettings


@dataclass(frozen=True)
class BacktestSummary:
    """What a backtest published and found."""

    out: str
    dates: list[dt.date]
    scores: pd.DataFrame  # of all its dates, with their `as_of`
    findings: dict[str, Any]  # as in the last date's record, with the `sentences`
    notes: list[str]
    warnings: list[str]
    report: str


def backtest(settings: BacktestSettings, runner: Runner) -> BacktestSummary:
    """Forecast some past dates, score them, play the orders if there are terms, and tell.

    Run again, it skips the dates that are published and the nights that have been played.
    """
    with open_output(
        settings.out, settings.keep_states, settings.delta, runner, settings.database
    ) as output:
        output.refuse_other_kind("retail")
        reading = settings.as_kind(RetailSettings, plan=None, overrides=None, covariates=())
        sold = stage_sold(reading, settings.against, runner, output.staging / "sold")
        period = sold.staged.scan.timing.period
        settings = settings.for_step(period.unit, period.week_start)
        steps = choose_dates(settings, period, sold.steps, sold.against)
        dates = [*map(period.date_of, steps)]
        nights = range(steps[0], min(steps[-1] + settings.horizon, sold.steps[-1]))
        [is_replayed] = runner.gather([runner.submit(has_terms, settings)])

        until = DAY.date_of(period.last_day(nights[-1] if is_replayed else steps[-1]))
        past = settings.as_kind(BackfillSettings, from_date=dates[0], to_date=until, every=1)
        staged = stage_backfill(past, runner, output)
        replay = Replay(settings, runner, output, staged, sold, nights) if is_replayed else None
        doubts = sold.warnings + (replay.warnings if replay else [])
        settings.stop_if_strict(doubts)
        played = (replay.due, replay.play) if replay else ()
        published = publish_dates(past, runner, output, staged, steps, *played)

        records = read_summaries(output.folder)
        scored, summary = score_dates(runner, output, sold, {d: records[d] for d in dates}, True)
        replayed = runner.stage("replay", replay.finish) if replay else None
        findings = {
            "made_at": output.started,
            "dates": [*map(str, dates)],
            "unit": period.unit,
            "may_flatter": any(
                isinstance(w, Finding) and w.code == "against-undated" for w in doubts
            ),
            "forecasts": compare_forecasts(scored, period, settings.horizon),
            "replay": replayed and compare_policies(replayed, period),
            "notes": summary.notes,
        }
        findings["sentences"] = tell(findings)
        tables = {REPLAY.name: replayed.files} if replayed else {}
        for date, record in records.items():  # an earlier backtest's would pass for this one's
            if REPLAY.name in record["tables"]:
                output.drop(date, REPLAY.name)
        runner.stage("publish", partial(output.add, dates[-1], tables, backtest=findings))
    page = runner.stage("report", partial(write_report, ReportSettings(out=settings.out)))
    warnings = [*dict.fromkeys(published.warnings + doubts + summary.warnings)]
    notes = sold.staged.notes + summary.notes
    return BacktestSummary(
        str(output.folder), dates, summary.scores, findings, notes, warnings, page
    )
