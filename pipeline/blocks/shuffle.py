"""Sort staged rows by block: one file for each task, and one ranged read of it for each block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from pipeline.blocks.layout import Axes, Block, Layout, share
from pipeline.blocks.scan import IDS, VALUES, StagedRows
from pipeline.blocks.spill import Spill, spill
from pipeline.runner import Runner
from pipeline.storage import Folder

_ROWS_PER_TASK = 1_000_000  # smaller batches are taken together


@dataclass(frozen=True)
class Shuffled:
    """Where each block's rows are in the shuffle's files.

    There is an entry for each part that has rows, in arrays because there can be millions.
    """

    files: list[Spill]
    block: np.ndarray  # of each part, ascending
    file: np.ndarray
    part: np.ndarray


def shuffle(
    runner: Runner, layout: Layout, batches: Sequence[StagedRows], folder: Folder
) -> Shuffled:
    """Sort staged rows by block, through files in `folder`. `rows_of` reads them back."""
    if not batches:
        return Shuffled([], *np.zeros((3, 0), int))
    inputs = {file: number for number, file in enumerate({batch.file: 0 for batch in batches})}
    axes, tasks = share(runner, layout.axes), []
    for number, some in enumerate(_bundles(batches)):
        sources = [(batch.spill, inputs[batch.file]) for batch in some]
        tasks.append(
            runner.submit(_sort_by_block, sources, axes, layout.edges, folder, str(number))
        )
    files, blocks = zip(*runner.gather(tasks), strict=True)
    block = np.concatenate(blocks)
    file = np.repeat(np.arange(len(files)), [len(own) for own in blocks])
    part = np.concatenate([np.arange(len(own)) for own in blocks])
    order = np.argsort(block, kind="stable")
    return Shuffled(list(files), block[order], file[order], part[order])


def parts_of(block: Block, shuffled: Shuffled) -> list[Spill]:
    """The parts of the shuffle's files that hold a block's rows."""
    own = slice(*np.searchsorted(shuffled.block, [block.number, block.number + 1]))
    places = zip(shuffled.file[own], shuffled.part[own], strict=True)
    return [shuffled.files[file].part(part) for file, part in places]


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
) -> tuple[Spill, np.ndarray]:
    """A file with a part for each block that has rows, and those blocks' numbers."""
    blocks = axes.slices * (len(edges) - 1)
    table = pa.concat_tables(_address(staged, file, axes, edges) for staged, file in sources)
    block = table["block"].to_numpy().astype(np.min_scalar_type(blocks))  # small keys sort by radix
    table = table.drop_columns("block").take(np.argsort(block, kind="stable"))
    sizes = np.bincount(block)
    parts = (table[start:end] for start, end in pairwise([0, *sizes[sizes > 0].cumsum().tolist()]))
    return spill(folder, name, parts), np.flatnonzero(sizes)


def _address(staged: Spill, file: int, axes: Axes, edges: np.ndarray) -> pa.Table:
    """Rows with their block, and their place in its (stores, items) rectangle, instead of ids."""
    store, item = axes.locate(staged.read(IDS))
    sizes = np.diff(edges).astype(np.int32)
    item_band = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes).take(item)
    store_band = store // np.int32(axes.width)
    place = (store - store_band * axes.width) * sizes.take(item_band)
    place += item - edges.astype(np.int32).take(item_band)
    values = staged.read(VALUES)
    return pa.table(
        {
            "block": store_band * len(sizes) + item_band,
            "place": place,
            "file": np.full(len(store), file, np.int32),
            **{name: values[name] for name in values.column_names},
        }
    )
