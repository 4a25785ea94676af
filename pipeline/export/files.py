"""Rows as a file that a spreadsheet opens. Text stays text, and nothing becomes a formula."""

import codecs
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import xlsxwriter

from pipeline.errors import InputError

SHEET_ROWS = 1_048_575  # below the header
_CELL_CHARACTERS = 32_767
_ROWS_AT_ONCE = 8192
_DATE_FORMATS = {"date32[day]": "yyyy-mm-dd", "timestamp": "yyyy-mm-dd hh:mm"}


def write_csv(file: Path, name: str, parts: Iterable[pa.Table]) -> tuple[int, int]:
    """UTF-8 with the mark by which Excel knows it. Gives the number of rows, and no sheets."""
    rows = 0
    with file.open("wb") as stream:
        stream.write(codecs.BOM_UTF8)
        for number, part in enumerate(parts):
            columns = [_defused(own) if _is_text(own.type) else own for own in part.columns]
            names = _defused(pa.array(part.column_names)).to_pylist()
            options = pyarrow.csv.WriteOptions(include_header=number == 0)
            pyarrow.csv.write_csv(pa.table(columns, names), stream, options)
            rows += len(part)
    return rows, 0


def _defused(text: Any) -> Any:
    """An apostrophe before whatever would start a formula. Quotes do not stop one."""
    return pc.replace_substring_regex(text, r"^(\s*[=+\-@]|[\t\r])", r"'\1")


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def write_workbook(file: Path, name: str, parts: Iterable[pa.Table]) -> tuple[int, int]:
    """A row at a time, on as many sheets as it takes. Gives the numbers of rows and of sheets."""
    options = {"constant_memory": True, "tmpdir": str(file.parent), "remove_timezone": True}
    with xlsxwriter.Workbook(file, options | {"use_zip64": True}) as book:
        sheets, rows = _Sheets(book, name), 0
        for part in parts:
            if not sheets.count:
                sheets.begin(part)
            for batch in part.to_batches(_ROWS_AT_ONCE):
                for values in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                    if rows == sheets.count * SHEET_ROWS:
                        sheets.begin(part)
                    sheets.add(values)
                    rows += 1
        sheets.end()
    return rows, sheets.count


class _Sheets:
    """The sheets of one table, each with a frozen header and filters."""

    def __init__(self, book: xlsxwriter.Workbook, name: str) -> None:
        self._book, self._name, self.count = book, name, 0

    def begin(self, part: pa.Table) -> None:
        self.end()
        self.count += 1
        self._sheet = self._book.add_worksheet(self._name + f" {self.count}" * (self.count > 1))
        self._sheet.freeze_panes(1, 0)
        self._sheet.repeat_rows(0)
        bold, self._row = self._book.add_format({"bold": True}), 0
        self._writers = [self._writer(field.type) for field in part.schema]
        for at, name in enumerate(part.column_names):
            first = part[at][:200].to_pylist() if _is_text(part[at].type) else ["0" * 14]
            longest = max(len(text or "") for text in [*first, f"{name}___"])
            self._sheet.set_column(at, at, min(longest + 1, 50))
            self._sheet.write_string(0, at, name, bold)

    def add(self, values: tuple[Any, ...]) -> None:
        self._row += 1
        for at, (write, value) in enumerate(zip(self._writers, values, strict=True)):
            if value is not None and write(self._row, at, value):
                raise InputError(
                    f"{str(value)[:40]!r} … has over {_CELL_CHARACTERS:,} characters, which is "
                    "more than a cell holds. Export to .csv instead."
                )

    def end(self) -> None:
        if self.count:
            self._sheet.autofilter(0, 0, self._row, len(self._writers) - 1)

    def _writer(self, kind: pa.DataType) -> Callable[..., int]:
        if pa.types.is_temporal(kind):
            shown = _DATE_FORMATS.get(str(kind), _DATE_FORMATS["timestamp"])
            look = self._book.add_format({"num_format": shown})
            return partial(self._sheet.write_datetime, cell_format=look)
        if _is_text(kind):  # a text cell stays one when it is edited
            return partial(
                self._sheet.write_string, cell_format=self._book.add_format({"num_format": "@"})
            )
        return self._sheet.write_number


WRITERS = {".xlsx": write_workbook, ".csv": write_csv}
