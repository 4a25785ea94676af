"""The totals on the workers: add paths up within a block, and roll sums up to each level."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pipeline.blocks.layout import Block
from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import Accumulator, Grouping, PathSums, Sums, add_up, sample_bounds
from pipeline.retail.levels import LevelGroup, level_groups
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.tables.rows import TableFile
from pipeline.retail.tables.totals import Level, sort_keys, write_levels


def write_totals(sums: Sums, spec: RunSpec, group: LevelGroup, scope: str) -> list[TableFile]:
    """Roll complete sums up to each level of their group, and write them."""
    levels = []
    for name in group.levels:
        own = add_up([sums], sort_keys(spec, name))
        levels.append(Level(spec, name, own.keys, own.mean))
        levels[-1].record(slice(None), own.paths)
    return write_levels(spec, scope, levels)


class BlockTotals:
    """A block's share of the totals, to which its paths are added some whole items at a time.

    The `complete` level groups need no other block. If they are by item they are also complete
    after each call, so their paths, which are nearly as many as the series', are never kept.
    """

    def __init__(
        self, spec: RunSpec, keys: pd.DataFrame, mean: np.ndarray, complete: Sequence[LevelGroup]
    ) -> None:
        self._spec, self._complete = spec, complete
        self._kept: dict[LevelGroup, Accumulator] = {}
        self._passing: list[tuple[LevelGroup, np.ndarray, Level]] = []
        for group in level_groups(spec.settings.levels):
            if group in complete and "item" in group.keys:
                for name in group.levels:
                    by = Grouping.of(keys[sort_keys(spec, name)], mean)
                    self._passing.append((group, by.total, Level(spec, name, by.keys, by.mean)))
            else:
                samples = spec.settings.samples
                self._kept[group] = Accumulator(keys[list(group.keys)], mean, samples)

    def add(self, rows: np.ndarray, paths: np.ndarray, quantum: np.ndarray) -> None:
        """Add the paths (n, H, S) of the series numbered `rows`, which have these quanta (n,)."""
        largest = sample_bounds(paths, quantum < 1)
        for accumulator in self._kept.values():
            accumulator.add(rows, paths, largest)
        for _, total, level in self._passing:
            totals, position = np.unique(total[rows], return_inverse=True)
            sums = PathSums(len(totals), *paths.shape[1:])
            sums.add(position, paths, largest)
            level.record(totals, sums.paths)

    def write_complete(self, block: Block) -> Iterator[TableFile]:
        """Write the totals that need no other block."""
        for group in self._complete:
            scope = group.scope(block)
            if group in self._kept:
                yield from write_totals(self._kept[group].sums(), self._spec, group, scope)
            else:
                levels = [level for own, _, level in self._passing if own == group]
                yield from write_levels(self._spec, scope, levels)

    def stage_partial(self, block: Block) -> dict[tuple[LevelGroup, str], Spill]:
        """The sums that other blocks add to, by level group and scope."""
        folder = self._spec.folder / "sums"
        return {
            (group, scope): accumulator.sums().stage(folder, f"{scope}-{block.name}")
            for group, accumulator in self._kept.items()
            if group not in self._complete and (scope := group.scope(block))
        }
