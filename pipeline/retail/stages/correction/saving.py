"""Writing and reading the correction: its fit, its record and its sample, all as plain data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import retail
from dlfm.kernels.memory import copy_records
from pipeline.blocks.panel import NO_ROW, empty_panel
from pipeline.blocks.saved import SavedFile, pack_arrays, unpack_arrays
from pipeline.retail.ingest.layers import COVARIATES, UNITS
from pipeline.retail.stages.correction.rehearsal import Rehearsal
from pipeline.retail.stages.sample import SampledSeries
from pipeline.retail.stages.tallies import GroupTallies, GroupTally
from pipeline.retail.state.checkpoint import (
    SavedBlock,
    SavedCorrection,
    SavedRehearsal,
    write_stores,
)
from pipeline.storage import Folder

_NAME = "sample"


def write_fit(folder: Folder, name: str, fit: retail.Correction) -> SavedFile:
    """Save the fit's numbers."""
    parts = {part: own.arrays() for part, own in fit._asdict().items() if own}
    table = pack_arrays({(part, key): own[key] for part, own in parts.items() for key in own})
    return SavedFile.write(folder, f"{name}.parquet", table)


def read_fit(saved: SavedCorrection | None) -> retail.Correction:
    """A saved fit; without one, a correction that does nothing."""
    parts: dict[str, dict[str, np.ndarray]] = {}
    for (part, name), array in (unpack_arrays(saved.fit.read()) if saved else {}).items():
        parts.setdefault(part, {})[name] = array
    return retail.Correction(**{part: retail.Fit.of_arrays(own) for part, own in parts.items()})


def write_rehearsal(
    folder: Folder, rehearsal: Rehearsal, record: retail.Record | None, last_step: int
) -> SavedRehearsal:
    """Save a rehearsal with its sales up to `last_step`, and the record."""
    first_step, series, block = rehearsal.first_step, rehearsal.series, None
    steps = last_step + 1 - first_step
    arrays: dict[tuple[str, ...], np.ndarray] = {}
    for part, rows in (record._asdict() if record else {}).items():
        arrays["record", part] = rows
    for owner, tallies in sorted(rehearsal.tallies.items()):
        for group, tally in sorted(tallies.items()):
            if tally.known_from <= last_step:
                arrays["sums", owner, group] = np.ascontiguousarray(tally.sums[:steps])
                arrays["known", owner, group] = np.array(max(tally.known_from, first_step - 1))
    if len(series):
        names = {"store": series.names.store, "item": series.names.item}
        ids = pa.table({k: pa.array(v, pa.string()).dictionary_encode() for k, v in names.items()})
        cells = series.cells[:, :steps]
        block = SavedBlock.write(folder, _NAME, rehearsal.model, ids, series.models, cells)
    m0 = write_stores(folder, _NAME, rehearsal.model, rehearsal.m0)
    file = SavedFile.write(folder, "record.parquet", pack_arrays(arrays))
    return SavedRehearsal(first_step, block, m0, file)


def continued(saved: SavedRehearsal, tonight: Rehearsal) -> tuple[Rehearsal, retail.Record | None]:
    """A saved rehearsal with tonight's sales after its own, and the saved record."""
    arrays, steps = unpack_arrays(saved.arrays.read()), tonight.first_step - saved.first_step
    parts = [arrays[key] for part in retail.Record._fields if (key := ("record", part)) in arrays]
    covariates = saved.series.covariates if saved.series else ()
    places = np.array([*map(tonight.model.covariates.index, covariates)], int)
    tallies = {
        owner: _longer_tallies(own, arrays, owner, steps, places)
        for owner, own in tonight.tallies.items()
    }
    series = _longer_series(tonight, saved.series, steps, places)
    rehearsal = replace(tonight, first_step=saved.first_step, tallies=tallies, series=series)
    return rehearsal, retail.Record(*parts) if parts else None


def _longer_tallies(
    tonight: GroupTallies,
    arrays: dict[tuple[str, ...], np.ndarray],
    owner: str,
    steps: int,
    covariates: np.ndarray,
) -> GroupTallies:
    """Sums are 0 before a group's first row, and so are those of a new covariate."""
    longer = {}
    for group, tally in tonight.items():
        before, known_from = np.zeros((steps, tally.sums.shape[1]), np.int64), tally.known_from
        if (sums := arrays.get(("sums", owner, group))) is not None:
            fixed = sums.shape[1] - len(covariates)
            before[:, np.r_[:fixed, fixed + covariates]] = sums
            known_from = int(arrays["known", owner, group])
        longer[group] = GroupTally(np.concatenate([before, tally.sums]), known_from)
    return longer


def _longer_series(
    tonight: Rehearsal, saved: SavedBlock | None, steps: int, covariates: np.ndarray
) -> SampledSeries:
    series, models = tonight.series, copy_records(tonight.series.models)
    before, row = empty_panel(len(series.cells), steps, len(series)), np.full(len(series), -1)
    if saved:
        ids = pd.MultiIndex.from_frame(saved.ids.read().to_pandas().astype(object))
        row = ids.get_indexer(pd.MultiIndex.from_arrays([series.names.store, series.names.item]))
        layers, found = np.r_[: COVARIATES.start, COVARIATES.start + covariates], row >= 0
        own, cells = saved.read(tonight.model, len(layers), steps, models.dtype)
        models.put(np.flatnonzero(found), own.take(row[found]))
        before[np.ix_(layers, range(steps), found)] = cells.take(row[found], axis=2)
        is_new = ~np.isin(np.arange(len(before)), layers)  # a text covariate's new value
        before[is_new] = np.where(before[UNITS] == NO_ROW, np.nan, 0.0)
    longer = replace(series, models=models, cells=np.concatenate([before, series.cells], axis=1))
    # One that an item's new ancestor has brought into the sample has no past there.
    return longer.take(np.flatnonzero((row >= 0) | (series.known_from >= tonight.first_step)))
