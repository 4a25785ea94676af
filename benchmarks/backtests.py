"""The tasks of `accuracy.py`: their data and dates, dlfm's forecasts, and the measures.

Outcomes are worked out here from the files, with none of the pipeline's code.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

DECILES = np.linspace(0.1, 0.9, 9).round(1)
_FREQUENCIES = {"day": "D", "week": "7D", "month": "MS"}


class BacktestError(Exception):
    """A backfill failed, or left out a forecast that is scored."""


@dataclass(frozen=True)
class Task:
    """A data set with its as-of dates, the last of which is one horizon before the data end."""

    step: Literal["day", "week", "month"]
    horizon: int
    origins: int
    every: int  # steps between the as-of dates
    sample: int  # how many series the peers forecast, because the slowest cannot do all
    covariates: tuple[str, ...] = ()
    group: str | None = None
    country: str | None = None
    borrows_from: str | None = None  # the folder that has its items and events


TASKS = {
    "m5-long": Task(
        "day", horizon=28, origins=7, every=56, sample=100, group="dept", borrows_from="m5"
    ),
    "bakery": Task(
        "day", horizon=28, origins=7, every=56, sample=30, covariates=("promo", "school_holiday")
    ),
    "french-bakery": Task("day", horizon=28, origins=8, every=35, sample=50, country="FR"),
    "takeaway": Task("day", horizon=28, origins=7, every=56, sample=50, country="GB-ENG"),
    "restaurant": Task("day", horizon=28, origins=13, every=28, sample=7, covariates=("holiday",)),
    "pharmacy": Task("day", horizon=28, origins=13, every=56, sample=8),
    "fresh": Task(
        "day",
        horizon=7,
        origins=4,
        every=7,
        sample=200,
        covariates=("discount", "promo", "holiday"),
        group="dept",
    ),
    "orange-juice": Task(
        "week", horizon=4, origins=6, every=8, sample=120, covariates=("deal", "feature")
    ),
    "jewelry": Task("week", horizon=8, origins=6, every=8, sample=160),
    "vn2": Task("week", horizon=3, origins=8, every=6, sample=200),
    "m5-weekly": Task(
        "week", horizon=13, origins=4, every=13, sample=200, group="dept", borrows_from="m5"
    ),
    "car-parts": Task("month", horizon=6, origins=2, every=6, sample=700),
    "favorita": Task("day", horizon=28, origins=10, every=28, sample=27),
    "vegetables": Task("day", horizon=7, origins=12, every=28, sample=120, group="category"),
    "vending": Task("day", horizon=14, origins=6, every=14, sample=150),
    "frat": Task(
        "week",
        8,
        origins=6,
        every=8,
        sample=200,
        covariates=("feature", "display"),
        group="category",
    ),
    "gadgets": Task("week", horizon=4, origins=7, every=4, sample=44, covariates=("feature",)),
    "pbs": Task("month", horizon=12, origins=3, every=12, sample=334),
    "clinics": Task("month", horizon=3, origins=4, every=3, sample=478),
}
# These had no say in the correction's design or its numbers.
HELD_OUT = (
    "bakery",
    "takeaway",
    "pharmacy",
    "jewelry",
    "car-parts",
    "vegetables",
    "vending",
    "frat",
)


@dataclass(frozen=True)
class Panel:
    """A task's N series over its T dates. The O origins and the sample are positions in those."""

    task: Task
    tables: dict[str, Path]  # by the flag that takes each
    dates: pd.DatetimeIndex
    series: pd.MultiIndex  # store and item
    units: np.ndarray  # (T, N); NaN without a row, out of stock, or where the store sold nothing
    first_sale: np.ndarray  # (N,); T if there is none
    planned: dict[str, np.ndarray]  # (T, N): the price and covariates, which are known ahead
    origins: np.ndarray
    sample: np.ndarray

    @property
    def outcomes(self) -> np.ndarray:
        """The units to score (O, H, N). They are NaN too for a series that had not yet sold."""
        ahead = self.origins[:, None] + 1 + np.arange(self.task.horizon)
        return np.where(self.first_sale <= self.origins[:, None, None], self.units[ahead], np.nan)


def read_table(path: Path, **options: Any) -> pd.DataFrame:
    return pq.read_table(path, partitioning=None, **options).to_pandas(date_as_object=False)


