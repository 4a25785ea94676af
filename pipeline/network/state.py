"""What one run leaves for the next.

The models are saved as they stood before the latest partition, with that partition's counts. The
next run filters those steps again, so a late row in them needs no special treatment. Of older
steps only a checksum is kept, which is enough to notice that they have changed.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dlfm import network
from pipeline.blocks.saved import (
    SavedFile,
    read_manifest,
    require_same_settings,
    write_manifest,
)
from pipeline.publishing.layout import VOID_STATE
from pipeline.settings import Affects, NetworkSettings, flag_name
from pipeline.storage import Folder

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SavedPairs:
    """The saved models and counts of one block: the pairs from the id `first` to `last`."""

    first: str
    last: str
    models: SavedFile
    counts: SavedFile


@dataclass(frozen=True)
class State:
    """What a network run saves for the next: the models before `start`, and the counts since."""

    start: int  # the first step of the latest partition
    latest_time: int  # of any row so far
    zoned: bool
    steps: pd.DataFrame  # `digest` (a checksum) and `utc_offset` of every step, by its number
    first_steps: pd.Series  # each pair's first step with a row, by its id
    totals: dict[str, SavedFile]  # the models of the network and its nodes
    blocks: Sequence[SavedPairs]

    @property
    def last(self) -> int:
        """The number of the last step that has been published."""
        return int(self.steps.index[-1])


def _model_settings(settings: NetworkSettings) -> dict[str, Any]:
    """The settings that shape what is learned. All others may change from run to run."""
    names = settings.affecting(Affects.LEARNING) - {"step", "model"}
    return {
        "--step (seconds)": settings.step_seconds,
        **{flag_name(name): getattr(settings, name) for name in sorted(names)},
        **{f"model.{name}": value for name, value in asdict(settings.network_model).items()},
    }


def write_state(folder: Folder, state: State, settings: NetworkSettings) -> None:
    """Complete the state in the folder that holds its models' files."""
    steps = {"step": state.steps.index, **{name: state.steps[name] for name in state.steps}}
    pairs = {"pair": state.first_steps.index, "first_step": state.first_steps}
    files = state.totals | {
        "steps": SavedFile.write(folder, "steps.parquet", pa.table(steps)),
        "pairs": SavedFile.write(folder, "pairs.parquet", pa.table(pairs)),
    }
    content = {
        "settings": _model_settings(settings),
        "start": state.start,
        "latest_time": state.latest_time,
        "zoned": state.zoned,
        "tables": {name: (file.name, file.checksum) for name, file in files.items()},
        "blocks": [
            [block.first, block.last, *((f.name, f.checksum) for f in (block.models, block.counts))]
            for block in state.blocks
        ],
    }
    write_manifest(folder, FORMAT_VERSION, content)


def read_state(folder: Folder, settings: NetworkSettings) -> State | None:
    """Open a state, or say why it cannot be continued. The models stay in their files."""
    if folder.exists(VOID_STATE):
        return None
    content = read_manifest(folder, FORMAT_VERSION)
    require_same_settings(folder, content["settings"], _model_settings(settings))
    files = {name: SavedFile(folder, *entry) for name, entry in content["tables"].items()}
    return State(
        content["start"],
        content["latest_time"],
        content["zoned"],
        files.pop("steps").read().to_pandas().set_index("step"),
        files.pop("pairs").read().to_pandas().set_index("pair")["first_step"],
        files,
        [
            SavedPairs(first, last, SavedFile(folder, *models), SavedFile(folder, *counts))
            for first, last, models, counts in content["blocks"]
        ],
    )


def save_models(folder: Folder, name: str, ids: Sequence[str], models: np.ndarray) -> SavedFile:
    """Write model records to a file, with a row for each id. Every id has as many records.

    Each field is one list column: a node's covariance alone would make thousands of plain ones.
    """
    columns = {"id": pa.array(ids, pa.string())}
    for field in models.dtype.names or ():
        offsets = np.arange(len(ids) + 1) * (models[field].size // len(ids))
        columns[field] = pa.LargeListArray.from_arrays(offsets, models[field].ravel())
    return SavedFile.write(folder, f"{name}.parquet", pa.table(columns))


def _records(table: pa.Table, dtype: np.dtype) -> np.ndarray:
    fields = {
        field: pc.list_flatten(table[field]).to_numpy().reshape(-1, *dtype[field].shape)
        for field in dtype.names or ()
    }
    records = np.empty(len(fields["trips"]), dtype)
    for field, values in fields.items():
        records[field] = values
    return records


def load_models(new: np.ndarray, ids: Sequence[str], files: Sequence[SavedFile]) -> np.ndarray:
    """Overwrite the records in `new` with the saved ones, for those ids that the files hold."""
    by_id = new.reshape(len(ids), -1)
    for table in (file.read() for file in files):
        position = pd.Index(ids).get_indexer(table["id"].to_numpy())
        saved = _records(table, new.dtype).reshape(len(table), -1)
        by_id[position[position >= 0]] = saved[position >= 0]
    return new


def save_totals(
    folder: Folder, nodes: Sequence[str], models: tuple[network.Whole, np.ndarray]
) -> dict[str, SavedFile]:
    """Write the models of the whole network and of its nodes."""
    whole, node_models = models
    return {
        "whole": save_models(folder, "whole", [""], whole.series),
        "past": save_models(folder, "past", [""], whole.past),
        "nodes": save_models(folder, "nodes", nodes, node_models),
    }


def load_totals(
    settings: NetworkSettings, nodes: Sequence[str], files: dict[str, SavedFile]
) -> tuple[network.Whole, np.ndarray]:
    """The models of the network and of these nodes; new ones where there is no file."""
    whole = network.new_whole(settings.network_model, settings.step_seconds)
    node_models = network.new_nodes(settings.network_model, settings.step_seconds, len(nodes))
    if not files:
        return whole, node_models
    series = _records(files["whole"].read(), whole.series.dtype)
    past = _records(files["past"].read(), whole.past.dtype)
    return network.Whole(series, past), load_models(node_models, nodes, [files["nodes"]])
