"""The units of the latest steps, kept in the state so that a report can show them.

The models never read them. Like the rest of the state, they are the same after many nights as
after one run on the whole history.
"""

import numpy as np

from pipeline.blocks.panel import NO_ROW, empty_panel, overlay
from pipeline.retail.ingest.sell_outs import as_sold
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.restoring import find_saved
from pipeline.retail.stages.series import Series
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.state.checkpoint import HISTORY_STEPS


def recent_units(spec: RunSpec, sources: BlockSources, series: Series) -> np.ndarray:
    """The units (HISTORY_STEPS, N) up to the as-of date: tonight's, and before them the saved.

    They are NaN where demand is unknown, and NO_ROW where there was no row.
    """
    block, first_step = sources.block, spec.as_of - HISTORY_STEPS + 1
    units = empty_panel(1, HISTORY_STEPS, len(series))
    if first_step < spec.first_step and sources.saved:
        learned = empty_panel(1, max(HISTORY_STEPS - spec.saved_steps, 0), len(block.series()[0]))
        for _, saved, rows, numbers in find_saved(sources):
            own, before = saved.read_history()[: learned.shape[1], rows], learned[0][:, numbers]
            # An item and its heir may both have been saved, and their sales add up.
            both = np.where((own > 0) & (before > 0), own + before, np.fmax(own, before))
            learned[0][:, numbers] = np.where(
                (both == NO_ROW) & np.isnan(own + before), np.nan, both
            )
        in_use = block.numbering()[series.store, series.item]
        overlay(units, first_step, learned[:, :, in_use], spec.first_step - learned.shape[1])
    overlay(units, first_step, as_sold(series.sold)[None], spec.first_step)
    return units[0]
