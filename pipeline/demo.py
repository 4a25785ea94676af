"""`dlfm demo`: a run, with a scored backfill before it so that its report has every part."""

from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from pipeline.report import write_report
from pipeline.retail import Summary, backfill, run
from pipeline.runner import Runner
from pipeline.scoring import score
from pipeline.settings import (
    BackfillSettings,
    ReportSettings,
    RetailSettings,
    RunSettings,
    ScoreSettings,
    load_settings,
)

_EARLIER_DATES = 3


@dataclass(frozen=True)
class Demonstration:
    """What the demo made: the summary of its last run, and the path of its report."""

    night: Summary
    report: str


def demonstrate(settings: RunSettings, runner: Runner) -> Demonstration:
    """Backfill and score a few earlier dates, run the last one, and write the report.

    The earlier dates are a horizon apart, so that each day's sales score one forecast.
    """
    assert settings.as_of, "the demo knows its chain's last day"
    horizon = timedelta(settings.horizon)
    earlier = settings.model_dump(include=set(RetailSettings.model_fields)) | {
        "plan": settings.sales,  # the prices that followed; a plan's units are ignored
        "overrides": None,
        "from": settings.as_of - _EARLIER_DATES * horizon,
        "to": settings.as_of - horizon,
        "every": settings.horizon,
    }
    scoring = load_settings(ScoreSettings, {"sales": settings.sales, "out": settings.out})
    runner.as_one_stage("backfill", partial(backfill, load_settings(BackfillSettings, earlier)))
    runner.as_one_stage("score", partial(score, scoring))
    night = run(settings, runner)
    return Demonstration(night, write_report(load_settings(ReportSettings, {"out": settings.out})))
