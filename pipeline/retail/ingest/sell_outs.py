"""Sell-outs: steps in which the stock ran out, so that demand was at least the units sold.

They need no layer of their own. In the layer of units, a sell-out of y units is NO_ROW − y.
"""

import numpy as np

from pipeline.blocks.panel import NO_ROW


def mark(units: np.ndarray, sold_out: np.ndarray) -> np.ndarray:
    """The layer for these units, of which some are sell-outs. One of no units is unknown."""
    marked = np.float32(NO_ROW) - units.astype(np.float32)
    return np.where(sold_out, np.where(marked < NO_ROW, marked, np.nan), units).astype(np.float32)


def split(layer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reverse of `mark`: the units that were sold, and which of them are sell-outs."""
    sold_out = layer < NO_ROW
    return np.where(sold_out, np.float32(NO_ROW) - layer, layer), sold_out


def as_sold(layer: np.ndarray) -> np.ndarray:
    """The units that were sold, whether or not they were all that was wanted."""
    return split(layer)[0]


def as_unknown(layer: np.ndarray) -> np.ndarray:
    """The demand, which is NaN in a sell-out."""
    return np.where(layer < NO_ROW, np.float32(np.nan), layer)
