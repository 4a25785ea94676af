"""Scoring one date: a task for each published file of series, and one for each file of totals."""

import datetime as dt
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail import Period
from pipeline.blocks.spill import Spill
from pipeline.retail.ingest.attributes import UNKNOWN
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.levels import LevelGroup, level_groups
from pipeline.runner import Future, Runner
from pipeline.schemas import FORECASTS, OVERRIDES, SERIES, TOTAL_WINDOWS, TOTALS, WINDOWS, Schema
from pipeline.scoring.against import Against
from pipeline.scoring.by_series import break_down, by_reason, score_overrides, series_scores
from pipeline.scoring.demand import Demand, add_up, demand_of
from pipeline.scoring.history import History
from pipeline.scoring.metrics import MetricSums, rivals_by_step, score_level
from pipeline.scoring.published import PublishedForecasts, as_arrays, at_level, read_file
from pipeline.settings import level_keys
from pipeline.storage import Folder, Receipt

SERIES_LEVEL = "store,item"
_FILES_PER_TASK = 8


@dataclass(frozen=True)
class DateToScore:
    """An as-of date to be scored: all that its tasks are told about it."""

    out: Folder
    period: Period
    as_of: dt.date
    steps: int  # of its horizon that the sales reach
    levels: tuple[str, ...]
    has_windows: bool
    files: dict[str, list[str]]  # their names, by table
    staging: Folder
    replacements: Replacements  # that it was forecast with
    scores_folder: Folder  # where its tables are written before they are published
    has_against: bool = False
    has_breakdown: bool = False  # whether errors are also summed by store, group and item

    def read(self, by_step: Schema, windows: Schema, name: str) -> list[pa.Table]:
        """A file of forecasts by step and, if there are windows, their file of the same name."""
        tables = [by_step, windows] if self.has_windows else [by_step]
        return [read_file(self.out, table, self.as_of, name) for table in tables]

    def arrays(
        self, tables: Sequence[pa.Table], keys: Sequence[str]
    ) -> tuple[PublishedForecasts, PublishedForecasts | None]:
        """What `read` gave as arrays: the steps' forecasts, and the windows' or None."""
        by_step, *windows = (as_arrays(rows, keys, self.steps) for rows in tables)
        return by_step, windows[0] if windows else None


@dataclass(frozen=True)
class ScoringResult:
    """What some scoring tasks found. The results of different tasks add up."""

    metrics: MetricSums = field(default_factory=MetricSums)
    left_out: Counter[str] = field(default_factory=Counter)  # as in `demand_of`; `regrouped` totals
    sums: tuple[tuple[LevelGroup, str, Spill], ...] = ()  # of demand, each with its file of totals
    files: tuple[Receipt, ...] = ()  # of `series_scores`
    overrides: pd.DataFrame = field(default_factory=pd.DataFrame)  # as from `by_reason`
    breakdown: pd.DataFrame = field(default_factory=pd.DataFrame)  # as from `break_down`

    def __add__(self, other: "ScoringResult") -> "ScoringResult":
        return ScoringResult(
            self.metrics + other.metrics,
            self.left_out + other.left_out,
            self.sums + other.sums,
            self.files + other.files,
            by_reason(self.overrides, other.overrides),
            self.breakdown.add(other.breakdown, fill_value=0)
            if len(self.breakdown) and len(other.breakdown)
            else max(self.breakdown, other.breakdown, key=len),
        )


def score_date(
    runner: Runner,
    date: DateToScore,
    history: Future[History],
    attributes: Future[dict[str, pd.DataFrame]],
    against: Future[Against] | None,
) -> ScoringResult:
    """Score one as-of date's series, and then its totals."""
    files = date.files[FORECASTS.name]
    each = (
        runner.submit(_score_series, date, name, history, attributes, against) for name in files
    )
    series = runner.gather([runner.reduce(operator.add, each)])[0]
    parts: dict[tuple[LevelGroup, str], list[Spill]] = {}
    for level_group, name, staged in series.sums:
        parts.setdefault((level_group, name), []).append(staged)
    if not parts:
        return series
    each = (
        runner.submit(_score_totals, date, level_group, name, _add_up_staged(runner, staged))
        for (level_group, name), staged in parts.items()
    )
    return series + runner.gather([runner.reduce(operator.add, each)])[0]


