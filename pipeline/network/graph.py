"""The nodes and pairs that exist, and the blocks that they are worked on in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlfm.network import columns_of
from pipeline.blocks.layout import Axes, Block, Layout
from pipeline.network.ids import ends_of
from pipeline.network.scan import NETWORK

_CELLS_PER_BLOCK = 16_000_000  # of pairs × steps: a long history gets smaller blocks


@dataclass(frozen=True)
class Pairs:
    """One block's pairs: all the flows into some nodes."""

    block: Block
    origin: np.ndarray  # positions in the graph's nodes
    destination: np.ndarray
    first_step: np.ndarray

    @property
    def ids(self) -> np.ndarray:
        """The pairs' ids, sorted."""
        return self.block.items

    @property
    def columns(self) -> np.ndarray:
        """Where each pair's outflow and inflow are among the nodes' totals, (2, pairs)."""
        return columns_of(self.origin, self.destination)


@dataclass(frozen=True)
class Graph:
    """The network's nodes, and its pairs cut into blocks."""

    nodes: list[str]  # sorted
    first_step: np.ndarray  # of each outflow and inflow: the first with a row
    layout: Layout
    blocks: list[Pairs]


def lay_out_graph(first_steps: pd.Series, steps: int, block_size: int) -> Graph:
    """Find the nodes of some pairs, and cut the pairs into blocks.

    `first_steps` is by pair id. A block holds whole destinations, for their joint density.
    """
    axes = Axes.of([NETWORK], first_steps.index, 1)
    first_step = first_steps.loc[axes.items].to_numpy()
    origins, destinations = ends_of(axes.items)
    nodes = pd.Index(sorted({*origins, *destinations}), object)
    origin, destination = nodes.get_indexer(origins), nodes.get_indexer(destinations)

    size = min(block_size, _CELLS_PER_BLOCK // steps)
    starts = np.flatnonzero(np.diff(destination, prepend=-1))
    cuts = starts[np.unique(starts // size, return_index=True)[1]]
    layout = Layout(axes, np.r_[cuts, len(origin)], axes.no_members() + np.uint32(1))
    blocks = [
        Pairs(block, origin[span], destination[span], first_step[span])
        for block in layout.blocks
        for span in [layout.items_of(block.range)]
    ]
    node_first_step = np.full(2 * len(nodes), np.iinfo(np.int64).max)
    for pairs in blocks:
        for columns in pairs.columns:
            np.minimum.at(node_first_step, columns, pairs.first_step)
    return Graph(list(nodes), node_first_step, layout, blocks)
