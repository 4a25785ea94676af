"""Put the saved series into tonight's blocks, which may be cut otherwise, or have new ids."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.layout import Axes, Block
from pipeline.blocks.panel import empty_panel
from pipeline.retail.ingest.cells import combine
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.state.checkpoint import SavedBlock


class SavedSeries(NamedTuple):
    """Some series of one saved file that belong to a block, and are all of one generation."""

    generation: int  # of their items, if those were replaced tonight; else 0
    saved: SavedBlock
    rows: np.ndarray  # in the file
    series: np.ndarray  # in the block


def find_saved(sources: BlockSources) -> list[SavedSeries]:
    """The saved series of a block, oldest generation first. None comes twice in a generation."""
    found = (part for saved in sources.saved for part in _find_in(sources.block, saved))
    return sorted(found, key=lambda part: part.generation)


def _find_in(block: Block, saved: SavedBlock) -> Iterator[SavedSeries]:
    axes = Axes(pd.Index(block.stores, object), pd.Index(block.items, object), len(block.stores))
    ids, replacements = saved.ids.read(), saved.replacements
    store, item = axes.locate(replacements.rename(ids))
    numbers = block.numbering()[store, item]
    is_ours = (store >= 0) & (item >= 0) & (numbers >= 0)
    generations = replacements.generations(ids["item"]) if replacements else np.zeros(len(ids))
    for generation in np.unique(generations[is_ours]):
        rows = np.flatnonzero(is_ours & (generations == generation))
        yield SavedSeries(int(generation), saved, rows, numbers[rows])


def restore(spec: RunSpec, sources: BlockSources, models: np.ndarray, cells: np.ndarray) -> None:
    """Copy the saved models (N,) of a block's series in, and the cells (layers, ticks, N) since.

    Where an item and its heir were both saved, their cells are combined. Their models cannot be,
    so the heir keeps its own if it had sold by the checkpoint.
    """
    shape = len(cells), spec.saved_ticks, len(models)
    panels: dict[int, np.ndarray] = defaultdict(lambda: empty_panel(*shape))
    for generation, saved, rows, series in find_saved(sources):
        saved_models, saved_cells = saved.read(spec.model, *shape[:2], models.dtype)
        panels[generation][:, :, series] = saved_cells[:, :, rows]
        if generation:
            has_sold = np.isfinite(saved_models["first_sale"][rows])
            counts = has_sold | ~retail.has_rows(models)[series]
            rows, series = rows[counts], series[counts]
        models.put(
            series, saved_models if len(rows) == len(saved_models) else saved_models.take(rows)
        )
    if spec.keeps_saved_cells and panels:
        oldest, *heirs = panels.values()
        cells[:, : spec.saved_ticks] = (
            combine([oldest, *heirs], spec.is_text, as_generations=True) if heirs else oldest
        )
