"""Digests of each store's cells on each tick, by which a change to old sales is noticed.

There are two. `digest` sees the cells as the first release did: units are rounded, a sell-out is
unknown, and an empty covariate is 0. `detail` sees all of them, but a state of that release has
none, which is written as NO_DETAIL.
"""

import numpy as np
import pandas as pd

from pipeline.blocks.panel import digest, hash_ids
from pipeline.dtypes import STRINGS
from pipeline.retail.ingest import sell_outs
from pipeline.retail.ingest.layers import COVARIATES, UNITS

NO_DETAIL = np.uint64(0)
_COLUMNS = ("digest", "cells", "detail")


def no_digests(stores: int, ticks: int) -> np.ndarray:
    """The digests (stores, ticks, 3) of no cells at all."""
    return np.zeros((stores, ticks, len(_COLUMNS)), np.uint64)


def digest_cells(
    cells: np.ndarray, store: np.ndarray, stores: int, item: np.ndarray, ids: np.ndarray
) -> np.ndarray:
    """The digests (stores, ticks, 3) of a panel. Those of different blocks add up.

    Series n is known by `ids[item[n]]`, which must stay the same when another item replaces it.
    """
    keys = hash_ids(ids)[item]
    coarse = cells.copy()
    coarse[UNITS] = np.rint(sell_outs.as_unknown(cells[UNITS]))
    np.nan_to_num(coarse[COVARIATES], copy=False)
    both = digest(coarse, store, stores, keys), digest(cells, store, stores, keys)[..., :1]
    return np.concatenate(both, axis=2)


def digest_table(digests: np.ndarray, stores: np.ndarray, first_tick: int) -> pd.DataFrame:
    """A row for each store and tick that has cells: `store`, `day`, `digest`, `cells`, `detail`."""
    store, tick = np.nonzero(digests[:, :, _COLUMNS.index("cells")])
    ids = {"store": pd.array(stores, STRINGS).take(store), "day": first_tick + tick}
    table = pd.DataFrame(ids | dict(zip(_COLUMNS, digests[store, tick].T, strict=True)))
    return table.astype({"cells": np.int64})


def differing(delivered: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """The rows of one table of digests whose cells are new to another, or not as it knows them."""
    row = ["store", "day", "digest", "cells"]
    same = delivered.reset_index(names="row").merge(known, on=row, suffixes=("", "_known"))
    detail = same["detail_known"]
    return delivered.drop(same["row"][(detail == NO_DETAIL) | (detail == same["detail"])])
