"""Read and check `--stock`: what each series has on the shelf and on its way, and its terms."""

import numpy as np
import pandas as pd

from dlfm.retail import Period
from pipeline.blocks.layout import Layout
from pipeline.findings import Finding
from pipeline.reading import ITEM_TERMS, ORDER_TERMS, STOCK
from pipeline.retail.ingest import by_series
from pipeline.retail.ingest.by_series import KEY, BySeries, count_series
from pipeline.retail.ingest.order_terms import settle_terms, terms_in
from pipeline.retail.ingest.replacements import Replacements
from pipeline.settings import RunSettings
from pipeline.storage import Folder

_SERIES = ["block", "series"]


def stage_stock(
    settings: RunSettings,
    layout: Layout,
    replacements: Replacements,
    period: Period,
    as_of: int,
    folder: Folder,
) -> BySeries:
    """Deal out the stock at the end of the step `as_of`.

    Each block gets rows of `series`, `step` (0 is the first ahead), `units` and the series' terms.
    What is left of a replaced item is its heir's stock, as its sales are the heir's.
    """
    assert settings.stock
    rows, warnings = by_series.read_frame(settings.stock, STOCK, settings)
    own_terms, item_terms = terms_in(rows, settings.stock), None
    if settings.items:
        items, assumed = by_series.read_frame(settings.items, ITEM_TERMS, settings)
        # The rest of what was assumed has been told when the attributes were read.
        warnings += [w for w in assumed if isinstance(w, Finding) and w.code == "column-unused"]
        item_terms = terms_in(items, settings.items)

    # What is on the shelf counts as having come in the as-of step.
    arrives = rows["arrives"].fillna(period.last_day(as_of)).to_numpy(np.int64)
    rows = rows.assign(step=period.steps_of(arrives) - as_of - 1).drop(columns=[*ORDER_TERMS])
    series = by_series.list_series(layout)
    rows, unknown = by_series.match(replacements.rename_frame(rows), series, STOCK)
    rows = _own_before_shared(rows)
    warnings += unknown + _describe_doubts(rows, len(layout.axes.stores), period, as_of)

    rows = rows[~rows["units"].isna().groupby([rows[name] for name in _SERIES]).transform("any")]
    has_stock = _numbers(series).isin(_numbers(rows))
    what = "series have no units in the stock, and get no order"
    warnings += count_series("stock-missing", series[~has_stock], what)
    terms, assumed = settle_terms(settings, series[has_stock], own_terms, item_terms, replacements)

    # Sorted, so that sums of fractions do not depend on the order of the file.
    supply = rows[[*_SERIES, "step", "units"]].clip(lower=0).sort_values("units")
    supply["step"] = supply["step"].clip(upper=settings.horizon)
    parts = by_series.deal(supply.merge(terms, on=_SERIES), folder, "stock")
    note = f"{len(terms):,} of {len(series):,} series have stock rows, and get an order"
    return BySeries(parts, notes=[note], warnings=warnings + assumed)


def _numbers(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[_SERIES])


def _own_before_shared(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, less those for every store where a store has its own for the shelf or date."""
    has_own = rows.groupby([*_SERIES, "age", "arrives"], dropna=False)["is_own"].transform("any")
    return rows[rows["is_own"] | ~has_own]


def _describe_doubts(rows: pd.DataFrame, stores: int, period: Period, as_of: int) -> list[str]:
    on_shelf = rows["arrives"].isna()
    doubts = {
        "stock-negative": (rows["units"] < 0, "have negative stock, which counts as none"),
        "stock-overdue": (
            ~on_shelf & (rows["step"] < 0),
            f"have an arrival in the past, which is now expected on {period.date_of(as_of + 1)}",
        ),
        "stock-repeated": (
            on_shelf & rows.duplicated([*KEY, "age", "arrives"]),
            "have several stock rows without `arrives`, which were added up",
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
