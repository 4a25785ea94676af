"""From some of a piece's cells to a batch of typed rows."""

from collections import Counter
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError, as_flag
from pipeline.findings import Routine
from pipeline.limits import MAX_COUNT, MAX_UNITS, MAX_VALUE, MAX_WINDOW
from pipeline.reading.cells import Cells
from pipeline.reading.conditions import Condition
from pipeline.reading.days import EPOCH, days_of_period
from pipeline.reading.doubts import describe_watched
from pipeline.reading.numbers import means_nothing, read_numbers
from pipeline.reading.pieces import Piece
from pipeline.reading.source import RowNumbers, may_hold_text
from pipeline.reading.tables import OUT_OF_STOCK, SALES, Kind
from pipeline.reading.times import DAY, Times, read_days, read_times
from pipeline.reading.values import (
    ERROR_CELL,
    MISSING,
    SPREADSHEET_ERROR,
    BadValue,
    as_mask,
    constant,
    distinct_text,
    is_text,
    narrowed,
    read_text,
    refuse,
    rows_matching,
)

_WINDOW_SIGNS = {"lower_window": -1, "upper_window": 1}
# The columns in which a week or a month stands for its end
_LAST_DAYS = ("to", "expires", "counted", "as_of")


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


@dataclass
class Converter:
    """Reads some cells of a piece. What it assumes is added to `notes`."""

    piece: Piece
    cells: Cells
    notes: Counter[str]

    def meeting(self, where: str) -> Cells:
        """The cells of the rows that meet a condition of --where."""
        condition, cells, found = Condition.parse(where), self.cells, self.piece.format
        if not len(cells.numbers):
            return cells
        at = found.layout.tested[condition.column]
        column = constant(at, len(cells.numbers)) if isinstance(at, str) else cells.further[at]
        name = next((name for name, own in found.layout.positions.items() if own == at), "")
        try:
            holds = condition.holds(column, self._marks(name), self._days_or_nulls)
        except BadValue as bad:
            raise InputError(
                self._explain(condition.column, condition.column, column, bad)
            ) from None
        return cells.without(~holds, Routine(f"rows left out by {as_flag('--where', where)}"))

    def batch(self) -> Batch:
        """All the cells as typed rows. Raises InputError, naming the cell, if one is bad."""
        piece, layout = self.piece, self.piece.format.layout
        columns: dict[str, pa.Array | np.ndarray] = {}
        for name, kind in piece.table.kinds(piece.options).items():
            try:
                columns |= self._convert(name, kind)
            except BadValue as bad:
                header = piece.format.columns[name]
                if name == "units" and self.cells.day_column is not None:
                    header = piece.format.header[self.cells.day_column[bad.index]]
                message = self._explain(name, header, self.cells.columns[name], bad)
                raise InputError(message + self._advise(name, header, bad)) from None
        if layout.price_is_revenue:
            columns["price"] = columns["price"] / np.where(
                columns["units"], columns["units"], np.nan
            )
        rows, numbers = pa.table(columns), self.cells.numbers
        if len(rows):
            watched = {name: self.cells.further[at] for name, at in layout.watched.items()}
            self.notes.update(describe_watched(layout, piece.format.header, watched, rows))
        if piece.table == SALES:
            rows, numbers = self._mark_unknown(rows, numbers)
        elif piece.table.is_daily:
            rows, numbers = self._day_by_day(rows, numbers)
        if piece.days is not None:
            day = rows["date"].to_numpy()
            is_wanted = (piece.days.start <= day) & (day < piece.days.stop)
            rows, numbers = rows.filter(is_wanted), np.asarray(numbers)[is_wanted]
        return Batch(rows, self.notes, piece.file, numbers)

    def _convert(self, name: str, kind: Kind) -> dict[str, pa.Array | np.ndarray]:
        if name not in self.cells.columns:
            return self._fill(name, kind)
        column = self.cells.columns[name]
        if kind is Kind.TEXT:
            return {name: self._text(name, column)}
        if kind is Kind.CATEGORY:
            values, codes = distinct_text(column)
            words = pc.if_else(means_nothing(values), "", values)
            return {
                name: read_text(pa.DictionaryArray.from_arrays(codes, words), may_be_empty=True)
            }
        if kind is Kind.DAY:
            is_required = name in self.piece.table.required
            if not self.piece.table.is_main:
                column, _ = self._periods(column, -1 if name in _LAST_DAYS else 0)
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
        if name in ("count", "units") and self.piece.table.is_main:
            return {name: np.ones(size)}
        if kind in (Kind.NUMBER, Kind.CATEGORY) and name not in self.piece.table.columns:
            self._note(f"rows without a {name!r} column, taken as empty", size)
            return {name: constant(None, size) if kind is Kind.CATEGORY else np.full(size, np.nan)}
        if name not in self.piece.columns:
            return {}
        if kind is Kind.DAY:
            return {name: pa.nulls(size, pa.int32())}
        return {name: constant(None, size) if kind is Kind.TEXT else np.full(size, np.nan)}

    def _text(self, name: str, column: pa.Array) -> pa.Array:
        """An error cell is refused where an empty one has a meaning, such as every store."""
        table = self.piece.table
        is_needed = table.needs(name) or (name == "store" and table.is_main)
        text = read_text(column, may_be_empty=not is_needed)
        is_error = as_mask(pc.match_substring_regex(text.dictionary, ERROR_CELL))
        if not is_error.any():
            return text
        in_rows = rows_matching(text, ERROR_CELL)
        if is_needed or name == "store" or (table.replaceable and name != "reason"):
            refuse(in_rows, SPREADSHEET_ERROR)
        return read_text(pc.if_else(in_rows, "", text.dictionary_decode()), may_be_empty=True)

    def _periods(self, column: pa.Array, end: int) -> tuple[pa.Array, np.ndarray | int]:
        """A column with each week or month as its first day or its last, and their lengths."""
        if pa.types.is_temporal(column.type):
            return column, 1
        options, (values, codes) = self.piece.options, distinct_text(column)
        texts, lengths = values.to_pylist(), np.ones(len(values), int)
        for index, text in enumerate(narrowed(values).to_pylist()):
            if days := days_of_period(text, options.date_format):
                earlier = -options.week_start % 7 if len(days) == 7 else 0
                texts[index] = date.fromordinal(max(days[end] - earlier + EPOCH, 1)).isoformat()
                lengths[index] = len(days)
        if (lengths == 1).all():
            return column, 1
        return pa.DictionaryArray.from_arrays(codes, pa.array(texts)), lengths[codes]

    def _day_by_day(self, rows: pa.Table, numbers: RowNumbers) -> tuple[pa.Table, RowNumbers]:
        """A row for each day of a week, a month, or the dates up to `to`."""
        first, (_, days) = rows["date"].to_numpy(), self._periods(self.cells.columns["date"], 0)
        if "to" in rows.column_names and "to" in self.piece.table.columns:
            until = rows["to"].to_numpy() - first + 1
            days, rows = np.where(np.isnan(until), days, until).astype(int), rows.drop_columns("to")
            for row in np.flatnonzero((days < 1) | (days > MAX_WINDOW))[:1]:
                raise InputError(
                    f"{self.piece.file}, row {numbers[row]}: the event ends before it begins, or "
                    f"lasts over {MAX_WINDOW} days. Mend its dates."
                )
        if np.all(days == 1):
            return rows, numbers
        row = np.arange(len(rows)).repeat(days)
        day = first[row] + np.arange(len(row)) - np.searchsorted(row, row)
        dated = rows.take(row).set_column(
            rows.column_names.index("date"), "date", [day.astype("i4")]
        )
        return dated, np.asarray(numbers)[row]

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

    def _marks(self, name: str) -> str:
        """A column's decimal marks. A database's exact numbers come as text, with a point."""
        at = self.piece.format.layout.positions.get(name)
        is_spelled = at is None or may_hold_text(self.piece.source, at)
        return self.piece.format.spelling.marks(name) if is_spelled else ".,"

    def _numbers(self, name: str, column: pa.Array) -> np.ndarray:
        limit = {"units": MAX_UNITS, "count": MAX_COUNT}.get(name, MAX_VALUE)
        is_covariate = name not in self.piece.table.columns
        flags = is_covariate or name in ("in_stock", "service_level")  # yes, no and percentages
        numbers = read_numbers(column, self._marks(name), limit, flags=flags)
        if is_text(column.type):
            # In the sales, an empty cell is unknown. Elsewhere it may bring a default into play.
            note = f"error cells such as #DIV/0! in {name!r}, taken as empty"
            errors = rows_matching(column, ERROR_CELL).sum()
            self._note(Routine(note) if self.piece.table.is_main else note, errors)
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

    def _advise(self, name: str, header: str, bad: BadValue) -> str:
        """The flags for sales that leave out their date or their store."""
        if bad.problem != MISSING or self.piece.table != SALES or name not in ("date", "store"):
            return ""
        ways = {
            "--fill-down": "for that of the row above" * (not self.piece.options.fill_down),
            "--column store=": "to take all rows as one store's" * (name == "store"),
            as_flag("--where", str(Condition(header, "!=", ""))): "to leave such rows out",
        }
        return (
            " Or give " + ", or ".join(f"{flag} {why}" for flag, why in ways.items() if why) + "."
        )

    def _explain(self, name: str, header: str, column: pa.Array, bad: BadValue) -> str:
        where = f"{self.piece.file}, row {self.cells.numbers[bad.index]}, column {header!r}"
        try:
            value = column[bad.index].as_py()
        except (OverflowError, ValueError, KeyError):  # a date beyond Python's years, or its zones
            value = None
        if value is None or value != value or not str(value).strip():
            return f"{where}: the {name} {bad.problem}."
        # A full stop after a flag's value would be pasted with it.
        return f"{where}: {str(value)[:60]!r} {bad.problem}" + "." * ("%" not in bad.problem)
