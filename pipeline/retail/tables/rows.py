"""A block's arrays as rows of the published tables."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlfm import retail
from pipeline.blocks.kernels import sum_windows
from pipeline.blocks.sums import MEAN_UNIT, summarise
from pipeline.retail.stages.series import RunSpec, Series
from pipeline.schemas import FORECASTS, PATHS, SERIES, WINDOWS, quantile_columns
from pipeline.settings import RetailSettings
from pipeline.storage import Receipt


class Statistics:
    """The sd and quantiles of sampled series or totals, for each of so many days or windows."""

    def __init__(self, settings: RetailSettings, size: int, periods: int) -> None:
        self._levels = settings.quantiles
        self._sd = np.full((size, periods), np.nan)
        self._quantiles = np.empty((size, periods, len(self._levels)))

    def record(self, rows: np.ndarray | slice, samples: np.ndarray) -> None:
        self._sd[rows], self._quantiles[rows] = summarise(samples, self._levels)

    def columns(self) -> dict[str, object]:
        quantiles = quantile_columns(self._levels, self._quantiles)
        return {"sd": self._sd.ravel(), "quantiles": quantiles}


def window_paths(settings: RetailSettings, paths: np.ndarray) -> np.ndarray:
    return sum_windows(paths, np.array(settings.window_lengths, np.int64))


def write(spec: RunSpec, table: str, part: str, rows: pa.Table) -> tuple[str, Receipt]:
    # These rarely repeat a value, so a dictionary of their values would only cost time.
    repeating = [name for name in rows.column_names if name not in ("mean", "sd", "p_zero")]
    options = {} if table == PATHS.name else {"use_dictionary": repeating}
    return table, (spec.folder / table).write_table(f"part-{part}.parquet", rows, **options)


def day_columns(spec: RunSpec, series: int) -> dict[str, np.ndarray]:
    """`date` and `horizon`, for each day ahead of so many series."""
    date = np.tile(spec.ahead.astype(np.int32), series)
    return {"date": date, "horizon": date - spec.as_of}


def window_columns(spec: RunSpec, mean: np.ndarray) -> dict[str, np.ndarray]:
    """`days` and `mean`, for each window of some series, from their daily means in fixed point."""
    lengths = np.array(spec.settings.window_lengths, np.int32)
    sums = mean.cumsum(axis=1)[:, lengths - 1]
    return {"days": np.tile(lengths, len(mean)), "mean": sums.ravel() * MEAN_UNIT}


def forecasts(
    spec: RunSpec, series: Series, forecast: retail.ItemForecast, mean: np.ndarray
) -> pa.Table:
    levels = spec.settings.quantiles
    return FORECASTS.build(
        **series.ids(np.arange(len(series)).repeat(spec.settings.horizon)),
        **day_columns(spec, len(series)),
        mean=mean.ravel(),
        sd=forecast.sd.ravel(),
        p_zero=forecast.p_zero.ravel(),
        quantiles=quantile_columns(levels, forecast.quantiles(levels)),
    )


def windows(spec: RunSpec, series: Series, mean: np.ndarray, sampled: Statistics) -> pa.Table:
    return WINDOWS.build(
        **series.ids(np.arange(len(series)).repeat(len(spec.settings.window_lengths))),
        **window_columns(spec, mean),
        **sampled.columns(),
    )


def descriptions(spec: RunSpec, series: Series, models: np.ndarray, groups: np.ndarray) -> pa.Table:
    settings = spec.settings
    found = retail.describe_items(settings.retail_model, models, spec.as_of, settings.covariates)
    status, first, last = (found.pop(name) for name in ("status", "first_sale", "last_sale"))
    return SERIES.build(
        **series.ids(np.arange(len(series))),
        group=groups,
        status=status,
        first_sale=pa.array(first, mask=first == -1),
        last_sale=pa.array(last, mask=last == -1),
        coefficients=found,
    )


def with_status(described: pa.Table, status: str) -> list[tuple[str, str]]:
    rows = described.filter(pc.equal(described["status"], status))
    return list(zip(rows["store"].to_pylist(), rows["item"].to_pylist(), strict=True))


def paths(spec: RunSpec, series: Series, rows: np.ndarray, samples: np.ndarray) -> pa.Table:
    offsets = np.arange(0, samples.size + 1, samples.shape[2], dtype=np.int32)
    return PATHS.build(
        **series.ids(rows.repeat(spec.settings.horizon)),
        **day_columns(spec, len(rows)),
        samples=pa.ListArray.from_arrays(offsets, samples.ravel()),
    )
