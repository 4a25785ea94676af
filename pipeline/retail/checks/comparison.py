"""A comparison: what was found beside what was expected, for some series, summed by store."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np
import pandas as pd

from pipeline.dtypes import STRINGS
from pipeline.retail.tables.ids import SeriesIds

KEY = ["measure", "store", "date"]
_EXAMPLES = 3  # series that are kept for each key
_NO_ROWS = pd.DataFrame(
    {name: pd.Series(dtype=STRINGS) for name in ("measure", "store", "item")}
    | {name: pd.Series(dtype=float) for name in ("found", "expected", "variance", "stake")}
    | {"date": pd.Series(dtype=np.int64)}
)


class Measure(StrEnum):
    """What is compared with what."""

    SOLD = auto()  # a new step's units, with last night's forecast of them
    REPLACED = auto()  # units that are delivered again, with those that they replace
    FORECAST = auto()  # tonight's forecast, with last night's for the same dates
    SALES_PRICE = auto()  # the last price, with the usual one, where they are several times apart
    PLAN_PRICE = auto()  # the same for the plan's prices
    HELD_CUT = auto()  # a last price far below the usual one, which no plan ends
    SIZE = auto()  # nothing: the stake of all series, against which that of some is weighed


@dataclass(frozen=True)
class Comparisons:
    """Sums for each measure, store and date, and the few series with the most at stake in each.

    Both tables have the `KEY`, in which the date is a day number, and `found`, `expected`,
    `variance` (of what was expected) and `stake` (in units).
    """

    sums: pd.DataFrame  # with the number of `series`
    examples: pd.DataFrame  # with the `item`, and the greatest stake first

    @classmethod
    def of_series(cls, parts: Sequence[pd.DataFrame]) -> "Comparisons":
        """From rows as `compare` gives them."""
        rows = pd.concat(parts or [_NO_ROWS], ignore_index=True)
        return cls._condensed(rows.drop(columns="item").assign(series=1), rows)

    @classmethod
    def join(cls, parts: Iterable["Comparisons"]) -> "Comparisons":
        """Those of several blocks as one."""
        sums, examples = zip(*((part.sums, part.examples) for part in parts), strict=True)
        return cls._condensed(pd.concat(sums), pd.concat(examples))

    @classmethod
    def _condensed(cls, sums: pd.DataFrame, examples: pd.DataFrame) -> "Comparisons":
        ranked = examples.sort_values(["stake", "store", "item"], ascending=[False, True, True])
        return cls(sums.groupby(KEY, as_index=False).sum(), ranked.groupby(KEY).head(_EXAMPLES))

    def of(self, measure: Measure) -> pd.DataFrame:
        """The sums of one measure."""
        return self.sums[self.sums["measure"] == measure]

    def behind(self, sums: pd.DataFrame) -> pd.DataFrame:
        """The examples of some of the sums, with the greatest stake first."""
        return self.examples.merge(sums[KEY])


def compare(
    measure: Measure,
    series: SeriesIds,
    day: int,
    found: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray | float = 0.0,
    stake: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row for each series, from arrays (N,). Where either side is NaN, there is none.

    The `stake` is the difference of the two, unless it is given.
    """
    chosen = np.flatnonzero(~np.isnan(found + expected))
    values = {
        "found": found,
        "expected": expected,
        "variance": np.broadcast_to(variance, len(series)),
        "stake": abs(found - expected) if stake is None else stake,
    }
    return pd.DataFrame(
        {
            "measure": measure.value,
            "store": series.block.stores[series.store[chosen]],
            "date": int(day),
            "item": series.block.items[series.item[chosen]],
            **{name: column[chosen].astype(float) for name, column in values.items()},
        }
    )
