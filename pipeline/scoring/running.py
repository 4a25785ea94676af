"""The stages of `dlfm score`, in their order."""

import datetime as dt
from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from dlfm.retail import Period
from pipeline.blocks.layout import Axes
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.publishing import Output, open_output, read_summaries
from pipeline.reading import EVENTS, ITEMS, STORES, find_pieces
from pipeline.retail.ingest.attributes import AttributeSources, look_up
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import read_options
from pipeline.retail.ingest.staging import StagedInput, stage_input
from pipeline.retail.timing import Timing
from pipeline.runner import Future, Runner
from pipeline.schemas import FORECASTS, SCORES, SERIES_SCORES, WINDOWS
from pipeline.scoring.against import UNDATED, Against, no_match, stage_against
from pipeline.scoring.by_series import by_reason
from pipeline.scoring.history import History, stage_history
from pipeline.scoring.tasks import DateToScore, ScoringResult, score_date
from pipeline.settings import ReadingSettings, RetailSettings, ScoreSettings
from pipeline.storage import Folder

Records = Mapping[dt.date, Mapping[str, Any]]

_SIDE_TABLES = {"items": ITEMS, "stores": STORES, "events": EVENTS}
_LEAST_HISTORY = 28  # days, for scales and baselines to mean something
_LEFT_OUT = {
    "absent": "series have forecasts but no row at all in the sales, and were left out",
    "regrouped": "totals were left out, as the attributes of their stores or items have changed",
}


@dataclass(frozen=True)
class ScoreSummary:
    """What `dlfm score` found and published."""

    out: str
    last_day: dt.date  # of the sales
    scores: pd.DataFrame  # the rows that were published, with their `as_of`
    waiting: tuple[dt.date, ...]  # dates that have no outcomes yet
    notes: list[str]
    warnings: list[str]
    unit: str  # of a step
    overrides: pd.DataFrame  # as from `by_reason`, over all the dates


@dataclass(frozen=True)
class Sold:
    """The sales, and any forecasts of the user's, staged for dates to be scored against."""

    reading: RetailSettings
    staged: StagedInput
    steps: range  # that the sales span
    history: Future[History]
    against: Against | None

    @property
    def warnings(self) -> list[str]:
        """What may be a mistake in the user's forecasts."""
        return self.against.warnings if self.against else []


def score(settings: ScoreSettings, runner: Runner) -> ScoreSummary:
    """Add `scores` and `series_scores` to every published date that has outcomes, anew."""
    _chosen(settings, read_summaries(Folder(settings.out)))  # before the lock makes a folder
    with open_output(settings.out, runner=runner, database=settings.database) as output:
        records = _chosen(settings, read_summaries(output.folder))
        reading = _as_the_runs_read(settings, records)
        timing = Timing.of_record(records[max(records)])
        period, chosen = timing.period, len(records)
        records = {day: r for day, r in records.items() if Timing.of_record(r).period == period}
        sold = stage_sold(reading, settings.against, runner, output.staging, timing)
        _, summary = score_dates(runner, output, sold, records)
    warnings = sold.staged.warnings + summary.warnings
    if others := chosen - len(records):
        what = f"{others:,} dates have another step than the latest, and were left out"
        warnings.append(Finding("scores-other-step", what, others))
    return replace(summary, notes=sold.staged.notes + summary.notes, warnings=warnings)


def stage_sold(
    reading: RetailSettings,
    against: str | None,
    runner: Runner,
    folder: Folder,
    published: Timing | None = None,
) -> Sold:
    """Read the sales, in the steps of what is `published` or else in their own."""
    staged = stage_input(reading, runner, folder, published=published)
    steps = range(staged.scan.timing.step_of(staged.scan.ticks.start), staged.scan.as_of.steps.stop)
    theirs = None
    if against:
        read = partial(stage_against, against, reading, runner, staged, folder / "against")
        theirs = runner.stage("against", read)
    history = runner.stage(
        "history", partial(stage_history, runner, staged, steps, folder / "history")
    )
    return Sold(reading, staged, steps, history, theirs)


