"""`--against`: the user's own forecasts, sorted into the blocks of the sales."""

import operator
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail import DAY
from pipeline.blocks.layout import Layout
from pipeline.blocks.spill import Parts, Spill, SpillWriter, by_label
from pipeline.errors import InputError
from pipeline.findings import Finding, counted
from pipeline.reading import AGAINST, Piece, find_pieces, read_piece
from pipeline.retail.ingest.by_series import KEY, digest_of, name_series
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import read_options
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.timing import Timing
from pipeline.runner import Runner
from pipeline.scoring.history import locate
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, without_credentials

UNDATED = -(2**30)  # the as-of step of a forecast that names none


@dataclass(frozen=True)
class TheirForecasts:
    """The user's forecasts of n series, in the order of as-of step, series and step."""

    series: int
    rows: pd.DataFrame

    def made_on(self, as_of: int, steps: range) -> np.ndarray:
        """The forecasts (n, steps) of one as-of step, or of none; NaN where there is no row."""
        return self._spread(self.rows[self.rows["as_of"].isin([UNDATED, as_of])], steps)

    def known_on(self, as_of: int, steps: range) -> np.ndarray:
        """Likewise, but each is the latest that had been made by an as-of step."""
        return self._spread(self.rows[self.rows["as_of"] <= as_of], steps)

    def _spread(self, rows: pd.DataFrame, steps: range) -> np.ndarray:
        rows = rows[rows["step"].between(steps.start, steps.stop - 1)]
        rows = rows.drop_duplicates(["series", "step"], keep="last")
        cells = np.full((self.series, len(steps)), np.nan)
        cells[rows["series"], rows["step"] - steps.start] = rows["forecast"]
        return cells


@dataclass(frozen=True)
class _Scan:
    """What some pieces hold. Scans add up."""

    files: tuple[Spill, ...] = ()
    rows: Counter[tuple[int, int]] = field(default_factory=Counter)  # by as-of day and day
    strangers: Counter[str] = field(default_factory=Counter)  # rows by the unknown id's owner
    examples: dict[str, str] = field(default_factory=dict)  # of those
    assumed: Counter[str] = field(default_factory=Counter)
    digest: int = 0

    def __add__(self, other: "_Scan") -> "_Scan":
        return _Scan(
            self.files + other.files,
            self.rows + other.rows,
            self.strangers + other.strangers,
            other.examples | self.examples,
            self.assumed + other.assumed,
            (self.digest + other.digest) % 2**64,
        )


@dataclass(frozen=True)
class Against:
    """The staged forecasts, and what the driver knows of them."""

    file: str
    timing: Timing
    layout: Layout
    parts: dict[int, Parts]  # by block number
    rows: pd.Series  # how many there are, by `as_of` and `step`
    days: np.ndarray  # all its dates, in order
    as_of_days: dict[int, int]  # the step of each that is used: the first that stands for it
    digest: int
    warnings: list[str]

    @property
    def as_of_steps(self) -> list[int]:
        """Those that it names, in order."""
        return sorted({*self.rows.index.get_level_values("as_of").tolist()} - {UNDATED})

    @property
    def steps(self) -> range:
        """From the first step that it forecasts to the last."""
        period = self.timing.period
        return range(int(period.steps_of(self.days[0])), int(period.steps_of(self.days[-1])) + 1)

    def of(self, series: pd.DataFrame) -> TheirForecasts:
        """Read the forecasts of some series. Days are summed to steps, if the sales are."""
        store, item, block = locate(self.layout, series)
        parts = [p.read() for number in np.unique(block) for p in self.parts.get(number, ())]
        columns = {"code": int, "age": int, "as_of": int, "day": int, "forecast": float}
        rows = pd.concat([part.to_pandas() for part in parts] or [pd.DataFrame(columns=[*columns])])
        rows = rows.astype(columns)
        rows = rows.assign(as_of=rows["as_of"].map(self.as_of_days)).dropna().astype(columns)
        code = np.where(block < 0, -1 - np.arange(len(series)), _code(self.layout, store, item))
        rows = rows.assign(series=pd.Index(code).get_indexer(rows["code"])).query("series >= 0")
        for row in rows[rows.duplicated(["series", "age", "as_of", "day"])][:1].itertuples():
            raise InputError(
                f"{self.file} has several forecasts of {name_series(series.iloc[row.series])} for "
                f"{DAY.date_of(row.day)}. Keep one, or tell them apart with a column `as_of`."
            )
        rows["step"] = self.timing.period.steps_of(rows["day"].to_numpy())
        by_cell = rows.groupby(["as_of", "series", "step"], as_index=False)
        cells = by_cell["forecast"].sum()
        if self.timing.is_summed and _is_daily(self.days):
            cells = cells[
                by_cell["day"].nunique()["day"] >= self._days_in(cells["step"].to_numpy())
            ]
        return TheirForecasts(len(series), cells)

    def _days_in(self, steps: np.ndarray) -> np.ndarray:
        """How many days make each step whole. A weekday that it never has is the shop's rest."""
        period, weekdays = self.timing.period, np.bincount(self.days % 7, minlength=7) > 0
        start, end = (
            days.astype("datetime64[D]")
            for days in (period.first_day(steps), period.first_day(steps + 1))
        )
        # Day 0 was a Thursday, and numpy's mask starts on Monday.
        return np.busday_count(start, end, weekmask=np.roll(weekdays | (np.ptp(self.days) < 13), 3))


