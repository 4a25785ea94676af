"""What reading and writing SQL databases share: their URLs, connections and errors.

Both PostgreSQL and SQLite are reached through ADBC, which moves rows as Arrow batches.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from pipeline.errors import InputError
from pipeline.storage import without_credentials

_SQLITE = "sqlite:///"
_SCHEMES = ("postgresql://", "postgres://", "sqlite://")
_PASSWORD = re.compile(r"(\w+://[^/:]*:)(?!\d+(?:[/?,]|$))(.*)(@[^@]*)", re.DOTALL)
# Both drivers give one class for an outage and for a wrong password, so only their words tell.
_REFUSAL = re.compile(r"authentication failed|password supplied|does not exist|pg_hba|invalid ")
_OUTAGE = re.compile(r"Failed to connect|connection|is locked|server closed|disk (I/O|is full)")
_OUTAGE_STATES = ("08", "40", "53", "55P03", "57")  # lost, rolled back, short of room, shut down
_SECONDS_TO_WAIT = 30


def is_database(location: str) -> bool:
    """Whether a location is a database's URL."""
    return location.startswith(_SCHEMES)


def quoted(*names: str) -> str:
    """A table's or a column's name for a query, in which it can be nothing but a name."""
    return ".".join('"' + name.replace('"', '""') + '"' for name in names if name)


@dataclass(frozen=True)
class Database:
    """A database, and the name after the `#` of its URL. It can be sent to a worker."""

    url: str = field(repr=False)  # it may hold a password, and Dask logs tasks' arguments
    fragment: str

    @classmethod
    def at(cls, location: str) -> "Database":
        """The database of a URL. A SQLite file's path is made absolute."""
        url, mark, fragment = location.rpartition("#")
        if not mark or re.search("@.*/", fragment):  # then the # is the password's
            url, fragment = location, ""
        if not is_database(url) or (url.startswith("sqlite") and not url.startswith(_SQLITE)):
            raise InputError(
                f"{without_credentials(location)} is no database's URL. Write it as "
                "postgresql://user@host/db or sqlite:///file.db"
            )
        if url.startswith(_SQLITE):
            path = url.removeprefix(_SQLITE)
            # An absolute path takes a fourth slash, which is easily left out.
            is_rooted = not Path(path).parent.is_dir() and Path("/", path).parent.is_dir()
            url = _SQLITE + os.path.abspath("/" * is_rooted + os.path.expanduser(path))
        elif found := _PASSWORD.fullmatch(address := url.partition("?")[0]):
            # libpq would quote the parts of a password that it cannot parse.
            url = found[1] + quote(unquote(found[2]), "") + found[3] + url.removeprefix(address)
        return cls(url, fragment)

    def __str__(self) -> str:
        return without_credentials(self.url) + f"#{self.fragment}" * bool(self.fragment)

    @property
    def is_sqlite(self) -> bool:
        """Whether it is a SQLite file, and not a PostgreSQL server."""
        return self.url.startswith(_SQLITE)

    @contextmanager
    def cursor(self, *, writes: bool = False) -> Iterator[Any]:
        """A cursor in one transaction, which is committed only if the block ends well.

        Raises ConnectionError in an outage, and InputError for all that the database refuses.
        """
        driver = self._driver()
        try:
            with driver.connect(self._address(writes)) as connection:
                with connection.cursor() as cursor:
                    if self.is_sqlite:
                        cursor.execute(
                            f"PRAGMA busy_timeout = {1000 * _SECONDS_TO_WAIT}"
                        ).fetchall()
                    yield cursor
                connection.commit()
        except driver.Error as error:
            raise self._explained(error, writes) from None

    def _driver(self) -> Any:
        try:
            return import_module(
                f"adbc_driver_{'sqlite' if self.is_sqlite else 'postgresql'}.dbapi"
            )
        except ImportError:
            raise InputError(
                f'{self} needs dlfm\'s `sql` extra: pip install "dlfm[sql]" (in a clone, ".[sql]")'
            ) from None

    def _address(self, writes: bool) -> str:
        if not self.is_sqlite:
            is_set = "connect_timeout=" in self.url or "PGCONNECT_TIMEOUT" in os.environ
            option = f"{'&' if '?' in self.url else '?'}connect_timeout={_SECONDS_TO_WAIT}"
            return self.url + option * (not is_set)
        path = Path(self.url.removeprefix(_SQLITE))
        if not (path.parent.is_dir() if writes else path.is_file()):
            raise InputError(f"{self}: there is no {'folder for it' if writes else 'such file'}.")
        return path.as_uri() + "?mode=ro" * (not writes)

    def _explained(self, error: Exception, writes: bool) -> Exception:
        first_line = without_credentials(str(error)).strip().partition("\n")[0]
        words = re.sub(r"^.*(FATAL|ERROR): +|^[A-Z_]+: (\[\w+\] )?", "", first_line)[:300]
        message = f"{self} cannot be {'written' if writes else 'read'}: {words.rstrip('.')}."
        if re.search("password", words):
            message += " Give the password in PGPASSWORD, in ~/.pgpass or in the URL."
        state = getattr(error, "sqlstate", None)
        is_outage = state.startswith(_OUTAGE_STATES) if state else _OUTAGE.search(first_line)
        is_refusal = _REFUSAL.search(first_line) and "Failed to connect" in first_line
        return ConnectionError(message) if is_outage and not is_refusal else InputError(message)
