"""The forecast of the steps ahead: its margins, and the joint distribution behind them."""

import warnings
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.kernels.records import POISSON
from dlfm.models.checks import check_choice, check_whole
from dlfm.models.copula_paths import copula_paths
from dlfm.models.effects import future_effects
from dlfm.models.factors import Factors
from dlfm.models.margins import Margins
from dlfm.models.outlook import Outlook
from dlfm.models.recursive_paths import simulate

Copula: TypeAlias = Literal["normal", "t"]

_VAGUE_Q = 25  # the gamma's mean is then some 50 times exp(f), and rests on its far tail


class Forecast(Margins):
    """The forecast of the steps ahead: analytic margins, and joint samples over steps and series.

    Samples have the shape (steps, samples), or (steps, series, samples) for many series. They
    depend on the seed, the first step and each series' label, and on no other series.
    """

    def __init__(self, outlook: Outlook) -> None:
        distribution = outlook.model._distribution(outlook.margins, outlook.tally)
        super().__init__(outlook.axes, distribution, unknown=np.array(False))
        self._outlook = outlook
        _warn_if_vague(outlook)

    def paths(
        self, samples: int = 1000, *, seed: int = 0, copula: Copula = "normal", dof: float = 9
    ) -> np.ndarray:
        """Joint draws over steps and series, by the copula (section 3.1). `dof` is the t copula's.

        A DGLM's draws have its analytic margins. For mixtures with factors, see the library guide.
        """
        _check_sampling(samples, seed)
        return self._steps_first(copula_paths(self._outlook, samples, seed, _dof(copula, dof)))

    def recursive_paths(self, samples: int = 1000, *, seed: int = 0) -> np.ndarray:
        """Joint draws the traditional way: sample the factors, then draw, update and repeat.

        This is the simulation at the end of section 2.1, which the copula replaces.
        """
        _check_sampling(samples, seed)
        return self._steps_first(simulate(self._outlook, samples, seed, recursive=True))

    def sampled_margins(self, samples: int = 1000, *, seed: int = 0) -> np.ndarray:
        """Draws of each step on its own, with the factors sampled. Do not add them over steps."""
        _check_sampling(samples, seed)
        return self._steps_first(simulate(self._outlook, samples, seed, recursive=False))

    def joint_log_density(
        self,
        y: ArrayLike,
        samples: int = 2000,
        *,
        seed: int = 0,
        copula: Copula = "normal",
        dof: float = 9,
    ) -> float:
        """The log density of all of y together, by importance sampling. NaN cells are left out.

        For the DBCM, y is as in `fit`, and the density is that of the transactions and the cascade.
        """
        from dlfm.models.joint_density import joint_log_density  # scipy.stats is slow to import

        _check_sampling(samples, seed)
        outcomes = self._outlook.model._read(y, self._axes)
        return joint_log_density(self._outlook, outcomes, samples, seed, _dof(copula, dof))

    def correlation(self, part: str | None = None) -> pd.DataFrame:
        """The copula's correlation matrix, over steps or (series, step). Mixtures name a `part`.

        It is that of the linear predictors' Q (equation 7 and appendix A.2).
        """
        if part is not None or "" not in self._outlook.filtered:
            check_choice("part", part, [name or None for name in self._outlook.filtered])
        Q, axes = self._outlook.covariance([part or ""]), self._axes
        labels = axes.steps
        if not axes.single:
            labels = pd.MultiIndex.from_product([axes.series.to_flat_index(), axes.steps])
        return pd.DataFrame(Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal())), labels, labels)

    def factors(self) -> Factors:
        """A `Normal` model's effects over these steps, jointly. They continue `Fit.factors`."""
        return future_effects(self._outlook)

    def _steps_first(self, draws: np.ndarray) -> np.ndarray:
        draws = np.ascontiguousarray(draws.swapaxes(0, 1), float)
        return draws[:, 0] if self._axes.single else draws


def _warn_if_vague(outlook: Outlook) -> None:
    for name, part in outlook.model._parts.items():
        vague = outlook.axes.series[(outlook.moments[name].q > _VAGUE_Q).any(axis=0)]
        if part._FAMILY == POISSON and len(vague):
            whose = "y" if outlook.axes.single else f"{len(vague)} series, such as {vague[0]!r}"
            message = (
                f"next to nothing is known of the rate of {whose}, so the mean is unreliable: "
                "narrow the priors, or use a Level in place of a Trend that goes long without data"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def _check_sampling(samples: int, seed: int) -> None:
    check_whole("samples", samples)
    check_whole("seed", seed, least=0)


def _dof(copula: Copula, dof: float) -> float | None:
    check_choice("copula", copula, ["normal", "t"])
    if not 3 <= dof < np.inf:
        raise ValueError(f"dof must be a number of at least 3, not {dof!r}")
    return float(dof) if copula == "t" else None
