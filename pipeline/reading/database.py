"""A table or view of a SQL database, whose rows stream in as Arrow batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import pyarrow as pa

from pipeline.databases import Database, quoted
from pipeline.errors import InputError
from pipeline.reading.days import EPOCH
from pipeline.reading.source import Chunk
from pipeline.reading.values import is_text

_SQLITE_ROWS = 200_000  # in a batch
_SQLITE_NUMBERS = ("INT", "REAL", "FLOA", "DOUB", "DEC", "NUM")  # in a declared type
# The driver gives `money` in cents, and `numeric` as text with all its scale: 7.000 for the id 7.
_EXACT_NUMBERS = ("numeric", "money")
_ZONE_DAYS = 2  # by which a timestamp's business day can differ from the database's


@dataclass(frozen=True)
class DatabaseSource:
    """A table of a database, and perhaps the only days that are wanted of it. A `Source`."""

    database: Database
    table: str  # quoted
    header: tuple[str, ...]
    types: tuple[pa.DataType | None, ...]
    selected: tuple[str, ...]  # each column's expression in a query
    date_position: int = 0
    days: range | None = None

    usual_decimal = "."

    @property
    def description(self) -> str:
        """The kind of database."""
        return "SQLite" if self.database.is_sqlite else "PostgreSQL"

    def column_type(self, position: int) -> pa.DataType | None:
        """The column's Arrow type; None if SQLite may hold text in it."""
        return self.types[position]

    def split(self) -> list["DatabaseSource"]:
        """The whole table: one query sees one state of it."""
        return [self]

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """The columns at these positions. There may be rows of other days than the wanted ones."""
        columns = ", ".join(f"{self.selected[at]} AS c{n}" for n, at in enumerate(positions))
        with self.database.cursor() as cursor:
            if self.database.is_sqlite:
                cursor.adbc_statement.set_options(**{"adbc.sqlite.query.batch_rows": _SQLITE_ROWS})
            cursor.execute(f"SELECT {columns} FROM {self.table} WHERE {self._wanted()}")
            row = 1
            for batch in _batches(cursor, self.database):
                encoded = [c.dictionary_encode() if is_text(c.type) else c for c in batch.columns]
                yield Chunk(encoded, range(row, row + len(batch)))
                row += len(batch)

    def _wanted(self) -> str:
        """The query's condition. It drops only rows that are surely of other days."""
        if self.days is None:
            return "1 = 1"
        first, stop = (
            date.fromordinal(EPOCH + day)
            for day in (self.days.start - _ZONE_DAYS, self.days.stop + _ZONE_DAYS)
        )
        column, kind = quoted(self.header[self.date_position]), self.types[self.date_position]
        if kind is not None and pa.types.is_temporal(kind):
            return f"({column} >= '{first}' AND {column} < '{stop}') OR {column} IS NULL"
        text, digit, others = f"CAST({column} AS TEXT)", "[0-9]", []
        for mark, rest in (("-", "*"), ("", "")):  # these two spellings sort as their dates do
            pattern = mark.join([digit * 4, digit * 2, digit * 2])
            if self.database.is_sqlite:
                is_such, in_order = f"{text} GLOB '{pattern}{rest}'", text
            else:
                is_such, in_order = (
                    f"{text} ~ '^{pattern}{'$' * (not rest)}'",
                    f'{text} COLLATE "C"',
                )
            low, high = (str(day).replace("-", mark) for day in (first, stop))
            others.append(f"({is_such} AND ({in_order} < '{low}' OR {in_order} >= '{high}'))")
        return f"NOT ({' OR '.join(others)}) OR {column} IS NULL"


def open_database(location: str, table: str) -> DatabaseSource:
    """The table after the `#` of a URL as a source of rows. Only its columns are asked for."""
    database = Database.at(location)
    if not database.fragment or "\0" in database.fragment:
        raise InputError(f"--{table} {database} names no table. Add one, as in {database}#{table}")
    with database.cursor() as cursor:
        if database.is_sqlite:
            return _open_sqlite(database, cursor)
        schema, _, name = database.fragment.partition(".")
        name = quoted(schema, name)
        fields = cursor.execute(f"SELECT * FROM {name} LIMIT 0").fetch_arrow_table().schema
    types, selected = zip(*map(_of_postgresql, fields), strict=True) if fields else ((), ())
    return DatabaseSource(database, name, tuple(fields.names), types, selected)


def _of_postgresql(field: pa.Field) -> tuple[pa.DataType, str]:
    about, name = field.metadata or {}, quoted(field.name)
    kind = about.get(b"POSTGRESQL:type", about.get(b"ADBC:postgresql:typname", b"")).decode()
    if kind in _EXACT_NUMBERS:
        return pa.float64(), f"CAST(trim_scale(CAST({name} AS numeric)) AS text)"
    if isinstance(field.type, pa.BaseExtensionType) or pa.types.is_binary(field.type):
        return pa.string(), f"CAST({name} AS text)"  # such as an enum, or a uuid
    return field.type, name


def _open_sqlite(database: Database, cursor: Any) -> DatabaseSource:
    """Any cell may hold any type, so all are asked for as text, which reads back as the same."""
    query = "SELECT name, upper(type) FROM pragma_table_xinfo(?) WHERE hidden != 1"
    declared = dict(cursor.execute(query, (database.fragment,)).fetchall())
    if not declared:
        raise InputError(f"{database} cannot be read: there is no such table or view.")
    types = [
        pa.float64() if any(word in kind for word in _SQLITE_NUMBERS) else None
        for kind in declared.values()
    ]
    selected = [
        f"CASE WHEN typeof({c}) != 'real' THEN coalesce(CAST({c} AS TEXT), '') "
        f"WHEN {c} = CAST({c} AS INTEGER) THEN CAST(CAST({c} AS INTEGER) AS TEXT) "
        f"ELSE replace(printf('%!.17e', {c}), 'e', '000e') END"  # not 1.234e+00, or 1,234
        for c in map(quoted, declared)
    ]
    return DatabaseSource(
        database, quoted(database.fragment), (*declared,), (*types,), (*selected,)
    )


def _batches(cursor: Any, database: Database) -> Iterator[pa.RecordBatch]:
    try:
        yield from cursor.fetch_record_batch()
    except pa.ArrowInvalid as error:  # such as a date of `infinity`, or a view that fails on a row
        words = str(error).strip().partition("\n")[0][:300]
        raise InputError(f"{database} cannot be read: {words}.") from None