def _score_series(
    date: DateToScore,
    name: str,
    history: History,
    attributes: Mapping[str, pd.DataFrame],
    against: Against | None,
) -> ScoringResult:
    tables, as_of = date.read(FORECASTS, WINDOWS, name), date.period.step_of(date.as_of)
    by_step, windows = date.arrays(tables, ["store", "item"])
    ahead = range(as_of + 1, as_of + 1 + date.steps)
    theirs = against.of(by_step.keys).made_on(as_of, ahead) if against else None
    demand, left_out = demand_of(history, as_of, by_step, date.replacements, theirs)
    keys = by_step.keys.join(attributes["store"], on="store").join(attributes["item"], on="item")
    demand, sums = replace(demand, keys=keys.astype(object).fillna(UNKNOWN)), []
    for level_group in level_groups([level for level in date.levels if level != SERIES_LEVEL]):
        target = _file_of_totals(level_group, name)
        staged = demand.summed_to(level_group.keys).stage(date.staging / target, name)
        sums.append((level_group, target, staged))
    sold = demand.outcomes(date.period, date.steps * date.has_against)
    rivals, overridden, breakdown = rivals_by_step(sold, by_step), pd.DataFrame(), pd.DataFrame()
    metrics = score_level(SERIES_LEVEL, sold, by_step, windows, rivals)
    if date.has_breakdown:
        groups = read_file(date.out, SERIES, date.as_of, name)["group"].to_numpy()
        breakdown = break_down(sold, by_step, rivals, groups)
    if OVERRIDES.name in date.files:
        overrides = read_file(date.out, OVERRIDES, date.as_of, name)
        overridden = score_overrides(overrides, tables[0], sold, date.period, as_of)
    file = date.scores_folder.write_table(name, series_scores(sold, by_step, overridden))
    return ScoringResult(metrics, left_out, tuple(sums), (file,), by_reason(overridden), breakdown)


def _file_of_totals(level_group: LevelGroup, name: str) -> str:
    """The name of the file of totals that a file of series adds to.

    A file of series is named by its block, and a file of totals by `LevelGroup.scope`.
    """
    _, stores, items = name.removesuffix(".parquet").split("-")
    store = stores if "store" in level_group.keys else "all"
    item = items if "item" in level_group.keys else "all"
    return f"part-{store}-{item}.parquet"


def _add_up_staged(runner: Runner, parts: Sequence[Spill]) -> Future[Demand]:
    leaves = (
        runner.submit(_read_and_add, parts[start : start + _FILES_PER_TASK])
        for start in range(0, len(parts), _FILES_PER_TASK)
    )
    return runner.reduce(add_up, leaves)


def _read_and_add(parts: Sequence[Spill]) -> Demand:
    return add_up(*map(Demand.read, parts))


def _score_totals(
    date: DateToScore, level_group: LevelGroup, name: str, demand: Demand
) -> ScoringResult:
    tables, scored = date.read(TOTALS, TOTAL_WINDOWS, name), ScoringResult()
    for level in level_group.levels:
        by_step, windows = date.arrays(
            [at_level(rows, level) for rows in tables], level_keys(level)
        )
        totals = demand.arranged_as(by_step.keys)
        # A total's mean is the exact sum of its series' means, unless their attributes changed.
        is_regrouped = ~np.isclose(totals.expected, by_step.mean.sum(axis=1), rtol=1e-9, atol=1e-9)
        totals.values[is_regrouped] = 0
        sold = totals.outcomes(date.period, date.steps * date.has_against)
        metrics = score_level(level, sold, by_step, windows)
        scored += ScoringResult(metrics, Counter(regrouped=int(is_regrouped.sum())))
    return scored
