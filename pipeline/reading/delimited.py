"""CSV and TSV files, read a block of lines at a time with every cell as text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pipeline.errors import InputError
from pipeline.limits import MAX_LINE_LENGTH
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.files import File
from pipeline.reading.source import HEADER_ROWS, Chunk, HeaderScore, find_header
from pipeline.reading.values import TEXT, TOTAL

BLOCK_CHARACTERS = 8_000_000
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}


@dataclass(frozen=True)
class DelimitedSource:
    """A CSV or TSV file whose encoding, delimiter and header are known. A `Source`."""

    file: File
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    header_lines: int  # titles included

    @property
    def description(self) -> str:
        """The delimiter, the encoding and the header's row, in words."""
        title = f", header in row {self.header_lines}" if self.header_lines > 1 else ""
        return f"text separated by {_DELIMITERS[self.delimiter]}, {self.encoding}{title}"

    @property
    def usual_decimal(self) -> str | None:
        """A point if commas separate the cells; otherwise either mark is as likely."""
        return "." if self.delimiter == "," else None

    def column_type(self, position: int) -> None:
        """None: a text file has no types."""

    def split(self) -> list["DelimitedSource"]:
        """The whole file, as a quoted cell may span lines and hide where a row begins."""
        return [self]

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions as text, a block of lines at a time."""
        with open_text(self.file, self.encoding) as stream:
            lines = _lines(stream, self.file)
            done = len(list(islice(lines, self.header_lines)))
            while block := stream.read(BLOCK_CHARACTERS):
                block = (block + next(lines, "")).removesuffix("\n") + "\n"
                count = block.count("\n")
                columns = self._parse_regular(block, count, positions)
                if columns is None:
                    chunk, count = self._parse_by_line(block, lines, done, positions)
                else:
                    chunk = Chunk(columns, range(done + 1, done + 1 + count))
                yield chunk
                done += count

    def _parse_regular(
        self, block: str, count: int, positions: Sequence[int]
    ) -> list[pa.Array] | None:
        """The fast way, for a block in which each line is one whole row; else None."""
        if f'{self.delimiter} "' in block or block.startswith("#") or "\n#" in block:
            return None
        # A last, empty line is swallowed if the block ends inside quotes, and the count shows it.
        data = block.encode() + b"\n"
        wanted = [str(position) for position in positions]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(position) for position in range(len(self.header))],
                    block_size=len(data) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, TEXT), include_columns=wanted
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count + 1:
            return None
        return [column.combine_chunks()[:count] for column in table.columns]

    def _parse_by_line(
        self, block: str, rest: Iterator[str], done: int, positions: Sequence[int]
    ) -> tuple[Chunk, int]:
        """The careful way, which reads on past the block to finish a quoted cell."""
        lines = chain(io.StringIO(block), rest)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        count = block.count("\n")
        columns: list[list[str]] = [[] for _ in positions]
        numbers = []
        while reader.line_num < count:
            number = done + reader.line_num + 1
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"{self.file.name}, row {number}: a quoted cell does not end properly "
                    f"({error}). Close the quote, and double any quote inside it."
                ) from None
            if self._is_row(cells, number):
                numbers.append(number)
                for column, position in zip(columns, positions, strict=True):
                    column.append(cells[position] if position < len(cells) else "")
        arrays = [pa.array(column, pa.string()).dictionary_encode() for column in columns]
        return Chunk(arrays, np.array(numbers, np.int64)), reader.line_num

    def _is_row(self, cells: list[str], number: int) -> bool:
        """False for a blank line or a comment. A row of another width may have shifted cells."""
        width = len(self.header)
        if len(cells) == width:
            return not (cells[0].startswith("# ") and not "".join(cells[1:]))
        if not "".join(cells).strip(" \t\x1a") or (len(cells) == 1 and cells[0].startswith("#")):
            return False
        if len(cells) < width and re.search(TOTAL, cells[0].strip()):
            return True  # left out later, like a row of totals that has all its cells
        if "".join(cells[width:]).strip() or "".join(self.header[len(cells) :]):
            raise InputError(
                f"{self.file.name}, row {number}: the header has {width} cells, this row "
                f"{len(cells)}. Mend or remove it; a cell with {self.delimiter!r} needs quotes."
            )
        return True


def open_delimited(file: File, encoding: str | None, score: HeaderScore) -> DelimitedSource:
    """Detect a text file's encoding, and the delimiter and row that give the best header."""
    encoding = detect_encoding(file, encoding)
    with open_text(file, encoding) as stream:
        head = list(islice(_lines(stream, file), HEADER_ROWS))
    if not "".join(head).strip():
        raise InputError(f"{file.name} is empty. Export it again, or remove it.")
    candidates = []
    for delimiter in _DELIMITERS:
        rows, ends = _head_rows(head, delimiter)
        index, merit = find_header(rows, score)
        header = tuple(cell.strip() for cell in rows[index])
        candidates.append((merit, DelimitedSource(file, encoding, delimiter, header, ends[index])))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _head_rows(head: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows and the line on which each ends, as far as they can be made out."""
    reader = csv.reader(head, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = [[]]
    ends = [0]
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # the wrong delimiter, or a bad row that reading will name
    return rows, ends


def _lines(stream: TextIO, file: File) -> Iterator[str]:
    while line := stream.readline(MAX_LINE_LENGTH + 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"{file.name} has a line beyond the limit of {MAX_LINE_LENGTH:,} characters. "
                "Is it a table with one row to a line?"
            )
        yield line
