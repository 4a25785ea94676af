"""Judge the comparisons: which stores are too far from what was expected of them.

Sales and forecasts share one yardstick, the spread of last night's forecast: see `is_far`.
benchmarks/warnings_replay.py measures how often it cries wolf, and what it catches.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from dlfm.retail import DAY
from pipeline.findings import Finding
from pipeline.retail.checks.comparison import Comparisons, Measure
from pipeline.retail.ingest.by_series import name_series

_COMMON_SHOCK = 0.06  # the sd of what moves all of a store's series at once, as a share
_DAILY_SHOCK = 0.15  # likewise for one day of a forecast by weeks, which knows less of it
_FAR = 4.5  # standard deviations, for one comparison
_FARTHER = 0.6  # more for each e-fold of comparisons, since a large chain has more odd stores
_LOWERED = 0.9  # corrections rarely take more than a tenth off the cells that they replace
# The share of a store's units that must be at stake: some item is always at an odd price.
_MATERIAL = {Measure.PLAN_PRICE: 0.01, Measure.SALES_PRICE: 0.01, Measure.HELD_CUT: 0.03}
_NAMED = 3  # stores, or series, in one finding

_PRICE_FINDINGS = {
    Measure.PLAN_PRICE: ("price-level", "have planned prices far from their usual ones"),
    Measure.SALES_PRICE: ("price-level", "last sold at prices far from their usual ones"),
    Measure.HELD_CUT: ("price-cut-held", "end on a deep price cut, which is taken to go on"),
}


def judge(comparisons: Comparisons) -> list[Finding]:
    """The findings in a night's comparisons."""
    judges: dict[Measure, Callable[[Comparisons], list[Finding]]] = {
        Measure.SOLD: partial(_volumes, measure=Measure.SOLD, shock=_COMMON_SHOCK),
        Measure.SOLD_ON_DAY: partial(_volumes, measure=Measure.SOLD_ON_DAY, shock=_DAILY_SHOCK),
        Measure.REPLACED: _lowered,
        **{measure: partial(_prices, measure=measure) for measure in _PRICE_FINDINGS},
        Measure.FORECAST: _jumps,
    }
    return [found for m, own in judges.items() if comparisons.has(m) for found in own(comparisons)]


def is_far(sums: pd.DataFrame, shock: float = _COMMON_SHOCK) -> pd.Series:
    """Whether each sum that was `found` is too far from its forecast to be chance.

    The distance is between cube roots, which make a gamma-like total about normal (Wilson and
    Hilferty). The series' variances are added, and then that of a shock to them all.
    A sum that was forecast as 0 has no yardstick, and is never far.
    """
    expected = sums["expected"].where(sums["expected"] > 0)
    relative_sd = np.sqrt(sums["variance"] / expected**2 + shock**2)
    distance = 3 * abs(np.cbrt(sums["found"] / expected) - 1) / relative_sd
    return distance > _FAR + _FARTHER * np.log(max(len(sums), 1))


def _volumes(comparisons: Comparisons, measure: Measure, shock: float) -> list[Finding]:
    sums = comparisons.of(measure).query("found > 0")  # no sales at all is `store-silent`
    if not len(far := _largest_first(sums[is_far(sums, shock)])):
        return []
    named = ", ".join(
        f"{row['store']!r} with {_amount(row['found'])} units on {DAY.date_of(row['date'])} "
        f"against {_amount(row['expected'])}"
        for _, row in far[:_NAMED].iterrows()
    )
    stores = far["store"].nunique()
    what = f"{stores:,} stores sold far more or less than was forecast, such as {named}"
    return [Finding("store-volume", what, stores, far["store"].iloc[0])]


def _lowered(comparisons: Comparisons) -> list[Finding]:
    sums = comparisons.of(Measure.REPLACED)
    if not len(lowered := sums[sums["found"] < _LOWERED * sums["expected"]]):
        return []
    first, cells = comparisons.behind(lowered).iloc[0], lowered["series"].sum()
    what = (
        f"{cells:,} counts were delivered again and lowered from "
        f"{_amount(lowered['expected'].sum())} units to {_amount(lowered['found'].sum())} in all, "
        f"such as {_change(first)} on {DAY.date_of(first['date'])}"
    )
    return [Finding("counts-lowered", what, cells, name_series(first))]


def _prices(comparisons: Comparisons, measure: Measure) -> list[Finding]:
    sums, sizes = comparisons.of(measure), comparisons.of(Measure.SIZE).set_index("store")["stake"]
    if not (sums["stake"] > _MATERIAL[measure] * sizes[sums["store"]].to_numpy()).any():
        return []
    first, series = comparisons.behind(sums).iloc[0], sums["series"].sum()
    code, words = _PRICE_FINDINGS[measure]
    what = (
        f"{series:,} series {words}, such as {name_series(first)} at {_amount(first['found'])} "
        f"against {_amount(first['expected'])}"
    )
    return [Finding(code, what, series, name_series(first))]


def _jumps(comparisons: Comparisons) -> list[Finding]:
    sums = comparisons.of(Measure.FORECAST)
    chain = sums.groupby("date")[["found", "expected", "variance"]].sum()
    movers = sums[is_far(sums)]
    if not len(movers) and is_far(chain).any():
        change = sums["found"] - sums["expected"]
        movers = sums[change * np.sign(change.sum()) >= abs(change.mean()) * (1 - 1e-9)]
    if not len(movers):
        return []
    movers, total = _largest_first(movers), chain.iloc[0]
    stores = ", ".join(
        f"{row['store']!r} from {_amount(row['expected'])} to {_amount(row['found'])}"
        for _, row in movers[:_NAMED].iterrows()
    )
    items = ", ".join(_change(row) for _, row in comparisons.behind(movers)[:_NAMED].iterrows())
    what = (
        f"The forecast up to {DAY.date_of(chain.index[0])} jumped in {len(movers):,} stores, "
        f"such as {stores}, and the chain's went from {_amount(total['expected'])} units to "
        f"{_amount(total['found'])}. It moved most for {items}"
    )
    return [Finding("forecast-jump", what, len(movers), movers["store"].iloc[0])]


def _largest_first(sums: pd.DataFrame) -> pd.DataFrame:
    gap = abs(sums["found"] - sums["expected"]).to_numpy()
    return sums.iloc[np.argsort(-gap, kind="stable")]


def _change(row: pd.Series) -> str:
    return f"{name_series(row)} from {_amount(row['expected'])} to {_amount(row['found'])}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
