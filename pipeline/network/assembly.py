"""Each block's counts as a panel: the saved ones, with the new rows laid over them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from pipeline.blocks.panel import NO_ROW, StagedPanel, empty_panel, gather_cells, hash_ids
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.scan import decode
from pipeline.blocks.shuffle import parts_of, shuffle
from pipeline.blocks.spill import Spill
from pipeline.errors import InputError
from pipeline.limits import MAX_COUNT
from pipeline.network.graph import Graph, Pairs
from pipeline.network.ids import ends_of
from pipeline.network.scan import Scan, checksums
from pipeline.network.state import SavedPairs, State
from pipeline.runner import Runner
from pipeline.storage import Folder

# What new rows do to the count that is saved for the same pair and step. They add to it if they
# all come after the saved rows. Single trips may be only some of a step's, so they cannot lower it.
Overlap = Literal["add", "raise", "replace"]


@dataclass(frozen=True)
class Assembled:
    """One block's staged panel of counts, with a checksum for each of its T steps."""

    panel: StagedPanel
    checksums: np.ndarray  # (T,)
    counts: Counter[str]  # as in `Cells`; and as from `_merge`


def saved_for(pairs: Pairs, state: State | None) -> list[SavedPairs]:
    """The saved blocks that hold any of these pairs."""
    blocks = state.blocks if state else ()
    return [
        saved for saved in blocks if saved.first <= pairs.ids[-1] and pairs.ids[0] <= saved.last
    ]


def assemble(
    runner: Runner, graph: Graph, scan: Scan, state: State | None, steps: range, folder: Folder
) -> list[Assembled]:
    """Shuffle the scanned rows to their blocks, and build each block's panel over `steps`."""
    shuffled = shuffle(runner, graph.layout, scan.used.batches, folder / "shuffled")
    overlap = _overlap(scan, state)
    known_until = state.last if state else steps.start - 1
    tasks = []
    for pairs in graph.blocks:
        parts, saved = parts_of(pairs.block, shuffled), saved_for(pairs, state)
        where = steps, known_until, folder / "panels"
        tasks.append(runner.submit(_assemble_block, pairs, parts, saved, overlap, *where))
    return runner.gather(tasks)


def _overlap(scan: Scan, state: State | None) -> Overlap:
    if state and scan.ends[0][0] > state.latest_time:
        return "add"
    return "raise" if scan.within_steps or not scan.counted else "replace"


def _assemble_block(
    pairs: Pairs,
    parts: Sequence[Spill],
    saved: Sequence[SavedPairs],
    overlap: Overlap,
    steps: range,
    known_until: int,
    folder: Folder,
) -> Assembled:
    panel, counts = empty_panel(1, len(steps), len(pairs.ids)), Counter[str]()
    for block in saved:
        _restore(panel[0], pairs, block.counts.read(), steps)
    if parts:
        cells = gather_cells(pairs.block, parts)
        at = cells.day - steps.start, cells.series
        new, outcomes = _merge(panel[0][at], cells.values[0], overlap, cells.day <= known_until)
        counts = cells.counts + outcomes
        _refuse_huge(new, pairs.ids[cells.series[np.nan_to_num(new).argmax()]])
        panel[0][at] = new
    by_step = checksums(hash_ids(pairs.ids), panel[0].clip(0)).sum(axis=1)
    staged = StagedPanel.write(panel, steps.start, folder, pairs.block.name)
    return Assembled(staged, by_step, counts)


def _merge(
    saved: np.ndarray, given: np.ndarray, overlap: Overlap, published: np.ndarray
) -> tuple[np.ndarray, Counter[str]]:
    """The counts to keep, and how many fared in each way."""
    had_row, lower = saved != NO_ROW, (given < saved) & (overlap == "raise")
    new = np.where(had_row & (overlap == "add"), saved + given, np.where(lower, saved, given))
    same = (saved == new) | (np.isnan(saved) & np.isnan(new))
    outcomes = {
        "late": published & ~had_row,
        "changed": had_row & ~same,
        "lower": lower,
        "again": same & ~lower,
        "unknown": np.isnan(new),
    }
    return new, Counter({name: int(cells.sum()) for name, cells in outcomes.items()})


def _refuse_huge(counts: np.ndarray, busiest: str) -> None:
    if (counts > MAX_COUNT).any():
        (origin,), (destination,) = ends_of([busiest])
        raise InputError(
            f"The flow from {origin!r} to {destination!r} comes to more than {MAX_COUNT:,} in one "
            "step. Give a shorter --step, or count in larger units."
        )


def read_counts(panel: StagedPanel, pairs: Pairs, steps: range) -> np.ndarray:
    """A block's counts, (T, pairs). NO_ROW marks a step with no row, and NaN an unknown count."""
    counts = empty_panel(1, len(steps), len(pairs.ids))
    panel.overlay_on(counts, steps.start)
    return counts[0]


def save_counts(panel: StagedPanel, pairs: Pairs, steps: range, folder: Folder) -> SavedFile:
    """Write a block's counts over `steps` to the state, one row for each that was given."""
    counts = read_counts(panel, pairs, steps)
    pair, step = np.nonzero(counts.T != NO_ROW)
    columns = {
        "pair": pa.DictionaryArray.from_arrays(pair.astype(np.int32), pairs.ids),
        "step": (steps.start + step).astype(np.int32),
        "count": counts[step, pair],
    }
    return SavedFile.write(folder, f"counts-{pairs.block.name}.parquet", pa.table(columns))


def _restore(counts: np.ndarray, pairs: Pairs, saved: pa.Table, steps: range) -> None:
    if len(saved):
        position = {pair: number for number, pair in enumerate(pairs.ids)}
        pair = decode(saved["pair"], lambda ids: np.array([position.get(id_, -1) for id_ in ids]))
        step, ours = saved["step"].to_numpy() - steps.start, pair >= 0
        counts[step[ours], pair[ours]] = saved["count"].to_numpy()[ours]
