"""A planner's table, such as the stock, matched to the series and dealt out to their blocks."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.layout import Layout
from pipeline.blocks.spill import Spill, spill
from pipeline.findings import Finding, counted
from pipeline.reading import Table, read_whole
from pipeline.retail.ingest.scan import EVERY_STORE, read_options
from pipeline.settings import InputSettings
from pipeline.storage import Folder

KEY = ["store", "item"]
_NAMED = 3  # of the ids that a warning counts


@dataclass(frozen=True)
class BySeries:
    """What the driver learns of a table that has been dealt out."""

    parts: dict[int, Spill] = field(default_factory=dict)  # by block number; rows have a `series`
    digest: int = 0  # of its rows, in any order
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    needed_again: tuple[str, ...] = ()  # the tables that the next night would miss, by setting
    dealt_digest: int = 0  # of the rows as they were dealt


def read_frame(
    location: str, table: Table, settings: InputSettings
) -> tuple[pd.DataFrame, list[str]]:
    """A whole table with all of its columns, NaN where empty, and the reader's warnings.

    `store` is EVERY_STORE where a row names none.
    """
    assumed: Counter[str] = Counter()
    rows = read_whole(location, table, read_options(settings), assumed).to_pandas()
    rows = rows.reindex(columns=list(dict.fromkeys([*KEY, *table.columns])))
    rows = rows.astype(
        dict.fromkeys(rows.columns.intersection([*KEY, "reason", "delivery_days"]), object)
    )
    return rows.fillna({"store": EVERY_STORE}), counted(assumed)[1]


def list_series(layout: Layout, items: pd.Series | None = None) -> pd.DataFrame:
    """The `store`, `item`, `block` and number in it (`series`) of all series, or some items'."""
    wanted, blocks = None if items is None else pd.Index(items.unique(), object), []
    for block in layout.blocks:
        store, item = block.series()
        number = np.arange(len(item))
        if wanted is not None:
            number = number[(wanted.get_indexer(block.items) >= 0)[item]]
        ids = {"store": block.stores[store[number]], "item": block.items[item[number]]}
        blocks.append(pd.DataFrame(ids, dtype=object).assign(block=block.number, series=number))
    return pd.concat(blocks, ignore_index=True)


def match(rows: pd.DataFrame, series: pd.DataFrame, table: Table) -> tuple[pd.DataFrame, list[str]]:
    """A row for each series that one of `rows` is about, and a warning on those about none.

    A row without a store is about every store that has its item, and its `is_own` is False.
    """
    rows = rows.assign(is_own=rows["store"] != EVERY_STORE, row=np.arange(len(rows)))
    own = rows[rows["is_own"]].merge(series, on=KEY)
    shared = rows[~rows["is_own"]].drop(columns="store").merge(series, on="item")
    matched = pd.concat([own, shared], ignore_index=True)
    unknown = rows[~rows["row"].isin(matched["row"])]
    what = f"series in the {table.name} have no forecast, and were passed over"
    return matched.drop(columns="row"), count_series("ids-unknown", unknown, what)


def count_series(code: str, rows: pd.DataFrame, what: str) -> list[str]:
    """A warning that counts the series of some rows and names the first few, if there are any."""
    if rows.empty:
        return []
    ids = rows[KEY].drop_duplicates().sort_values(KEY)
    names = [name_series(row) for _, row in ids.head(_NAMED).iterrows()]
    return [Finding(code, f"{len(ids):,} {what}, such as {', '.join(names)}", len(ids), names[0])]


def name_series(row: pd.Series | Mapping[str, str]) -> str:
    """A row's item and store, in words."""
    return f"item {row['item']!r}" + f" in store {row['store']!r}" * (row["store"] != EVERY_STORE)


def first_of(rows: pd.DataFrame) -> pd.Series:
    """The row to name in a refusal, whatever the order of the file."""
    return rows.sort_values(KEY).iloc[0]


def digest_of(rows: pd.DataFrame) -> int:
    """A hash of some rows, whatever their order."""
    return int(pd.util.hash_pandas_object(rows, index=False).to_numpy().sum())


def deal(rows: pd.DataFrame, folder: Folder, name: str) -> dict[int, Spill]:
    """Write matched rows to one file, and give each block's part of it."""
    if rows.empty:
        return {}
    numbers, parts = zip(*rows.drop(columns=KEY).groupby("block"), strict=True)
    file = spill(folder, name, (pa.Table.from_pandas(part, preserve_index=False) for part in parts))
    return {int(number): file.part(index) for index, number in enumerate(numbers)}
