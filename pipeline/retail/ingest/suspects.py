"""Rows or cells that look like a mistake: counted on the workers, and named by the first."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm.retail import DAY
from pipeline.blocks.layout import Block
from pipeline.blocks.panel import Rows
from pipeline.findings import Finding
from pipeline.retail.ingest.by_series import name_series


@dataclass(frozen=True)
class Suspects:
    """How many rows or cells look like a mistake, and the first one's cell. They add up."""

    number: int = 0
    first: tuple[str, str, int] | None = None  # store, item and day number

    def __add__(self, other: "Suspects") -> "Suspects":
        first = min(filter(None, (self.first, other.first)), default=None)
        return Suspects(self.number + other.number, first)

    def findings(self, code: str, what: str) -> list[str]:
        """A warning, if there are any. `what` follows their number."""
        if not self.first:
            return []
        store, item, day = self.first
        example = f"{name_series({'store': store, 'item': item})} on {DAY.date_of(day)}"
        return [Finding(code, f"{self.number:,} {what}, such as {example}", self.number, example)]


def among_cells(block: Block, number: int, series: np.ndarray, day: np.ndarray) -> Suspects:
    """So many, among the cells of these series and days. The first is the same for any blocks."""
    if not len(series):
        return Suspects()
    first = series.min()  # a block's series are in the order of their ids
    store, item = (position[first] for position in block.series())
    return Suspects(
        int(number), (block.stores[store], block.items[item], int(day[series == first].min()))
    )


def among_split_cells(block: Block, number: int, rows: Rows, columns: Iterable[str]) -> Suspects:
    """So many, among the cells whose rows differ in these columns."""
    if not number:
        return Suspects()
    cell = ["series", "day"]
    distinct = pd.DataFrame({name: rows[name] for name in [*cell, *columns]}).drop_duplicates()
    split = distinct[distinct.duplicated(cell)]
    return among_cells(block, number, split["series"].to_numpy(), split["day"].to_numpy())
