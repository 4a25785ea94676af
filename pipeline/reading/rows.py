"""Read a piece, or a whole table, as typed rows."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError, as_flag
from pipeline.limits import MAX_EVENTS
from pipeline.reading.cells import Cells, filled_down, read_cells
from pipeline.reading.converting import Batch, Converter
from pipeline.reading.doubts import describe_totals
from pipeline.reading.headers import HeaderReader
from pipeline.reading.pieces import Piece, find_pieces
from pipeline.reading.tables import EVENTS, SALES, ReadOptions, Table
from pipeline.reading.values import ERROR_CELL, as_mask, rows_matching
from pipeline.storage import retried

_NO_ITEM = "rows with no item left out"
_MOST_WITHOUT_ITEM = 0.05  # of a piece's rows; more of them suggest a wrong column or a bad join


def read_piece(piece: Piece, left_out: Counter[str] | None = None) -> Iterator[Batch]:
    """Read a piece as typed rows, in batches of bounded size, none of them empty.

    If there is no batch to carry the notes, they are added to `left_out`.
    """
    notes, held = piece.notes.copy(), None
    rows, without_item, first_without_item = 0, 0, None
    layout = piece.format.layout
    chunks = read_cells(piece.source, layout)
    for cells in filled_down(chunks) if piece.options.fill_down and piece.table.is_main else chunks:
        for condition in piece.options.where if piece.table.is_main else ():
            cells = Converter(piece, cells, Counter()).meeting(condition)
        rows += len(cells.numbers)
        if (lacks_item := _without_item(piece, cells)).any():
            first_without_item = first_without_item or cells.numbers[int(lacks_item.argmax())]
            cells = cells.without(lacks_item, _NO_ITEM)
        notes.update(cells.skipped)
        without_item += cells.skipped[_NO_ITEM]
        if len(cells.numbers) and len((batch := Converter(piece, cells, notes).batch()).rows):
            if held:
                yield held
            elif piece.table == SALES and "price" in layout.positions:
                notes.update(describe_totals(piece.format.header, layout, batch.rows))
            held, notes = batch, Counter()
    if without_item > _MOST_WITHOUT_ITEM * rows:
        others = HeaderReader(piece.table, piece.options).others_like("item", piece.format.unused)
        raise InputError(
            f"{piece.file}, row {first_without_item}, column {piece.format.columns['item']!r}: the "
            f"item is missing, as in {without_item:,} of {rows:,} rows. Fill it in, or remove them."
            + "".join(
                f" To go by {name!r} instead, give {as_flag('--column', f'item={name}')}"
                for name in others[:1]
            )
        )
    if held:  # it was held back for the notes of any rows after it
        held.notes.update(notes)
        yield held
    elif left_out is not None:
        left_out.update(notes)


def _without_item(piece: Piece, cells: Cells) -> np.ndarray:
    """A mask of the sales rows with no item, which tills write for vouchers and the like."""
    if piece.table != SALES or piece.format.day_columns:
        return np.zeros(0, bool)
    item = cells.columns["item"]
    if pa.types.is_integer(item.type):
        return as_mask(item.is_null())
    return rows_matching(item, f"^$|{ERROR_CELL}")


def read_whole(
    location: str, table: Table, options: ReadOptions, notes: Counter[str] | None = None
) -> pa.Table:
    """Read a small table at once, with a `Batch`'s columns.

    What was assumed is added to `notes`.
    """
    pieces = find_pieces(location, table, options)
    parts, events = [_no_rows(pieces[0])], set()
    for batch in (batch for piece in pieces for batch in retried(_read_at_once, piece)):
        parts.append(batch.rows)
        if notes is not None:
            notes.update(batch.notes)
        if table == EVENTS:
            events.update(batch.rows["event"].chunk(0).dictionary.to_pylist())
            if len(events) > MAX_EVENTS:
                raise InputError(
                    f"{batch.file} brings the distinct events to {len(events):,}; the limit is "
                    f"{MAX_EVENTS}. Give an event the same name each time it comes round."
                )
    return pa.concat_tables(parts[1:] or parts).unify_dictionaries().combine_chunks()


def _read_at_once(piece: Piece) -> list[Batch]:
    return list(read_piece(piece))


def _no_rows(piece: Piece) -> pa.Table:
    cells = Cells({name: pa.array([], pa.string()) for name in piece.columns}, range(0))
    return Converter(piece, cells, Counter()).batch().rows
