"""From a piece's cells to typed rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.findings import Routine
from pipeline.limits import MAX_COUNT, MAX_EVENTS, MAX_UNITS, MAX_VALUE, MAX_WINDOW
from pipeline.reading.cells import Cells, read_cells
from pipeline.reading.numbers import ERROR_CELL, means_nothing, read_numbers
from pipeline.reading.pieces import Piece, find_pieces
from pipeline.reading.source import RowNumbers
from pipeline.reading.tables import EVENTS, OUT_OF_STOCK, SALES, Kind, ReadOptions, Table
from pipeline.reading.times import DAY, Times, read_days, read_times
from pipeline.reading.values import (
    BadValue,
    as_mask,
    constant,
    distinct_text,
    is_text,
    read_text,
    refuse,
    rows_matching,
)
from pipeline.storage import retried

_WINDOW_SIGNS = {"lower_window": -1, "upper_window": 1}
_NO_ITEM = "rows with no item left out"
_MOST_WITHOUT_ITEM = 0.05  # of a piece's rows; more of them suggest a wrong column or a bad join


@dataclass(frozen=True)
class Batch:
    """Rows of one file, in its order.

    | column | type |
    | --- | --- |
    | ids, attributes, `event` | dictionary of the strings in use; null if empty and optional |
    | `store`, if the files have none | "all" in the sales; elsewhere null, for every store |
    | `date` | int32 days since 1970: the local business day |
    | other dates | the same; null if empty and optional |
    | `time`, `zoned`, `utc_offset` | int64 seconds since 1970, in UTC if `zoned` and else on the
      local clock; `time + utc_offset` is always the local clock |
    | `units` | float64, NaN if empty or out of stock; may be negative or fractional |
    | OUT_OF_STOCK | float64: the units of a row that is out of stock, else NaN; absent if the
      files have no `in_stock` |
    | `price`, other numbers | float64, NaN if empty; absent if the files have none |
    | `count` | float64, whole and not negative, NaN if empty; 1 if the files have none |
    | covariates | float64, NaN if empty; a CATEGORY is text like ids, null if empty, no or 0 |
    """

    rows: pa.Table
    notes: Counter[str]  # what was assumed, worded to follow its count
    file: str
    numbers: RowNumbers

    def where(self, index: int) -> str:
        """The file and row number of one of the rows, for a message."""
        return f"{self.file}, row {self.numbers[index]}"


def read_piece(piece: Piece) -> Iterator[Batch]:
    """Read a piece as typed rows, in batches of bounded size, none of them empty."""
    notes, held = piece.notes.copy(), None
    rows, without_item, first_without_item = 0, 0, None
    for cells in read_cells(piece.source, piece.format.layout):
        rows += len(cells.numbers)
        if (lacks_item := _without_item(piece, cells)).any():
            first_without_item = first_without_item or cells.numbers[int(lacks_item.argmax())]
            cells = cells.without(lacks_item, _NO_ITEM)
        notes.update(cells.skipped)
        without_item += cells.skipped[_NO_ITEM]
        if len(cells.numbers) and len((batch := _Converter(piece, cells, notes).batch()).rows):
            if held:
                yield held
            held, notes = batch, Counter()
    if without_item > _MOST_WITHOUT_ITEM * rows:
        raise InputError(
            f"{piece.file}, row {first_without_item}, column {piece.format.columns['item']!r}: the "
            f"item is missing, as in {without_item:,} of {rows:,} rows. Fill it in, or remove them."
        )
    if held:  # it was held back for the notes of any rows after it
        held.notes.update(notes)
        yield held


def _without_item(piece: Piece, cells: Cells) -> np.ndarray:
    """A mask of the sales rows with no item, which tills write for vouchers and the like."""
    if piece.table != SALES or piece.format.day_columns:
        return np.zeros(0, bool)
    item = cells.columns["item"]
    if pa.types.is_integer(item.type):
        return as_mask(item.is_null())
    return rows_matching(item, "^$")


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
    return _Converter(piece, cells, Counter()).batch().rows


@dataclass
class _Converter:
    piece: Piece
    cells: Cells
    notes: Counter[str]

    def batch(self) -> Batch:
        piece = self.piece
        columns: dict[str, pa.Array | np.ndarray] = {}
        for name, kind in piece.table.kinds(piece.options).items():
            try:
                columns |= self._convert(name, kind)
            except BadValue as bad:
                raise InputError(self._explain(name, bad)) from None
        rows, numbers = pa.table(columns), self.cells.numbers
        if piece.table == SALES:
            rows, numbers = self._mark_unknown(rows, numbers)
        return Batch(rows, self.notes, piece.file, numbers)

    def _convert(self, name: str, kind: Kind) -> dict[str, pa.Array | np.ndarray]:
        if name not in self.cells.columns:
            return self._fill(name, kind)
        column = self.cells.columns[name]
        if kind is Kind.TEXT:
            table = self.piece.table
            needed = name in table.required or (name == "store" and table.is_main)
            return {name: read_text(column, may_be_empty=not needed)}
        if kind is Kind.CATEGORY:
            values, codes = distinct_text(column)
            words = pc.if_else(means_nothing(values), "", values)
            return {
                name: read_text(pa.DictionaryArray.from_arrays(codes, words), may_be_empty=True)
            }
        if kind is Kind.DAY:
            is_required = name in self.piece.table.required
            return {name: self._days(column) if is_required else self._days_or_nulls(column)}
        if kind is Kind.TIME:
            times = self._times(column)
            offset = times.offset.astype(np.int32)
            return {name: times.clock - offset, "zoned": times.zoned, "utc_offset": offset}
        return {name: self._numbers(name, column)}

    def _fill(self, name: str, kind: Kind) -> dict[str, pa.Array | np.ndarray]:
        """A column that this file does not have."""
        size, day_columns = len(self.cells.numbers), self.piece.format.day_columns
        if name == "date" and day_columns:
            days = np.zeros(len(self.piece.format.header), np.int32)
            days[list(day_columns.days)] = list(day_columns.days.values())
            return {name: days[self.cells.day_column]}
        if name == "store":
            return {name: constant("all" if self.piece.table.is_main else None, size)}
        if name == "count":
            return {name: np.ones(size)}
        if kind in (Kind.NUMBER, Kind.CATEGORY) and name not in self.piece.table.columns:
            self._note(f"rows without a {name!r} column, taken as empty", size)
            return {name: constant(None, size) if kind is Kind.CATEGORY else np.full(size, np.nan)}
        if name not in self.piece.columns:
            return {}
        if kind is Kind.DAY:
            return {name: pa.nulls(size, pa.int32())}
        return {name: constant(None, size) if kind is Kind.TEXT else np.full(size, np.nan)}

    def _days(self, column: pa.Array) -> pa.Array | np.ndarray:
        if column.type == pa.date32():
            return read_days(column)
        return (self._times(column).clock // DAY).astype(np.int32)

    def _days_or_nulls(self, column: pa.Array) -> pa.Array:
        is_empty, days = rows_matching(column, "^$"), np.zeros(len(column), np.int32)
        if len(given := np.flatnonzero(~is_empty)):
            try:
                days[given] = self._days(column.filter(~is_empty))
            except BadValue as bad:
                raise BadValue(int(given[bad.index]), bad.problem) from None
        return pa.array(days, mask=is_empty)

    def _times(self, column: pa.Array) -> Times:
        options, order = self.piece.options, self.piece.format.spelling.date_order
        times = read_times(column, order, options.date_format, options.timezone)
        if not options.timezone and times.zoned.all() and not times.offset.any():
            note = "rows timed in UTC, taken as local time (if it is not, give --timezone)"
            self._note(note, len(column))
        # Warehouses often export a date as its midnight in UTC.
        is_dated = "date" in self.piece.table.required
        if is_dated and (times.offset < 0).all() and not ((times.clock - times.offset) % DAY).any():
            note = (
                "rows timed at midnight UTC, which fall on the local day before "
                "(if they are plain dates, export them without a zone)"
            )
            self._note(note, len(column))
        return times

    def _numbers(self, name: str, column: pa.Array) -> np.ndarray:
        limit = {"units": MAX_UNITS, "count": MAX_COUNT}.get(name, MAX_VALUE)
        is_covariate = name not in self.piece.table.columns
        flags = is_covariate or name in ("in_stock", "service_level")  # yes, no and percentages
        numbers = read_numbers(column, self.piece.format.spelling.decimal, limit, flags=flags)
        if is_text(column.type):
            errors = rows_matching(column, ERROR_CELL).sum()
            self._note(Routine(f"error cells such as #DIV/0! in {name!r}, taken as empty"), errors)
        if name == "count":
            refuse((numbers < 0) | (numbers % 1 > 0), "is not a whole number of 0 or more. Mend it")
        if name in _WINDOW_SIGNS:
            days = numbers * _WINDOW_SIGNS[name]
            is_wrong = (days < 0) | (days > MAX_WINDOW) | (days % 1 > 0)
            most = _WINDOW_SIGNS[name] * MAX_WINDOW
            refuse(is_wrong, f"is not a whole number of days from 0 to {most}. Mend it")
        return numbers

    def _mark_unknown(self, rows: pa.Table, numbers: RowNumbers) -> tuple[pa.Table, RowNumbers]:
        empty = np.isnan(rows["units"].to_numpy())
        if "in_stock" in rows.column_names:
            out = rows["in_stock"].to_numpy() <= 0
            units = rows["units"].to_numpy()
            rows = (
                rows.drop_columns(["in_stock", "units"])
                .append_column("units", [np.where(out, np.nan, units)])
                .append_column(OUT_OF_STOCK, [np.where(out, np.nan_to_num(units), np.nan)])
            )
        day_columns = self.piece.format.day_columns
        if day_columns and day_columns.blank_is_no_row:
            self._note(
                Routine("blank cells taken as no sale, since the file writes no zeros"), empty.sum()
            )
            return rows.filter(~empty), np.asarray(numbers)[~empty]
        self._note(Routine("rows with empty units (demand unknown)"), empty.sum())
        return rows, numbers

    def _note(self, note: str, count: int | np.integer) -> None:
        if count:
            self.notes[note] += int(count)

    def _explain(self, name: str, bad: BadValue) -> str:
        cells, header = self.cells, self.piece.format.columns[name]
        if name == "units" and cells.day_column is not None:
            header = self.piece.format.header[cells.day_column[bad.index]]
        where = f"{self.piece.file}, row {cells.numbers[bad.index]}, column {header!r}"
        try:
            value = cells.columns[name][bad.index].as_py()
        except (OverflowError, ValueError, KeyError):  # a date beyond Python's years, or its zones
            value = None
        if value is None or value != value or not str(value).strip():
            return f"{where}: the {name} {bad.problem}."
        return f"{where}: {str(value)[:60]!r} {bad.problem}."
