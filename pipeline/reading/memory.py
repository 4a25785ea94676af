"""Tables that are held whole: a spreadsheet's sheet, a pandas DataFrame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pipeline.reading.source import CHUNK_CELLS, Chunk
from pipeline.reading.values import is_text

if TYPE_CHECKING:
    import pandas as pd


class NamedFrame(str):
    """A DataFrame where the settings have a location. Messages and records show its name."""

    frame: "pd.DataFrame"

    @classmethod
    def of(cls, table: str, frame: "pd.DataFrame") -> "NamedFrame":
        """Wrap the frame that was given for a table, such as "sales"."""
        named = cls(f"the {table} DataFrame")
        named.frame = frame
        return named


@dataclass(frozen=True)
class FrameSource:
    """A DataFrame's columns as Arrow arrays. A `Source`."""

    header: tuple[str, ...]
    columns: list[pa.Array]

    description = "DataFrame"
    usual_decimal = "."

    def is_typed(self, position: int) -> bool:
        """Whether the column holds anything but text."""
        return not is_text(self.columns[position].type)

    def split(self) -> list["FrameSource"]:
        """The whole frame."""
        return [self]

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions, in slices."""
        return in_chunks([self.columns[position] for position in positions], first_row=1)


def open_frame(frame: "pd.DataFrame") -> FrameSource:
    """A pandas DataFrame as a source of rows. Named index levels count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = tuple(cell_text(name) for name in frame.columns)
    return FrameSource(header, [_frame_column(column) for _, column in frame.items()])


def _frame_column(column: "pd.Series") -> pa.Array:
    if str(column.dtype).startswith("period"):
        column = column.dt.to_timestamp()
    if column.dtype != object:
        try:
            array = pa.array(column, from_pandas=True)
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError):
            pass  # sparse, or categories of mixed types: cell by cell, like objects
    return cell_column(column.astype(object).where(column.notna(), "").tolist())


def in_chunks(columns: list[pa.Array], first_row: int) -> Iterator[Chunk]:
    """Whole columns cut into chunks of bounded size, with rows numbered from `first_row`."""
    size = CHUNK_CELLS // max(len(columns), 6)
    numbers = range(first_row, first_row + len(columns[0]))
    for start in range(0, len(numbers), size):
        rows = slice(start, start + size)
        yield Chunk([column[rows] for column in columns], numbers[rows])


def cell_column(cells: Sequence[Any]) -> pa.Array:
    """Cells of any mix of types, "" where empty, as one column of floats or else of text."""
    if all(isinstance(cell, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else cell for cell in cells], pa.float64())
    return pa.array([cell_text(cell) for cell in cells], pa.string())


def cell_text(cell: Any) -> str:
    """A cell's value as text that reads back as the same id, number or date."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        text = str(cell)
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could pass for 1,234
    return cell.isoformat() if isinstance(cell, date) else str(cell)
