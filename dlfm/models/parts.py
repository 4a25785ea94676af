"""What every model is made of: some DGLMs, its parts, and a rule that joins their outcomes.

Filtering and forecasting know a model only through these two classes. Their members are underscored
because users' models inherit them, and they are no part of the public interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dlfm.kernels import records
from dlfm.models.axes import Axes
from dlfm.models.checks import as_names, check_whole
from dlfm.models.components import Component, LatentFactor, Regression
from dlfm.models.distributions import Distribution
from dlfm.models.inputs import first_axes, next_axes
from dlfm.models.structure import Structure

# A part's outcomes and their numbers of trials. With no trials the part has no outcome.
Observed: TypeAlias = tuple[np.ndarray, np.ndarray]
# Draws a part's outcomes, given its name and its trials.
Draw: TypeAlias = Callable[[str, np.ndarray], np.ndarray]


class Moments(NamedTuple):
    """The forecast moments of a linear predictor, λ ~ [f, q], each of shape (steps, series).

    S is a normal model's observation variance, with `dof` degrees of freedom. Both broadcast.
    """

    f: np.ndarray
    q: np.ndarray
    S: np.ndarray
    dof: np.ndarray


@dataclass(frozen=True)
class Part(ABC):
    """One DGLM as the filter sees it: components that make up θ, and a family (equations 1, 2).

    A subclass gives the family: its rules for the filter, its link and its conjugate forecast.
    """

    components: Sequence[Component]
    _: KW_ONLY
    factor_samples: int | None = None
    seed: int = 0

    _FAMILY: ClassVar[int]

    def __post_init__(self) -> None:
        given: Any = self.components
        components = tuple(given) if isinstance(given, Sequence) else (given,)
        if not components or not all(isinstance(each, Component) for each in components):
            raise ValueError("components must be a list such as [Level(), Seasonal(7)]")
        as_names("components", [state for each in components for state in each.states])
        object.__setattr__(self, "components", components)
        check_whole("seed", self.seed, least=0)
        if self.factor_samples is not None:
            check_whole("factor_samples", self.factor_samples)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.components, normal=self._FAMILY == records.NORMAL)

    @abstractmethod
    def _rules(self) -> records.Rules: ...

    @abstractmethod
    def _first_learned(self) -> dict[int, float]:
        """The rows of `State.learned` that do not start at zero."""

    def _first_scale(self, y: np.ndarray) -> np.ndarray:
        """By what a first observation multiplies the first S."""
        return np.ones_like(y)

    @abstractmethod
    def _link(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The λ that one observation suggests."""

    @abstractmethod
    def _margin(self, moments: Moments, trials: np.ndarray) -> Any:
        """The conjugate forecast distribution."""


class Composition(ABC):
    """A model as named parts: how its outcome splits into theirs, and how theirs join into it.

    A lone DGLM is its own only part, named "". A DCMM has the parts "bernoulli" and "poisson".
    """

    _AFTER_SUCCESS: ClassVar[str | None] = None  # the part that counts only if "bernoulli" is 1

    @property
    @abstractmethod
    def _parts(self) -> Mapping[str, Part]: ...

    @abstractmethod
    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        """Check y, and say what each part observes of it."""

    @abstractmethod
    def _compose(self, draw: Draw, trials: np.ndarray) -> np.ndarray:
        """The reverse of `_split`: an outcome from draws of the parts."""

    @abstractmethod
    def _distribution(self, parts: Mapping[str, Any], tally: np.ndarray) -> Distribution:
        """The outcome's forecast, from the parts' own and the sum of the `_tally` so far."""

    def _tally(self, y: np.ndarray) -> np.ndarray:
        """Counts (steps, series, ·) that the model keeps beside its states."""
        return np.zeros((*y.shape, 0))

    def _axes(self, y: Any, past: Axes | None) -> Axes:
        return first_axes(y) if past is None else next_axes(y, past)

    def _read(self, y: Any, axes: Axes) -> np.ndarray:
        return np.broadcast_to(axes.align("y", y), axes.shape)

    def _check_trials(self, trials: ArrayLike | None) -> None:
        if trials is not None:
            raise ValueError("trials is only for a Binomial model")

    def _names(self, kind: type[Regression | LatentFactor]) -> list[str]:
        """The regressors or the factors that any part uses."""
        components = (component for part in self._parts.values() for component in part.components)
        return list(dict.fromkeys(n for c in components if isinstance(c, kind) for n in c.names))