def stage_against(
    location: str, reading: RetailSettings, runner: Runner, staged: StagedInput, folder: Folder
) -> Against:
    """Read the forecasts, and refuse them if they cannot be of these sales."""
    timing, layout, file = staged.scan.timing, staged.layout, without_credentials(location)
    reading = reading.for_step(timing.period.unit, timing.period.week_start)
    pieces = find_pieces(location, AGAINST, read_options(reading))
    calls = [
        (piece, layout, staged.scan.replacements, folder, str(number))
        for number, piece in enumerate(pieces)
    ]
    [scan] = runner.gather(runner.fold(operator.add, _scan_piece, [calls]))
    if not scan.rows:
        raise InputError(f"{file} has no forecasts. Check the path and the column `forecast`.")
    rows = pd.Series(scan.rows).rename_axis(["as_of", "day"]).reset_index(name="rows")
    for owner in KEY if scan.strangers.total() == rows["rows"].sum() else ():
        if owner in scan.examples:
            known = getattr(layout.axes, f"{owner}s")[0]
            raise InputError(
                f"No row of {file} matches the sales: it has the {owner} {scan.examples[owner]!r}, "
                f"and they have such as {known!r}. Write the ids as the sales do."
            )
    days = np.unique(rows["day"])
    warnings = counted(scan.assumed)[1] + _check_dates(file, days, timing)
    if (rows["as_of"] == UNDATED).any():
        what = "Your forecasts without an `as_of` were used for every date, which may flatter them"
        warnings.append(Finding("against-undated", what, remedy="to be fair to both, add it"))
    named = np.unique(rows["as_of"])
    used = pd.Series(_as_of_steps(named, timing), named).drop_duplicates().to_dict()
    rows = rows[rows["as_of"].isin(used)].assign(as_of=lambda own: own["as_of"].map(used))
    by_step = rows.groupby(["as_of", timing.period.steps_of(rows["day"].to_numpy())])["rows"]
    counts = by_step.max().rename_axis(["as_of", "step"])
    parts = by_label(scan.files)
    return Against(file, timing, layout, parts, counts, days, used, scan.digest, warnings)