def read_panel(data: Path, name: str, task: Task | None = None) -> Panel:
    task, tables = task or TASKS[name], {"sales": data / name / "sales.parquet"}
    for table in ("items", "events"):
        if (path := data / (task.borrows_from or name) / f"{table}.parquet").exists():
            tables[table] = path
    sales = read_table(tables["sales"])
    dates = pd.date_range(sales["date"].min(), sales["date"].max(), freq=_FREQUENCIES[task.step])
    by_series = sales.groupby(["store", "item"])["units"]
    volume, cells = by_series.sum(), (dates.searchsorted(sales["date"]), by_series.ngroup())

    def spread(column: pd.Series) -> np.ndarray:
        wide = np.full((len(dates), len(volume)), np.nan)
        wide[cells] = column
        return wide

    is_known = sales.groupby(["store", "date"])["units"].transform("sum") > 0
    if "in_stock" in sales:
        is_known &= sales["in_stock"]
    has_sold = np.logical_or.accumulate(spread(sales["units"]) > 0)
    # The sample has the middle series of each of so many equal bands of rank by volume.
    ranks = ((np.arange(task.sample) + 0.5) * len(volume) / task.sample).astype(int)
    return Panel(
        task,
        tables,
        dates,
        volume.index,
        units=spread(sales["units"].where(is_known)),
        first_sale=(~has_sold).sum(axis=0),
        planned={key: spread(sales[key]) for key in ("price", *task.covariates) if key in sales},
        origins=len(dates) - 1 - task.horizon - task.every * np.arange(task.origins)[::-1],
        sample=np.unique(np.argsort(-volume.to_numpy(), kind="stable")[ranks]),
    )


def forecast_panel(
    panel: Panel, changes: dict[str, Any], out: Path, run: Callable[..., None] | None = None
) -> np.ndarray:
    """dlfm's mean and then its deciles (O, H, N, 10). The sales serve as the plan.

    `run` takes the place of `backfill`.
    """
    task, as_of = panel.task, panel.dates[panel.origins]
    settings = panel.tables | {
        "plan": panel.tables["sales"] if panel.planned else None,
        "covariates": task.covariates,
        "group": task.group,
        "country": task.country,
        "horizon": task.horizon,
        "quantiles": DECILES.tolist(),
        "samples": 100,  # a series' own quantiles are exact, and need no paths
    }
    (run or backfill)(settings | changes, as_of, task.every, out)
    columns = ["mean", *quantile_columns(DECILES)]
    found = np.full((*panel.outcomes.shape, len(columns)), np.nan)
    for at_origin, date in zip(found, as_of, strict=True):
        rows = read_table(out / "forecasts" / f"as_of={date:%F}")
        series = panel.series.get_indexer(pd.MultiIndex.from_frame(rows[["store", "item"]]))
        ahead = panel.dates[panel.dates > date].get_indexer(rows["date"])
        if (series < 0).any() or (ahead < 0).any():
            raise BacktestError(f"as of {date:%F}, some forecasts match no series or date")
        at_origin[ahead, series] = rows[columns]
    return found


def backfill(settings: dict[str, Any], as_of: pd.DatetimeIndex, every: int, out: Path) -> None:
    """Run `dlfm backfill` as a user would, with those of the settings that are not None."""
    dates = {"from": f"{as_of[0]:%F}", "to": f"{as_of[-1]:%F}", "every": every}
    config = out.with_suffix(".toml")
    config.write_text(_as_toml(settings | dates))
    command = [sys.executable, "-m", "flows", "backfill", "--direct"]
    finished = subprocess.run(
        [*command, "--config", config, "--out", out], capture_output=True, text=True, check=False
    )
    if finished.returncode:
        raise BacktestError(finished.stderr.strip().rpartition("\n")[2])


def _as_toml(settings: dict[str, Any], prefix: str = "") -> str:
    return "".join(
        _as_toml(value, f"{prefix}{key}.")
        if isinstance(value, dict)
        else f"{prefix}{key} = {json.dumps(value, default=str)}\n"
        for key, value in settings.items()
        if value is not None
    )


def quantile_columns(levels: np.ndarray) -> list[str]:
    return [f"q{1000 * level:03.0f}" for level in levels]


def pinball(units: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each outcome's pinball loss, as a mean over the `levels` on the quantiles' last axis."""
    if not np.isfinite(quantiles).all():
        raise BacktestError("some outcomes have no forecast")
    short = units[..., None] - quantiles
    return (short * (levels - (short < 0))).mean(axis=-1)


def quantile_loss(outcomes: np.ndarray, deciles: np.ndarray) -> float:
    """The weighted quantile loss: twice the pinball loss of the known outcomes, per unit sold."""
    is_known = ~np.isnan(outcomes)
    units = outcomes[is_known]
    return 2 * pinball(units, deciles[is_known], DECILES).sum() / units.sum()


def measures(panel: Panel, forecasts: np.ndarray) -> dict[str, float]:
    """Of the forecasts from `forecast_panel`. All but `sample` are over every series."""
    outcomes, deciles = panel.outcomes, forecasts[..., 1:]
    units, scored = outcomes[~np.isnan(outcomes)], forecasts[~np.isnan(outcomes)]
    return {
        "loss": quantile_loss(outcomes, deciles),
        "bias": scored[:, 0].sum() / units.sum() - 1,
        "below_q10": np.mean(units < scored[:, 1]),
        "above_q90": np.mean(units > scored[:, -1]),
        "sample": quantile_loss(outcomes[:, :, panel.sample], deciles[:, :, panel.sample]),
    }
