"""The last run, opened again from its saved state: its forecast needs no file of the user's.

The state has the models at the as-of date, and the run's settings and other tables. So the night
can be forecast again with nothing to learn, and gives the same numbers bit for bit.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from pipeline.blocks.saved import SavedFile
from pipeline.errors import InputError, OperationalError
from pipeline.publishing import OutputReader
from pipeline.reading.memory import NamedFrame
from pipeline.retail.ingest.kept import Kept
from pipeline.retail.ingest.known import KnownInput
from pipeline.retail.run import Start, start_from
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.state.inputs import read_inputs
from pipeline.retail.state.latest import Latest
from pipeline.retail.state.saved import State, read_state
from pipeline.runner import Runner
from pipeline.settings import RunSettings
from pipeline.storage import Folder


@dataclass(frozen=True)
class LastRun:
    """The run that saved an output folder's state."""

    output: OutputReader
    settings: RunSettings  # with no sales, and none of the other tables
    tables: Kept
    state: State
    latest: Latest

    @property
    def known(self) -> KnownInput:
        """What it knew of its input."""
        return self.state.known

    @property
    def as_of(self) -> int:
        """Its as-of step."""
        return self.state.checkpoint.as_of

    @property
    def spec(self) -> RunSpec:
        """The run spec of its forecast, for work that learns nothing and writes nothing."""
        known = self.known
        return RunSpec(
            self.settings,
            known.timing,
            known.text_values,
            first_step=self.as_of + 1,
            checkpoint_step=self.as_of,
            as_of=self.as_of,
            last_tick=known.last_tick,
            folder=self.output.folder,
        )

    def restore_tables(self, runner: Runner, folder: Folder) -> dict[str, str]:
        """Copy its tables to where the reader can take them, and give their locations by name."""
        kept = self.tables
        copies = [(file, folder / table) for table, files in kept.items() for file in files]
        runner.gather([runner.submit(_copy, *copy) for copy in copies])
        return {table: str(folder / table) for table, files in kept.items() if files}

    def start(self, runner: Runner, staging: Folder, changes: Mapping[str, Any]) -> Start:
        """Begin its forecast again in `staging`, with its tables' locations and other changes."""
        settings = self.settings.model_copy(update=changes)
        learned = replace(self.state, checkpoint=self.latest.in_place_of(self.state.checkpoint))
        start = start_from(learned, settings, runner, self.output, staging)
        return replace(start, spec=replace(start.spec, state_folder=None))


@contextmanager
def open_last_run(out: Folder) -> Iterator[LastRun]:
    """Open the last run in an output folder. Takes no lock there, and writes nothing."""
    output = OutputReader(out)
    output.refuse_other_kind("retail")
    if (saved := output.state()) is None:
        raise InputError(
            f"{output.folder} has no saved state. Give the --out of a finished `dlfm run`; "
            "a backfill or a scenario saves none."
        )
    inputs = read_inputs(saved)
    try:
        settings = RunSettings.model_validate(inputs.settings | {"sales": "none", "out": str(out)})
        names = ["store", "item", "date", "units", *settings.covariates]
        no_rows = pa.table({name: pa.nulls(0) for name in names})
        state = read_state(saved, settings)
        # Left to find its own date, a night may take a week as over that --as-of did not.
        as_of = state.known.timing.grain.date_of(state.known.last_tick)
        again = {"sales": NamedFrame.of("sales", no_rows), "as_of": as_of}
        settings = settings.model_copy(update=again)
        assert state.latest  # as it has inputs of this version
        yield LastRun(output, settings, inputs.tables, state, state.latest)
    except InputError:
        # A state that a run replaces while it is read would otherwise be called damaged.
        if output.state() != saved or read_inputs(saved) != inputs:
            raise OperationalError("A run has just replaced the saved state. Try again.") from None
        raise


def _copy(file: SavedFile, folder: Folder) -> None:
    folder.write_table(file.name, file.read())
