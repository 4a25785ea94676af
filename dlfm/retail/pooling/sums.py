"""The sums of what series lend each other, as whole numbers, which add up alike in any order."""

from typing import NamedTuple

import numpy as np

LARGEST_TERM, _ONE = 1e4, 2.0**20  # of a number of ordinary size
# A number in the user's units may have any size, so it is written in several digits of 32 bits.
_DIGITS = 2.0 ** np.arange(64, -65, -32)


class Pooled(NamedTuple):
    """For each of N series, three sums (N, K) of lent rows. Each includes the series' own row."""

    by_item: np.ndarray  # over the stores
    by_store_group: np.ndarray
    by_group: np.ndarray  # over the whole chain


class Terms(NamedTuple):
    """Numbers (·, N) to be summed over series, by name: of ordinary size, and of any size."""

    ordinary: dict[str, np.ndarray]
    any_size: dict[str, np.ndarray]

    def to_rows(self) -> np.ndarray:
        """All of them as int64 (N, K). What is not finite counts as 0."""
        rows = [
            _ONE * np.nan_to_num(x, posinf=0, neginf=0).clip(-LARGEST_TERM, LARGEST_TERM)
            for x in self.ordinary.values()
        ]
        for values in self.any_size.values():
            rest = np.nan_to_num(values, posinf=0, neginf=0).clip(-(2.0**95), 2.0**95)
            for digit in _DIGITS:
                rows.append(np.trunc(rest / digit))
                rest = rest - digit * rows[-1]
        return np.ascontiguousarray(np.rint(np.concatenate(rows)).T, np.int64)

    def read(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The numbers, by name, in sums (N, K) of rows that are laid out like these terms."""
        columns, found = iter(rows.T), {}

        def take(like: np.ndarray) -> np.ndarray:
            return np.array([next(columns) for _ in like], float).reshape(like.shape)

        for name, like in self.ordinary.items():
            found[name] = take(like) / _ONE
        for name, like in self.any_size.items():
            found[name] = sum((digit * take(like) for digit in _DIGITS), np.zeros(like.shape))
        return found
