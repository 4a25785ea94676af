"""Named blocks of states, compiled to the kernels' arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlfm.kernels.jit import plain
from dlfm.kernels.records import Evolution, Rules
from dlfm.models.components import AR1, Component, Level, Regression
from dlfm.models.structure import Structure

PerState = float | Sequence[float]


@dataclass(frozen=True)
class Block:
    """Some states of a DGLM: one of the library's components, under a name.

    The component gives the states, their prior mean, their part of G and their discount. The prior
    `variance` is also the most that discounting takes a state's variance to. `noise` is added to
    the diagonal of W (paper, eq. 2). `factor` names
    the part of M0 that the block adds to.
    """

    name: str
    component: Component | None  # None if the block has no states, as without covariates
    variance: PerState
    noise: PerState = 0.0
    factor: str = "calendar"


def regression(
    names: Sequence[str], mean: PerState = 0.0, discount: float = 1.0
) -> Component | None:
    """Coefficients on these regressors, of which there may be none."""
    return Regression(tuple(names), mean=mean, discount=discount) if names else None


class StateVector:
    """The p states of some blocks, in their order. `states["price"]` gives a block's positions."""

    def __init__(self, *blocks: Block) -> None:
        self.blocks = blocks
        components = [block.component for block in blocks if block.component]
        self._structure = Structure(components, normal=False)
        self._sizes = [len(block.component.states) if block.component else 0 for block in blocks]
        places = np.split(np.arange(sum(self._sizes)), np.cumsum(self._sizes)[:-1])
        self._places = {block.name: at for block, at in zip(blocks, places, strict=True)}
        self.names = self._structure.states
        self.mean = self._structure.mean
        self.variance = self._each([block.variance for block in blocks])
        self.noise = self._each([block.noise for block in blocks])

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, block: str) -> np.ndarray:
        return self._places[block]

    def first(self, block: str) -> int:
        """The position of a block's first state, such as a trend's level."""
        return int(self[block][0])

    @property
    def loadings(self) -> np.ndarray:
        """The positions of the states that multiply latent factors."""
        return self._structure.factor_states

    @property
    def G(self) -> np.ndarray:
        """The evolution matrix (p, p)."""
        return self._structure.G

    def positions_of(self, names: Sequence[str]) -> np.ndarray:
        """Where the states with these names are, such as those of an earlier, shorter vector."""
        position = {name: i for i, name in enumerate(self.names)}
        return np.array([position[name] for name in names], np.int64)

    def names_in(self, blocks: Sequence[str]) -> list[str]:
        """The names of these blocks' states."""
        return [self.names[i] for block in blocks for i in self[block]]

    def parts(self, factors: Sequence[str]) -> np.ndarray:
        """For each state, the position of its block's factor among `factors`."""
        return np.repeat([factors.index(block.factor) for block in self.blocks], self._sizes)

    def evolution(self, noise: np.ndarray) -> Evolution:
        """G and W for N series, given W's `noise` (p, N). Each state is discounted by itself."""
        discount = self._of_one.discount.repeat(noise.shape[1], axis=1)
        return self._of_one._replace(discount=discount, noise=plain(noise))

    @cached_property
    def _of_one(self) -> Evolution:
        discount = self._each([b.component.discount if b.component else 1.0 for b in self.blocks])
        discounted = len(self) if (discount < 1).any() else 0
        return self._structure.evolution(1)._replace(
            block_edges=np.arange(discounted + 1),
            discount=discount[:discounted, None],
            ceiling=self.variance,
        )

    def shared_rows(self, steps: int, regressors: Mapping[str, np.ndarray]) -> np.ndarray:
        """F (steps, p), as far as all series share it. `regressors` are (steps, ·), by block."""
        rows = np.zeros((steps, len(self)))
        for block in self.blocks:
            if isinstance(block.component, Level | AR1):
                rows[:, self.first(block.name)] = 1.0
            elif block.name in regressors:
                rows[:, self[block.name]] = regressors[block.name]
        return rows

    def own_rows(self, regressors: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The rest of F: the states and their values (·, T, N), from those of each block."""
        names = [b.name for b in self.blocks if b.component and b.name in regressors]
        states = np.concatenate([self[name] for name in names])
        return states, plain(np.concatenate([regressors[name] for name in names], dtype=float))

    def _each(self, values: Sequence[PerState]) -> np.ndarray:
        pairs = zip(values, self._sizes, strict=True)
        each = [np.broadcast_to(value, size) for value, size in pairs if size]
        return np.concatenate(each, dtype=float)


@dataclass(frozen=True)
class ItemDGLM:
    """One of the two DGLMs of a DCMM: its states, and how it learns."""

    name: str
    states: StateVector
    rules: Rules
    noise_unit: int  # what the blocks' noise is multiplied by, as in `records`
    # Drift on the log scale raises the mean. Real slow sellers do pick up and steady ones do not,
    # so this share of the rise is taken off the level.
    tilt: float
