"""The scores of docs/backtesting.md, derived again with pandas, one series and day at a time."""

import numpy as np
import pandas as pd
from scipy import stats

from pipeline.schemas import quantile_level


def reference_scores(level, units, in_windows, revenue, days, windows, as_of):
    """`units` and `in_windows` have a row for each day number and a column for each `key`."""
    names = [name for name in days if quantile_level(name)]
    levels = np.array([*map(quantile_level, names)])
    cells = []
    for row in pd.concat([days.assign(days=0), windows]).to_dict("records"):
        key, length = row["key"], int(row["days"])
        if length:
            horizon, span = length, length
            sums = in_windows[key].rolling(length).sum()
        else:
            horizon, span, sums = int(row["horizon"]), 1, units[key]
        weeks_ahead = -(-horizon // 7)
        ends = as_of + horizon - 7 * (weeks_ahead + np.arange(26))
        analogues, y = sums.reindex(ends[::-1]), sums.get(as_of + horizon, np.nan)
        if np.isnan(y) or units[key].loc[as_of + horizon - span + 1 : as_of + horizon].isna().all():
            continue
        known, changes = analogues.dropna(), units[key].loc[as_of - 363 : as_of].dropna().diff()
        sd = np.sqrt((analogues.diff() ** 2).mean() * weeks_ahead)
        for method, (mean, q) in {
            "": (row["mean"], np.array([row[name] for name in names])),
            "_weekday_quantiles": (known.mean(), np.quantile(known, levels)),
            "_seasonal_naive": (known.iloc[-1], (known.iloc[-1] + sd * stats.norm.ppf(levels))),
        }.items():
            q = q.clip(0)
            at = dict(zip(names, q, strict=True))
            pinball = np.maximum(levels * (y - q), (1 - levels) * (q - y)).mean()
            cells.append(
                {
                    "key": key,
                    "method": method,
                    "prefix": "window_" if length else "",
                    "horizon": horizon,
                    "weight": revenue[key],
                    "y": y,
                    "forecast": mean,
                    "pinball": pinball / (span * changes.abs().mean()),
                    "square": (y - mean) ** 2 / (span**2 * (changes**2).mean()),
                    "absolute": abs(y - at["q500"]),
                    "zape": abs(y - at["q500"]) / y if y else at["q500"],
                    "coverage_95": at["q025"] <= y <= at["q975"],
                    "coverage_80": at["q100"] <= y <= at["q900"],
                    "coverage_50": at["q250"] <= y <= at["q750"],
                }
            )
    cells = pd.DataFrame(cells)
    overall = cells[cells.prefix == ""].assign(prefix="overall_", horizon=days.horizon.max())
    groups = pd.concat([cells, overall]).groupby(["prefix", "horizon", "method"])
    return {
        (level, horizon, prefix + name + method): value
        for (prefix, horizon, method), some in groups
        for name, value in _measures(some).items()
        if not (name == "outcomes" and method)
    }


def _measures(cells):
    series = cells.groupby("key")[["pinball", "square", "weight"]].mean()
    return {
        "outcomes": len(cells),
        "pinball": series.pinball.mean(),
        "weighted_pinball": np.average(series.pinball, weights=series.weight),
        "rmsse": np.sqrt(series.square).mean(),
        "weighted_rmsse": np.average(np.sqrt(series.square), weights=series.weight),
        "bias": cells.forecast.sum() / cells.y.sum() - 1,
        "wape": cells.absolute.sum() / cells.y.sum(),
        **cells.filter(regex="zape|coverage").mean(),
    }
