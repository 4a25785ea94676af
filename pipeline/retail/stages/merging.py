"""Lay tonight's cells over the saved ones: in their place or, with `--add`, on top of them."""

import numpy as np

from pipeline.blocks.panel import NO_ROW, StagedPanel, empty_panel
from pipeline.retail.ingest.cells import combine
from pipeline.retail.ingest.layers import UNITS
from pipeline.retail.ingest.sell_outs import as_sold
from pipeline.retail.run_spec import RunSpec


def merge_sales(spec: RunSpec, sales: StagedPanel | None, ticks: np.ndarray) -> np.ndarray:
    """Merge tonight's `sales` into the saved cells `ticks` (layers, ticks, N), in place.

    Gives the units (saved ticks, N) that were replaced, which are NaN where none were.
    """
    kept = ticks[:, : spec.saved_ticks if spec.keeps_saved_cells else 0]
    saved, delivered = kept.copy(), empty_panel(*kept.shape)
    if sales and spec.merge != "skip":
        sales.overlay_on(ticks, spec.first_tick)
        if delivered.size:
            sales.overlay_on(delivered, spec.first_tick)
    in_both = (saved[UNITS] != NO_ROW) & (delivered[UNITS] != NO_ROW)
    if spec.merge == "add":
        kept[:] = np.where(in_both, combine([saved, delivered], spec.is_text), kept)
    return np.where(in_both & (spec.merge == "replace"), as_sold(saved[UNITS]), np.nan)