def score_dates(
    runner: Runner, output: Output, sold: Sold, records: Records, has_breakdown: bool = False
) -> tuple[dict[dt.date, ScoringResult], ScoreSummary]:
    """Score the dates of these records, as far as they have outcomes, and publish the scores."""
    period, steps = sold.staged.scan.timing.period, sold.steps
    reached = {
        as_of: record
        for as_of, record in records.items()
        if steps.start - record["settings"]["horizon"] <= period.step_of(as_of) < steps[-1]
    }
    found = runner.stage(
        "score", partial(_score_dates, runner, output, sold, reached, has_breakdown)
    )
    notes = _describe_partial(reached, period, steps[-1])
    if sold.against and found:
        notes += _describe_matches(sold.against, found, reached, steps[-1])
    scores = runner.stage("publish", partial(_publish, output, found))
    return found, ScoreSummary(
        str(output.folder),
        period.date_of(steps[-1]),
        scores,
        tuple(sorted(records.keys() - set(scores["as_of"]))),
        notes,
        sold.warnings + _describe_doubts(found, period, steps.start),
        period.unit,
        by_reason(*(scored.overrides for scored in found.values())),
    )


def _describe_matches(
    against: Against, found: Mapping[dt.date, ScoringResult], records: Records, last: int
) -> list[str]:
    """Count the forecasts that only one side has. Raises InputError if that is all of them."""
    period, counts = against.timing.period, sum((one.left_out for one in found.values()), Counter())
    as_of, step = (against.rows.index.get_level_values(name) for name in ("as_of", "step"))
    theirs = 0
    for date, record in records.items():
        own = period.step_of(date)
        end = min(own + record["settings"]["horizon"], last)
        theirs += against.rows[as_of.isin([own, UNDATED]) & (own < step) & (step <= end)].sum()
    if not counts["both"]:
        raise no_match(against, [*map(period.step_of, records)], has_dates=theirs > 0)
    return [
        f"Both sides are scored on the {counts['both']:,} forecasts that both have. Left out are "
        f"{counts['ours_only']:,} that only dlfm has, and {max(theirs - counts['both'], 0):,} that "
        "only yours has"
    ]


def _chosen(settings: ScoreSettings, records: Records) -> Records:
    first, last = settings.from_date or dt.date.min, settings.to_date or dt.date.max
    ours = {day: record for day, record in records.items() if FORECASTS.name in record["tables"]}
    if not ours:
        raise InputError(
            f"--out {Folder(settings.out)} has no forecasts to score. "
            "Check the path, or publish some with `dlfm run` or `dlfm backfill`."
        )
    if not (chosen := {day: record for day, record in ours.items() if first <= day <= last}):
        raise InputError(
            f"No published date lies within --from and --to; they run from {min(ours)} to "
            f"{max(ours)}."
        )
    return chosen


def _as_the_runs_read(settings: ScoreSettings, records: Records) -> RetailSettings:
    """The latest date's tables and ways of reading them, unless flags say otherwise."""
    recorded = records[max(records)]["settings"]
    given = settings.model_dump(exclude_unset=True, exclude={"from_date", "to_date", "against"})
    levels = [level for record in records.values() for level in record["settings"]["levels"]]
    inherited = [*ReadingSettings.model_fields, *_SIDE_TABLES, "block_size", "step"]
    values = {name: recorded[name] for name in inherited if name in recorded}
    reading = RetailSettings.model_validate(values | given | {"levels": levels})

    unused = {*recorded["covariates"], recorded["group"]} - {*reading.attributes}
    columns = recorded["columns"] | settings.columns
    changes: dict[str, Any] = {"columns": {k: v for k, v in columns.items() if k not in unused}}
    if not reading.attributes:
        changes |= {"items": None, "stores": None}
    reading = reading.model_copy(update=changes)
    for name, table in _SIDE_TABLES.items():
        if name not in given and (location := getattr(reading, name)):
            try:
                find_pieces(location, table, read_options(reading))
            except InputError as error:
                raise InputError(
                    f"{error}\nThat is the --{name} of the run for {max(records)}. "
                    f"Give --{name} to say where the table is now."
                ) from None
    return reading


