"""The deliveries of sales that the saved cells hold, by which `--add` takes no rows twice.

They are a table with a row for each `delivery`, which is a hash of its cells, and each `store` and
`day` (a tick) that it had rows for. A delivery is remembered for as long as any of those stands.
"""

import pandas as pd

from pipeline.dtypes import STRINGS
from pipeline.retail.ingest.digests import OF_CELLS

_COLUMNS = {"day": "int64", "store": STRINGS, "delivery": STRINGS}


def none() -> pd.DataFrame:
    """An empty table of deliveries."""
    return pd.DataFrame({name: pd.array([], dtype) for name, dtype in _COLUMNS.items()})


def of_sales(digests: pd.DataFrame) -> pd.DataFrame:
    """The delivery that has these digests, as from `digest_table`."""
    name = f"{pd.util.hash_pandas_object(digests[OF_CELLS], index=False).to_numpy().sum():016x}"
    return digests[["day", "store"]].assign(delivery=name).astype(_COLUMNS)


def is_among(delivery: pd.DataFrame, known: pd.DataFrame) -> bool:
    """Whether the same rows have been given before, and some of them still stand."""
    return bool(known["delivery"].isin(delivery["delivery"][:1]).any())


def after_adding(delivery: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """The deliveries that stand once one has been added to the known ones."""
    return pd.concat([known, delivery], ignore_index=True)


def after_replacing(given: pd.DataFrame, now: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """Those that stand once the cells with the `given` digests have replaced their own.

    `now` are the digests of all the cells. Where a store's tick has others, earlier rows may stand.
    """
    whole = given.merge(now, on=["day", "store", "cells"])
    old, gone = (pd.MultiIndex.from_frame(rows[["day", "store"]]) for rows in (known, whole))
    return after_adding(of_sales(given), known[~old.isin(gone)])


def later_than(tick: int, known: pd.DataFrame) -> pd.DataFrame:
    """The rows after a tick, sorted. A state needs no others, since no row is added to those."""
    return known[known["day"] > tick].sort_values(list(_COLUMNS), ignore_index=True)
