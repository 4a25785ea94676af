"""Tables that are held whole: a spreadsheet's sheet, or a frame of pandas or Arrow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.source import CHUNK_CELLS, Chunk

if TYPE_CHECKING:
    import pandas as pd

_PERIODS = {"period[M]": "%Y-%m", "period[W-SUN]": "%G-W%V"}  # those that have names
_LARGE = {
    **dict.fromkeys([pa.string(), pa.string_view()], pa.large_string()),
    **dict.fromkeys([pa.binary(), pa.binary_view()], pa.large_binary()),
}


class NamedFrame(str):
    """A DataFrame where the settings have a location. Messages and records show its name."""

    source: "FrameSource"

    @classmethod
    def of(cls, table: str, frame: Any) -> "NamedFrame":
        """Take in the frame that was given for a table, such as "sales".

        It is a pandas DataFrame or has the Arrow stream interface. A stream is read only once.
        """
        named = cls(f"the {table} DataFrame")
        named.source = _open_frame(table, frame)
        return named


@dataclass(frozen=True)
class FrameSource:
    """A DataFrame's columns as Arrow arrays. A `Source`."""

    header: tuple[str, ...]
    columns: list[pa.Array]

    description = "DataFrame"
    usual_decimal = "."

    def column_type(self, position: int) -> pa.DataType:
        """The column's Arrow type."""
        return self.columns[position].type

    def split(self) -> list["FrameSource"]:
        """The whole frame."""
        return [self]

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions, in slices."""
        return in_chunks([self.columns[position] for position in positions], first_row=1)


def _open_frame(table: str, frame: Any) -> FrameSource:
    import pandas as pd

    if isinstance(frame, pd.DataFrame):
        return _open_pandas(frame)
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):  # Polars' LazyFrame
        frame = frame.collect()
    kind = f"{type(frame).__module__}.{type(frame).__qualname__}"
    try:
        stream = pa.RecordBatchReader.from_stream(frame)
    except (TypeError, pa.ArrowInvalid):  # no stream, or that of a single column
        raise InputError(
            f"{table} is a {kind}. Give a pandas DataFrame or a path, or a table of Polars, "
            "pyarrow, DuckDB or anything else with the Arrow stream interface."
        ) from None
    rows = stream.read_all()
    return FrameSource(tuple(rows.column_names), [_arrow_column(column) for column in rows.columns])


def _arrow_column(column: pa.ChunkedArray) -> pa.Array:
    """One array, in a layout that all of Arrow's functions take."""
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):  # each chunk has its own, with indices of any size
        values = column.type.value_type
        values = _LARGE.get(values, values)
        chunks = [chunk.dictionary.cast(values).take(chunk.indices) for chunk in column.chunks]
        column = pa.chunked_array(chunks, values)
    return column.cast(_LARGE.get(column.type, column.type)).combine_chunks()


def _open_pandas(frame: "pd.DataFrame") -> FrameSource:
    """A pandas DataFrame as a source of rows. Named index levels count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = tuple(cell_text(name) for name in frame.columns)
    return FrameSource(header, [_frame_column(column) for _, column in frame.items()])


def _frame_column(column: "pd.Series") -> pa.Array:
    if str(column.dtype) in _PERIODS:
        column = column.dt.to_timestamp().dt.strftime(_PERIODS[str(column.dtype)])
    elif str(column.dtype).startswith("period"):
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
        yield Chunk([_encoded(column[rows]) for column in columns], numbers[rows])


def _encoded(column: pa.Array) -> pa.Array:
    return column.dictionary_encode() if column.type in _LARGE.keys() | _LARGE.values() else column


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
