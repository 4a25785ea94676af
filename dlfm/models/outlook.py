"""What a fitted model knows of the steps ahead. Every kind of forecast starts from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlfm.kernels.copula import correlate
from dlfm.kernels.forecasting import Predictor, forecast_predictor
from dlfm.kernels.outcomes import latent_normal, moments_given_success
from dlfm.kernels.random import derive, key_of, normals
from dlfm.kernels.records import DOF, SCALE, Design
from dlfm.models.axes import Axes
from dlfm.models.inputs import Inputs
from dlfm.models.parts import Composition, Moments
from dlfm.models.updating import Filtered


@dataclass(frozen=True)
class Outlook:
    """A model's posterior together with the inputs of the H steps ahead, for N series.

    `filtered` and the results below are by the name of the model's part. `tally` (N, ·) holds a
    DBCM's counts of large transactions, and `joint_B` the factors' B(h, j) of appendix A.2.
    """

    model: Composition
    axes: Axes  # H steps, N series
    filtered: Mapping[str, Filtered]
    tally: np.ndarray
    inputs: Inputs
    joint_B: np.ndarray  # (H, H, k, k)

    @cached_property
    def moments(self) -> dict[str, Moments]:
        """Each part's f(h) and q(h), of shape (H, N) (appendix A.2)."""
        return {
            name: Moments(*self.predictor(name, joint=False)[:2], *part.state.learned[[SCALE, DOF]])
            for name, part in self.filtered.items()
        }

    @cached_property
    def margins(self) -> dict[str, Any]:
        """Each part's conjugate forecast distribution, with cells of shape (H, N)."""
        parts = self.model._parts.items()
        return {name: part._margin(self.moments[name], self.inputs.trials) for name, part in parts}

    def design(self, name: str) -> Design:
        """A part's regression vectors over the steps ahead."""
        return self.model._parts[name]._structure.design(self.inputs, len(self.axes.series))

    def predictor(self, name: str, joint: bool = True) -> Predictor:
        """A part's linear predictor, with its own covariance between steps if `joint`."""
        part, state = self.model._parts[name], self.filtered[name].state
        used = part._structure.factors_among(self.inputs)
        joint_B = self.joint_B[None, :, :, used[:, None], used] if joint else None
        G = part._structure.evolution(len(self.axes.series))
        return forecast_predictor(G, self.design(name), state, part._rules().rho, joint_B)

    def loadings(self, name: str) -> np.ndarray:
        """A part's mean loadings a_β (k, N) on all the model's factors; 0 on those it lacks."""
        structure = self.model._parts[name]._structure
        loadings = np.zeros((len(self.inputs.factor_names), len(self.axes.series)))
        used = structure.factors_among(self.inputs)
        loadings[used] = self.filtered[name].state.m[structure.factor_states]
        return loadings

    def covariance(self, names: list[str]) -> np.ndarray:
        """The covariance Q of the named parts' linear predictors (equation 7, appendix A.2).

        Its rows and columns run over (parts, series, steps).
        """
        H, N = self.axes.shape
        loadings = np.hstack([self.loadings(name) for name in names])
        Q = np.einsum("ua,hjuv,vb->ahbj", loadings, self.joint_B, loadings, optimize=True)
        lower = np.concatenate([self.predictor(name).own_cov for name in names], axis=-1).T
        each = np.arange(len(names) * N)
        Q[each, :, each] += lower + np.triu(lower, 1).mT
        return Q.reshape(len(each) * H, -1)

    def keep_margin(self, name: str, scores: np.ndarray) -> None:
        """Standardise a mixture's second part's scores (N, H, ·) given a success, in place.

        Shared factors make a Bernoulli's successes select high scores, and this undoes it. The
        scores of any other part stay as they are.
        """
        if name == self.model._AFTER_SUCCESS and self.inputs.factor_names:
            gate, loadings = self.margins["bernoulli"], self.loadings("bernoulli")
            shared = np.einsum("un,huv,vn->hn", loadings, self.inputs.B, self.loadings(name))
            correlation = shared / np.sqrt(self.moments["bernoulli"].q * self.moments[name].q)
            mean, sd = moments_given_success(*latent_normal(gate.alpha, gate.beta), correlation)
            scores -= mean.T[..., None]
            scores /= sd.T[..., None]

    def key(self, seed: int, *purpose: str) -> np.uint64:
        """A random key for all series together, from the seed, the first step and a purpose."""
        return key_of(seed, str(self.axes.steps[0]), *purpose)

    def series_keys(self, seed: int, *purpose: str) -> np.ndarray:
        """A random key for each series (N,), which follows its label and not its position."""
        return derive(self._label_keys, self.key(seed, *purpose))

    def factor_deviations(self, samples: int, seed: int) -> np.ndarray:
        """Draws of φ − b, of shape (H, k, samples)."""
        H, k = self.inputs.b.shape
        noise = normals(np.array([self.key(seed, *self.inputs.factor_names)]), H * k, samples)[0]
        cov = self.joint_B.transpose(0, 2, 1, 3).reshape(H * k, H * k)
        return correlate(cov, noise).reshape(H, k, samples)

    @cached_property
    def _label_keys(self) -> np.ndarray:
        return np.array([key_of(str(label)) for label in self.axes.series.tolist()], np.uint64)
