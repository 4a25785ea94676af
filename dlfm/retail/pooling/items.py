"""What a series lends to others."""

from collections.abc import Sequence

import numpy as np

from dlfm.retail.inputs import Plan
from dlfm.retail.spec import Spec
from dlfm.retail.store.forecast import StoreForecast


def lend(
    spec: Spec,
    items: np.ndarray,
    plan: Plan,
    stores: Sequence[StoreForecast],
    store: np.ndarray,
    group: np.ndarray,
) -> np.ndarray:
    """Each series' evidence, as int64 (N, K): whole numbers add up to the same in any order."""
    return np.column_stack([np.ones(len(items)), items["sale_size"] > 0]).astype(np.int64)
