"""Components laid out as the kernels' records."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from dlfm.kernels.jit import plain
from dlfm.kernels.records import Design, Evolution
from dlfm.models.components import AR1, Component, LatentFactor, Level, Regression
from dlfm.models.inputs import Inputs

# The most prior sd that one regressor may give λ. Past it the first linear Bayes steps of a count
# family overshoot for good, and the normal family's C loses its digits.
_WIDEST_TERM, _WIDEST_NORMAL_TERM = 20.0, 1e6


class Structure:
    """The state vector of a DGLM: what is where, its prior, and how it evolves."""

    def __init__(self, components: Sequence[Component], normal: bool) -> None:
        self.components = components
        self.widest_term = _WIDEST_NORMAL_TERM if normal else _WIDEST_TERM
        self.states = [state for component in components for state in component.states]
        sizes = [len(component.states) for component in components]
        self.edges = np.cumsum([0, *sizes], dtype=np.int64)
        self.G = block_diag(*(component._transition() for component in components))
        self.own_states, self.columns = self._named(Regression)
        self.factor_states, self.factor_names = self._named(LatentFactor)

        mean, sd, default_sd = np.zeros((3, len(self.states)))
        self.open_level: int | None = None  # the state that a first observation centres
        for component, at in zip(components, map(slice, self.edges, self.edges[1:]), strict=True):
            default_sd[at] = component._DEFAULT_NORMAL_SD if normal else component._DEFAULT_SD
            sd[at] = default_sd[at] if component.sd is None else component.sd
            mean[at] = component._DEFAULT_MEAN if component.mean is None else component.mean
            if isinstance(component, Level) and component.mean is None:
                self.open_level = at.start
        self.mean, self.variance, self.ceiling = mean, sd**2, np.maximum(sd, default_sd) ** 2
        stationary = np.repeat([isinstance(component, AR1) for component in components], sizes)
        self.noise = np.where(stationary, self.variance * (1 - self.G.diagonal() ** 2), 0)

    def evolution(self, n: int) -> Evolution:
        """The G and W of equation 2, as the kernels take them, for n series."""
        states, diagonal = np.arange(len(self.G)), self.G.diagonal()
        off_diagonal = self.G - np.diag(diagonal)
        linked = (off_diagonal != 0) | (off_diagonal.T != 0)
        partner = np.where(linked.any(axis=1), linked.argmax(axis=1), states)
        discounts = np.array([component.discount for component in self.components], float)
        return Evolution(
            plain(diagonal),
            off_diagonal[states, partner],
            plain(partner, np.int64),
            self.edges,
            discounts[:, None].repeat(n, axis=1),
            self.noise[:, None].repeat(n, axis=1),
            self.ceiling,
        )

    def design(self, inputs: Inputs, n: int) -> Design:
        """The regression vectors F of equation 3, as the kernels take them, for n series.

        A NaN regressor, which only a missing outcome may have, becomes zero.
        """
        own = np.zeros((len(self.columns), len(inputs.steps), n))
        for row, name in enumerate(self.columns):
            own[row] = np.nan_to_num(inputs.X[name])
        used = self.factors_among(inputs)
        return Design(
            plain(np.hstack([each._regressors(inputs.steps) for each in self.components])),
            self.own_states,
            own,
            self.factor_states[None],
            np.zeros((1, n), np.int32),
            plain(inputs.b[:, used, None]),
            plain(inputs.B[:, used[:, None], used, None]),
        )

    def check_scales(self, inputs: Inputs) -> None:
        """Refuse a regressor or a factor that is too large for its coefficient's prior sd."""
        means = inputs.b[:, self.factors_among(inputs)].T
        terms = {f"X[{name!r}]": inputs.X[name] for name in self.columns}
        terms |= {f"factors' {name!r}": b for name, b in zip(self.factor_names, means, strict=True)}
        sds = np.sqrt(self.variance[np.concatenate([self.own_states, self.factor_states])])
        for (name, values), sd in zip(terms.items(), sds, strict=True):
            largest = np.fmax.reduce(abs(values), axis=None)
            if largest * sd > self.widest_term:
                raise ValueError(
                    f"{name} reaches {largest:g}, too large for a prior sd of {sd:g}: centre and "
                    f"scale it, or give its component an sd such as {1 / largest:.1g}"
                )

    def factors_among(self, inputs: Inputs) -> np.ndarray:
        """Which of the whole model's factors this DGLM loads on."""
        return np.array([inputs.factor_names.index(name) for name in self.factor_names], int)

    def _named(self, kind: type[Regression | LatentFactor]) -> tuple[np.ndarray, list[str]]:
        chosen = [component for component in self.components if isinstance(component, kind)]
        at = [self.states.index(state) for component in chosen for state in component.states]
        return np.array(at, np.int64), [name for component in chosen for name in component.names]


def at_step(design: Design, t: int) -> Design:
    """The design of step t alone."""
    rows = slice(t, t + 1)
    shared, b, B = design.shared[rows], design.b[rows], design.B[rows]
    return design._replace(shared=shared, own=plain(design.own[:, rows]), b=b, B=B)


def with_sampled_factors(design: Design, deviations: np.ndarray) -> Design:
    """A design in which draws of the factors are known regressors (section 2.2).

    Each series is repeated for each draw in `deviations`, which holds φ − b as (steps, k, samples).
    """
    n, samples = design.source.shape[1], deviations.shape[-1]
    drawn = np.tile((design.b + deviations).transpose(1, 0, 2), n)
    return design._replace(
        own_states=np.concatenate([design.own_states, design.factor_states[0]]),
        own=plain(np.concatenate([design.own.repeat(samples, axis=-1), drawn])),
        factor_states=np.empty((0, 0), np.int64),
        source=np.empty((0, n * samples), np.int32),
    )
