"""From a location to pieces that workers can read, each file's format settled once."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa

from pipeline.databases import is_database
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.reading.archives import file_in_archive
from pipeline.reading.database import open_database
from pipeline.reading.days import ORDERS
from pipeline.reading.delimited import DelimitedSource, open_delimited
from pipeline.reading.delta import DeltaFile, open_delta_file, read_snapshot
from pipeline.reading.doubts import columns_to_watch, unused_dates, unused_in_stock
from pipeline.reading.encoding import ASSUMED_CODE_PAGE
from pipeline.reading.files import File
from pipeline.reading.headers import HeaderReader, Layout
from pipeline.reading.listing import Listing, list_files
from pipeline.reading.memory import NamedFrame
from pipeline.reading.parquet import open_parquet
from pipeline.reading.source import Source
from pipeline.reading.survey import Spelling, kind_of_covariate, survey
from pipeline.reading.tables import KINDS, Kind, ReadOptions, Table
from pipeline.reading.values import is_text
from pipeline.reading.wide import DayColumns, settle_day_columns
from pipeline.storage import retried

_FILES_AT_ONCE = 4


@dataclass(frozen=True)
class Format:
    """How one file is read."""

    container: str
    header: tuple[str, ...]
    layout: Layout
    spelling: Spelling
    day_columns: DayColumns | None

    @property
    def columns(self) -> dict[str, str]:
        """Our name for a column -> where it is found."""
        columns = {name: self.header[at] for name, at in self.layout.positions.items()}
        columns |= {name: f"folder {key}=" for name, (key, _) in self.layout.partitions.items()}
        if self.layout.price_is_revenue:
            columns["price"] += " over the units"
        if days := self.layout.day_columns:
            span = f"{self.header[days[0]]} to {self.header[days[-1]]}"
            columns |= {"date": "the header", "units": f"one column per day, {span}"}
        return columns

    @property
    def unused(self) -> list[str]:
        """The headers of the columns that are not read."""
        layout = self.layout
        used = {*layout.positions.values(), *layout.day_columns, *layout.tested.values()}
        return [name for position, name in enumerate(self.header) if name and position not in used]

    def __str__(self) -> str:
        parts = [self.container]
        if self.spelling.date_example:
            order = ORDERS.get(self.spelling.date_order or "")
            parts.append(f"dates like {self.spelling.date_example!r}" + f" ({order})" * bool(order))
        if commas := [name for name, mark in self.spelling.decimals.items() if mark == ","]:
            is_mixed = "." in self.spelling.decimals.values()
            parts.append("decimal commas" + f" in {' and '.join(commas)}" * is_mixed)
        elif self.spelling.decimal == ",":
            parts.append("decimal commas")
        return ", ".join(parts)


@dataclass(frozen=True)
class Piece:
    """What one task reads: a file, or some of its row groups, and how to read it."""

    file: str
    format: Format
    source: Source
    table: Table
    options: ReadOptions  # with the kind of every covariate that the table's values settle
    columns: frozenset[str]  # found in any of the table's files, so that all batches are alike
    notes: Counter[str] = field(default_factory=Counter)  # assumptions, on a file's first piece
    days: range | None = None  # the only ones to read


def find_pieces(
    location: str, table: Table, options: ReadOptions, days: range | None = None
) -> list[Piece]:
    """List a table's files, detect each one's format, and cut them into pieces for workers.

    There is at least one piece. They are in order of file name and row. Of a database, only the
    rows of these `days` are read.
    """
    headers = HeaderReader(table, options)
    if isinstance(location, NamedFrame):
        files = [_settle(location.source, {}, headers, str(location))]
    elif is_database(location):
        files = [retried(_settle_database, location, headers, days)]
    else:
        files = _settle_files(retried(list_files, location, table.name), headers)
    _refuse_mixed(files)
    options = replace(options, covariate_kinds=_covariate_kinds(files))
    files[0].notes.update(_changes_of_type(files, table.kinds(options)))
    columns = frozenset().union(*(file.columns for file in files))
    if table.is_main:
        for name in options.unused_names:
            files[0].notes[f"--column flag ignored, as nothing uses a column {name!r}"] = 1
    return [
        replace(
            file,
            source=part,
            options=options,
            columns=columns,
            notes=Counter() if index else file.notes,
        )
        for file in files
        # A part could not see the row above its first.
        for index, part in enumerate([file.source] if options.fill_down else file.source.split())
    ]


def _settle_database(location: str, headers: HeaderReader, days: range | None) -> Piece:
    source = open_database(location, headers.table.name)
    name = str(source.database)
    at = headers.layout(source.header, {}, name).positions.get("date")
    if days is None or at is None or headers.options.fill_down:
        return _settle(source, {}, headers, name)
    return replace(
        _settle(replace(source, date_position=at, days=days), {}, headers, name), days=days
    )


def _settle_files(listing: Listing, headers: HeaderReader) -> list[Piece]:
    """A piece for each whole file."""

    def settle(found: File | DeltaFile) -> Piece:
        if isinstance(found, DeltaFile):
            return _settle(open_delta_file(found), {}, headers, found.file.name)
        source, file = _open(found, headers)
        return _settle(source, file.partitions, headers, file.name)

    found: list[File | DeltaFile] = [*listing.files]
    empty_tables = []
    for folder in listing.delta_tables:
        schema, current = retried(read_snapshot, folder, listing.within)
        found += current
        if not current:
            no_rows = NamedFrame.of(headers.table.name, schema.empty_table()).source
            empty_tables.append(_settle(no_rows, {}, headers, folder.name))
    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        files = [*pool.map(partial(retried, settle), found), *empty_tables]
    if listing.others:
        note = f"files left unread as not tables, such as {listing.others[0].name}"
        files[0].notes[note] = len(listing.others)
    return files


def _open(file: File, headers: HeaderReader) -> tuple[Source, File]:
    """A source, and the file that it reads. First bytes tell a format more reliably than a name."""
    with file.open() as stream:
        magic = stream.read(4)
    if magic == b"PAR1":
        return open_parquet(file), file
    if magic in (b"PK\x03\x04", b"PK\x05\x06"):
        if inside := file_in_archive(file):
            return _open(inside, headers)
        from pipeline.reading.workbook import open_workbook

        return open_workbook(file, headers.table, headers.score), file
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file.name} is an old or encrypted workbook. Save it as xlsx or CSV.")
    return open_delimited(file, headers.options.encoding, headers.score), file


def _settle(source: Source, partitions: dict[str, str], headers: HeaderReader, file: str) -> Piece:
    table, options = headers.table, headers.options
    layout = headers.layout(source.header, partitions, file)
    layout = replace(layout, watched=columns_to_watch(source.header, layout, options))
    spelling = survey(source, layout, table.kinds(options), options, file)
    days = None
    if layout.day_columns:
        days = settle_day_columns(source, layout, spelling, options, file)
    settled = Format(source.description, source.header, layout, spelling, days)
    encoding = source.encoding if isinstance(source, DelimitedSource) else None
    assumptions = {
        "files not in UTF-8 and taken as Windows-1252 (if names look wrong, give --encoding)": (
            encoding == ASSUMED_CODE_PAGE and not options.encoding
        ),
        "files in which 1,234 is taken as over a thousand (if not, give --decimal ,)": (
            spelling.decimal_is_assumed
        ),
        "files with M5's columns, whose d_1 is taken as 2011-01-29 (if not, give --day-one)": (
            days is not None and days.assumed_m5
        ),
    }
    notes = Counter(note for note, is_made in assumptions.items() if is_made)
    notes += (dated := unused_dates(source, layout, options))
    told = {found.example for found in dated if isinstance(found, Finding)}
    unused = [header for header in settled.unused if header not in told]
    for name, header in headers.near_misses(settled.columns, unused).items():
        what = f"{table.name} files have no column `{name}`, and their {header!r} is not used"
        notes[Finding("column-unused", what, example=header)] = 1
        told.add(header)
    notes += unused_in_stock(["" if h in told else h for h in source.header], layout, options)
    return Piece(file, settled, source, table, options, frozenset(settled.columns), notes)


def _refuse_mixed(files: list[Piece]) -> None:
    """Refuse files of which only some have a column that changes what a row means."""
    for name in ("store", "count"):
        having = [file for file in files if name in file.columns]
        lacking = [file for file in files if name not in file.columns]
        if having and lacking and files[0].table.is_main:
            raise InputError(
                f"{lacking[0].file} has no `{name}` column, though {having[0].file} has. "
                "Give all the files of a table the same columns."
            )


def _covariate_kinds(files: list[Piece]) -> dict[str, Kind]:
    """Whether each covariate holds numbers or words, decided once for all the files."""
    options = files[0].options
    kinds = dict(options.covariate_kinds)
    for name in options.covariates:
        if name in kinds or name in KINDS or not any(name in file.columns for file in files):
            continue
        spelled = {f.file: seen for f in files if (seen := f.format.spelling.covariates.get(name))}
        kinds[name] = kind_of_covariate([*spelled.values()])
        typed = [file.file for file in files if _type_in(file, name) == "numbers"]
        if kinds[name] is Kind.CATEGORY and typed:
            file, words = next((file, seen.words) for file, seen in spelled.items() if seen.words)
            raise InputError(
                f"The type of `{name}` changes between files: {typed[0]} has numbers, and {file} "
                f"has text such as {min(words)[:60]!r}. Give it one type in all of them."
            )
    return kinds


def _changes_of_type(files: list[Piece], kinds: dict[str, Kind]) -> Counter[str]:
    """A note on each column whose type differs between files.

    Each file is read by its own types, but the id `007` does not match the number 7.
    """
    notes: Counter[str] = Counter()
    for name in kinds:
        types = [(file.file, kind) for file in files if (kind := _type_in(file, name))]
        if others := [(file, kind) for file, kind in types if kind != types[0][1]]:
            (first, usual), (other, changed) = types[0], others[0]
            note = f"files in which the type of `{name}` changes: {usual} in {first}, but {changed}"
            notes[f"{note} in {other} (check that their values mean the same)"] = len(others)
    return notes


def _type_in(file: Piece, name: str) -> str | None:
    """A column's type in one file, in words; None if the file gives it none."""
    position = file.format.layout.positions.get(name)
    kind = None if position is None else file.source.column_type(position)
    if kind is None or pa.types.is_null(kind):
        return None
    if pa.types.is_temporal(kind):
        return "times with a zone" if getattr(kind, "tz", None) else "local dates or times"
    return "text" if is_text(kind) else "numbers"
