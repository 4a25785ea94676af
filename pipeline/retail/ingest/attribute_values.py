"""Attributes that come as columns of the sales.

Such a column does not say whether it describes the store or the item, so both are kept: for each
id, the first two values seen and the day of each. The first is the id's value, which no later row
can change. A second shows that the column does not really belong to that kind of id.
"""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from pipeline.dtypes import STRINGS

_COLUMNS = {"attribute": STRINGS, "owner": STRINGS, "id": STRINGS, "value": STRINGS, "day": "int64"}
_SUBJECT = ["attribute", "owner", "id"]


def none() -> pd.DataFrame:
    """An empty table of attribute values."""
    return pd.DataFrame({name: pd.array([], dtype) for name, dtype in _COLUMNS.items()})


def find(rows: pa.Table, attributes: Sequence[str]) -> pd.DataFrame:
    """The first day on which each store and item shows each value of an attribute column.

    The table has the columns `attribute`, `owner` (`store` or `item`), `id`, `value` and `day`.
    """
    found = []
    for attribute in set(attributes).intersection(rows.column_names):
        for owner in ("store", "item"):
            pairs = pa.table({"id": rows[owner], "value": rows[attribute], "day": rows["date"]})
            # Without `observed`, pandas 2 would pair every id with every value.
            seen = pairs.to_pandas().groupby(
                ["id", "value"], as_index=False, sort=False, observed=True
            )
            first = seen.min()
            found.append(first.assign(attribute=attribute, owner=owner).astype(_COLUMNS))
    return combine(*found)


def combine(*tables: pd.DataFrame) -> pd.DataFrame:
    """Tables of attribute values as one, earliest first, with each id's first two values."""
    if not any(map(len, tables)):
        return none()
    together = pd.concat(tables)[list(_COLUMNS)].sort_values(["day", "value", *_SUBJECT])
    distinct = together.drop_duplicates([*_SUBJECT, "value"])
    return distinct.groupby(_SUBJECT).head(2).reset_index(drop=True)


def likely_owner(values: pd.DataFrame) -> str:
    """Whose attribute a column is: `store` if it varies less within stores than within items."""
    varies = (values.groupby(["owner", "id"]).size() > 1).groupby("owner").mean()
    return "store" if varies.get("store", 1) < varies.get("item", 0) else "item"
