"""The models as they stood at the end of one step, in files: of a block, or of some stores."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from pipeline.blocks.saved import SavedFile, damaged, pack_records
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.state.earlier_items import earlier_dtype, migrate_items
from pipeline.retail.state.earlier_stores import events_in_order, migrate_store
from pipeline.retail.state.migrations import (
    FORMAT_VERSION,
    earlier_store,
    read_records,
)
from pipeline.retail.state.restating import add_covariates, add_store_covariates
from pipeline.storage import Folder

HISTORY_STEPS = 56
CHAIN = ""  # the chain's M0 is saved as that of a store with this id
_HISTORY = np.dtype([("units", np.float32, (HISTORY_STEPS,))])


@dataclass(frozen=True)
class SavedBlock:
    """The files of N saved series: their ids, their models with the cells since, recent units."""

    ids: SavedFile
    models: SavedFile
    history: SavedFile | None  # None beside the latest models, as the checkpoint has it
    stores: tuple[str, str]  # the first and last id
    items: tuple[str, str]
    covariates: tuple[str, ...]  # of the models, when they were saved
    version: int = FORMAT_VERSION  # of the format that they were written in
    earlier_m0: Mapping[str, SavedFile] = field(default_factory=dict)  # by store, before format 3
    replacements: Replacements = field(default_factory=Replacements)  # of the saved ids, since

    @property
    def name(self) -> str:
        """That of the block that it was saved from, which its published files have too."""
        return self.ids.name.removeprefix("series-").partition(".")[0]

    @classmethod
    def write(
        cls,
        folder: Folder,
        name: str,
        spec: retail.Spec,
        ids: pa.Table,
        models: np.ndarray,
        cells: np.ndarray,
        history: np.ndarray | None = None,
        **beside: np.ndarray,
    ) -> "SavedBlock":
        """Save the models (N,), the cells (layers, ticks, N) and the units (HISTORY_STEPS, N).

        Any records (N,) `beside` the models go into their file.
        """
        recent, of_units = np.empty(len(models), _recent(*cells.shape[:2])), None
        recent["recent"] = cells.transpose(2, 0, 1)
        if history is not None:
            units = np.empty(len(models), _HISTORY)
            units["units"] = history.T
            of_units = SavedFile.write(folder, f"history-{name}.parquet", pack_records(units=units))
        stores, items = (
            ids[owner].combine_chunks().dictionary.to_pylist() for owner in ("store", "item")
        )
        packed = pack_records(model=models, recent=recent, **beside)
        return cls(
            SavedFile.write(folder, f"series-{name}.parquet", ids),
            SavedFile.write(folder, f"models-{name}.parquet", packed),
            of_units,
            (min(stores), max(stores)),
            (min(items), max(items)),
            spec.covariates,
        )

    def read(
        self, spec: retail.Spec, layers: int, ticks: int, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray]:
        """The models (N,), with room for any new covariates, and the cells (layers, ticks, N).

        `dtype` has the fields of the models that are wanted. Neither array is to be written to.
        """
        then, table = replace(spec, covariates=self.covariates), self.models.read()
        try:
            if self.version == FORMAT_VERSION and then == spec:
                models = read_records(self.version, table, "model", dtype)
            else:
                models = self._present(then, table)
                if then != spec:
                    models = add_covariates(then, spec, models)
                models = models[[*(dtype.names or ())]].astype(dtype)
            recent = read_records(self.version, table, "recent", _recent(layers, ticks))
        except KeyError:
            raise damaged(self.models.folder, f"{self.models.name} is of another model") from None
        return models, recent["recent"].transpose(1, 2, 0)

    def _present(self, spec: retail.Spec, table: pa.Table) -> np.ndarray:
        """The models (N,) in the file, as the present format keeps them."""
        if self.version == FORMAT_VERSION:
            return read_records(self.version, table, "model", retail.new_items(spec, 0).dtype)
        records = read_records(self.version, table, "model", earlier_dtype(spec, self.version))
        stores = self.ids.read()["store"].to_pylist()
        m0 = {
            s: earlier_store(self.version, self.earlier_m0[s].read())
            for s in {*stores}
            if s in self.earlier_m0
        }
        in_order = {store: events_in_order(state) for store, state in m0.items()}
        events = [in_order.get(store, ()) for store in stores]
        step = max((state.step for state in m0.values()), default=0)
        return migrate_items(spec, records, self.version, step, events)

    def read_history(self) -> np.ndarray:
        """The units (HISTORY_STEPS, N) up to the as-of date."""
        assert self.history
        return read_records(self.version, self.history.read(), "units", _HISTORY)["units"].T


def _recent(layers: int, ticks: int) -> np.dtype:
    return np.dtype([("recent", np.float32, (layers, ticks))])


@dataclass(frozen=True)
class SavedStores:
    """A file of some stores' M0, or of the chain's, with a row for each."""

    file: SavedFile
    covariates: tuple[str, ...]  # of the model, when it was saved
    version: int = FORMAT_VERSION  # of the format that it was written in


def write_stores(
    folder: Folder, name: str, spec: retail.Spec, states: Mapping[str, retail.StoreState]
) -> dict[str, SavedStores]:
    """Save some stores' M0 in one file, and give that file for each of them."""
    if not states:
        return {}
    about = [
        [int(state.step), state.groups, state.events, {n: a.shape for n, a in state.arrays.items()}]
        for state in states.values()
    ]
    values = (
        np.concatenate([*state.arrays.values()], axis=None, dtype="<f8")
        for state in states.values()
    )
    columns = {
        "store": pa.array(states, pa.string()),
        "about": pa.array(map(json.dumps, about), pa.string()),
        # Bytes, since pyarrow never lets go of a memoryview that it has converted.
        "values": pa.array([own.tobytes() for own in values], pa.large_binary()),
    }
    file = SavedFile.write(folder, f"stores-{name}.parquet", pa.table(columns))
    return dict.fromkeys(states, SavedStores(file, spec.covariates))


