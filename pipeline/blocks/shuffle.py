"""Sort staged rows by block: one file for each task, and one ranged read of it for each block."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa

from pipeline.blocks.kernels import scatter, sort_by_number
from pipeline.blocks.layout import Axes, Block, Layout, share
from pipeline.blocks.scan import IDS, VALUES, StagedRows
from pipeline.blocks.spill import Parts, Spill, SpillWriter, by_label
from pipeline.runner import Runner
from pipeline.storage import Folder

_ROWS_PER_TASK = 1_000_000  # smaller batches are taken together

Shuffled = dict[int, Parts]  # where the rows are, by the number of each block that has any


def shuffle(
    runner: Runner, layout: Layout, batches: Sequence[StagedRows], folder: Folder
) -> Shuffled:
    """Sort staged rows by block, through files in `folder`. `rows_of` reads them back."""
    if not batches:
        return {}
    inputs = {file: number for number, file in enumerate({batch.file: 0 for batch in batches})}
    axes = share(runner, layout.axes)
    calls = [
        ([(batch.spill, inputs[batch.file]) for batch in some], axes, layout.edges, folder, str(n))
        for n, some in enumerate(_bundles(batches))
    ]
    return by_label(runner.map(_sort_by_block, calls, len(calls)))


def parts_of(block: Block, shuffled: Shuffled) -> Sequence[Spill]:
    """The parts of the shuffle's files that hold a block's rows."""
    return shuffled.get(block.number, ())


def rows_of(block: Block, parts: Sequence[Spill]) -> dict[str, np.ndarray]:
    """A block's rows: `series` and `file` as numbers, `day`, and then the value columns."""
    table = pa.concat_tables(part.read() for part in parts)
    rows = {name: table[name].to_numpy() for name in table.column_names}
    return {"series": block.numbering().take(rows.pop("place")), **rows}


def _bundles(batches: Sequence[StagedRows]) -> Iterator[Sequence[StagedRows]]:
    start = rows = 0
    for end, batch in enumerate(batches, 1):
        rows += batch.rows
        if rows >= _ROWS_PER_TASK or end == len(batches):
            yield batches[start:end]
            start, rows = end, 0


def _sort_by_block(
    sources: Sequence[tuple[Spill, int]], axes: Axes, edges: np.ndarray, folder: Folder, name: str
) -> Spill:
    """A file with a part for each block that has rows, labelled with its number."""
    blocks = axes.slices * (len(edges) - 1)
    parts, writer = [_address(staged, file, axes, edges) for staged, file in sources], SpillWriter()

    def take_out(name: str) -> np.ndarray:
        return np.concatenate([part.pop(name) for part in parts])

    def in_order(column: np.ndarray) -> np.ndarray:
        return scatter(column.view(np.int32), places).view(column.dtype)  # each has 32 bits

    places, ends = sort_by_number(take_out("block"), blocks)
    table = pa.table({name: in_order(take_out(name)) for name in list(parts[0])})
    for number, (start, end) in enumerate(pairwise([0, *ends.tolist()])):
        if start < end:
            writer.add(table[start:end], number)
    return writer.write(folder, name)


def _address(staged: Spill, file: int, axes: Axes, edges: np.ndarray) -> dict[str, np.ndarray]:
    """Rows with their block, and their place in its (stores, items) rectangle, instead of ids."""
    store, item = axes.locate(staged.read(IDS))
    sizes = np.diff(edges).astype(np.int32)
    band = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    within = np.arange(len(band), dtype=np.int32) - edges.astype(np.int32)[band]
    store_band, row = np.divmod(np.arange(len(axes.stores), dtype=np.int32), np.int32(axes.width))
    values = staged.read(VALUES)
    return {
        "block": (store_band * np.int32(len(sizes))).take(store) + band.take(item),
        "place": row.take(store) * sizes[band].take(item) + within.take(item),
        "file": np.full(len(store), file, np.int32),
        **{name: values[name].to_numpy() for name in values.column_names},
    }
