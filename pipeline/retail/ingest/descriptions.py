"""The columns of `--items` and `--stores` that no setting names: for overrides and exports."""

from dataclasses import replace

import pandas as pd

from pipeline.errors import InputError
from pipeline.reading import ITEMS, STORES, ReadOptions, Table, find_pieces, read_whole
from pipeline.reading.headers import plain

TABLES = {"item": ITEMS, "store": STORES}


def further_columns(location: str, table: Table, options: ReadOptions) -> tuple[str, ...]:
    """The headers that a table's files have beside those in use, unless --column dismisses them."""
    formats = [piece.format for piece in find_pieces(location, table, options)]
    dismissed = {plain(name) for name, theirs in options.columns.items() if not theirs}
    found = (
        name
        for own in formats
        for name in own.unused
        if [*map(plain, own.header)].count(plain(name)) == 1 and plain(name) not in dismissed
    )
    return tuple(dict.fromkeys(found))


def with_every_column(location: str, table: Table, options: ReadOptions) -> ReadOptions:
    """The options that also read a table's further columns, as far as they can be read as text."""

    def also(*names: str) -> ReadOptions | None:
        try:
            read_whole(
                location, table, wider := replace(options, attributes=options.attributes + names)
            )
        except InputError:
            return None
        return wider

    names = further_columns(location, table, options)
    return also(*names) or also(*filter(also, names)) or options


def read_descriptions(location: str, owner: str, options: ReadOptions) -> pd.DataFrame:
    """All that the table of the items or of the stores says of each id."""
    table = TABLES[owner]
    rows = read_whole(location, table, with_every_column(location, table, options)).to_pandas()
    return rows.astype(object).drop_duplicates(owner).set_index(owner)
