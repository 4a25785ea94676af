"""A file's cells under our column names, without the rows that are no records."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.findings import Routine
from pipeline.reading.headers import Layout
from pipeline.reading.source import RowNumbers, Source
from pipeline.reading.tables import Kind
from pipeline.reading.values import (
    TOTAL,
    BadValue,
    as_mask,
    constant,
    decoded,
    distinct_text,
    is_text,
    rows_matching,
)

_IDS = ("store", "item", "origin", "destination")
_HEADING = r" \(\d+\)$"
_NO_DIGIT = r"^\P{Nd}*$"


@dataclass(frozen=True)
class Cells:
    """Some rows of a file under our column names, with their values not yet converted."""

    columns: dict[str, pa.Array]
    numbers: RowNumbers
    day_column: np.ndarray | None = None  # each row's column, in a file with one per day
    skipped: Counter[str] = field(default_factory=Counter)  # rows left out, as notes
    further: dict[int, pa.Array] = field(default_factory=dict)  # tested or watched, by position

    def without(self, rows: np.ndarray, note: str) -> "Cells":
        """These cells less some rows (rows,), which are counted under `note`."""
        return Cells(
            {name: column.filter(~rows) for name, column in self.columns.items()},
            np.asarray(self.numbers)[~rows],
            None if self.day_column is None else self.day_column[~rows],
            self.skipped + Counter({note: int(rows.sum())}),
            {at: column.filter(~rows) for at, column in self.further.items()},
        )


def read_cells(
    source: Source, layout: Layout, names: Collection[str] | None = None
) -> Iterator[Cells]:
    """A file's cells, a chunk at a time, without blank rows, headers, totals and units of measure.

    A chunk has all the layout's columns, or at least those in `names`, and may have no rows. In a
    file with one column per day, those columns are stacked into `units`.
    """
    positions = layout.positions
    if names is not None and not layout.day_columns:
        needed = {*names, *layout.table.columns}
        positions = {name: at for name, at in positions.items() if name in needed}
    wanted = sorted({*positions.values(), *layout.day_columns}) or [0]
    places = [*layout.tested.values(), *layout.watched.values()] if names is None else []
    further = {at for at in places if isinstance(at, int)}
    is_first, read = True, sorted({*wanted, *further})
    for chunk in source.chunks(read):
        columns = dict(zip(read, chunk.columns, strict=True))
        numbers = chunk.numbers
        if not len(numbers):
            continue
        blank = _rows_that_read(columns, dict.fromkeys(wanted, ""))
        headers = _rows_that_read(columns, {at: source.header[at] for at in wanted})
        named = {name: columns[position] for name, position in positions.items()}
        others = {
            "repeated header rows skipped": headers,
            Routine("rows of totals left out"): _totals(named, layout) & ~headers,
        }
        if is_first and not blank.all():
            days = [columns[position] for position in layout.day_columns]
            is_units = _names_units(named, layout, days, int(blank.argmin()))
            others[Routine("rows that name the units of measure left out")] = is_units & ~headers
            is_first = False
        if (left_out := np.logical_or.reduce([blank, *others.values()])).any():
            columns = {at: column.filter(~left_out) for at, column in columns.items()}
            named = {name: columns[position] for name, position in positions.items()}
            numbers = np.asarray(numbers)[~left_out]
        for name, (_, value) in layout.partitions.items():
            named[name] = constant(value, len(numbers))
        skipped = Counter({note: int(rows.sum()) for note, rows in others.items() if rows.any()})
        cells = Cells(named, numbers, None, skipped, {at: columns[at] for at in further})
        yield _stack_days(cells, columns, layout) if layout.day_columns else cells


def filled_down(chunks: Iterable[Cells]) -> Iterator[Cells]:
    """The cells, with an empty date or store as in the row above.

    A row without a date continues that row's order, so its other empty cells that are tested or
    watched are filled too. Otherwise only the first line of a cancelled order would be left out.
    """
    above: dict[str | int, pa.Array] = {}

    def fill(key: str | int, column: pa.Array, may_fill: np.ndarray | bool = True) -> pa.Array:
        is_own = ~(rows_matching(column, "^$") & may_fill)
        source = np.maximum.accumulate(is_own * np.arange(1, len(column) + 1))
        first, column = above.get(key), decoded(column)
        if first is not None and first.type != column.type:  # each chunk of a sheet has its own
            first, column = first.cast(pa.string()), column.cast(pa.string())
        filled = pa.concat_arrays([first or column[:1], column]).take(source)
        above[key] = filled[-1:]
        return filled

    for cells in chunks:
        if len(cells.numbers) and cells.day_column is None:
            dates = cells.columns.get("date", cells.columns.get("time"))
            continues = rows_matching(dates, "^$")
            own = cells.columns.keys() & {"date", "time", "store"}
            cells = replace(
                cells,
                columns=cells.columns | {name: fill(name, cells.columns[name]) for name in own},
                further={at: fill(at, column, continues) for at, column in cells.further.items()},
            )
        elif len(cells.numbers) and "store" in cells.columns and cells.day_column is not None:
            # Each day's column has all the chunk's rows, and starts under the same row.
            rows = int(np.count_nonzero(cells.day_column == np.min(cells.day_column)))
            stores = fill("store", cells.columns["store"][:rows])
            stacked = stores.take(np.arange(len(cells.numbers)) % rows)
            cells = replace(cells, columns=cells.columns | {"store": stacked})
        yield cells


def _totals(named: dict[str, pa.Array], layout: Layout) -> np.ndarray | np.bool_:
    """The rows that are labelled as totals, and lack their item or their date.

    So a product called Total stays. The heading of a group of rows, such as `jam (120)`, is a total
    if it has no date.
    """
    ids = [named[name] for name in _IDS if name in named]
    dates = _required(named, layout, Kind.DAY, Kind.TIME)
    label = f"{TOTAL}|{_HEADING}" if dates and not layout.day_columns else TOTAL
    labels = [rows_matching(column, label) for column in ids + dates if is_text(column.type)]
    is_labelled = np.logical_or.reduce(labels) if labels else np.False_
    if not is_labelled.any() or layout.day_columns:
        return is_labelled
    lacking = [rows_matching(column, "^$") for column in ids[-1:]]
    lacking += [rows_matching(column, _NO_DIGIT) for column in dates]
    return is_labelled & np.logical_or.reduce(lacking)


def _names_units(
    named: dict[str, pa.Array], layout: Layout, days: list[pa.Array], row: int
) -> np.ndarray | np.bool_:
    """Marks the first row if it has words, such as `pcs` and `EUR`, and no number or date.

    In stock or overrides, a record can look like that. There the row must also lack its item.
    """

    def match(columns: list[pa.Array], pattern: str) -> list[bool]:
        return [rows_matching(column[row : row + 1], pattern)[0] for column in columns]

    own = layout.table.own(Kind.NUMBER, Kind.DAY, Kind.TIME)
    columns = days + [named[name] for name in own if name in named]
    if not (any(match(columns, ".")) and all(match(columns, _NO_DIGIT))):
        return np.False_
    is_dated = bool(days or named.keys() & {"date", "time"})
    has_amount = len(days) + len(named.keys() & {"date", "time", "units", "count", "price"}) > 1
    is_nameless = any(match(_required(named, layout, Kind.TEXT), "^$"))
    return (np.arange(len(columns[0])) == row) & ((is_dated and has_amount) or is_nameless)


def _required(named: dict[str, pa.Array], layout: Layout, *kinds: Kind) -> list[pa.Array]:
    names = layout.table.own(*kinds)
    return [named[name] for name in layout.table.required if name in names and name in named]


def _rows_that_read(columns: dict[int, pa.Array], texts: dict[int, str]) -> np.ndarray:
    """The rows in which every column has its given text. Nearly always, one look says none."""
    rows = np.ones(len(next(iter(columns.values()))), bool)
    for position in sorted(texts, key=lambda at: is_text(columns[at].type)):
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
        further={at: column.take(rows) for at, column in cells.further.items()},
    )


def _as_dictionary(column: pa.Array) -> pa.DictionaryArray:
    values, codes = distinct_text(column)
    return pa.DictionaryArray.from_arrays(codes, values)
