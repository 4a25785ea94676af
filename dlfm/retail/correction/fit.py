"""A fitted correction, which is plain numbers, and its shift for given features."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dlfm.kernels.jit import kernel
from dlfm.kernels.trees import Trees

CONSTANT = 0.3  # the intercept's regressor: a steady error is one number, and so is slow to prove


@dataclass(frozen=True)
class Fit:
    """For each of some parameters: trees, and a linear model that follows the horizon."""

    features: tuple[str, ...]
    limits: np.ndarray  # (2, F): of the features that it was fitted to, which it does not go beyond
    horizon: int  # later steps count as this one
    coefficients: np.ndarray  # (parameters, 2, rows of `regressors`): alone, and times the last row
    trees: tuple[Trees, ...]

    def __call__(
        self, features: Mapping[str, np.ndarray] | np.ndarray, ahead: np.ndarray
    ) -> np.ndarray:
        """The shifts (parameters, N), for features and steps ahead (N,)."""
        x = regressors([features[name] for name in self.features], self.limits, ahead, self.horizon)
        shift = np.array([trees(x) for trees in self.trees])
        _add_linear(self.coefficients, x, shift)
        return shift

    @property
    def is_finite(self) -> bool:
        """Whether all its numbers are."""
        arrays = self.coefficients, *(trees.leaves for trees in self.trees)
        return all(np.isfinite(array).all() for array in arrays)

    def arrays(self) -> dict[str, np.ndarray]:
        """All its numbers and names, to be saved."""
        own = {"features": self.features, "limits": self.limits, "horizon": self.horizon}
        own["linear"] = self.coefficients
        for parameter, trees in enumerate(self.trees):
            own |= {f"{part} {parameter}": array for part, array in trees._asdict().items()}
        return {name: np.asarray(array) for name, array in own.items()}

    @classmethod
    def of_arrays(cls, saved: Mapping[str, np.ndarray]) -> "Fit":
        """The fit whose `arrays` these are."""
        parameters = range(len(saved["linear"]))
        trees = (Trees(*(saved[f"{part} {n}"] for part in Trees._fields)) for n in parameters)
        features, horizon = tuple(saved["features"].tolist()), int(saved["horizon"])
        return cls(features, saved["limits"], horizon, saved["linear"], tuple(trees))


def regressors(
    features: list[np.ndarray], limits: np.ndarray, ahead: np.ndarray, horizon: int
) -> np.ndarray:
    """The features, a constant, and the centred log of the steps ahead, as float32 (F + 2, N)."""
    logs = np.log(np.arange(1, horizon + 1))
    lead = (logs - logs.mean())[np.minimum(ahead, horizon) - 1] / 2
    x = np.array([*features, np.full(len(ahead), CONSTANT), lead], np.float32)
    x[np.isnan(x)] = 0.0
    x[:-2].clip(*limits[:, :, None], out=x[:-2])
    return x


@kernel
def _add_linear(coefficients: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """A matrix product would round otherwise for other numbers of series."""
    for parameter, row in np.ndindex(len(out), len(x) - 1):
        alone, with_lead = coefficients[parameter, 0, row], coefficients[parameter, 1, row]
        if alone == 0 and with_lead == 0:
            continue
        for n in range(x.shape[1]):
            out[parameter, n] += x[row, n] * (alone + with_lead * x[-1, n])
