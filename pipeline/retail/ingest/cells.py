"""The rules by which the rows of one series and day become one cell.

Units are summed, and the price and covariates are weighted by them. A cell with a row that is out
of stock is a sell-out of all that was sold, or unknown if nothing was.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.blocks.panel import NO_ROW, Cells, Rows, Rule, average, empty_panel, merge_rows
from pipeline.reading import OUT_OF_STOCK
from pipeline.retail.ingest import sell_outs
from pipeline.retail.ingest.layers import GENERATION, PRICE, UNITS
from pipeline.retail.ingest.text_covariates import LARGEST_CODE

_UNITS, _PRICE = str(UNITS), str(PRICE)  # as columns of the rows


def sales_cells(rows: Rows, is_text: Sequence[bool]) -> tuple[Cells, np.ndarray]:
    """Staged sales rows as cells of net units, and a mask (cells,) of the sell-outs.

    `is_text` says which covariates are text.
    """
    rows = dict(rows)
    if GENERATION in rows:
        kept = _of_items_that_count(rows)
        rows = {name: column[kept] for name, column in rows.items() if name != GENERATION}
    out_of_stock = rows.pop(OUT_OF_STOCK, None)
    cells = merge_rows(rows, [_price, *_covariate_rules(is_text)])
    if out_of_stock is None or np.isnan(out_of_stock).all():
        return cells, np.zeros(len(cells.day), bool)

    of_row, of_cell = _cell_of(rows["series"], rows["day"]), _cell_of(cells.series, cells.day)
    short = pd.Index(np.unique(of_row[~np.isnan(out_of_stock)]))
    sold = np.nan_to_num(rows[_UNITS]) + np.nan_to_num(out_of_stock)
    # Position 0 stands for every cell that was in stock.
    total = np.bincount(short.get_indexer(of_row) + 1, sold)
    position = short.get_indexer(of_cell) + 1
    sold_out = (position > 0) & (total[position] > 0)
    units = np.where(sold_out, total[position].astype(np.float32), cells.values[UNITS])
    return replace(cells, values=[units, *cells.values[1:]]), sold_out


def of_newest_items(rows: Rows) -> Rows:
    """The staged plan rows that count: where items that replace each other meet, the newest's."""
    rows = dict(rows)
    if (generation := rows.pop(GENERATION, None)) is not None:
        kept = _is_highest(generation, _cell_of(rows["series"], rows["day"]))
        rows = {name: column[kept] for name, column in rows.items()}
    return rows


def plan_cells(rows: Rows, is_text: Sequence[bool]) -> Cells:
    """The plan rows that count, as cells."""
    return merge_rows(rows, [average, *_covariate_rules(is_text)])


def combine(
    panels: Sequence[np.ndarray], is_text: Sequence[bool], as_generations: bool = False
) -> np.ndarray:
    """Panels (layers, ticks, N) of the same series as one, as if their cells were rows.

    `as_generations` says that each is of an item that replaces the one before.
    """
    cells, combined = np.stack(panels, axis=1), empty_panel(*panels[0].shape)
    part, day, series = np.nonzero(cells[UNITS] != NO_ROW)
    if not len(part):
        return combined
    layer, *others = cells[:, part, day, series]
    units, sold_out = sell_outs.split(layer)
    values = [sell_outs.as_unknown(layer), *others]
    rows = {"series": series, "file": part, "day": day} | {str(i): v for i, v in enumerate(values)}
    rows[OUT_OF_STOCK] = np.where(sold_out, units, np.nan)
    merged, sold_out = sales_cells(rows | ({GENERATION: part} if as_generations else {}), is_text)
    marked = sell_outs.mark(merged.values[UNITS], sold_out)
    combined[:, merged.day, merged.series] = [marked, *merged.values[1:]]
    return combined


def _of_items_that_count(rows: Rows) -> np.ndarray:
    """A mask of the rows to use, where items that replace each other share a cell.

    Exports pad an item with empty rows before its launch and after its end. So the items that sold
    count; and if none did, the newest one that was on sale.
    """
    units, generation = rows[_UNITS], rows[GENERATION].astype(np.int64)
    cell, generations = _cell_of(rows["series"], rows["day"]), generation.max() + 1
    has_sold = np.fmax(units, rows.get(OUT_OF_STOCK, units)) > 0
    standing = 2 * ~np.isnan(units) + (rows[_PRICE] > 0)
    rank = np.where(has_sold, 4 * generations, standing * generations + generation)
    of_item = pd.Series(rank).groupby(cell * generations + generation).transform("max")
    return _is_highest(of_item.to_numpy(), cell)


def _is_highest(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.asarray(values == pd.Series(values).groupby(group).transform("max").to_numpy())


def _cell_of(series: np.ndarray, day: np.ndarray) -> np.ndarray:
    return (series.astype(np.int64) << 20) + day


def _covariate_rules(is_text: Sequence[bool]) -> list[Rule]:
    return [_text if text else _number for text in is_text]


def _price(prices: np.ndarray, units: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The `Rule` for prices: their mean. A 0 stands for none, and stays only if all are."""
    given = average(np.where(prices > 0, prices, np.nan), units, starts)
    return np.where(np.isnan(given), np.fmax.reduceat(prices, starts), given)


def _number(values: np.ndarray, units: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The `Rule` for a numeric covariate: its mean. Beside a value, an empty row counts as 0."""
    is_empty = np.logical_and.reduceat(np.isnan(values), starts)
    return np.where(is_empty, np.nan, average(np.nan_to_num(values), units, starts))


def _text(codes: np.ndarray, units: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The value of the row with the most units, among those that have one."""
    order = (codes > 0) * (np.rint(np.fmax(units, 0)) * (LARGEST_CODE + 1) + codes)
    return np.asarray(np.maximum.reduceat(order, starts) % (LARGEST_CODE + 1))
