"""Small files in, plain rows out."""

from collections import Counter
from datetime import date
from pathlib import Path

import pyarrow as pa

from pipeline.reading import SALES, ReadOptions, read_whole
from pipeline.reading.memory import NamedFrame


def day(text):
    return (date.fromisoformat(text) - date(1970, 1, 1)).days


def save(folder, content, name="sales.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def _located(where, table):
    return str(where) if isinstance(where, str | Path) else NamedFrame.of(table.name, where)


def read(location, table=SALES, **options):
    """Lists by column, with None for NaN so that they can be compared."""
    rows: pa.Table = read_whole(_located(location, table), table, ReadOptions(**options))
    return {
        name: [None if value != value else value for value in values]
        for name, values in rows.to_pydict().items()
    }


def notes(location, table=SALES, **options):
    found = Counter()
    read_whole(_located(location, table), table, ReadOptions(**options), found)
    return found


def count_of(found, words):
    return sum(count for note, count in found.items() if words in note)
