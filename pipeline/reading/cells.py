"""A file's cells under our column names, with folder values added and empty rows left out."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.reading.headers import Layout
from pipeline.reading.source import RowNumbers, Source
from pipeline.reading.values import BadValue, as_mask, constant, distinct_text, is_text


@dataclass(frozen=True)
class Cells:
    """Some rows of a file under our column names, with their values not yet converted."""

    columns: dict[str, pa.Array]
    numbers: RowNumbers
    day_column: np.ndarray | None = None  # each row's column, in a file with one per day
    repeated_headers: int = 0


def read_cells(
    source: Source, layout: Layout, names: Collection[str] | None = None
) -> Iterator[Cells]:
    """A file's cells, a chunk at a time, without its blank rows and repeated headers.

    A chunk has all the layout's columns, or at least those in `names`. In a file with one column
    per day, those columns are stacked into `units`.
    """
    positions = layout.positions
    if names is not None and not layout.day_columns:
        positions = {name: position for name, position in positions.items() if name in names}
    wanted = sorted({*positions.values(), *layout.day_columns}) or [0]
    repeated_headers = 0
    for chunk in source.chunks(wanted):
        columns = dict(zip(wanted, chunk.columns, strict=True))
        numbers = chunk.numbers
        if not len(numbers):
            continue
        blank = _rows_that_read(columns, dict.fromkeys(wanted, ""))
        headers = _rows_that_read(columns, {at: source.header[at] for at in wanted})
        if (blank | headers).any():
            keep = ~(blank | headers)
            columns = {at: column.filter(keep) for at, column in columns.items()}
            numbers = np.asarray(numbers)[keep]
        named = {name: columns[position] for name, position in positions.items()}
        for name, (_, value) in layout.partitions.items():
            named[name] = constant(value, len(numbers))
        repeated_headers += int(headers.sum())
        if len(numbers):
            cells = Cells(named, numbers, repeated_headers=repeated_headers)
            yield _stack_days(cells, columns, layout) if layout.day_columns else cells
            repeated_headers = 0


def _rows_that_read(columns: dict[int, pa.Array], texts: dict[int, str]) -> np.ndarray:
    """The rows in which every column has its given text. Nearly always, one look says none."""
    rows = np.ones(len(next(iter(columns.values()))), bool)
    for position in sorted(columns, key=lambda at: is_text(columns[at].type)):
        column = columns[position]
        if texts[position] == "" and not is_text(column.type):
            rows &= as_mask(column.is_null()) if column.null_count else False
        elif is_text(column.type):
            try:
                values, codes = distinct_text(column)
            except BadValue:  # reported when the column is read
                return np.zeros_like(rows)
            rows &= as_mask(pc.equal(values, texts[position]))[codes]
        else:
            rows[:] = False
        if not rows.any():
            break
    return rows


def _stack_days(cells: Cells, columns: dict[int, pa.Array], layout: Layout) -> Cells:
    days = [columns[position] for position in layout.day_columns]
    if len({day.type for day in days}) > 1:
        days = [_as_dictionary(day) for day in days]
    rows = np.tile(np.arange(len(cells.numbers)), len(days))
    stacked = {name: column.take(rows) for name, column in cells.columns.items()}
    return replace(
        cells,
        columns=stacked | {"units": pa.concat_arrays(days)},
        numbers=np.asarray(cells.numbers)[rows],
        day_column=np.repeat(layout.day_columns, len(cells.numbers)),
    )


def _as_dictionary(column: pa.Array) -> pa.DictionaryArray:
    values, codes = distinct_text(column)
    return pa.DictionaryArray.from_arrays(codes, values)
