"""A published table, a file at a time, with what is known of its stores and items beside it."""

import datetime as dt
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.export.files import WRITERS
from pipeline.publishing import Published, latest_with, layout
from pipeline.reading import ReadOptions
from pipeline.retail.ingest.descriptions import read_descriptions
from pipeline.retail.state.inputs import has_inputs, read_inputs
from pipeline.retail.state.saved import saved_attributes
from pipeline.schemas import PATHS
from pipeline.settings import ExportSettings, ReadingSettings
from pipeline.storage import Folder

_OWNERS = ("store", "item")


class Exported(NamedTuple):
    """What was written."""

    file: str
    as_of: dt.date
    rows: int
    sheets: int  # 0 for a CSV file


def export(settings: ExportSettings) -> Exported:
    """Write the file, all or nothing."""
    place, _, name = settings.file.replace("\\", "/").rpartition("/")
    if (writer := WRITERS.get(Path(name).suffix.lower())) is None:
        raise InputError(f"--to {name!r} should end in {' or '.join(WRITERS)}.")
    if settings.table == PATHS.name:
        raise InputError(
            "The paths have a list in each row, which no cell holds. Read the Parquet."
        )
    published = latest_with(Folder(settings.out), settings.table)
    folder = Folder(place or ("/" if settings.file.startswith("/") else "."))
    with tempfile.TemporaryDirectory(prefix="dlfm-") as scratch:
        file = Path(scratch, "export")
        rows, sheets = writer(file, settings.table, _described(published, settings))
        try:
            folder.put(file, name)
        except OSError as error:
            raise InputError(
                f"Cannot write --to {folder / name}: {error.strerror or error}."
            ) from None
    return Exported(str(folder / name), published.as_of, rows, sheets)


def _described(published: Published, settings: ExportSettings) -> Iterator[pa.Table]:
    """The rows that were asked for, with the attributes after the ids."""
    about = {owner: _attributes(published, owner, settings) for owner in _OWNERS}
    unseen = {owner: set(getattr(settings, owner)) for owner in _OWNERS}
    for part in published.parts(settings.table):
        for owner in _OWNERS:
            if (ids := getattr(settings, owner)) and owner not in part.column_names:
                raise InputError(f"The table {settings.table} has no {owner}. Leave out --{owner}.")
            unseen[owner] -= set(part[owner].unique().to_pylist() if ids else ())
        for owner in _OWNERS:
            if ids := getattr(settings, owner):
                part = part.filter(pc.is_in(part[owner], pa.array(ids, pa.string())))
        for owner in (owner for owner in _OWNERS if owner in part.column_names):
            at, known = part.column_names.index(owner), about[owner]
            rows = pc.index_in(part[owner], pa.array(known.index, pa.string()))
            for name in reversed(known.columns):
                values = pa.array(known[name], from_pandas=True).take(rows)
                part = part.add_column(
                    at + 1, f"{owner} {name}" if name in part.column_names else name, values
                )
        yield part.append_column("as_of", pa.repeat(pa.scalar(published.as_of), len(part)))
    for owner, missing in unseen.items():
        if missing:
            raise InputError(
                f"--{owner} {min(missing)!r} has no row in {settings.table} as of "
                f"{published.as_of}. Write the id as the sales do."
            )


def _attributes(published: Published, owner: str, settings: ExportSettings) -> pd.DataFrame:
    """From the flag's table; or else from the state's copy of the run's, or from where that was."""
    table, recorded = f"{owner}s", published.record["settings"]
    reading = {name: recorded[name] for name in ReadingSettings.model_fields if name in recorded}
    options = ReadOptions(**ReadingSettings.model_validate(reading).for_reader())
    state, found = layout.partition(published.out, layout.STATE, published.as_of), []
    if location := getattr(settings, table):
        found.append(read_descriptions(location, owner, options))
    elif has_inputs(state) and (files := read_inputs(state).tables.get(table)):
        rows = pd.concat(file.read().to_pandas().astype(object) for file in files)
        found.append(rows.drop_duplicates(owner).set_index(owner))
    elif location := recorded.get(table):
        with suppress(InputError):  # it has moved since, and the rows are still worth having
            found.append(read_descriptions(location, owner, options))
    if layout.state_day(published.out) == published.as_of and "sales" in recorded:
        found.append(saved_attributes(state, owner).astype(object))
    known = pd.concat([pd.DataFrame(), *found]).groupby(level=0).first()
    return known.dropna(axis=1, how="all")
