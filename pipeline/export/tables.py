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
from pipeline.publishing import Published, latest_with, layout, newest_first
from pipeline.reading import ReadOptions
from pipeline.retail.ingest.descriptions import read_descriptions
from pipeline.retail.scenario import SCENARIO_MARK
from pipeline.retail.state.inputs import has_inputs, read_inputs
from pipeline.retail.state.saved import saved_attributes
from pipeline.retail.timing import Timing
from pipeline.schemas import ORDERS, PATHS, SERIES
from pipeline.settings import ExportSettings, ReadingSettings
from pipeline.storage import Folder

_OWNERS = ("store", "item")
_NUMBER = r"^-?(0|[1-9][0-9]{0,6})(\.[0-9]*[1-9])?$"  # not 007, nor a bar code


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
    about = {owner: _columns(_attributes(published, owner, settings)) for owner in _OWNERS}
    _refuse_unknown(published, settings)
    for part in published.parts(settings.table):
        for owner in _OWNERS:
            if ids := getattr(settings, owner):
                if owner not in part.column_names:
                    raise InputError(
                        f"The table {settings.table} has no {owner}. Leave out --{owner}."
                    )
                part = part.filter(pc.is_in(part[owner], pa.array(ids, pa.string())))
        if (
            settings.table == ORDERS.name
        ):  # a month that is dated by its end is served from its start
            period, at = (
                Timing.of_record(published.record).period,
                part.column_names.index("arrives"),
            )
            days = period.first_day(period.steps_of(part[at].cast(pa.int32()).to_numpy()))
            part = part.set_column(at, "arrives", pa.array(days.astype("datetime64[D]")))
        for owner in (owner for owner in _OWNERS if owner in part.column_names):
            at, (ids, columns) = part.column_names.index(owner), about[owner]
            rows = pc.index_in(part[owner], ids)
            for name, values in reversed(columns.items()):
                header = f"{owner} {name}" if name in part.column_names else name
                part = part.add_column(at + 1, header, values.take(rows))
        yield part.append_column("as_of", pa.repeat(pa.scalar(published.as_of), len(part)))


def _refuse_unknown(published: Published, settings: ExportSettings) -> None:
    """An id that is forecast may have no row, as in the alerts. Any other is a mistake."""
    for owner in _OWNERS:
        missing = set(getattr(settings, owner))
        for part in published.parts(SERIES.name, [owner]) if missing else ():
            missing -= set(part[owner].unique().to_pylist())
        if missing:
            raise InputError(
                f"--{owner} {min(missing)!r} has no forecast as of {published.as_of}. Write the id "
                "as the sales do."
            )


def _columns(known: pd.DataFrame) -> tuple[pa.Array, dict[str, pa.Array]]:
    """The ids and the attributes. Text is taken for numbers if these are written just so."""
    columns = {}
    for name, values in known.items():
        columns[name] = own = pa.array(values, from_pandas=True)
        if pa.types.is_string(own.type) and pc.all(pc.match_substring_regex(own, _NUMBER)).as_py():
            columns[name] = own.cast(pa.float64())
    return pa.array(known.index.tolist(), pa.string()), columns


def _attributes(published: Published, owner: str, settings: ExportSettings) -> pd.DataFrame:
    """From the flag's table; or else from the state's copy of the run's, or from where that was."""
    if mark := layout.read_note(published.out, SCENARIO_MARK):  # whose run knows them
        with suppress(InputError):
            published = next(newest_first(Folder(mark["of"])))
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
