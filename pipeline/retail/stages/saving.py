"""Saving a task's updated models: at the checkpoint, and at the as-of date."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dlfm import retail
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.history import recent_units
from pipeline.retail.stages.series import Series
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.state.checkpoint import SavedBlock, SavedStores, write_stores
from pipeline.retail.state.latest import MARK


class SavedM0(NamedTuple):
    """The files of some stores' M0, by store, as far as the run saves them."""

    checkpoint: dict[str, SavedStores]
    latest: dict[str, SavedStores]


def save_m0(spec: RunSpec, name: str, states: Sequence[Mapping[str, retail.StoreState]]) -> SavedM0:
    """Save some stores' M0, given as they stood after each of the run's spans."""
    if not (folder := spec.state_folder):
        return SavedM0({}, {})
    at_checkpoint, at_as_of = states
    return SavedM0(
        write_stores(
            folder, name, spec.model, {s: m for s, m in at_checkpoint.items() if m.groups}
        ),
        write_stores(folder, name + MARK, spec.model, at_as_of if spec.keeps_latest else {}),
    )


def save_checkpoint(
    spec: RunSpec, sources: BlockSources, series: Series, models: np.ndarray
) -> SavedBlock | None:
    """Save the models (N,) at the checkpoint of those of a block's series that have rows."""
    if not (spec.state_folder and (kept := series.has_ticks).any()):
        return None
    return SavedBlock.write(
        spec.state_folder,
        series.block.name,
        spec.model,
        pa.table(series.ids(kept)),
        models if kept.all() else models.compress(kept),
        _ticks_after(spec, series, spec.checkpoint_step).compress(kept, axis=2),
        recent_units(spec, sources, series)[:, kept],
    )


def save_latest(
    spec: RunSpec, sources: BlockSources, series: Series, models: np.ndarray
) -> SavedBlock:
    """Save the models (N,) at the as-of date with the plan, as `BlockModels` reads them."""
    plan = series.plan
    fields = {
        "store": series.store,
        "item": series.item,
        "planned": plan.planned,
        "price": plan.price.T,
        "covariates": plan.covariates.transpose(2, 0, 1),
    }
    if series.days:
        fields["exposure"] = series.days.exposure_ahead(spec).T
    ahead = np.empty(len(series), [(name, a.dtype, a.shape[1:]) for name, a in fields.items()])
    for name, values in fields.items():
        ahead[name] = values
    group = pa.array(sources.groups, pa.string()).take(series.item)
    ids = pa.table(series.ids(np.arange(len(series))) | {"group": group})
    cells, name = _ticks_after(spec, series, spec.as_of), series.block.name + MARK
    return SavedBlock.write(spec.latest_folder, name, spec.model, ids, models, cells, ahead=ahead)


def _ticks_after(spec: RunSpec, series: Series, step: int) -> np.ndarray:
    return series.ticks[:, spec.timing.first_tick(step + 1) - spec.first_tick :]
