"""The table `series_scores`, and what overrides gained or lost against the model."""

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail import Period
from pipeline.schemas import SERIES_SCORES
from pipeline.scoring.demand import Outcomes
from pipeline.scoring.metrics import errors_of, score_each
from pipeline.scoring.published import Forecasts, PublishedForecasts

_KEY = ["store", "item"]
_SUMS = ["outcomes", "units", "model_error", "error"]


def score_overrides(
    overrides: pa.Table, forecasts: pa.Table, sold: Outcomes, period: Period, as_of: int
) -> pd.DataFrame:
    """A row for each overridden step with an outcome, from one block's published files.

    It has the `series`' position, the `reason`, the `units` sold, and the absolute errors of the
    published mean (`error`) and of the model's (`model_error`).
    """
    y = sold.units[:, sold.past :]
    horizon = len(forecasts) // len(y)
    keys = forecasts.select(_KEY).take(np.arange(len(y)) * horizon).to_pandas()
    rows = overrides.select([*_KEY, "reason"]).to_pandas().fillna({"reason": ""})
    series = pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(rows[_KEY]))
    step = period.steps_of(overrides["date"].cast(pa.int32()).to_numpy()) - as_of - 1
    units = np.pad(y, ((0, 0), (0, horizon - y.shape[1])), constant_values=np.nan)[series, step]
    errors = {
        name: abs(forecasts[column].to_numpy()[series * horizon + step] - units)
        for name, column in (("error", "mean"), ("model_error", "model_mean"))
    }
    return rows.assign(series=series, outcomes=1, units=units, **errors).dropna()


def by_reason(*parts: pd.DataFrame) -> pd.DataFrame:
    """Rows of `score_overrides`, or earlier sums of them, summed for each `reason`."""
    if not (given := [part for part in parts if len(part)]):
        return pd.DataFrame()
    return pd.concat(given).groupby("reason", as_index=False)[_SUMS].sum()


def series_scores(
    sold: Outcomes, forecasts: PublishedForecasts, overridden: pd.DataFrame
) -> pa.Table:
    """The rows of the series that have any outcome. `overridden` is from `score_overrides`."""
    scores = pd.DataFrame(score_each(sold, forecasts))
    sums = overridden.reindex(columns=["series", *_SUMS]).groupby("series").sum()
    sums = sums.reindex(scores.index)
    scores["override_outcomes"] = sums["outcomes"].fillna(0)
    scores["override_gain"] = sums["model_error"] - sums["error"]
    rows = forecasts.keys.join(scores)[scores["outcomes"] > 0]
    columns = {name: pa.array(rows[name], from_pandas=True) for name in rows}
    coverage = {name: values for name, values in columns.items() if name.startswith("coverage_")}
    return SERIES_SCORES.build(**columns, coverage=coverage)


def break_down(
    sold: Outcomes, ours: PublishedForecasts, rivals: dict[str, Forecasts], groups: np.ndarray
) -> pd.DataFrame:
    """The `units` and the errors of `errors_of`, summed `by` store, group and item for each `name`.

    A rival's columns end in its name, as its metrics do.
    """
    columns = {"units": np.nansum(sold.units[:, sold.past :], axis=1)}
    for suffix, own in {"": ours, **{f"_{name}": own for name, own in rivals.items()}}.items():
        columns |= {name + suffix: sums for name, sums in errors_of(sold, own, ours.levels).items()}
    rows, ids = pd.DataFrame(columns), ours.keys.assign(group=groups)
    return pd.concat({by: rows.groupby(ids[by]).sum() for by in ids}, names=["by", "name"])
