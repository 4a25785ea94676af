"""The part of a state that only scenarios and explanations read: a run's settings and tables."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from pipeline.blocks.saved import SavedFile, read_manifest, write_manifest
from pipeline.errors import InputError
from pipeline.retail.ingest.kept import Kept, keep_tables
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.state.migrations import FORMAT_VERSION
from pipeline.runner import Runner
from pipeline.settings import Affects, RunSettings
from pipeline.storage import Folder

_FILE = "inputs.json"
_SAVED = Affects.LEARNING, Affects.FORECAST, Affects.ORDERS, Affects.LAYOUT


@dataclass(frozen=True)
class Inputs:
    """What a run was given beside its sales and its events, which the state has anyway."""

    settings: dict[str, Any]
    tables: Kept


def write_inputs(runner: Runner, spec: RunSpec) -> None:
    """Add a run's settings and tables to the state that it is making, if it makes one."""
    settings, folder = spec.settings, spec.state_folder
    if folder and isinstance(settings, RunSettings):
        kept = keep_tables(settings, runner, folder, spec.days_ahead, spec.text_values)
        files = {table: [(f.name, f.checksum) for f in own] for table, own in kept.items()}
        chosen = settings.model_dump(mode="json", include=settings.affecting(*_SAVED))
        content = {"version": version("dlfm"), "settings": chosen, "tables": files}
        write_manifest(folder, FORMAT_VERSION, content, _FILE)


def has_inputs(state: Folder) -> bool:
    """Whether a state has them from this version. Another's model would give other numbers."""
    return state.exists(_FILE) and _read(state).get("version") == version("dlfm")


def read_inputs(state: Folder) -> Inputs:
    """What `write_inputs` saved. The tables stay in their files."""
    if not has_inputs(state):
        raise InputError(
            f"The saved state in {state} has no plan and settings from this version of dlfm. "
            "Run one more night first."
        )
    content = _read(state)
    tables = content["tables"].items()
    kept = {table: [SavedFile(state, *file) for file in files] for table, files in tables}
    return Inputs(content["settings"], kept)


def input_files(state: Folder) -> list[SavedFile]:
    """The files of the tables that a state has from this version."""
    tables = read_inputs(state).tables.values() if has_inputs(state) else ()
    return [file for own in tables for file in own]


def _read(state: Folder) -> dict[str, Any]:
    return read_manifest(state, FORMAT_VERSION, {2: lambda _: {}}, _FILE)
