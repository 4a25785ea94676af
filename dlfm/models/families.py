"""Dynamic generalised linear models: components, and a family for the observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from dlfm.kernels import records
from dlfm.kernels.conjugate import solve_beta, solve_gamma
from dlfm.models.checks import check_counts, check_discount, check_positive
from dlfm.models.distributions import BetaBinomial, Distribution, NegativeBinomial, StudentT
from dlfm.models.fit import Model
from dlfm.models.parts import Draw, Moments, Observed, Part

_FIRST_DISPERSION, _DISPERSION_DISCOUNT = 0.05, 0.995


@dataclass(frozen=True)
class DGLM(Part, Model):
    """A dynamic generalised linear model: λ = F'θ, where the components make up θ (section 2.1).

    A subclass says how y depends on the linear predictor λ.
    """

    @property
    def _parts(self) -> Mapping[str, Part]:
        return {"": self}

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        return {"": (y, trials)}

    def _compose(self, draw: Draw, trials: np.ndarray) -> np.ndarray:
        return draw("", trials)

    def _distribution(self, parts: Mapping[str, Any], tally: np.ndarray) -> Distribution:
        return parts[""]


@dataclass(frozen=True, kw_only=True)
class _CountDGLM(DGLM):
    rho: float = 1.0
    learn_dispersion: bool = False
    exact: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_discount("rho", self.rho)

    def _rules(self) -> records.Rules:
        return records.Rules(
            self._FAMILY,
            exact=bool(self.exact),
            rho=float(self.rho),
            dispersion_discount=_DISPERSION_DISCOUNT if self.learn_dispersion else 0.0,
        )

    def _first_learned(self) -> dict[int, float]:
        dispersion = _FIRST_DISPERSION if self.learn_dispersion else 0.0
        return {records.SCALE: 1.0, records.DISPERSION: dispersion}


@dataclass(frozen=True)
class Poisson(_CountDGLM):
    """The Poisson DGLM: counts with the rate exp(λ). Forecasts are negative binomial.

    A random effect lets the counts vary more. `rho` below 1 divides λ's variance, as in Berry and
    West (2020), so the effect fades as the state is learned. `learn_dispersion` adds a variance
    that is learned for each series.

    Two options give the methods that the paper improves on. `exact` replaces the conjugate tables
    by Newton's method. `factor_samples` makes each update an average over so many draws of the
    latent factors, made from `seed` (section 2.2), in place of equation 5.
    """

    _FAMILY = records.POISSON

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        check_counts("y", y)
        return super()._split(y, trials)

    def _link(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.log(y + 0.5)

    def _margin(self, moments: Moments, trials: np.ndarray) -> NegativeBinomial:
        return NegativeBinomial(*solve_gamma(moments.f, moments.q, bool(self.exact)))


class _LogisticDGLM(_CountDGLM):
    def _link(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return logit((y + 1) / (trials + 2))

    def _margin(self, moments: Moments, trials: np.ndarray) -> BetaBinomial:
        alpha, beta = solve_beta(moments.f, moments.q, bool(self.exact))
        return BetaBinomial(alpha, beta, trials)


@dataclass(frozen=True)
class Bernoulli(_LogisticDGLM):
    """The Bernoulli DGLM: 0 or 1, with the log odds λ. The options are `Poisson`'s."""

    _FAMILY = records.BERNOULLI

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        check_counts("y", y, most=1)
        return super()._split(y, trials)


@dataclass(frozen=True)
class Binomial(_LogisticDGLM):
    """The binomial DGLM: successes out of known `trials`, with the log odds λ.

    The options are `Poisson`'s. A step with no trials has no outcome.
    """

    _FAMILY = records.BINOMIAL

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        check_counts("y", y, most=trials)
        return super()._split(y, trials)

    def _check_trials(self, trials: ArrayLike | None) -> None:
        if trials is None:
            raise ValueError("trials must be given for a Binomial model")


@dataclass(frozen=True, kw_only=True)
class Normal(DGLM):
    """The normal DLM: y = λ + noise, whose variance is learned and may drift.

    Forecasts are Student t (West and Harrison, chapter 4). `variance` is the first estimate of the
    noise's, worth `dof` observations. Without it, the first estimate of the noise's sd is 1% of
    each series' first observation.
    """

    variance: float | None = None
    dof: float = 1.0
    variance_discount: float = 0.99

    _FAMILY = records.NORMAL

    def __post_init__(self) -> None:
        super().__post_init__()
        check_discount("variance_discount", self.variance_discount)
        check_positive("dof", self.dof)
        if self.variance is not None:
            check_positive("variance", self.variance)

    def _rules(self) -> records.Rules:
        return records.Rules(self._FAMILY, variance_discount=float(self.variance_discount))

    def _first_learned(self) -> dict[int, float]:
        return {records.SCALE: self.variance or 1e-4, records.DOF: self.dof}

    def _first_scale(self, y: np.ndarray) -> np.ndarray:
        return np.where((y != 0) & (self.variance is None), y * y, 1)

    def _link(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return y

    def _margin(self, moments: Moments, trials: np.ndarray) -> StudentT:
        return StudentT(moments.f, np.sqrt(moments.q + moments.S), moments.dof)
