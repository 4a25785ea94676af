"""What the chain's own M0, over the sums of all stores, lends to each store's.

The chain is modelled like a store. Its totals are less noisy, so a store takes its memory of last
year, leans on its calendar effects, and uses its factors if the store's own total is too small.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ChainHistory:
    """The chain over T past steps. Its A aggregates are the whole chain and then each group."""

    groups: tuple[str, ...]
    net: np.ndarray  # (T, A): the log total net of weekdays, events and prices; NaN without one
    memory: np.ndarray  # (2, T, A): what has repeated in earlier years; the rest of its memory
    has_source: np.ndarray  # (T, A) bool: whether the factors below are of use
    b: np.ndarray  # (T, k, A)
    B: np.ndarray  # (T, k, k, A)


@dataclass(frozen=True)
class ChainEffects:
    """The chain's posterior as far as stores lean on it, for its A aggregates."""

    groups: tuple[str, ...]
    memory: np.ndarray  # (2, H, A): as in `ChainHistory`, on the steps ahead
    rows: dict[str, int]  # of the two arrays below, by the name of a state or of an event's effect
    mean: np.ndarray  # (rows, A)
    variance: np.ndarray  # (rows, A)


def places_in(chain_groups: Sequence[str], groups: Sequence[str]) -> np.ndarray:
    """For a store's total and each of its groups, the chain's aggregate that corresponds."""
    position = {group: 1 + g for g, group in enumerate(chain_groups)}
    return np.array([0, *(position.get(group, 0) for group in groups)])
