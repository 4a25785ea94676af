"""Sales with one column per day, as M5 is published."""

from dataclasses import dataclass
from datetime import date

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.cells import read_cells
from pipeline.reading.days import EPOCH
from pipeline.reading.headers import Layout, day_number
from pipeline.reading.numbers import read_numbers
from pipeline.reading.source import Source
from pipeline.reading.survey import Spelling
from pipeline.reading.tables import ReadOptions
from pipeline.reading.times import DAY, POSSIBLE_DAYS, parse_times
from pipeline.reading.values import BadValue

_M5_COLUMNS = {"item_id", "dept_id", "cat_id", "store_id", "state_id"}
_M5_DAY_ONE = date(2011, 1, 29)


@dataclass(frozen=True)
class DayColumns:
    """What the columns of a file with one column per day mean."""

    days: dict[int, int]  # the file's column -> days since 1970
    blank_is_no_row: bool  # as in a pivot table, which writes no zeros
    assumed_m5: bool


def settle_day_columns(
    source: Source, layout: Layout, spelling: Spelling, options: ReadOptions, file: str
) -> DayColumns:
    """Work out each day column's date, and whether a blank cell means that nothing sold."""
    names = [source.header[position] for position in layout.day_columns]
    times, unreadable = parse_times(pa.array(names), spelling.date_order, options.date_format)
    day_one = options.day_one or (_M5_DAY_ONE if set(source.header) >= _M5_COLUMNS else None)
    days: dict[int, int] = {}
    for index, name in enumerate(names):
        if (number := day_number(name)) is not None:
            if day_one is None:
                raise InputError(
                    f"{file} numbers its days ({name!r}). Give the date of d_1: --day-one DATE"
                )
            day = day_one.toordinal() - EPOCH + number - 1
        elif unreadable[index]:
            raise InputError(f"{file}: column {name!r} is not a date like the others. Mend it.")
        else:
            day = int(times.clock[index] // DAY)
        if day not in POSSIBLE_DAYS:
            raise InputError(f"{file}: column {name!r} is not between the years 1900 and 2199.")
        if day in days:
            raise InputError(f"{file}: column {name!r} repeats a day. Remove or rename it.")
        days[day] = layout.day_columns[index]
    _refuse_strays(source.header, layout, file)
    return DayColumns(
        {position: day for day, position in days.items()},
        blank_is_no_row=not _has_zero(source, layout, spelling.marks("units")),
        assumed_m5=options.day_one is None and day_number(names[0]) is not None,
    )


def _refuse_strays(header: tuple[str, ...], layout: Layout, file: str) -> None:
    """Refuse a mistyped date among the days, which would pass for one more unused column."""
    between = set(range(layout.day_columns[0], layout.day_columns[-1]))
    for position in sorted(between - {*layout.day_columns, *layout.positions.values()}):
        if header[position][:1].isdigit():
            raise InputError(f"{file}: column {header[position]!r} is not a date. Mend it.")


def _has_zero(source: Source, layout: Layout, marks: str) -> bool:
    try:
        return any(
            (read_numbers(cells.columns["units"], marks, float("inf"), flags=False) == 0).any()
            for cells in read_cells(source, layout)
        )
    except BadValue:  # reported, with its row, when the file is read
        return True
