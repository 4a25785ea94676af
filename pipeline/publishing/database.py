"""`--database URL`: a table in PostgreSQL or SQLite for each published one, with `as_of`.

Two tables of dlfm's own stand beside them. `_dlfm_tables` says which are dlfm's to change, and for
which output. `_dlfm_dates` has each date's edition, and changes in the transaction of its rows.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date
from typing import Any

import pyarrow as pa

from pipeline.databases import Database, quoted
from pipeline.errors import InputError
from pipeline.publishing import layout
from pipeline.publishing.copies import Copy, Edition
from pipeline.runner import Runner
from pipeline.storage import Folder, retried

_WHERE = "_database.json"  # in the output: the database's URL, without its password
_OWNERS, _DATES = "_dlfm_tables", "_dlfm_dates"
_TYPES = {  # in PostgreSQL and in SQLite
    pa.string(): ("text", "TEXT"),
    pa.date32(): ("date", "TEXT"),
    pa.int32(): ("integer", "INTEGER"),
    pa.int64(): ("bigint", "INTEGER"),
    pa.float64(): ("double precision", "REAL"),
}


def find_database_copy(out: Folder, given: str | None) -> "DatabaseCopy | None":
    """An output's tables in the database given, or else in the one that it last had.

    A wrong password or another output's tables are refused before any work is done. An outage is
    not, since the night is still worth publishing.
    """
    if not given:
        note = layout.read_note(out, _WHERE)
        is_ours = note and note["out"] == str(out)  # and not of an output that this is a copy of
        return DatabaseCopy(out, Database.at(note["database"])) if note and is_ours else None
    copy = DatabaseCopy(out, database := Database.at(given))
    if database.is_sqlite and database.fragment:
        raise InputError(
            f"--database {database}: SQLite has no schemas. Leave out the # and after."
        )
    with suppress(ConnectionError), copy.transaction():
        pass
    return copy


class DatabaseCopy(Copy):
    """A database, or the schema after its URL's `#`. A `Copy`, with one transaction a date."""

    kind = "database"

    def __init__(self, out: Folder, database: Database) -> None:
        self._out, self._database = out, database

    def editions(self) -> dict[tuple[str, date], str]:
        self._out.write_json(_WHERE, {"database": self._database, "out": self._out})
        with self.transaction() as tables:
            rows = tables.run(f"SELECT name, as_of, edition FROM {tables.name(_DATES)}")
            present = {name for name in {row[0] for row in rows} if tables.columns(name)}
        return {(name, date.fromisoformat(day)): one for name, day, one in rows if name in present}

    def replace(self, as_of: date, tables: Mapping[str, Edition | None], runner: Runner) -> None:
        runner.gather([runner.submit(_replace, self, as_of, tables)])

    def remove(self, dates: Mapping[str, list[date]]) -> None:
        for as_of in sorted({day for days in dates.values() for day in days}):
            _replace(self, as_of, {name: None for name, days in dates.items() if as_of in days})

    @contextmanager
    def transaction(self) -> Iterator["_Tables"]:
        """The tables, which no other run can change until the block ends."""
        with self._database.cursor(writes=True) as cursor:
            tables = _Tables(self._database, cursor, str(self._out))
            tables.lock()
            yield tables


def _replace(copy: DatabaseCopy, as_of: date, editions: Mapping[str, Edition | None]) -> None:
    def write() -> None:
        with copy.transaction() as tables:
            for name, edition in editions.items():
                tables.replace(name, as_of, edition)

    retried(write)