def _score_dates(
    runner: Runner, output: Output, sold: Sold, records: Records, has_breakdown: bool
) -> dict[dt.date, ScoringResult]:
    reading, staged = sold.reading, sold.staged
    against = runner.submit(copy, sold.against) if sold.against else None
    timing, last_step, found = staged.scan.timing, staged.scan.as_of.steps[-1], {}
    sources, axes = staged.scan.attribute_sources(None), staged.layout.axes
    for as_of, record in records.items():
        step = timing.period.step_of(as_of)
        files = {
            name: [file["name"] for file in table["files"]]
            for name, table in output.record(as_of)["tables"].items()
        }
        date = DateToScore(
            output.folder,
            timing.period,
            as_of,
            min(record["settings"]["horizon"], last_step - step),
            tuple(record["settings"]["levels"]),
            record["tables"].get(WINDOWS.name, 0) > 0,
            files,
            output.staging / f"demand-{as_of}",
            Replacements(record.get("replacements", {})),
            output.staging / f"{SERIES_SCORES.name}-{as_of}",
            against is not None,
            has_breakdown,
        )
        attributes = runner.submit(_attributes, reading, sources, axes, timing.last_tick(step))
        found[as_of] = score_date(runner, date, sold.history, attributes, against)
        date.staging.remove()
    return found


def _attributes(
    reading: RetailSettings, sources: AttributeSources, axes: Axes, as_of: int
) -> dict[str, pd.DataFrame]:
    """The attributes at a tick, also of ids that were forecast from a plan and never sold."""
    stores, items = (
        ids.union(sources.tables[owner].index) if owner in sources.tables else ids
        for owner, ids in (("store", axes.stores), ("item", axes.items))
    )
    return look_up(reading, sources, Axes(stores, items, axes.width), as_of)[0]


def _publish(output: Output, found: Mapping[dt.date, ScoringResult]) -> pd.DataFrame:
    published = []
    for as_of, scored in found.items():
        if len(table := scored.metrics.table()):
            folder = output.staging / f"{SCORES.name}-{as_of}"
            file = folder.write_table("part-all.parquet", table)
            output.add(as_of, {SCORES.name: [file], SERIES_SCORES.name: scored.files})
            published.append(table.to_pandas().assign(as_of=as_of))
    columns = [*(column.name for column in SCORES.columns), "as_of"]
    return pd.concat(published, ignore_index=True) if published else pd.DataFrame(columns=columns)


def _describe_partial(records: Records, period: Period, last: int) -> list[str]:
    cut = [
        day for day, r in records.items() if period.step_of(day) + r["settings"]["horizon"] > last
    ]
    note = "Dates whose horizon runs past the sales, scored as far as those go: "
    return [f"{note}{len(cut)}, from {cut[0]}"] if cut else []


def _describe_doubts(
    found: Mapping[dt.date, ScoringResult], period: Period, first_step: int
) -> list[str]:
    most: Counter[str] = Counter()
    for scored in found.values():
        most |= scored.left_out
    warnings: list[str] = [
        Finding("scores-left-out", f"{most[key]:,} {text}", most[key])
        for key, text in _LEFT_OUT.items()
        if most[key]
    ]
    least = max(period.steps(_LEAST_HISTORY), 4)
    if short := [day for day in found if period.step_of(day) - first_step + 1 < least]:
        what = (
            f"The sales have under {least} {period.unit}s up to {short[-1]}, too few for sound "
            "scales and baselines"
        )
        warnings.append(Finding("scores-unscaled", what, len(short), short[-1]))
    return warnings
