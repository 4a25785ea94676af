"""Lay tonight's cells over the saved ones: in their place or, with `--add`, on top of them."""

import numpy as np

from pipeline.blocks.panel import NO_ROW, StagedPanel, empty_panel
from pipeline.retail.ingest.scan import PRICE, UNITS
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
        kept[:, in_both] = _added(np.stack([saved[:, in_both], delivered[:, in_both]], axis=1))
    return np.where(in_both & (spec.merge == "replace"), saved[UNITS], np.nan)


def _added(cells: np.ndarray) -> np.ndarray:
    """Pairs of cells (layers, 2, n) as one, by the rules for rows that share a cell."""
    cells = cells.astype(float)
    is_given = ~np.isnan(cells)
    is_given[PRICE] &= cells[PRICE] > 0
    merged = np.fmax(cells[:, 0], cells[:, 1])  # stays where neither gives a value
    for weight in (is_given * 1.0, is_given * np.fmax(cells[UNITS], 0)):
        total = weight.sum(axis=1)
        np.divide((weight * np.nan_to_num(cells)).sum(axis=1), total, out=merged, where=total > 0)
    merged[UNITS] = cells[UNITS].sum(axis=0)
    return merged
