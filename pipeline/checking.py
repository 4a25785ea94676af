"""`dlfm check`: how the input is read, and what a run would say of it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pipeline.publishing import OutputReader, find_record, state_day
from pipeline.reading import OVERRIDES, SALES, find_pieces
from pipeline.reading.headers import plain
from pipeline.retail.ingest.scan import read_options, tables_given
from pipeline.retail.run import fit_and_forecast, start_night
from pipeline.runner import Runner
from pipeline.settings import Affects, RunSettings
from pipeline.storage import Folder

_REMEMBERED = RunSettings.affecting(Affects.LEARNING) | {"horizon"}


@dataclass(frozen=True)
class FileGroup:
    """Files of one table that are read alike."""

    table: str
    files: list[str]
    format: str  # of the first
    columns: dict[str, str]  # our name -> where it is found
    absent: list[str]  # optional columns
    unused: list[str]


def describe_files(settings: RunSettings) -> Iterator[FileGroup]:
    """Table by table, so that what was understood can be shown before any refusal."""
    described: set[str] = set()  # columns of the items and stores, which overrides may name
    for table, location in tables_given(settings).items():
        pieces = find_pieces(location, table, read_options(settings))
        formats = {piece.file: piece.format for piece in pieces}
        alike = defaultdict(list)
        for file, found in formats.items():
            spelling = (
                found.spelling.date_order,
                found.spelling.decimal,
                *found.spelling.decimals.items(),
            )
            alike[found.container, found.header, *found.columns, *spelling].append(file)
        for files in alike.values():
            first = formats[files[0]]
            absent = [name for name in table.optional if name not in first.columns]
            used, tested = first.columns, ", ".join(first.layout.tested)
            used |= {"--where": tested} if tested else {}
            used |= {"units": "1 for each row"} if table == SALES and settings.count_rows else {}
            if table == OVERRIDES:
                used |= {name: name for name in first.unused if plain(name) in described}
            described |= {*map(plain, first.unused)} if table.name in ("items", "stores") else set()
            unused = [name for name in first.unused if used.get(name) != name]
            yield FileGroup(table.name, files, str(first), used, absent, unused)


def settings_learned_with(out: Folder) -> dict[str, Any]:
    """The model's settings and the horizon of the run that saved the state in `out`, if any did."""
    day = state_day(out)
    record = find_record(out, day) if day else None
    return {k: v for k, v in record["settings"].items() if k in _REMEMBERED} if record else {}


def rehearse(settings: RunSettings, runner: Runner, scratch: Folder) -> tuple[list[str], list[str]]:
    """The notes and warnings that `dlfm run` would give. Writes only to `scratch`.

    The whole night is worked out, since its forecast is checked too, but with next to no paths.
    """
    start = start_night(settings, runner, OutputReader(Folder(settings.out)), scratch)
    few_paths = start.spec.settings.model_copy(update={"samples": 2, "save_paths": False})
    spec = replace(start.spec, settings=few_paths)
    forecast = fit_and_forecast(runner, spec, start.staged, start.context)
    return forecast.notes, forecast.warnings
