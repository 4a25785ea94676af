"""Five windows of M5, scored at its twelve levels by the weighted scaled pinball loss (WSPL).

The scales are read from a file. They are estimates, so the loss is not comparable with the
competition's.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from backtests import backfill, pinball, quantile_columns, read_table

HORIZON = 28
AS_OF = pd.date_range("2016-01-03", periods=5, freq=f"{HORIZON}D")
QUANTILES = np.array([0.005, 0.025, 0.165, 0.25, 0.5, 0.75, 0.835, 0.975, 0.995])
SERIES = "store,item"
TOTALS = (
    *("all", "state", "store", "category", "dept", "state,category", "state,dept"),
    *("store,category", "store,dept", "item", "state,item"),
)
_LEAST_SCALE = 0.01  # a series that has hardly changed has no scale, and adds no loss


def measure_m5(folder: Path, changes: dict[str, Any], out: Path) -> pd.DataFrame:
    """For each `as_of` and `level`: the `wspl`, and the days `covered` by the 95% range."""
    tables = {name: folder / f"{name}.parquet" for name in ("sales", "items", "stores", "events")}
    settings = tables | {
        "plan": tables["sales"],
        "group": "dept",
        "horizon": HORIZON,
        "levels": TOTALS,
        "quantiles": QUANTILES.tolist(),
    }
    backfill(settings | changes, AS_OF, HORIZON, out)
    windows = {f"{as_of:%F}": score_window(folder, out, as_of) for as_of in AS_OF}
    return pd.concat(windows, names=["as_of", "level"])


def score_window(folder: Path, out: Path, as_of: pd.Timestamp) -> pd.DataFrame:
    """Each series weighs as its revenue in the 28 days up to `as_of`."""
    span = pd.Timedelta(days=HORIZON)
    near = [("date", ">", (as_of - span).date()), ("date", "<=", (as_of + span).date())]
    sales = read_table(folder / "sales.parquet", filters=near).assign(all="")
    for attributes in ("items", "stores"):
        sales = sales.merge(read_table(folder / f"{attributes}.parquet"))
    is_past = sales["date"] <= as_of
    revenue = sales["units"] * sales["price"].astype(float) * is_past
    sales["weight"] = revenue / revenue.sum()
    scales = read_table(folder / "scales.parquet").assign(all="")

    scores, ahead = {}, sales[~is_past]
    for level in (*TOTALS, SERIES):
        keys = level.split(",")
        days = ahead.groupby([*keys, "date"], as_index=False)["units"].sum()
        days = days.merge(_published(out, as_of, level), how="left", validate="one_to_one")
        quantiles = days[quantile_columns(QUANTILES)].to_numpy(float)
        days["loss"] = pinball(days["units"].to_numpy(), quantiles, QUANTILES)
        scale = scales[scales["level"] == level].set_index(keys)["scale"]
        scaled = days.groupby(keys)["loss"].mean() / scale[scale > _LEAST_SCALE]
        scores[level] = {
            "wspl": (sales.groupby(keys)["weight"].sum() * scaled).sum(),
            "covered": days["units"].between(days["q025"], days["q975"]).mean(),
        }
    return pd.DataFrame(scores).T


def _published(out: Path, as_of: pd.Timestamp, level: str) -> pd.DataFrame:
    keys = [key for key in level.split(",") if key != "all"]
    return read_table(
        out / ("forecasts" if level == SERIES else "totals") / f"as_of={as_of:%F}",
        columns=[*keys, "date", *quantile_columns(QUANTILES)],
        filters=None if level == SERIES else [("level", "==", level)],
    )
