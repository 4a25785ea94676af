"""Sums of paths that pass through storage a few totals at a time, so that no task holds them all.

The totals of a level are numbered across the chain. A shard is those whose numbers give the same
quotient when they are divided by the shard's size.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.blocks.sums import PathSums, sample_bounds

_SAMPLES_PER_SHARD = 2**20
_MOST_TOTALS = 1024  # in a shard, however short their paths
_ROWS_AT_ONCE = 8  # paths are copied or widened only as they are added


def shard_size(horizon: int, samples: int) -> int:
    """How many totals a shard has room for."""
    return min(max(_SAMPLES_PER_SHARD // (horizon * samples), 1), _MOST_TOTALS)


@dataclass(frozen=True)
class Shard:
    """The forecasts of n totals of one shard, or the part of them that some series hold."""

    numbers: np.ndarray  # (n,) all different
    keys: np.ndarray  # (n, K) text
    mean: np.ndarray  # (n, ·) in fixed point: all that adds up exactly
    paths: np.ndarray  # (n, H, S): float64 if any may be a fraction

    def to_table(self) -> pa.Table:
        """A row for each total, with the paths in the smallest integer type."""
        paths, size = self.paths, len(self.numbers)
        if paths.dtype != float or not (paths % 1).any():
            paths = paths.astype(np.min_scalar_type(int(paths.max())))
        lists = [
            pa.FixedSizeListArray.from_arrays(values.ravel(), values.size // size)
            for values in (self.mean.astype(complex).view(float), paths)
        ]
        columns = [pa.array(self.numbers), *lists, *(pa.array(k, pa.string()) for k in self.keys.T)]
        return pa.table(columns, names=[str(position) for position in range(len(columns))])

    @classmethod
    def of_table(cls, table: pa.Table, horizon: int) -> "Shard":
        """The reverse of `to_table`."""
        numbers, means, paths, *texts = (column.chunk(0) for column in table.columns)
        mean = means.flatten().to_numpy().view(complex).reshape(len(table), -1)
        keys = np.array([text.to_pylist() for text in texts], object).reshape(-1, len(table)).T
        samples = paths.flatten().to_numpy().reshape(len(table), horizon, -1)
        return cls(numbers.to_numpy(), keys, mean, samples)


def roll_up(
    numbers: np.ndarray, keys: np.ndarray, mean: np.ndarray, sums: PathSums
) -> Iterator[tuple[int, Shard]]:
    """Add the first rows of `sums` up to the totals that they have the `numbers` (rows,) of.

    Gives each shard with its own number. `keys` (rows, K) and `mean` (rows, ·) are the rows'.
    """
    shape = sums.paths.shape[1:]
    shards = numbers // shard_size(*shape)
    for shard in np.unique(shards).tolist():
        rows = np.flatnonzero(shards == shard)
        found, first, total = np.unique(numbers[rows], return_index=True, return_inverse=True)
        own, means = PathSums(len(found), *shape), np.zeros((len(found), mean.shape[1]), complex)
        np.add.at(means, total, mean[rows])
        for some in _few_at_a_time(len(rows)):
            own.add(total[some], sums.paths[rows[some]], sums.bound[rows[some]])
        yield shard, Shard(found, keys[rows[first]], means, own.paths)


def add_parts(parts: Iterable[Shard], horizon: int, samples: int, means: int) -> Shard:
    """The sum of some parts of one shard, which are taken one at a time."""
    size = shard_size(horizon, samples)
    sums, mean = PathSums(size, horizon, samples), np.zeros((size, means), complex)
    rows: dict[int, int] = {}  # by number, in order of first appearance
    keys: dict[int, np.ndarray] = {}
    for part in parts:
        keys |= zip(part.numbers.tolist(), part.keys, strict=True)
        row = np.array([rows.setdefault(number, len(rows)) for number in part.numbers.tolist()])
        mean[row] += part.mean
        for some in _few_at_a_time(len(row)):
            paths = part.paths[some]
            sums.add(row[some], paths, sample_bounds(paths, paths.dtype == float))
    used = slice(len(rows))
    return Shard(np.array([*rows]), np.stack([*keys.values()]), mean[used], sums.paths[used])


def _few_at_a_time(rows: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, rows, _ROWS_AT_ONCE))
