"""From a location to pieces that workers can read, each file's format settled once."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from pipeline.errors import InputError
from pipeline.reading.days import ORDERS
from pipeline.reading.delimited import DelimitedSource, open_delimited
from pipeline.reading.encoding import ASSUMED_CODE_PAGE
from pipeline.reading.files import File, list_files
from pipeline.reading.headers import HeaderReader, Layout
from pipeline.reading.memory import NamedFrame, open_frame
from pipeline.reading.parquet import open_parquet
from pipeline.reading.source import Source
from pipeline.reading.survey import Spelling, survey
from pipeline.reading.tables import ReadOptions, Table
from pipeline.reading.wide import DayColumns, settle_day_columns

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
        if days := self.layout.day_columns:
            span = f"{self.header[days[0]]} to {self.header[days[-1]]}"
            columns |= {"date": "the header", "units": f"one column per day, {span}"}
        return columns

    @property
    def unused(self) -> list[str]:
        """The headers of the columns that are not read."""
        used = {*self.layout.positions.values(), *self.layout.day_columns}
        return [name for position, name in enumerate(self.header) if name and position not in used]

    def __str__(self) -> str:
        parts = [self.container]
        if self.spelling.date_example:
            order = ORDERS.get(self.spelling.date_order or "")
            parts.append(f"dates like {self.spelling.date_example!r}" + f" ({order})" * bool(order))
        if self.spelling.decimal == ",":
            parts.append("decimal commas")
        return ", ".join(parts)


@dataclass(frozen=True)
class Piece:
    """What one task reads: a file, or some of its row groups, and how to read it."""

    file: str
    format: Format
    source: Source
    table: Table
    options: ReadOptions
    columns: frozenset[str]  # found in any of the table's files, so that all batches are alike
    notes: Counter[str] = field(default_factory=Counter)  # assumptions, on a file's first piece


def find_pieces(location: str, table: Table, options: ReadOptions) -> list[Piece]:
    """List a table's files, detect each one's format, and cut them into pieces for workers.

    There is at least one piece. They are in order of file name and row.
    """
    headers = HeaderReader(table, options)
    if isinstance(location, NamedFrame):
        files = [_settle(open_frame(location.frame), {}, headers, str(location))]
    else:
        found, others = list_files(location, table.name)
        with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
            files = list(pool.map(lambda file: _settle_file(file, headers), found))
        if others:
            note = f"files left unread as not tables, such as {others[0].name}"
            files[0].notes[note] = len(others)
    _refuse_mixed(files)
    columns = frozenset().union(*(file.columns for file in files))
    if table.is_main:
        for name in options.unused_names:
            files[0].notes[f"--column flag ignored, as nothing uses a column {name!r}"] = 1
    return [
        replace(file, source=part, columns=columns, notes=Counter() if index else file.notes)
        for file in files
        for index, part in enumerate(file.source.split())
    ]


def _settle_file(file: File, headers: HeaderReader) -> Piece:
    return _settle(_open(file, headers), file.partitions, headers, file.name)


def _open(file: File, headers: HeaderReader) -> Source:
    """A file's first bytes say what it is more reliably than its name does."""
    with file.open() as stream:
        magic = stream.read(4)
    if magic == b"PAR1":
        return open_parquet(file)
    if magic == b"PK\x03\x04":
        from pipeline.reading.workbook import open_workbook

        return open_workbook(file, headers.table, headers.score)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file.name} is an old or encrypted workbook. Save it as xlsx or CSV.")
    return open_delimited(file, headers.options.encoding, headers.score)


def _settle(source: Source, partitions: dict[str, str], headers: HeaderReader, file: str) -> Piece:
    table, options = headers.table, headers.options
    layout = headers.layout(source.header, partitions, file)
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
    return Piece(file, settled, source, table, options, frozenset(settled.columns), notes)


def _refuse_mixed(files: list[Piece]) -> None:
    """Without these columns a row means something else, so all files must agree on them."""
    for name in ("store", "count"):
        having = [file for file in files if name in file.columns]
        lacking = [file for file in files if name not in file.columns]
        if having and lacking and files[0].table.is_main:
            raise InputError(
                f"{lacking[0].file} has no `{name}` column, though {having[0].file} has. "
                "Give all the files of a table the same columns."
            )
