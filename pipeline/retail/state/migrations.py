"""Open the states of earlier formats. They are changed in memory only, never on disk.

| format | what it added |
| --- | --- |
| 1 | the first release: daily steps |
| 2 | the `timing`, and the `last_tick` of the saved cells; the chain's M0; larger models, packed |
| | finer digests; event windows; holidays' dates; text covariates; replacements; deliveries |
| 3 | M0's events outside its dense covariance; the models at the as-of date |
"""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.saved import columns_to_records, unpack_records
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
    if version == 1 and name == "digests":
        return table.assign(detail=NO_DETAIL)
    if version == 1 and name == "events":
        return table.assign(occasion=table["day"])
    return table


def read_records(version: int, table: pa.Table, dtype: np.dtype) -> np.ndarray:
    """The records in a saved file. Raises KeyError if it lacks a field."""
    return (columns_to_records if version == 1 else unpack_records)(table, dtype)


def read_floats(version: int, values: pa.Scalar) -> np.ndarray:
    """The numbers of one of a saved M0's arrays."""
    return np.array(values.values if version == 1 else np.frombuffer(values.as_buffer(), "<f8"))


def present_items(spec: retail.Spec, version: int, table: pa.Table) -> np.ndarray:
    """The models (N,) in a saved file, as the present model keeps them."""
    if version == 1:
        return retail.migrate_items(spec, read_records(version, table, retail.format_1_dtype(spec)))
    return read_records(version, table, retail.new_items(spec, 0).dtype)


def present_store(spec: retail.Spec, version: int, state: retail.StoreState) -> retail.StoreState:
    """A saved M0 as the present model keeps it."""
    return state if version == FORMAT_VERSION else retail.migrate_store(spec, state, version)
