"""Digests of each store's cells on each tick, by which a change to old sales is noticed.

There are two. `digest` sees the cells as the first release did: units are rounded, a sell-out is
unknown, and an empty covariate is 0. `detail` sees all of them, but a state of that release has
none, which is written as NO_DETAIL.

Beside them stand the `units`, each cell's rounded up, and how many cells are `selling` and
`unknown`. They tell the driver on which days a store traded.
"""

import numpy as np
import pandas as pd

from dlfm.kernels.jit import kernel
from pipeline.blocks.panel import NO_ROW, digest, hash_ids
from pipeline.dtypes import STRINGS
from pipeline.retail.ingest import sell_outs
from pipeline.retail.ingest.layers import COVARIATES, UNITS

NO_DETAIL = np.uint64(0)
_COLUMNS = ("digest", "cells", "detail", "units", "selling", "unknown")
OF_CELLS = ["store", "day", *_COLUMNS[:3]]  # the columns that identify them


def no_digests(stores: int, ticks: int) -> np.ndarray:
    """The digests (stores, ticks, 6) of no cells at all."""
    return np.zeros((stores, ticks, len(_COLUMNS)), np.uint64)


def digest_cells(
    cells: np.ndarray, store: np.ndarray, stores: int, item: np.ndarray, ids: np.ndarray
) -> np.ndarray:
    """The digests (stores, ticks, 6) of a panel. Those of different blocks add up.

    Series n is known by `ids[item[n]]`, which must stay the same when another item replaces it.
    """
    keys = hash_ids(ids)[item]
    coarse = cells.copy()
    coarse[UNITS] = np.rint(sell_outs.as_unknown(cells[UNITS]))
    np.nan_to_num(coarse[COVARIATES], copy=False)
    both = digest(coarse, store, stores, keys), digest(cells, store, stores, keys)[..., :1]
    sums = np.zeros((stores, cells.shape[1], 3), np.uint64)
    _add_units(sums, store, np.ascontiguousarray(cells[UNITS]))
    return np.concatenate([*both, sums], axis=2)


@kernel
def _add_units(sums: np.ndarray, store: np.ndarray, units: np.ndarray) -> None:
    for tick, n in np.ndindex(units.shape):
        y = units[tick, n]
        if y != y:
            sums[store[n], tick, 2] += np.uint64(1)
        elif y > 0 or y < NO_ROW:  # with a sell-out as in `sell_outs`
            sums[store[n], tick, 0] += np.uint64(np.ceil(max(y, NO_ROW - y)))
            sums[store[n], tick, 1] += np.uint64(1)


def digest_table(digests: np.ndarray, stores: np.ndarray, first_tick: int) -> pd.DataFrame:
    """A row for each `store` and `day` (a tick) that has cells, with its digests and sums."""
    store, tick = np.nonzero(digests[:, :, _COLUMNS.index("cells")])
    ids = {"store": pd.array(stores, STRINGS).take(store), "day": first_tick + tick}
    table = pd.DataFrame(ids | dict(zip(_COLUMNS, digests[store, tick].T, strict=True)))
    return table.astype(dict.fromkeys(["cells", *_COLUMNS[3:]], np.int64))


def differing(delivered: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """The rows of one table of digests whose cells are new to another, or not as it knows them."""
    row = ["store", "day", "digest", "cells"]
    same = delivered.reset_index(names="row").merge(known, on=row, suffixes=("", "_known"))
    detail = same["detail_known"]
    return delivered.drop(same["row"][(detail == NO_DETAIL) | (detail == same["detail"])])
