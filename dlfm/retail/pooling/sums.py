"""The sums of what series lend each other, as whole numbers, which add up alike in any order."""

from functools import reduce
from typing import NamedTuple

import numpy as np

LARGEST_TERM, _ONE = 1e6, 2.0**20  # of a number of ordinary size
# A "scaled" number is in the user's units and may have any size, so it takes several digits.
_DIGITS = 2.0 ** np.arange(64, -65, -32)

Sums = dict[tuple[str, str], np.ndarray]  # numbers (·, N), by what they are about and what they are


class Pooled(NamedTuple):
    """For each of N series, three sums (N, K) of lent rows. Each includes the series' own row."""

    by_item: np.ndarray  # over the stores
    by_store_group: np.ndarray
    by_group: np.ndarray  # over the whole chain's items, of what `lend_as_items` makes of theirs


def to_rows(terms: Sums) -> np.ndarray:
    """All the numbers as int64 (N, K). What is not finite counts as 0."""
    rows = []
    for (_, what), values in terms.items():
        rest = np.where(np.isfinite(values), values, 0.0)
        if not what.startswith("scaled"):
            rows.append(_ONE * rest.clip(-LARGEST_TERM, LARGEST_TERM))
            continue
        for digit in _DIGITS:
            rows.append(np.trunc(rest.clip(-(2.0**95), 2.0**95) / digit))
            rest = rest - digit * rows[-1]
    return np.ascontiguousarray(np.rint(np.concatenate(rows)).T, np.int64)


def read_rows(like: Sums, rows: np.ndarray) -> Sums:
    """The numbers in sums (N, K) of rows that are laid out like these terms."""
    rest, found = np.array(rows.T, float, order="C"), {}
    for name, terms in like.items():
        digits = _DIGITS if name[1].startswith("scaled") else [1 / _ONE]
        *parts, rest = np.split(rest, len(terms) * np.arange(1, len(digits) + 1))
        found[name] = reduce(np.add, map(np.multiply, digits, parts))
    return found
