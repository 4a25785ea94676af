"""Open the states of earlier formats. They are changed in memory only, never on disk.

| format | what it added |
| --- | --- |
| 1 | the first release: daily steps |
| 2 | the `timing`, and the `last_tick` of the saved cells; the chain's M0; larger models, packed |
| | finer digests; event windows; holidays' dates; text covariates; replacements; deliveries |
| 3 | effects, regimes and trends for habits; the latest models; a row for a series or store |
| | each series' past units; the correction, which starts with an empty record |
| | each store's units by tick; a series' memory of the days that are summed |
"""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.saved import unpack_records
from pipeline.retail.ingest.digests import NO_DETAIL
from pipeline.retail.timing import Timing

FORMAT_VERSION = 3
UPGRADED = (
    "The saved state is of an earlier version. What it had learned carries over, but the model's "
    "new parts, such as its memory of last year, start from nothing: one run with --refit and the "
    "whole history would gain more"
)


def _from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    renamed = {"first_day": "first_tick", "as_of_day": "as_of", "checkpoint_day": "checkpoint_step"}
    manifest = {renamed.get(key, key): value for key, value in manifest.items()}
    return manifest | {
        "written_in": 1,
        "timing": Timing().for_record(),
        "last_tick": manifest["as_of"],
        "chain": None,
        "text_values": {},
    }


def _from_format_2(manifest: dict[str, Any]) -> dict[str, Any]:
    return manifest | {"written_in": 2}


MIGRATIONS = {1: _from_format_1, 2: _from_format_2}  # each gives a manifest of the present format


def written_in(manifest: dict[str, Any]) -> int:
    """The format of the files that a manifest names. They are migrated as they are read."""
    return int(manifest.get("written_in", FORMAT_VERSION))


def present_table(version: int, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """One of the state's small tables, with the columns that it has now."""
    if version < 3 and name == "digests":  # each cell counts as a sale of one unit
        table = table.assign(detail=NO_DETAIL) if version == 1 else table
        return table.assign(units=table["cells"], selling=table["cells"], unknown=0)
    if version == 1 and name == "events":
        return table.assign(occasion=table["day"])
    return table


def read_records(version: int, table: pa.Table, name: str, dtype: np.dtype) -> np.ndarray:
    """The fields of `dtype` of the records in a saved file. Raises KeyError if it lacks one.

    From format 3 on, a file's arrays of records are told apart by their `name`.
    """
    saved = unpack_records(table, name) if version > 2 else None
    if saved is not None and saved.dtype == dtype:
        return saved
    records = np.empty(table["records"][0].as_py() if version == 2 else len(table), dtype)
    for field in dtype.names or ():
        kind, into = dtype[field], records[field]
        if saved is not None:
            if saved.dtype[field] != kind:
                raise KeyError(field)
            into[...] = saved[field]
        elif version == 2:  # one row, with a field's bytes in each column, the records last
            data = table[f"{field} {kind.base.str} {list(kind.shape)}"][0].as_buffer()
            into[...] = np.frombuffer(data, kind.base).reshape(into.T.shape).T
        elif size := math.prod(kind.shape):  # a column for each number
            names = [f"{field}.{i}" for i in range(size)] if kind.shape else [field]
            into[...] = np.column_stack([table[own] for own in names]).reshape(into.shape)
    return records


def earlier_store(version: int, table: pa.Table) -> retail.StoreState:
    """The M0 in a file of format 1 or 2, which has a row for each array, as it was saved."""
    step, groups, events = json.loads(table.schema.metadata[b"store"])
    arrays = {
        name.as_py(): np.array(
            values.values if version == 1 else np.frombuffer(values.as_buffer(), "<f8")
        ).reshape(shape.as_py())
        for name, shape, values in zip(*table.columns, strict=True)
    }
    return retail.StoreState(step, tuple(groups), tuple(events), arrays)
