"""What a backtest found, as JSON values: for its record, its sentences and the report's page."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlfm.retail import Period
from pipeline.backtesting.intervals import FEWEST_PARTS, multiple, ratio, stretches
from pipeline.backtesting.ledger import ACCOUNT
from pipeline.backtesting.replay import Replayed
from pipeline.backtesting.replay_tasks import OURS
from pipeline.scoring.metrics import AGAINST
from pipeline.scoring.tasks import SERIES_LEVEL, ScoringResult

_BASELINES = ("weekday_quantiles", "seasonal_naive")
_MOST_ROWS, _MOST_LOSSES = 30, 10
_MOST_STRETCHES, _STRETCH_DAYS = 8, 14  # of the replay: a shelf soon forgets what it held


def compare_forecasts(
    scored: Mapping[dt.date, ScoringResult], period: Period, horizon: int
) -> dict[str, Any] | None:
    """Our errors beside the user's, or else the better baseline's. None if nothing sold."""
    parts = dict(zip(scored, stretches([*map(period.step_of, scored)], horizon), strict=True))
    frames = {date: one.breakdown for date, one in scored.items()}
    sums = pd.concat(frames, names=["as_of"]).reset_index()
    sums["part"] = sums["as_of"].map(parts)
    of_stores = sums[sums["by"] == "store"]
    if not of_stores["units"].sum() > 0:
        return None
    rivals = [AGAINST] if f"absolute_{AGAINST}" in sums else _BASELINES
    rival = min(rivals, key=lambda name: of_stores[f"absolute_{name}"].sum())
    sold = of_stores[of_stores["units"] > 0]
    by_dates = sold["part"].nunique() >= FEWEST_PARTS
    overall = _compare(of_stores.assign(part=of_stores["part" if by_dates else "name"]), rival)

    def table(rows: pd.DataFrame) -> list[dict[str, Any]]:
        groups = rows.groupby("name", sort=False)
        return [
            {"name": name, **_compare(own, rival)} for name, own in groups if own["units"].any()
        ]

    def largest(by: str, values: pd.Series, most: int) -> list[dict[str, Any]]:
        totals = values[sums["by"] == by].groupby(sums["name"]).sum()
        names = totals[totals > 0].nlargest(most).index
        rows = sums[(sums["by"] == by) & sums["name"].isin(names)]
        return table(rows.iloc[np.argsort(names.get_indexer(rows["name"]), kind="stable")])

    metrics, excess = (
        _metric_sums(scored, parts, rival),
        sums["absolute"] - sums[f"absolute_{rival}"],
    )
    by_step = metrics[(metrics["level"] == SERIES_LEVEL) & ~metrics["is_overall"]]
    by_level = metrics[metrics["is_overall"]]
    by_level = by_level.sort_values(
        "level", key=lambda levels: levels != SERIES_LEVEL, kind="stable"
    )
    return {
        "rival": rival,
        "resampled": None if overall["low"] is None else "dates" if by_dates else "stores",
        "overall": overall,
        "levels": table(by_level.assign(name=by_level["level"])),
        "horizons": table(by_step.assign(name=by_step["horizon"]).sort_values("name")),
        "groups": largest("group", sums["units"], _MOST_ROWS),
        "losses": {by: largest(by, excess, _MOST_LOSSES) for by in ("store", "group", "item")},
    }


def _metric_sums(
    scored: Mapping[dt.date, ScoringResult], parts: Mapping[dt.date, int], rival: str
) -> pd.DataFrame:
    """The sums behind WAPE and bias for each date, level and horizon, named as in a breakdown."""
    names = {"wape": "absolute", "bias": "error"}
    rows = []
    for date, one in scored.items():
        sums = one.metrics.sums
        for (level, horizon, metric), (_, units) in sums.items():
            if metric in ("wape", "overall_wape"):
                prefix = metric.removesuffix("wape")
                row = {"part": parts[date], "level": level, "horizon": horizon, "units": units}
                for suffix in ("", f"_{rival}"):
                    for name, column in names.items():
                        row[column + suffix] = sums[level, horizon, prefix + name + suffix][0]
                rows.append(row | {"is_overall": bool(prefix)})
    return pd.DataFrame(rows)


def _compare(rows: pd.DataFrame, rival: str) -> dict[str, Any]:
    """Both sides' WAPE and bias, and the differences with their intervals over the `part`s."""
    columns = ["units", "absolute", f"absolute_{rival}", "error", f"error_{rival}"]
    units, ours, theirs, bias, their_bias = rows.groupby("part")[columns].sum().to_numpy().T
    difference = ratio(ours - theirs, units)
    return {
        "units": float(units.sum()),
        "wape": [ratio(errors, units).value for errors in (ours, theirs)],
        "bias": [ratio(errors, units) for errors in (bias, their_bias)],
        "difference": difference.value,
        "low": difference.low,
        "high": difference.high,
    }


def compare_policies(replayed: Replayed, period: Period) -> dict[str, Any]:
    """Each policy's sums, and ours over each other's, with intervals over stretches or stores."""
    policies, nights = [OURS, *replayed.safety], len(replayed.by_night)
    count = min(nights // max(period.steps(_STRETCH_DAYS), 2), _MOST_STRETCHES)
    if count >= FEWEST_PARTS:
        parts = np.array([own.sum(axis=0) for own in np.array_split(replayed.by_night, count)])
    else:
        parts = np.stack([replayed.by_store.loc[policy].to_numpy() for policy in policies], axis=1)
    sums = dict(zip(ACCOUNT, parts.T, strict=True))  # each (policies, parts)
    rows = [
        {
            "policy": policy,
            "safety": replayed.safety.get(policy),
            **{name: float(sums[name][p].sum()) for name in ("demand", "lost", "wasted", "cost")},
            "stock": float(sums["held"][p].sum() / nights),
            "ours_over": {
                name: multiple(sums[name][0], sums[name][p])
                for name in ("cost", "lost", "held", "wasted")
            },
        }
        for p, policy in enumerate(policies)
    ]
    return {
        "nights": nights,
        "unknown": float(sums["unknown"][0].sum()),
        "resampled": "dates" if count >= FEWEST_PARTS else "stores",
        "policies": rows,
    }
