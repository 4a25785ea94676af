"""What every file format offers the reader: a header, and cells in chunks of bounded size."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from pipeline.reading.values import is_text

CHUNK_CELLS = 6_400_000  # about a million rows of an ordinary sales table
HEADER_ROWS = 100  # how far down a header is looked for

HeaderScore = Callable[[Sequence[str]], int]  # how many of a table's columns a row names
RowNumbers = range | np.ndarray


@dataclass(frozen=True)
class Chunk:
    """Some columns of some rows, as the file has them."""

    columns: list[pa.Array]
    numbers: RowNumbers  # as the user's editor or spreadsheet counts rows


class Source(Protocol):
    """A table in some format. Holds no open file, so it can be sent to a worker."""

    @property
    def header(self) -> tuple[str, ...]:
        """The names of the columns, as the file has them."""

    @property
    def description(self) -> str:
        """The format in words, for `dlfm check` and the run's record."""

    @property
    def usual_decimal(self) -> str | None:
        """The decimal mark to take if no value settles it; None if either is as likely."""

    def column_type(self, position: int) -> pa.DataType | None:
        """The type that the file gives a column; None in a format whose columns have none."""

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions in the header, some rows at a time."""

    def split(self) -> Sequence["Source"]:
        """Parts that can be read side by side."""


def may_hold_text(source: Source, position: int) -> bool:
    """Whether a column's cells may be text, whose spelling has then to be worked out."""
    kind = source.column_type(position)
    return kind is None or is_text(kind)


def find_header(rows: Sequence[Sequence[str]], score: HeaderScore) -> tuple[int, tuple[int, int]]:
    """The index of the header among a file's first rows, and how good a header it is.

    It is the first row that names most required columns, and then has most filled cells. Those two
    counts are its merit. Rows above it are titles.
    """
    merits = [(score(row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    best = max(merits, default=(0, 0))
    return (merits.index(best) if merits else 0), best