def read_stores(
    saved: Mapping[str, SavedStores], spec: retail.Spec
) -> Iterator[tuple[str, retail.StoreState]]:
    """Each of these stores with its M0, which has room for any new covariates."""
    for own, stores in groupby(saved, saved.__getitem__):
        then, table = replace(spec, covariates=own.covariates), own.file.read()
        for store in stores:
            if own.version == FORMAT_VERSION:
                state = _store_in(table, store)
            else:
                as_saved = earlier_store(own.version, table)
                state = migrate_store(then, as_saved, own.version, store == CHAIN)
            yield store, state if then == spec else add_store_covariates(then, spec, state)


def _store_in(table: pa.Table, store: str) -> retail.StoreState:
    row = table["store"].to_pylist().index(store)
    step, groups, events, shapes = json.loads(table["about"][row].as_py())
    values = np.frombuffer(table["values"][row].as_buffer(), "<f8").copy()
    parts = np.split(values, np.cumsum([*map(math.prod, shapes.values())])[:-1])
    arrays = {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    return retail.StoreState(step, tuple(groups), tuple(events), arrays)


@dataclass(frozen=True)
class SavedRehearsal:
    """The correction's sample: its models before `first_step`, and its sales since."""

    first_step: int
    series: SavedBlock | None  # None until one has had a row
    m0: dict[str, SavedStores]  # by store, and CHAIN's
    arrays: SavedFile  # the tallies, and the record of the origins whose outcomes are all in


@dataclass(frozen=True)
class SavedCorrection:
    """The correction as of one fit date, and what its next fit needs."""

    began: int  # the first step of the record's history
    fit_date: int
    fit: SavedFile
    rehearsal: SavedRehearsal | None  # None beside the latest models, which learn nothing more


@dataclass(frozen=True)
class Checkpoint:
    """The files of every model as it stood after `step`, with the cells up to `last_tick`."""

    step: int
    as_of: int
    last_tick: int
    blocks: tuple[SavedBlock, ...]
    stores: dict[str, SavedStores]
    chain: SavedStores | None  # None if it has learned nothing yet
    groups: pd.Series  # of the items that had rows by `step`, by id
    correction: SavedCorrection | None  # None if it is off, and before format 3
