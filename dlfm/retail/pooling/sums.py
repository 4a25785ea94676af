"""The sums of what series lend each other."""

from typing import NamedTuple

import numpy as np


class Pooled(NamedTuple):
    """For each of N series, three sums (N, K) of lent rows. Each includes the series' own row."""

    by_item: np.ndarray  # over the stores
    by_store_group: np.ndarray
    by_group: np.ndarray  # over the whole chain
