"""Spreadsheets in the xlsx format."""

import io
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pipeline.errors import InputError
from pipeline.limits import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES
from pipeline.reading.files import File
from pipeline.reading.memory import cell_column, cell_text, in_chunks
from pipeline.reading.source import HEADER_ROWS, Chunk, HeaderScore, find_header
from pipeline.reading.tables import Table

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ERROR_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*?\br="([A-Z]+)(\d+)"[^>]*>'
    rb"(?:(?:(?!</(?:\w+:)?c>)[^#])*(?<=v>)(#[A-Z/0-9_]+[!?]|#N/A))?"
)


@dataclass(frozen=True)
class SheetSource:
    """One sheet of a workbook. A `Source`."""

    file: File
    sheet: str
    header: tuple[str, ...]
    header_rows: int  # titles included

    usual_decimal = "."

    @property
    def description(self) -> str:
        """The sheet's name and the header's row, in words."""
        return f"xlsx, sheet {self.sheet!r}, header in row {self.header_rows}"

    def column_type(self, position: int) -> None:
        """None: each cell has a type of its own."""

    def split(self) -> list["SheetSource"]:
        """The whole sheet."""
        return [self]

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions. The sheet is loaded whole."""
        with _open(self.file) as workbook:
            sheet = workbook.get_sheet_by_name(self.sheet)
            rows = sheet.to_python(skip_empty_area=False)
        for row, position, error in _error_cells(self.file, self.sheet):
            if row < len(rows) and position < len(rows[row]):
                rows[row][position] = error
        rows = rows[self.header_rows :]
        columns = [cell_column([row[position] for row in rows]) for position in positions]
        return in_chunks(columns, first_row=self.header_rows + 1)


def open_workbook(file: File, table: Table, score: HeaderScore) -> SheetSource:
    """A workbook's sheet as a source of rows.

    It is the visible sheet that is named after the table, or else the only one with its columns.
    """
    _refuse_oversized(file)
    scores = {}
    with _open(file) as workbook:
        for sheet in workbook.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
                cells = workbook.get_sheet_by_name(sheet.name).to_python(False, HEADER_ROWS)
                rows = [[cell_text(cell).strip() for cell in row] for row in cells] or [[]]
                index, (named, _) = find_header(rows, score)
                source = SheetSource(file, sheet.name, tuple(rows[index]), index + 1)
                scores[source] = min(named, len(table.required))
    best = [source for source in scores if scores[source] == max(scores.values())]
    best = [source for source in best if source.sheet.strip().lower() == table.name] or best
    if not best:
        raise InputError(f"{file.name} has no visible sheet. Save the {table.name} in one.")
    if len(best) > 1 and scores[best[0]] == len(table.required):
        raise InputError(
            f"{file.name}: sheets {best[0].sheet!r} and {best[1].sheet!r} could both be the "
            f"{table.name}. Name the right one {table.name!r}, or save each as its own file."
        )
    return best[0]


@contextmanager
def _open(file: File) -> Iterator[CalamineWorkbook]:
    with file.open() as stream:
        try:
            yield CalamineWorkbook.from_filelike(io.BytesIO(stream.read()))
        except CalamineError as error:
            raise file.damaged(error) from error


def _error_cells(file: File, sheet: str) -> list[tuple[int, int, str]]:
    """The row, column and text of each cell such as #N/A, which calamine gives as empty."""
    with file.open(read_ahead=True) as stream, file.as_zip(stream) as archive:
        try:
            sheets, parts = (
                ElementTree.fromstring(archive.read(name)).iter()
                for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
            )
            found = next(one for one in sheets if one.get("name") == sheet)
            link = next(value for key, value in found.items() if key.endswith("}id"))
            target = next(one.attrib["Target"] for one in parts if one.get("Id") == link)
            cells = archive.read(posixpath.join("/xl", target)[1:])
        except (KeyError, StopIteration, ElementTree.ParseError) as error:
            raise file.damaged(error) from error
    if b't="e"' not in cells:
        return []
    return [
        (int(cell[2]) - 1, _column_number(cell[1]) - 1, (cell[3] or b"#N/A").decode())
        for cell in _ERROR_CELL.finditer(cells)
    ]


def _refuse_oversized(file: File) -> None:
    """Refuse a workbook that is too large to load.

    A sheet is loaded as a dense rectangle, which one stray cell can make enormous. Unpacking each
    part also verifies its checksum.
    """
    with file.open(read_ahead=True) as stream, file.as_zip(stream) as archive:
        parts = [name for name in archive.namelist() if name.startswith("xl/")]
        size = sum(member.file_size for member in archive.infolist())
        fits = size <= MAX_WORKBOOK_BYTES and all(
            _area(archive.read(name)) <= MAX_SHEET_CELLS for name in parts
        )
    if not parts:
        raise InputError(f"{file.name} is a document but no xlsx workbook. Save it as one.")
    if not fits:
        raise InputError(
            f"{file.name} is beyond the limit for a workbook, {MAX_WORKBOOK_BYTES:,} bytes "
            f"unpacked and {MAX_SHEET_CELLS:,} cells in a sheet. Save it as CSV."
        )


def _area(sheet: bytes) -> int:
    letters, height = set(), 0
    for cell in _FILLED_CELL.finditer(sheet):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    return height * max(map(_column_number, letters), default=0)


def _column_number(letters: bytes) -> int:
    return sum(26**n * (code - 64) for n, code in enumerate(letters[::-1]))