def no_match(against: Against, ours: list[int], has_dates: bool = False) -> InputError:
    """The refusal of forecasts that share nothing with ours of these as-of steps."""
    date_of, named = against.timing.period.date_of, against.as_of_steps
    span = f"{date_of(min(ours))} to {date_of(max(ours))}"
    if has_dates:
        cause = "none of its stores and items was forecast together. Write the ids as the sales do"
    elif named and not {*named} & {*ours}:
        cause = (
            f"its `as_of` dates, {date_of(named[0])} to {date_of(named[-1])}, are none of ours, "
            f"{span}. Give --from, --to and --every to match them"
        )
    else:
        cause = (
            f"its dates, {DAY.date_of(against.days[0])} to {DAY.date_of(against.days[-1])}, have "
            f"no sales within the horizon of the as-of dates, {span}. Check the dates"
        )
    return InputError(f"No forecast in {against.file} can be scored: {cause}.")


def _check_dates(file: str, days: np.ndarray, timing: Timing) -> list[str]:
    """Their rows must stand for the same stretch of time as ours."""
    period, is_daily = timing.period, _is_daily(days)
    if period == DAY:
        what = "Your forecasts are a week or more apart, and each was taken as one day's"
        return [Finding("against-step", what)] if len(days) > 2 and not is_daily else []
    steps = period.steps_of(days)
    is_own = (days == period.days_of(steps)) | (days == period.first_day(steps))
    if not is_own.all() and not (is_daily and timing.is_summed):
        raise InputError(
            f"{file} has a forecast for {DAY.date_of(days[~is_own][0])}, but the {period.unit} "
            f"that holds it is dated {period.date_of(steps[~is_own][0])} in the sales. Give one "
            f"row for each {period.unit}, dated likewise."
        )
    return []


def _is_daily(days: np.ndarray) -> bool:
    return bool((np.diff(np.unique(days)) < 7).any())


def _scan_piece(
    piece: Piece, layout: Layout, heirs: Replacements, folder: Folder, name: str
) -> _Scan:
    scan, stores = _Scan(), layout.axes.stores
    for number, batch in enumerate(read_piece(piece)):
        rows = batch.rows.to_pandas().reindex(columns=[*AGAINST.columns]).dropna(subset="forecast")
        rows = heirs.rename_frame(rows.astype(dict.fromkeys(KEY, object)))
        if rows["store"].isna().any() and len(stores) > 1:
            raise InputError(
                f"{batch.file} has forecasts without a store, but the sales are of {len(stores):,} "
                "stores. Give each row its store, or name the column with --column store=NAME."
            )
        rows["store"] = rows["store"].fillna(stores[0])
        store, item, block = locate(layout, rows)
        staged = pd.DataFrame(
            {
                "code": _code(layout, store, item),
                "age": rows["age"].to_numpy(),
                "as_of": rows["as_of"].fillna(UNDATED).to_numpy(np.int64),
                "day": rows["date"].to_numpy(np.int64),
                "forecast": rows["forecast"].to_numpy(float),
            }
        )
        writer = SpillWriter()
        for label, own in staged[block >= 0].groupby(block[block >= 0]):
            writer.add(pa.Table.from_pandas(own, preserve_index=False), label)
        unknown = {
            "store": rows["store"][store < 0],
            "item": rows["item"][(store >= 0) & (item < 0)],
        }
        scan += _Scan(
            (writer.write(folder, f"{name}-{number}"),) if (block >= 0).any() else (),
            Counter(staged.groupby(["as_of", "day"]).size().to_dict()),
            Counter({owner: len(ids) for owner, ids in unknown.items()}),
            {owner: ids.iloc[0] for owner, ids in unknown.items() if len(ids)},
            batch.notes,
            digest_of(staged),
        )
    return scan


def _code(layout: Layout, store: np.ndarray, item: np.ndarray) -> np.ndarray:
    return store * len(layout.axes.items) + item


def _as_of_steps(days: np.ndarray, timing: Timing) -> np.ndarray:
    """As for `--as-of`: the step whose rows a date dates, or else the last that is over by then."""
    period, day = timing.period, np.where(days == UNDATED, 0, days)
    last = period.steps_of(day + 1) - 1
    last += (period.days_of(last + 1) == day) & (not timing.is_summed)
    return np.where(days == UNDATED, UNDATED, last)
