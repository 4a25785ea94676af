"""Read and check `--stock`: what each series has on the shelf and on its way, and its terms."""

import numpy as np
import pandas as pd

from dlfm.retail import Period
from dlfm.retail.spec import RECENT_DAYS
from pipeline.blocks.layout import Layout
from pipeline.reading import ORDER_TERMS, STOCK
from pipeline.retail.ingest import by_series
from pipeline.retail.ingest.by_series import KEY, BySeries, count_series
from pipeline.retail.ingest.order_terms import (
    read_item_terms,
    require_horizon,
    settle_terms,
    terms_in,
)
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.timing import Timing
from pipeline.settings import BacktestSettings, RunSettings
from pipeline.storage import Folder

_SERIES = ["block", "series"]


def stage_stock(
    settings: RunSettings | BacktestSettings,
    layout: Layout,
    replacements: Replacements,
    timing: Timing,
    nights: range,
    folder: Folder,
) -> BySeries:
    """Deal out the stock at the end of the first of the `nights` that order from it.

    Each block gets a row for each batch, as `stages/stock.py` takes them, with the series' terms.
    What is left of a replaced item is its heir's stock, as its sales are the heir's.
    """
    series, as_of = by_series.list_series(layout), nights[0]
    warnings: list[str] = []
    period = timing.period
    if settings.stock:
        rows, warnings = by_series.read_frame(settings.stock, STOCK, settings)
    else:  # a backtest orders for every series
        rows = series[KEY].assign(units=0.0).reindex(columns=[*STOCK.columns])
    own_terms = terms_in(rows, settings.stock or "")
    item_terms, unused = read_item_terms(settings)
    rows = rows.drop(columns=[*ORDER_TERMS])
    digest = by_series.digest_of(rows)
    # Beside units on order, a date of arrival is theirs, and the row's own units are on the shelf.
    has_order = rows["on_order"].notna()
    rows = rows.assign(
        due=rows["arrives"].where(has_order), arrives=rows["arrives"].mask(has_order)
    )

    rows, unknown = by_series.match(replacements.rename_frame(rows), series, STOCK)
    rows = _own_before_shared(rows)
    of_series = [rows[name] for name in _SERIES]
    rows["counted"] = rows["counted"].groupby(of_series).transform("max")
    warnings += unused + unknown + _describe_doubts(rows, len(layout.axes.stores), period, as_of)

    is_blank = rows["units"].isna()
    is_unknown = (is_blank & rows["on_order"].isna()).groupby(of_series).transform("any")
    rows = rows[~(is_unknown | is_blank.groupby(of_series).transform("all"))]
    has_stock = _numbers(series).isin(_numbers(rows))
    what = "series have no units in the stock, and get no order"
    warnings += count_series("stock-missing", series[~has_stock], what)
    terms, assumed = settle_terms(settings, series[has_stock], own_terms, item_terms, replacements)
    require_horizon(terms, settings.horizon, period, nights)

    batches = _batches(rows, timing, as_of).merge(terms, on=_SERIES)
    parts = by_series.deal(batches, folder, "stock")
    notes = [f"{len(terms):,} of {len(series):,} series have stock rows, and get an order"]
    if undated := len(_numbers(batches[batches["arrives"].isna()]).unique()):
        notes.append(
            f"{undated:,} series have units on order with no date, which come with tonight's"
        )
    # The empty shelves of day-fresh goods are the same every night.
    may_repeat = not batches["units"].any() and terms["shelf_life"].notna().all()
    needed = ("stock", "items") if item_terms is not None and len(item_terms) else ("stock",)
    digest, dealt = 0 if may_repeat else digest, by_series.digest_of(batches)
    return BySeries(parts, digest, notes, warnings + assumed, needed, dealt)


def _batches(rows: pd.DataFrame, timing: Timing, as_of: int) -> pd.DataFrame:
    """The rows' units and those on order, with steps from 0 for the first ahead in place of dates.

    What was on the shelf at the count came in that step. Units on order may have no `arrives`.
    Of summed days, a step that a batch does not last is not counted, and one that a count parts is
    so by its fraction.
    """
    period = timing.period

    def steps(days: pd.Series) -> pd.Series:
        own = period.steps_of(days.fillna(0).to_numpy(np.int64)) - as_of - 1
        return pd.Series(own, days.index, float).where(days.notna())

    counted = steps(rows["counted"]).fillna(-1).clip(upper=-1)

    def arrival(days: pd.Series) -> pd.Series:
        return steps(days).mask(steps(days) <= counted, 0)  # it is overdue

    day = rows["counted"].fillna(np.inf).clip(upper=period.last_day(as_of)).to_numpy(np.int64)
    first, last = (end(period.steps_of(day)) for end in (period.first_day, period.last_day))
    uncounted = timing.is_summed * (last - day) / (last + 1 - first)
    is_bare = ~(rows["units"] > 0).groupby(rows["store"]).transform("any")
    common = rows[_SERIES].assign(counted=counted - uncounted, store_is_bare=is_bare)
    own = common.assign(
        arrives=arrival(rows["arrives"]).fillna(counted),
        expires=steps(rows["expires"] + timing.is_summed) - timing.is_summed,
        units=rows["units"].fillna(0).clip(lower=0),
        reserved=rows["reserved"].fillna(0).clip(lower=0),
    )
    ordered = common.assign(arrives=arrival(rows["due"]), units=rows["on_order"], reserved=0.0)
    batches = pd.concat([own, ordered[ordered["units"] > 0]], ignore_index=True)
    # Sorted, so that sums of fractions do not depend on the order of the file.
    return batches.sort_values([*_SERIES, "units", "reserved", "arrives", "expires"])


def _numbers(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[_SERIES])


def _own_before_shared(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, less those for every store where a store has its own for the shelf or date."""
    has_own = rows.groupby([*_SERIES, "age", "arrives"], dropna=False)["is_own"].transform("any")
    return rows[rows["is_own"] | ~has_own]


def _describe_doubts(rows: pd.DataFrame, stores: int, period: Period, as_of: int) -> list[str]:
    is_counted, today = rows["arrives"].isna() & rows["units"].notna(), period.last_day(as_of)
    batch = [*KEY, "age", "expires", "is_counted"]
    due = rows["arrives"].fillna(rows["due"].where(rows["on_order"] > 0))
    is_negative = (rows[["units", "on_order", "reserved"]] < 0).any(axis=1)
    doubts = {
        "stock-negative": (is_negative, "have negative stock, which counts as none"),
        "stock-overdue": (
            due <= rows["counted"].fillna(today).clip(upper=today),
            f"have an arrival in the past, which is now expected on {period.date_of(as_of + 1)}",
        ),
        "stock-repeated": (
            is_counted & rows.assign(is_counted=is_counted).duplicated(batch),
            "have several stock rows without `arrives`, which were added up",
        ),
        "stock-stale": (
            rows["counted"] < today - RECENT_DAYS,
            f"were counted over {RECENT_DAYS} days ago, and only so many days' sales are taken off",
        ),
        "stock-shared": (
            ~rows["is_own"] & (stores > 1),
            "took their stock from a row without a store, as did the item's other stores",
        ),
    }
    return [
        warning
        for code, (applies, what) in doubts.items()
        for warning in count_series(code, rows[applies], f"series {what}")
    ]
