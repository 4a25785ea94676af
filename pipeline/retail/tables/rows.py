"""A block's or a store's arrays as rows of the published tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlfm import retail
from dlfm.decisions import Margins
from pipeline.blocks.kernels import sum_windows
from pipeline.blocks.sums import from_fixed_point, summarise, to_fixed_point
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.tables.ids import SeriesIds
from pipeline.schemas import FACTORS, FORECASTS, PATHS, SERIES, WINDOWS, quantile_columns
from pipeline.settings import RetailSettings
from pipeline.storage import Receipt

TableFile = tuple[str, Receipt]  # a written file, with the name of its table


class Statistics:
    """The sd and quantiles of sampled series or totals, for each of so many steps or windows."""

    def __init__(self, settings: RetailSettings, size: int, columns: int) -> None:
        self._levels = settings.quantiles
        self._sd = np.full((size, columns), np.nan)
        self._quantiles = np.empty((size, columns, len(self._levels)))

    def record(self, rows: np.ndarray | slice, samples: np.ndarray) -> None:
        """Summarise the samples (n, steps or windows, S) of some rows."""
        self._sd[rows], self._quantiles[rows] = summarise(samples, self._levels)

    def columns(self) -> dict[str, object]:
        """The sd and the quantiles, as a schema's `build` takes them."""
        quantiles = quantile_columns(self._levels, self._quantiles)
        return {"sd": self._sd.ravel(), "quantiles": quantiles}


