"""Read the rows of stock or overrides that were dealt to a block."""

import pandas as pd

from pipeline.blocks.spill import Spill
from pipeline.retail.tables.ids import SeriesIds


def read_dealt(series: SeriesIds, part: Spill) -> pd.DataFrame:
    """A block's rows from `deal`, with `series` as a position among those that are forecast."""
    rows, numbers = part.read().to_pandas(), series.block.numbering()[series.store, series.item]
    rows["series"] = pd.Index(numbers).get_indexer(rows["series"])
    return rows[rows["series"] >= 0]
