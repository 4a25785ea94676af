"""Each store's and item's attributes: from their tables, from the sales, or from earlier nights."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from pipeline.blocks.layout import Axes
from pipeline.dtypes import STRINGS
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.reading import ITEMS, STORES, read_whole
from pipeline.retail.ingest.attribute_values import likely_owner
from pipeline.retail.ingest.scan import read_options
from pipeline.settings import InputSettings
from pipeline.storage import without_credentials

UNKNOWN = "unknown"
OWNERS = ("item", "store")


@dataclass(frozen=True)
class AttributeSources:
    """Where attributes are looked for: in their tables, the sales' columns, then the state.

    Tables are by owner (`store` or `item`), and indexed by id.
    """

    tables: Mapping[str, pd.DataFrame]
    attribute_values: pd.DataFrame
    remembered: Mapping[str, pd.DataFrame]
    sales_columns: frozenset[str]


def read_attribute_tables(
    settings: InputSettings, assumed: Counter[str]
) -> dict[str, pd.DataFrame]:
    """The `items` and `stores` tables that were given, by owner."""
    tables = {}
    for owner, kind, location in (
        ("item", ITEMS, settings.items),
        ("store", STORES, settings.stores),
    ):
        if location is not None:
            rows = read_whole(location, kind, read_options(settings), assumed)
            table = rows.to_pandas().astype(STRINGS).drop_duplicates().set_index(owner)
            for twice in table.index[table.index.duplicated()][:1]:
                raise InputError(
                    f"{without_credentials(location)} has different rows for the {owner} "
                    f"{twice!r}. Keep one row for each {owner}."
                )
            tables[owner] = table
    return tables


def look_up(
    settings: InputSettings, sources: AttributeSources, axes: Axes, as_of: int
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The attributes that the settings name, as known at tick `as_of`, and warnings on them.

    There is a table for each owner, with a row for each id of `axes` and null where unknown.
    """
    found = {"item": pd.DataFrame(index=axes.items), "store": pd.DataFrame(index=axes.stores)}
    warnings: list[str] = []
    for name in settings.attributes:
        seen = sources.attribute_values
        seen = seen[(seen["attribute"] == name) & (seen["day"] <= as_of)]
        owner = _owner(name, sources, seen, is_group=name == settings.group)
        seen = seen[seen["owner"] == owner]
        in_table = sources.tables.get(owner, {}).get(name)
        in_sales = seen.drop_duplicates("id").set_index("id")["value"]
        values = pd.Series(None, found[owner].index, STRINGS)
        for source in (in_table, in_sales, sources.remembered.get(owner, {}).get(name)):
            if source is not None:
                values = values.fillna(source.reindex(values.index))
        found[owner][name] = values
        if in_table is None and len(seen) > len(in_sales):
            varying = seen["id"][seen["id"].duplicated()].unique()
            what = (
                f"{len(varying):,} {owner}s have more than one {name} in the sales, such as "
                f"{varying[0]!r}, and the earliest is used"
            )
            warnings.append(Finding("attribute-varies", what, len(varying), varying[0]))
    return found, warnings


def describe_unknown(owner: str, table: pd.DataFrame) -> list[str]:
    """A warning for each attribute that some of these ids lack."""
    return [
        Finding(
            "attribute-missing",
            f"{len(lacking):,} {owner}s have no {name} and are forecast under `{UNKNOWN}`, "
            f"such as {lacking[0]!r}",
            len(lacking),
            lacking[0],
        )
        for name in table
        if len(lacking := table.index[table[name].isna()])
    ]


def _owner(name: str, sources: AttributeSources, seen: pd.DataFrame, is_group: bool) -> str:
    owners = ("item",) if is_group else OWNERS
    in_tables = [owner for owner in owners if name in sources.tables.get(owner, ())]
    if len(in_tables) > 1:
        raise InputError(f"Both --items and --stores have a column {name!r}. Rename one of them.")
    if in_tables:
        return in_tables[0]
    if len(seen) or name in sources.sales_columns:
        return "item" if is_group else likely_owner(seen)
    for owner in owners:
        if name in sources.remembered.get(owner, ()):
            return owner
    flag, tables = ("--group", "--items") if is_group else ("--level", "--items, --stores")
    raise InputError(
        f"{flag} names {name!r}, but no such column is in {tables} or --sales. "
        f"Add it, or give its name there with --column {name}=YOUR_COLUMN."
    )