def window_paths(
    settings: RetailSettings, paths: np.ndarray, quantum: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Paths (n, H, S) summed exactly over each window (n, W, S), and their largest samples (n,).

    Paths in float32 are multiples of their `quantum` (n,).
    """
    lengths = np.array(settings.window_lengths, np.int64)
    sums, by_lane = sum_windows(paths, lengths)
    largest = by_lane.max(axis=1)
    if paths.dtype != float and (largest / quantum).max() * paths.shape[1] > 2**24:
        sums, _ = sum_windows(paths.astype(float), lengths)
    return sums, largest


def write(spec: RunSpec, table: str, part: str, rows: pa.Table) -> TableFile:
    """Write one file of a table to staging."""
    # These rarely repeat a value, so a dictionary of their values would only cost time.
    varied = ("mean", "model_mean", "sd", "p_zero", "revenue")
    repeating = [name for name in rows.column_names if name not in varied]
    options = {} if table == PATHS.name else {"use_dictionary": repeating}
    return table, (spec.folder / table).write_table(f"part-{part}.parquet", rows, **options)


def step_columns(spec: RunSpec, series: int) -> dict[str, np.ndarray]:
    """`date` and `horizon`, for each step ahead of so many series."""
    columns = {"date": spec.period.days_of(spec.ahead), "horizon": spec.ahead - spec.as_of}
    return {name: np.tile(values.astype(np.int32), series) for name, values in columns.items()}


def to_be_summed(mean: np.ndarray, price: np.ndarray) -> np.ndarray:
    """What adds up exactly to totals, in fixed point, from means and prices (N, H).

    That is the means, their revenue, and last a count of the series that have a price.
    """
    return to_fixed_point(np.column_stack([mean, mean * price, price.any(axis=1)]))


def summed_columns(horizon: int) -> int:
    """How many columns `to_be_summed` gives."""
    return 2 * horizon + 1


def mean_columns(sums: np.ndarray, windows: np.ndarray | None = None) -> dict[str, Any]:
    """`mean` and `revenue` of each step, or of windows of these lengths, from `to_be_summed`."""
    mean, revenue = (
        from_fixed_point(own if windows is None else own.cumsum(axis=1)[:, windows - 1])
        for own in np.split(sums[:, :-1], 2, axis=1)
    )
    has_no_price = (sums[:, -1] == 0).repeat(mean.shape[1])
    return {"mean": mean.ravel(), "revenue": pa.array(revenue.ravel(), mask=has_no_price)}


def window_columns(spec: RunSpec, sums: np.ndarray) -> dict[str, Any]:
    """`days`, `steps`, `mean` and `revenue` for each window, from `to_be_summed`."""
    lengths = np.array(spec.settings.window_lengths, np.int32)
    days = spec.period.last_day(spec.as_of + lengths) - spec.period.last_day(spec.as_of)
    spans = {"days": np.tile(days, len(sums)), "steps": np.tile(lengths, len(sums))}
    return spans | mean_columns(sums, lengths)


def forecasts(
    spec: RunSpec, series: SeriesIds, sums: np.ndarray, model_mean: np.ndarray, margins: Margins
) -> pa.Table:
    """The rows of `forecasts`, with the means as they are added to totals: see `to_be_summed`."""
    return FORECASTS.build(
        **series.ids(np.arange(len(series)).repeat(spec.settings.horizon)),
        **step_columns(spec, len(series)),
        **mean_columns(sums),
        sd=margins.sd.ravel(),
        p_zero=margins.p_zero.ravel(),
        quantiles=quantile_columns(spec.settings.quantiles, margins.quantiles),
        model_mean=model_mean.ravel(),
    )


def windows(spec: RunSpec, series: SeriesIds, sums: np.ndarray, sampled: Statistics) -> pa.Table:
    """The rows of `windows`. The `sums` are from `to_be_summed`."""
    return WINDOWS.build(
        **series.ids(np.arange(len(series)).repeat(len(spec.settings.window_lengths))),
        **window_columns(spec, sums),
        **sampled.columns(),
    )


def descriptions(
    spec: RunSpec, series: SeriesIds, models: np.ndarray, groups: np.ndarray
) -> pa.Table:
    """The rows of `series`, from the models (N,) at the as-of date and their groups (N,)."""
    found = retail.describe_items(spec.model, models, spec.as_of)
    status, first, last = (found.pop(name) for name in ("status", "first_sale", "last_sale"))
    return SERIES.build(
        **series.ids(np.arange(len(series))),
        group=groups,
        status=status,
        first_sale=pa.array(spec.period.days_of(first), mask=first == -1),
        last_sale=pa.array(spec.period.days_of(last), mask=last == -1),
        coefficients=found,
    )


def with_status(described: pa.Table, status: str) -> list[tuple[str, str]]:
    """The store and item of the rows of `series` that have this status."""
    rows = described.filter(pc.equal(described["status"], status))
    return list(zip(rows["store"].to_pylist(), rows["item"].to_pylist(), strict=True))


def paths(
    spec: RunSpec, series: SeriesIds, rows: np.ndarray, samples: np.ndarray, quantum: np.ndarray
) -> pa.Table:
    """The rows of `paths` for the series numbered `rows`, from their samples (n, H, S).

    A series' scale is its quantum (n,), doubled as often as it takes for the samples to fit int32.
    """
    scale = np.maximum(quantum, 2.0 ** (np.frexp(samples.max(axis=(1, 2)))[1] - 31))
    if (scale != 1).any():
        samples = np.rint(samples / scale[:, None, None].astype(np.float32))
    offsets = np.arange(0, samples.size + 1, samples.shape[2], dtype=np.int32)
    return PATHS.build(
        **series.ids(rows.repeat(spec.settings.horizon)),
        **step_columns(spec, len(rows)),
        samples=pa.ListArray.from_arrays(offsets, samples.ravel()),
        scale=scale.repeat(spec.settings.horizon),
    )


def factors(
    spec: RunSpec,
    stores: Sequence[str],
    groups: Sequence[Sequence[str]],
    forecasts: Sequence[retail.StoreForecast],
) -> pa.Table:
    """The rows of `factors` for some stores, each with the groups of its forecast."""
    names, order = forecasts[0].factor_names, np.argsort(forecasts[0].factor_names)
    mean = np.concatenate([own.factor_mean for own in forecasts])
    store = np.arange(len(stores)).repeat([*map(len, groups)])
    group, step, factor = np.indices(mean.shape).reshape(3, -1)
    return FACTORS.build(
        store=pa.array(stores, pa.string()).take(store[group]),
        group=pa.array([name for own in groups for name in own], pa.string()).take(group),
        date=spec.period.days_of(spec.ahead)[step],
        factor=pa.array(names, pa.string()).take(order[factor]),
        mean=mean[..., order].ravel(),
        sd=np.concatenate([own.factor_sd for own in forecasts])[..., order].ravel(),
    )
