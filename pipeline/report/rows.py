"""Some rows of a published table, and their numbers in the short form that the page holds."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.publishing import Published
from pipeline.schemas import quantile_level, quantile_name


def read_where(dates: Iterable[Published], table: str, wanted: pc.Expression) -> pd.DataFrame:
    """The rows of a published table that meet a condition, over some dates."""
    return _collect(dates, table, lambda part: part.filter(wanted))


def read_series(published: Published, table: str, keys: pd.DataFrame) -> pd.DataFrame:
    """The rows of a published table for the stores and items in `keys`, in the table's order."""
    chosen = pd.MultiIndex.from_frame(keys[["store", "item"]])
    likely = is_in("store", keys["store"]) & is_in("item", keys["item"])

    def choose(part: pa.Table) -> pa.Table:
        part = part.filter(likely)
        ids = pd.MultiIndex.from_frame(part.select(["store", "item"]).to_pandas())
        return part.filter(pa.array(ids.isin(chosen), pa.bool_()))

    return _collect([published], table, choose)


def _collect(
    dates: Iterable[Published], table: str, choose: Callable[[pa.Table], pa.Table]
) -> pd.DataFrame:
    parts = [choose(part) for published in dates for part in published.parts(table)]
    if not parts:
        return pd.DataFrame()
    return pa.concat_tables(parts, promote_options="default").to_pandas(date_as_object=False)


def is_in(column: str, ids: Iterable[str]) -> pc.Expression:
    """The condition that a text column has one of these ids."""
    return pc.field(column).isin(pa.array(set(ids), pa.string()))


def rounded(values: Any, are_amounts: bool | np.ndarray = False) -> Any:
    """Numbers rounded for the page, as lists nested like the array.

    They are whole from 100 on, and have three digits below that. Amounts that were sold or
    counted, such as 234.5 kg, keep two decimals. NaN becomes None.
    """
    values = np.asarray(values, float)
    decimals = 2 - np.floor(np.log10(np.clip(np.abs(np.nan_to_num(values)), 1e-3, 100)))
    decimals = np.maximum(decimals, 2 * are_amounts)
    values = np.round(values * 10**decimals) / 10**decimals
    result = values.astype(object)
    is_whole = values == np.floor(values)
    result[is_whole] = [int(value) for value in values[is_whole]]
    result[np.isnan(values)] = None
    return result.tolist()


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for the page: floats shortened, times in milliseconds since 1970, None for null."""
    columns = {}
    for name, column in frame.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            columns[name] = milliseconds(column)
        elif pd.api.types.is_float_dtype(column):
            columns[name] = rounded(
                column, name in ("observed", "on_hand") or bool(quantile_level(name))
            )
        else:
            columns[name] = column.astype(object).where(column.notna(), None).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def milliseconds(times: Any) -> list[int | None]:
    """Times as milliseconds since 1970, None where null.

    A time without a zone is taken for UTC, in which the page shows all times.
    """
    return pa.array(times).cast(pa.timestamp("ms"), safe=False).cast(pa.int64()).to_pylist()


def quantile_levels(columns: Iterable[str]) -> dict[str, float]:
    """The quantile columns among these, each with its probability, ascending."""
    levels = [level for level in map(quantile_level, columns) if level is not None]
    return {quantile_name(level): level for level in sorted(levels)}


def choose_bands(levels: dict[str, float]) -> list[tuple[str, str]]:
    """The pairs of quantile columns that a fan chart shades.

    They are the widest and the narrowest central interval; without one, the outermost two.
    """
    central = [
        (low, high)
        for low in levels
        for high in levels
        if levels[low] < 0.5 and abs(levels[low] + levels[high] - 1) < 1e-9
    ]
    if not central and len(levels) > 1:
        return [(min(levels, key=levels.__getitem__), max(levels, key=levels.__getitem__))]
    return list(dict.fromkeys(central[:1] + central[-1:]))


def fans(rows: pd.DataFrame, bands: list[tuple[str, str]], steps: int) -> list[dict[str, Any]]:
    """The data of fan charts: the mean and the bands' ends, for each run of `steps` rows."""
    columns = ["mean", *(column for band in bands for column in band)]
    values = rows[columns].to_numpy(float).reshape(-1, steps, len(columns)).swapaxes(1, 2)
    is_band = np.arange(len(columns))[:, None] > 0
    return [dict(zip(columns, one, strict=True)) for one in rounded(values, is_band)]


def in_natural_order(ids: Iterable[str]) -> list[str]:
    """Ids as people sort them, with 2 before 10."""

    def key(name: str) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [
            (len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(parts)
        ], name

    return sorted(ids, key=key)
