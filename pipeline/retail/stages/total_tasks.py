"""The totals on the workers: add paths up within a block, and then the blocks' parts of a shard."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from pipeline.blocks.kernels import add_rows
from pipeline.blocks.layout import Block
from pipeline.blocks.shards import Shard, add_parts, roll_up, shard_size
from pipeline.blocks.spill import Parts, Spill, SpillWriter, spill
from pipeline.blocks.sums import PathSums, number_rows
from pipeline.retail.levels import LevelGroup, TotalKeys, all_keys, level_groups
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.tables.rows import TableFile, summed_columns
from pipeline.retail.tables.totals import Level, sort_keys, write_levels
from pipeline.storage import read_ahead

STAGING = "sums"  # in the run's folder
_SHARDS_AT_ONCE = 16  # a block adds to as many totals as so many hold, before it sets them aside


class BlockTotals:
    """A block's share of the totals, to which its paths are added some whole items at a time.

    The `complete` level groups need no other block. If they are by item they are also complete
    after each call, so their paths, which are nearly as many as the series', are never kept.
    """

    def __init__(
        self, spec: RunSpec, keys: TotalKeys, mean: np.ndarray, complete: Sequence[LevelGroup]
    ) -> None:
        self._spec = spec
        self._partial: dict[LevelGroup, _PartialSums] = {}
        self._passing: dict[LevelGroup, list[tuple[np.ndarray, Level]]] = {}
        for group in level_groups(spec.settings.levels):
            if group in complete and "item" in group.keys:
                self._passing[group] = []
                for name in group.levels:
                    ids = keys.of(sort_keys(spec, name))
                    total = number_rows(ids.T)
                    _, first = np.unique(total, return_index=True)
                    sums = np.zeros((len(first), mean.shape[1]), complex)
                    add_rows(sums.view(float), total, mean.view(float))
                    self._passing[group].append((total, Level(spec, name, ids[first], sums)))
            else:
                self._partial[group] = _PartialSums(spec, group, keys, mean)

    def add(self, rows: np.ndarray, paths: np.ndarray, largest: np.ndarray) -> None:
        """Add the paths (n, H, S) of the series numbered `rows`, given their `sample_bounds`."""
        for partial in self._partial.values():
            partial.add(rows, paths, largest)
        for levels in self._passing.values():
            for total, level in levels:
                totals, position = np.unique(total[rows], return_inverse=True)
                sums = PathSums(len(totals), *paths.shape[1:])
                sums.add(position, paths, largest)
                level.record(totals, sums.paths)

    def write_complete(self, block: Block) -> Iterator[TableFile]:
        """Write the totals by item that need no other block."""
        for group, levels in self._passing.items():
            rows = [(level.by_step(), level.windows()) for _, level in levels]
            yield from write_levels(self._spec, group.scope(block), rows)

    def stage_partial(self, block: Block) -> dict[tuple[LevelGroup, str], Spill]:
        """The sums that other blocks may add to, by level group and "scope/block"."""
        names = {group: f"{group.scope(block)}/{block.name}" for group in self._partial}
        return {
            (group, name): self._partial[group].finish().write(self._spec.folder / STAGING, name)
            for group, name in names.items()
        }


class _PartialSums:
    """A block's parts of the shards of one level group.

    Series are first summed by all the group's keys. When there is no room for more such sums, they
    are rolled up to each level and set aside as small integers, compressed.
    """

    def __init__(self, spec: RunSpec, group: LevelGroup, keys: TotalKeys, mean: np.ndarray) -> None:
        self._shape = spec.settings.horizon, spec.settings.samples
        self._mean, self._writer = mean, SpillWriter()
        self._levels = [
            (keys.numbers[name], keys.of(sort_keys(spec, name))) for name in group.levels
        ]
        numbers = np.column_stack([numbers for numbers, _ in self._levels])
        self._joint = number_rows(numbers.T)
        # A total by item gets all of a block's series at once, so keeping it would gain nothing.
        room = shard_size(*self._shape) * (1 if "item" in group.keys else _SHARDS_AT_ONCE)
        self._room = min(room, int(self._joint.max()) + 1)
        self._begin(0)

    def add(self, series: np.ndarray, paths: np.ndarray, largest: np.ndarray) -> None:
        """Add the paths (n, H, S) of some series, given their `sample_bounds`."""
        joint = self._joint[series].tolist()
        if len(self._rows) + sum(key not in self._rows for key in {*joint}) > len(self._sums.paths):
            self._set_aside()
            self._begin(max(self._room, len({*joint})))
        rows = np.array([self._rows.setdefault(key, len(self._rows)) for key in joint])
        self._series[rows] = series
        add_rows(self._means.view(float), rows, self._mean[series].view(float))
        self._sums.add(rows, paths, largest)

    def finish(self) -> SpillWriter:
        """All the parts, each with a label that `level_of` reads."""
        self._set_aside()
        self._begin(0)
        return self._writer

    def _begin(self, size: int) -> None:
        self._rows: dict[int, int] = {}  # of the arrays below, by joint key
        self._series = np.zeros(size, int)  # any one of each row's
        self._means = np.zeros((size, self._mean.shape[1]), complex)
        self._sums = PathSums(size, *self._shape)

    def _set_aside(self) -> None:
        series = self._series[: len(self._rows)]
        for position, (numbers, keys) in enumerate(self._levels):
            for shard, part in roll_up(numbers[series], keys[series], self._means, self._sums):
                self._writer.add(part.to_table(), shard * len(self._levels) + position)


def level_of(group: LevelGroup, label: int) -> str:
    """The level of the shard that has this label among a level group's partial sums."""
    return group.levels[label % len(group.levels)]


def add_and_stage(spec: RunSpec, parts: Parts, name: str, label: int) -> Spill:
    """Make one part of several parts of a shard."""
    writer = SpillWriter()
    writer.add(_added(spec, parts).to_table(), label)
    return writer.write(spec.folder / STAGING, name)


def summarise_shard(spec: RunSpec, parts: Parts, name: str, level: str) -> Spill:
    """From all the parts of a shard, stage its rows of `totals` and those of `total_windows`."""
    shard = _added(spec, parts)
    rows = Level(spec, level, shard.keys, shard.mean)
    rows.record(slice(None), shard.paths)
    return spill(spec.folder / STAGING, name, [rows.by_step(), rows.windows()])


def write_totals(spec: RunSpec, scope: str, shards: Sequence[Spill]) -> list[TableFile]:
    """Write the files of a scope, from what `summarise_shard` staged."""
    order = [(name, "ascending") for name in ("level", *all_keys(spec.settings.levels))]
    by_step, windows = (
        pa.concat_tables(shard.read(part) for shard in shards).sort_by(order) for part in (0, 1)
    )
    return write_levels(spec, scope, [(by_step, windows)])


def _added(spec: RunSpec, parts: Parts) -> Shard:
    tables = map(Spill.read, parts) if parts.folder.is_local else read_ahead(Spill.read, parts)
    horizon = spec.settings.horizon
    shards = (Shard.of_table(table, horizon) for table in tables)
    return add_parts(shards, horizon, spec.settings.samples, summed_columns(horizon))
