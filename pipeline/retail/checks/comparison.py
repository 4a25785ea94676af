"""A comparison: what was found beside what was expected, for some series, summed by store."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.blocks.sums import number_rows
from pipeline.retail.tables.ids import SeriesIds

KEY = ["measure", "store", "date"]
_EXAMPLES = 3  # series that are kept for each key
_NO_VALUES = {name: np.empty(0) for name in ("found", "expected", "variance", "stake")}
_NO_KEYS = {"measure": np.empty(0, object), "store": np.empty(0, object), "date": np.empty(0, int)}


class Compared(NamedTuple):
    """One measure on one date, as columns of the two tables of `Comparisons`."""

    sums: dict[str, np.ndarray]
    examples: dict[str, np.ndarray]


_NOTHING = Compared(
    _NO_KEYS | _NO_VALUES | {"series": np.empty(0, int)},
    _NO_KEYS | _NO_VALUES | {"item": np.empty(0, object)},
)


class Measure(StrEnum):
    """What is compared with what."""

    SOLD = auto()  # a new step's units, with last night's forecast of them
    SOLD_ON_DAY = auto()  # a new day's, with its share of the forecast of its week or month
    REPLACED = auto()  # units that are delivered again, with those that they replace
    FORECAST = auto()  # tonight's forecast, with last night's for the same dates
    SALES_PRICE = auto()  # the last price, with the usual one, where they are several times apart
    PLAN_PRICE = auto()  # the same for the plan's prices
    HELD_CUT = auto()  # a last price far below the usual one, which no plan ends
    ORDERED = auto()  # tonight's order, with the demand of its cover
    COVER = auto()  # the end of a cover that closures have put beyond the horizon, with that
    SIZE = auto()  # nothing: the stake of all series, against which that of some is weighed


@dataclass(frozen=True)
class Comparisons:
    """Sums for each measure, store and date, and the few series with the most at stake in each.

    Both tables have the `KEY`, in which the date is a day number, and `found`, `expected`,
    `variance` (of what was expected) and `stake` (in units). They are kept as their columns.
    """

    parts: Compared  # the sums have the number of `series`, and the examples the `item`

    @classmethod
    def of_series(cls, parts: Sequence[Compared]) -> "Comparisons":
        """From what `compare` gave for different measures or days."""
        tables = (
            {name: np.concatenate([part[name] for part in own]) for name in own[0]}
            for own in zip(_NOTHING, *parts, strict=True)
        )
        return cls(Compared(*tables))

    @classmethod
    def join(cls, parts: Iterable["Comparisons"]) -> "Comparisons":
        """Those of several blocks as one, in which the sums are in the order of their keys."""
        sums, examples = cls.of_series([part.parts for part in parts]).parts
        key = number_rows([sums[name] for name in KEY])
        _, first = np.unique(key, return_index=True)
        added = {
            name: values[first] if name in KEY else np.bincount(key, values).astype(values.dtype)
            for name, values in sums.items()
        }
        ranked = np.argsort(
            number_rows([-examples["stake"], examples["store"], examples["item"]]), kind="stable"
        )
        key = number_rows([examples[name][ranked] for name in KEY])
        by_key = np.argsort(key, kind="stable")
        is_kept = np.arange(len(key)) - np.searchsorted(key[by_key], key[by_key]) < _EXAMPLES
        rows = ranked[np.sort(by_key[is_kept])]
        return cls(Compared(added, {name: values[rows] for name, values in examples.items()}))

    def has(self, measure: Measure) -> bool:
        """Whether anything was compared in this way."""
        return measure in self.parts.sums["measure"]

    def of(self, measure: Measure) -> pd.DataFrame:
        """The sums of one measure."""
        rows = self.parts.sums["measure"] == measure
        return pd.DataFrame({name: values[rows] for name, values in self.parts.sums.items()})

    def behind(self, sums: pd.DataFrame) -> pd.DataFrame:
        """The examples of some of the sums, with the greatest stake first."""
        return pd.DataFrame(self.parts.examples).merge(sums[KEY])


def compare(
    measure: Measure,
    series: SeriesIds,
    day: int,
    found: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray | float = 0.0,
    stake: np.ndarray | None = None,
) -> Compared:
    """Each store's sums and examples, from arrays (N,). A series with a NaN side is left out.

    The `stake` is the difference of the two sides, unless it is given.
    """
    stake = abs(found - expected) if stake is None else stake
    chosen = np.flatnonzero(~np.isnan(found + expected))
    chosen = chosen[np.lexsort([-stake[chosen], series.store[chosen]])]
    stores, first, counts = np.unique(series.store[chosen], return_index=True, return_counts=True)
    sides = {"found": found, "expected": expected, "variance": variance, "stake": stake}
    values = {
        name: np.broadcast_to(x, len(series))[chosen].astype(float) for name, x in sides.items()
    }

    def keys(store: np.ndarray) -> dict[str, np.ndarray]:
        measures, days = np.full(len(store), measure.value, object), np.full(len(store), int(day))
        return {"measure": measures, "store": series.block.stores[store], "date": days}

    sums = {name: np.add.reduceat(np.nan_to_num(x), first) for name, x in values.items()}
    is_example = np.arange(len(chosen)) - first.repeat(counts) < _EXAMPLES
    rows = chosen[is_example]
    examples = {name: x[is_example] for name, x in values.items()}
    examples["item"] = series.block.items[series.item[rows]]
    return Compared(keys(stores) | sums | {"series": counts}, keys(series.store[rows]) | examples)
