"""The models as they stood at the end of one step, in files: a block of series or a store each."""

import json
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.saved import SavedFile, damaged, pack_records, packed_columns, unpack_records
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.state.migrations import (
    FORMAT_VERSION,
    present_items,
    present_store,
    read_floats,
    read_records,
)
from pipeline.storage import Folder

HISTORY_STEPS = 56
_HISTORY = np.dtype([("units", np.float32, (HISTORY_STEPS,))])


@dataclass(frozen=True)
class SavedBlock:
    """The files of N saved series: their ids, their models with the cells since, recent units."""

    ids: SavedFile
    models: SavedFile
    history: SavedFile
    stores: tuple[str, str]  # the first and last id
    items: tuple[str, str]
    covariates: tuple[str, ...]  # of the models, when they were saved
    version: int = FORMAT_VERSION  # of the format that they were written in
    replacements: Replacements = field(default_factory=Replacements)  # of the saved ids, since

    @property
    def name(self) -> str:
        """That of the block that it was saved from, which its published files have too."""
        return self.ids.name.removeprefix("series-").removesuffix(".parquet")

    @classmethod
    def write(
        cls,
        folder: Folder,
        name: str,
        spec: retail.Spec,
        ids: pa.Table,
        models: np.ndarray,
        cells: np.ndarray,
        history: np.ndarray,
    ) -> "SavedBlock":
        """Save the models (N,), the cells (layers, ticks, N) and the units (HISTORY_STEPS, N)."""
        recent = np.empty(len(models), _recent(*cells.shape[:2]))
        recent["recent"] = cells.transpose(2, 0, 1)
        columns = pack_records(models) | pack_records(recent)
        units = np.empty(len(models), _HISTORY)
        units["units"] = history.T
        stores, items = (
            ids[name].combine_chunks().dictionary.to_pylist() for name in ids.column_names
        )
        return cls(
            SavedFile.write(folder, f"series-{name}.parquet", ids),
            SavedFile.write(folder, f"models-{name}.parquet", pa.table(columns)),
            SavedFile.write(folder, f"history-{name}.parquet", pa.table(pack_records(units))),
            (min(stores), max(stores)),
            (min(items), max(items)),
            spec.covariates,
        )

    def read(
        self, spec: retail.Spec, layers: int, ticks: int, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray]:
        """The models (N,), with room for any new covariates, and the cells (layers, ticks, N).

        `dtype` has the fields of the models that are wanted.
        """
        then, of_cells = replace(spec, covariates=self.covariates), _recent(layers, ticks)
        try:
            if self.version > 1 and then == spec:
                table = self.models.read(packed_columns(dtype, of_cells))
                models = unpack_records(table, dtype)
            else:
                models = present_items(then, self.version, table := self.models.read())
                if then != spec:
                    models = retail.add_covariates(then, spec, models)
                models = models[[*(dtype.names or ())]].astype(dtype)
            recent = read_records(self.version, table, of_cells)
        except KeyError:
            raise damaged(self.models.folder, f"{self.models.name} is of another model") from None
        return models, recent["recent"].transpose(1, 2, 0)

    def read_history(self) -> np.ndarray:
        """The units (HISTORY_STEPS, N) up to the as-of date."""
        return read_records(self.version, self.history.read(), _HISTORY)["units"].T


def _recent(layers: int, ticks: int) -> np.dtype:
    return np.dtype([("recent", np.float32, (layers, ticks))])


@dataclass(frozen=True)
class SavedStore:
    """The file of one store's M0, or of the chain's, with a row for each of its arrays."""

    file: SavedFile
    covariates: tuple[str, ...]  # of the model, when it was saved
    version: int = FORMAT_VERSION  # of the format that it was written in

    @classmethod
    def write(
        cls, folder: Folder, name: str, spec: retail.Spec, state: retail.StoreState
    ) -> "SavedStore":
        """Save an M0."""
        arrays = state.arrays.values()
        table = pa.table(
            {
                "name": pa.array(state.arrays, pa.string()),
                "shape": pa.array([array.shape for array in arrays], pa.list_(pa.int64())),
                "values": pa.array([a.astype("<f8").tobytes() for a in arrays], pa.large_binary()),
            },
            metadata={"store": json.dumps([int(state.step), state.groups, state.events])},
        )
        return cls(SavedFile.write(folder, f"store-{name}.parquet", table), spec.covariates)

    def events(self) -> list[str]:
        """The names of the events that it has learned."""
        return list(json.loads(self.file.read().schema.metadata[b"store"])[2])

    def read(self, spec: retail.Spec) -> retail.StoreState:
        """The M0, with room for any new covariates."""
        table = self.file.read()
        step, groups, events = json.loads(table.schema.metadata[b"store"])
        arrays = {
            name.as_py(): read_floats(self.version, values).reshape(shape.as_py())
            for name, shape, values in zip(*table.columns, strict=True)
        }
        state = retail.StoreState(step, tuple(groups), tuple(events), arrays)
        then = replace(spec, covariates=self.covariates)
        state = present_store(then, self.version, state)
        return state if then == spec else retail.add_store_covariates(then, spec, state)


@dataclass(frozen=True)
class Checkpoint:
    """The files of every model as it stood after `step`, with the cells up to `last_tick`."""

    step: int
    as_of: int
    last_tick: int
    blocks: tuple[SavedBlock, ...]
    stores: dict[str, SavedStore]
    chain: SavedStore | None  # None if it has learned nothing yet
    groups: pd.Series  # of the items that had rows by `step`, by id
