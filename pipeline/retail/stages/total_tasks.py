"""Totals: reduce the blocks' summed paths, roll them up to each level, and write their tables."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.blocks.layout import Block
from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import MEAN_UNIT, Accumulator, Grouping, PathSums, Sums, add_up
from pipeline.retail.levels import LevelGroup, all_keys, level_groups
from pipeline.retail.stages.series import RunSpec
from pipeline.retail.tables import rows as tables
from pipeline.retail.tables.rows import Statistics, window_paths
from pipeline.runner import Future, Runner
from pipeline.schemas import TOTAL_WINDOWS, TOTALS
from pipeline.settings import level_keys
from pipeline.storage import Receipt

_FILES_PER_TASK = 8


def finish_totals(
    runner: Runner, spec: RunSpec, level_group: LevelGroup, scope: str, parts: Sequence[Spill]
) -> Future[list[tuple[str, Receipt]]]:
    """Reduce the partial sums of the blocks of one scope, and write the family's totals."""
    leaves = (
        runner.submit(_read_and_add, parts[start : start + _FILES_PER_TASK])
        for start in range(0, len(parts), _FILES_PER_TASK)
    )
    return runner.submit(write_totals, runner.reduce(_add, leaves), spec, level_group, scope)


def _read_and_add(parts: Sequence[Spill]) -> Sums:
    return _add(*map(Sums.read, parts))


def _add(*parts: Sums) -> Sums:
    return add_up(parts, list(parts[0].keys))


def write_totals(
    sums: Sums, spec: RunSpec, level_group: LevelGroup, scope: str
) -> list[tuple[str, Receipt]]:
    """Roll complete sums up to each of their family's levels, and write them."""
    levels = []
    for name in level_group.levels:
        own = add_up([sums], _sort_keys(spec, name))
        levels.append(Level(spec, name, own.keys, own.mean))
        levels[-1].record(slice(None), own.paths)
    return write_levels(spec, scope, levels)


def _sort_keys(spec: RunSpec, level: str) -> list[str]:
    """A level's keys, in the order of the table's columns."""
    return [key for key in all_keys(spec.settings.levels) if key in level_keys(level)]


class Level:
    """The statistics of some totals of one level, filled in as their paths become complete."""

    def __init__(self, spec: RunSpec, name: str, keys: pd.DataFrame, mean: np.ndarray) -> None:
        self._spec, self._name, self._keys, self._mean = spec, name, keys, mean
        self._daily = Statistics(spec.settings, len(mean), spec.settings.horizon)
        self._windows = Statistics(spec.settings, len(mean), len(spec.settings.window_lengths))

    def record(self, totals: np.ndarray | slice, paths: np.ndarray) -> None:
        self._daily.record(totals, paths)
        self._windows.record(totals, window_paths(self._spec.settings, paths))

    def daily(self) -> pa.Table:
        return TOTALS.build(
            **self._key_columns(self._spec.settings.horizon),
            **tables.day_columns(self._spec, len(self._mean)),
            mean=self._mean.ravel() * MEAN_UNIT,
            **self._daily.columns(),
        )

    def windows(self) -> pa.Table:
        return TOTAL_WINDOWS.build(
            **self._key_columns(len(self._spec.settings.window_lengths)),
            **tables.window_columns(self._spec, self._mean),
            **self._windows.columns(),
        )

    def _key_columns(self, rows_each: int) -> dict[str, object]:
        total = np.arange(len(self._mean)).repeat(rows_each)
        keys = {key: pa.nulls(len(total)) for key in all_keys(self._spec.settings.levels)}
        keys |= {key: pa.array(self._keys[key]).take(total) for key in self._keys}
        return {"level": pa.repeat(self._name, len(total)), "keys": keys}


def write_levels(spec: RunSpec, scope: str, levels: Sequence[Level]) -> list[tuple[str, Receipt]]:
    daily = pa.concat_tables(level.daily() for level in levels)
    windows = pa.concat_tables(level.windows() for level in levels)
    return [
        tables.write(spec, TOTALS.name, scope, daily),
        tables.write(spec, TOTAL_WINDOWS.name, scope, windows),
    ]


class BlockTotals:
    """Takes a block's paths, some whole items at a time, and does what it can for the totals.

    The `complete` families need no other block. If they are by item they are also complete after
    each call, so their paths, which are nearly as many as the series', are never kept.
    """

    def __init__(
        self, spec: RunSpec, keys: pd.DataFrame, mean: np.ndarray, complete: Sequence[LevelGroup]
    ) -> None:
        self._spec, self._complete = spec, complete
        self._kept: dict[LevelGroup, Accumulator] = {}
        self._passing: list[tuple[LevelGroup, np.ndarray, Level]] = []
        for level_group in level_groups(spec.settings.levels):
            if level_group in complete and "item" in level_group.keys:
                for name in level_group.levels:
                    by = Grouping.of(keys[_sort_keys(spec, name)], mean)
                    self._passing.append(
                        (level_group, by.total, Level(spec, name, by.keys, by.mean))
                    )
            else:
                samples = spec.settings.samples
                self._kept[level_group] = Accumulator(keys[list(level_group.keys)], mean, samples)

    def add(self, rows: np.ndarray, paths: np.ndarray) -> None:
        largest = paths.max(axis=(1, 2))
        for accumulator in self._kept.values():
            accumulator.add(rows, paths, largest)
        for _, total, level in self._passing:
            totals, position = np.unique(total[rows], return_inverse=True)
            sums = PathSums(len(totals), *paths.shape[1:])
            sums.add(position, paths, largest)
            level.record(totals, sums.paths)

    def write_complete(self, block: Block) -> Iterator[tuple[str, Receipt]]:
        for level_group in self._complete:
            scope = level_group.scope(block)
            if level_group in self._kept:
                yield from write_totals(
                    self._kept[level_group].sums(), self._spec, level_group, scope
                )
            else:
                levels = [level for own, _, level in self._passing if own == level_group]
                yield from write_levels(self._spec, scope, levels)

    def stage_partial(self, block: Block) -> dict[tuple[LevelGroup, str], Spill]:
        """The sums that other blocks add to, by family and scope."""
        folder = self._spec.folder / "sums"
        return {
            (level_group, scope): accumulator.sums().stage(folder, f"{scope}-{block.name}")
            for level_group, accumulator in self._kept.items()
            if level_group not in self._complete and (scope := level_group.scope(block))
        }