class _Tables:
    """A copy's tables, within one transaction."""

    def __init__(self, database: Database, cursor: Any, out: str) -> None:
        self._database, self._cursor, self._out = database, cursor, out
        self._schema, self._is_sqlite = database.fragment, database.is_sqlite

    def name(self, table: str) -> str:
        return quoted(self._schema, table)

    def run(self, query: str, *values: str) -> list[tuple[Any, ...]]:
        """Run a query with $1 and so on for the values, and give its rows."""
        self._cursor.execute(query, values or None)
        return self._cursor.fetchall() if query.startswith("SELECT") else []

    def columns(self, table: str) -> list[str]:
        """None if there is no such table."""
        if self._is_sqlite:
            return [name for (name,) in self.run("SELECT name FROM pragma_table_info($1)", table)]
        query = "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass($1)"
        return [name for (name,) in self.run(query, self.name(table))]

    def lock(self) -> None:
        owners = self.name(_OWNERS)
        if not self.columns(_OWNERS):
            query = "SELECT 1 FROM pg_namespace WHERE nspname::text = $1"
            if self._schema and not self.run(query, self._schema):
                self.run(f"CREATE SCHEMA {quoted(self._schema)}")
            self.run(f"CREATE TABLE {owners} (name text PRIMARY KEY, output text)")
            self.run(f"CREATE TABLE {self.name(_DATES)} (name text, as_of text, edition text)")
        if not self._is_sqlite:
            self.run(f"LOCK TABLE {owners} IN EXCLUSIVE MODE")
        for (other,) in self.run(f"SELECT output FROM {owners} WHERE output != $1", self._out):
            raise InputError(
                f"--database {self._database} follows another output, {other}. Give another; or, "
                f"if that output has moved here, change its name in the table {_OWNERS}."
            )

    def replace(self, table: str, as_of: date, edition: Edition | None) -> None:
        dates, day = self.name(_DATES), str(as_of)
        if edition:
            self._claim(table)
        self.run(f"DELETE FROM {self.name(table)} WHERE as_of = '{day}'")
        self.run(f"DELETE FROM {dates} WHERE name = $1 AND as_of = $2", table, day)
        if not edition:
            return
        for file in edition.files:
            rows = self._rows(edition.folder, file["name"], as_of)
            present = self.columns(table)
            for new in (field for field in rows.schema if field.name not in present):
                column = f"{quoted(new.name)} {self._type(new.type)}"
                self.run(f"ALTER TABLE {self.name(table)} ADD COLUMN {column}")
            self._cursor.adbc_ingest(table, rows, "append", db_schema_name=self._schema or None)
        self.run(f"INSERT INTO {dates} VALUES ($1, $2, $3)", table, day, edition.label)

    def _claim(self, table: str) -> None:
        """Create a table, unless it is there; which it may only be as dlfm's own."""
        owners, name = self.name(_OWNERS), self.name(table)
        is_ours = self.run(f"SELECT 1 FROM {owners} WHERE name = $1", table)
        if self.columns(table):
            if not is_ours:
                other = "file" if self._is_sqlite else "schema, as in postgresql://host/db#dlfm"
                raise InputError(
                    f"--database {self._database} already has a `{table}` that dlfm does not keep, "
                    f"so the copy is behind. Give another {other}."
                )
            return
        self.run(f"CREATE TABLE {name} (as_of {self._type(pa.date32())} NOT NULL)")
        # A date's rows lie together, so BRIN finds them at next to no cost in writing.
        index = f"{quoted(f'{table}_as_of')} ON {name} {'' if self._is_sqlite else 'USING brin'}"
        self.run(f"CREATE INDEX {index} (as_of)")
        self.run(f"DELETE FROM {self.name(_DATES)} WHERE name = $1", table)
        if not is_ours:
            self.run(f"INSERT INTO {owners} VALUES ($1, $2)", table, self._out)

    def _rows(self, folder: Folder, name: str, as_of: date) -> pa.Table:
        try:
            rows = folder.read_table(name)
        except (FileNotFoundError, pa.ArrowInvalid):
            raise InputError(
                f"{folder / name} is missing or damaged, so the database is behind. "
                "Publish that date again, or prune it."
            ) from None
        for at, field in enumerate(rows.schema):
            if self._is_sqlite and pa.types.is_list(field.type):
                as_json = pa.array(map(json.dumps, rows[at].to_pylist()), pa.string())
                rows = rows.set_column(at, field.name, as_json)
        return rows.append_column("as_of", pa.repeat(as_of, len(rows)))

    def _type(self, kind: pa.DataType) -> str:
        if pa.types.is_timestamp(kind):
            return "TEXT" if self._is_sqlite else "timestamptz" if kind.tz else "timestamp"
        if pa.types.is_list(kind):
            return f"{self._type(kind.value_type)}[]"
        return _TYPES[kind][self._is_sqlite]
