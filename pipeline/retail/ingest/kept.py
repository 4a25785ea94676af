"""The tables beside the sales, kept with the state so that a night's forecast can be made again.

They are kept as the reader gave them: under our column names, and with plain dates and numbers.
"""

from collections.abc import Iterator

import pyarrow as pa

from pipeline.blocks.saved import SavedFile
from pipeline.reading import (
    EVENTS,
    PLAN,
    SALES,
    Kind,
    Piece,
    ReadOptions,
    Table,
    find_pieces,
    read_piece,
)
from pipeline.retail.ingest.descriptions import with_every_column
from pipeline.retail.ingest.scan import read_options, tables_given
from pipeline.retail.ingest.text_covariates import TextValues
from pipeline.runner import Runner
from pipeline.settings import RunSettings
from pipeline.storage import Folder

Kept = dict[str, list[SavedFile]]  # by the name of the table's setting


def keep_tables(
    settings: RunSettings, runner: Runner, folder: Folder, days: range, text: TextValues
) -> Kept:
    """Write the tables that were given to `folder`; of the plan, only the rows of these `days`."""
    options = read_options(settings, text)

    def options_for(table: Table, location: str) -> ReadOptions:
        return with_every_column(location, table, options) if table.has_attributes else options

    calls = [
        (piece, folder, f"{table.name}-{number:05d}", days)
        for table, location in tables_given(settings).items()
        if table not in (SALES, EVENTS)  # the state has those anyway
        for number, piece in enumerate(
            find_pieces(
                location, table, options_for(table, location), days if table == PLAN else None
            )
        )
    ]
    kept: Kept = {}
    for (piece, *_), files in zip(calls, runner.map(_keep, calls, len(calls)), strict=True):
        kept.setdefault(piece.table.name, []).extend(files)
    return kept


def _keep(piece: Piece, folder: Folder, name: str, days: range) -> list[SavedFile]:
    return [
        SavedFile.write(folder, f"input-{name}-{number}.parquet", rows)
        for number, rows in enumerate(plain_rows(piece, days))
    ]


def plain_rows(piece: Piece, days: range) -> Iterator[pa.Table]:
    """A piece's rows, in tables that the reader takes back unchanged; a plan's only in `days`."""
    dates = [name for name, kind in piece.table.kinds(piece.options).items() if kind is Kind.DAY]
    for batch in read_piece(piece):
        rows = batch.rows
        if piece.table == PLAN:
            day = rows["date"].to_numpy()
            rows = rows.filter((days.start <= day) & (day < days.stop))
        fields = [f.with_type(pa.date32()) if f.name in dates else f for f in rows.schema]
        if len(rows):
            yield rows.cast(pa.schema(fields))
