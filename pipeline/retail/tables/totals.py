"""The `totals` and `total_windows` tables."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pipeline.retail.levels import all_keys
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.tables import rows as tables
from pipeline.retail.tables.rows import Statistics, TableFile, window_paths
from pipeline.schemas import TOTAL_WINDOWS, TOTALS
from pipeline.settings import level_keys


def sort_keys(spec: RunSpec, level: str) -> list[str]:
    """A level's keys, in the order of the table's columns."""
    return [key for key in all_keys(spec.settings.levels) if key in level_keys(level)]


class Level:
    """The statistics of n totals of one level, filled in as their paths become complete.

    `keys` (n, ·) has their ids, in the order of `sort_keys`, and `mean` is as `to_be_summed`.
    """

    def __init__(self, spec: RunSpec, name: str, keys: np.ndarray, mean: np.ndarray) -> None:
        self._spec, self._name, self._keys, self._mean = spec, name, keys, mean
        self._by_step = Statistics(spec.settings, len(mean), spec.settings.horizon)
        self._windows = Statistics(spec.settings, len(mean), len(spec.settings.window_lengths))

    def record(self, totals: np.ndarray | slice, paths: np.ndarray) -> None:
        """Summarise the complete paths (m, H, S) of some of the totals."""
        self._by_step.record(totals, paths)
        self._windows.record(totals, window_paths(self._spec.settings, paths)[0])

    def by_step(self) -> pa.Table:
        """The rows of `totals`."""
        return TOTALS.build(
            **self._key_columns(self._spec.settings.horizon),
            **tables.step_columns(self._spec, len(self._mean)),
            **tables.mean_columns(self._mean),
            **self._by_step.columns(),
        )

    def windows(self) -> pa.Table:
        """The rows of `total_windows`."""
        return TOTAL_WINDOWS.build(
            **self._key_columns(len(self._spec.settings.window_lengths)),
            **tables.window_columns(self._spec, self._mean),
            **self._windows.columns(),
        )

    def _key_columns(self, rows_each: int) -> dict[str, object]:
        total = np.arange(len(self._mean)).repeat(rows_each)
        keys = {key: pa.nulls(len(total)) for key in all_keys(self._spec.settings.levels)}
        for key, ids in zip(sort_keys(self._spec, self._name), self._keys.T, strict=True):
            keys[key] = pa.array(ids, pa.string()).take(total)
        return {"level": pa.repeat(self._name, len(total)), "keys": keys}


def write_levels(
    spec: RunSpec, scope: str, rows: Sequence[tuple[pa.Table, pa.Table]]
) -> list[TableFile]:
    """Write rows of `totals` and of `total_windows`, to a file of each named by their scope."""
    by_step, windows = map(pa.concat_tables, zip(*rows, strict=True))
    return [
        tables.write(spec, TOTALS.name, scope, by_step),
        tables.write(spec, TOTAL_WINDOWS.name, scope, windows),
    ]
