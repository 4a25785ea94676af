"""`dlfm check`: how the input is read, found by a run's own first stages."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from pipeline.reading import EVENTS, ITEMS, PLAN, SALES, STORES, find_pieces
from pipeline.retail.ingest.scan import read_options
from pipeline.retail.ingest.staging import stage_input
from pipeline.retail.stages.remarks import remarks
from pipeline.retail.stages.sources import block_sources
from pipeline.retail.stages.stores import events_by_store, update_stores
from pipeline.retail.state.context import find_context, plan_run
from pipeline.runner import Runner
from pipeline.settings import InputSettings, RunSettings
from pipeline.storage import Folder


@dataclass(frozen=True)
class FileGroup:
    """Files of one table that are read alike."""

    table: str
    files: list[str]
    format: str  # of the first
    columns: dict[str, str]  # our name -> where it is found
    absent: list[str]  # optional columns
    unused: list[str]


def describe_files(settings: InputSettings) -> Iterator[FileGroup]:
    """Table by table, so that what was understood can be shown before any refusal."""
    for table in (SALES, PLAN, ITEMS, STORES, EVENTS):
        if (location := getattr(settings, table.name)) is None:
            continue
        pieces = find_pieces(location, table, read_options(settings))
        formats = {piece.file: piece.format for piece in pieces}
        alike = defaultdict(list)
        for file, found in formats.items():
            spelling = found.spelling.date_order, found.spelling.decimal
            alike[found.container, found.header, *found.columns, *spelling].append(file)
        for files in alike.values():
            first = formats[files[0]]
            absent = [name for name in table.optional if name not in first.columns]
            yield FileGroup(table.name, files, str(first), first.columns, absent, first.unused)


def check_rows(settings: RunSettings, runner: Runner) -> tuple[list[str], list[str]]:
    """The notes and warnings of a run from scratch. `settings.out` is used as scratch space.

    The stores' models are updated too, since it is they that take a day as closed.
    """
    scratch = Folder(settings.out)
    staged = stage_input(settings, runner, scratch)
    settings = settings.for_step(staged.scan.timing.period.unit)
    context = find_context(settings, staged, staged.scan.as_of.steps[0])
    spec = plan_run(settings, context, 0, scratch / "night", saves=False)
    blocks = block_sources(staged, context)
    events = events_by_store(spec, context, blocks)
    stores = runner.stage("stores", lambda: update_stores(runner, spec, blocks, None, events))
    return remarks(spec, staged, context, stores, stores.digests)
