"""The conjugate forecast distributions (section 2.1), and the mixtures made of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from dlfm.kernels.quantiles import count_quantiles

_LARGEST_MEAN = 1e9  # beyond it the count quantiles lose their accuracy


class Distribution(ABC):
    """A forecast distribution for each cell of an array, usually (steps, series).

    An argument y has the cells' shape and no NaN.
    """

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance."""

    @abstractmethod
    def log_density(self, y: np.ndarray) -> np.ndarray:
        """The log of P(Y = y), or of the density where Y is continuous."""

    @abstractmethod
    def cdf(self, y: np.ndarray) -> np.ndarray:
        """The chance of y or less, P(Y ≤ y)."""

    @abstractmethod
    def below(self, y: np.ndarray) -> np.ndarray:
        """The chance of less than y, P(Y < y)."""

    @abstractmethod
    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The least values whose cdf reaches each level, on a new last axis."""


class Counts(Distribution):
    """A distribution on 0, 1, 2 …, which are the only values that `log_pmf` and `at_most` get."""

    @abstractmethod
    def log_pmf(self, k: np.ndarray) -> np.ndarray:
        """The log of P(Y = k)."""

    @abstractmethod
    def at_most(self, k: np.ndarray) -> np.ndarray:
        """The chance of k or less, P(Y ≤ k)."""

    def log_density(self, y: np.ndarray) -> np.ndarray:
        possible = (y >= 0) & (y == np.floor(y))
        return np.where(possible, self.log_pmf(np.where(possible, y, 0)), -np.inf)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.where(y >= 0, self.at_most(np.floor(np.maximum(y, 0))), 0)

    def below(self, y: np.ndarray) -> np.ndarray:
        return self.cdf(np.ceil(y) - 1)


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """The Poisson DGLM's forecast: a Poisson whose rate is gamma, with shape α and rate β."""

    alpha: np.ndarray
    beta: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.alpha / self.beta
        return mean, mean * (1 + 1 / self.beta)

    def log_pmf(self, k: np.ndarray) -> np.ndarray:
        alpha, beta = self.alpha, self.beta
        return _log_ways(alpha, k) - alpha * np.log1p(1 / beta) - k * np.log1p(beta)

    def at_most(self, k: np.ndarray) -> np.ndarray:
        alpha, beta = self.alpha, self.beta
        at_most = special.betainc(alpha, k + 1, beta / (1 + beta))
        huge = beta > 1e4  # where β / (1 + β) loses its digits
        at_most[huge] = special.betaincc(k[huge] + 1, alpha[huge], 1 / (1 + beta[huge]))
        return at_most

    def quantiles(self, levels: np.ndarray, chance: np.ndarray | None = None) -> np.ndarray:
        """Quantiles, with the levels on a new last axis. With `chance`, those of `ZeroOrCount`."""
        mean = self.moments()[0]
        if (mean > _LARGEST_MEAN).any():
            raise ValueError(
                f"quantiles of counts need a mean of at most {_LARGEST_MEAN:.0e}, not "
                f"{np.nanmax(mean):.2g}: narrow the priors, shorten the horizon, "
                "or give counts this large a dlfm.Normal"
            )
        return count_quantiles(levels, self.alpha, self.beta, chance)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one outcome for each cell."""
        return rng.poisson(np.minimum(rng.gamma(self.alpha) / self.beta, 1e18)).astype(float)


@dataclass(frozen=True)
class BetaBinomial(Counts):
    """The binomial DGLM's forecast: a binomial whose chance is Beta(α, β).

    With one trial it is the Bernoulli's forecast.
    """

    alpha: np.ndarray
    beta: np.ndarray
    trials: np.ndarray

    @property
    def chance(self) -> np.ndarray:
        """The mean chance of success in one trial."""
        return self.alpha / (self.alpha + self.beta)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, total = self.trials * self.chance, self.alpha + self.beta
        return mean, mean * self.beta / total * (total + self.trials) / (total + 1)

    def log_pmf(self, k: np.ndarray) -> np.ndarray:
        failures = np.maximum(self.trials - k, 0)
        ways = _log_ways(self.alpha, k) + _log_ways(self.beta, failures)
        ways -= _log_ways(self.alpha + self.beta, self.trials)
        return np.where(k > self.trials, -np.inf, ways)

    def at_most(self, k: np.ndarray) -> np.ndarray:
        total = np.zeros(k.shape)
        for count in range(int(np.minimum(k, self.trials).max()) + 1):
            total += (count <= k) * np.exp(self.log_pmf(np.array(count)))
        return np.where(k >= self.trials, 1, total.clip(max=1))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        total, out = np.zeros(self.alpha.shape), np.zeros((*self.alpha.shape, len(levels)))
        for count in range(int(self.trials.max())):
            total += np.exp(self.log_pmf(np.array(count)))
            out += (total[..., None] < levels) & (count < self.trials)[..., None]
        return out

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one outcome for each cell."""
        return rng.binomial(self.trials.astype(int), rng.beta(self.alpha, self.beta)).astype(float)


@dataclass(frozen=True)
class StudentT(Distribution):
    """The normal DLM's forecast: centre + scale × a Student t with `dof` degrees of freedom."""

    centre: np.ndarray
    scale: np.ndarray
    dof: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(divide="ignore"):
            return self.centre, self.scale**2 * self.dof / np.maximum(self.dof - 2, 0)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        n, z = self.dof, (y - self.centre) / self.scale
        norm = special.betaln(0.5, n / 2) + np.log(np.sqrt(n) * self.scale)
        return -(n + 1) / 2 * np.log1p(z * z / n) - norm

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return special.stdtr(self.dof, (y - self.centre) / self.scale)

    def below(self, y: np.ndarray) -> np.ndarray:
        return self.cdf(y)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        standard = special.stdtrit(self.dof[..., None], levels)
        return self.centre[..., None] + self.scale[..., None] * standard

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one outcome for each cell."""
        return self.centre + self.scale * rng.standard_t(self.dof, self.centre.shape)


@dataclass(frozen=True)
class ZeroOrCount(Counts):
    """The DCMM's forecast (equation 9): 0, or with the chance of `occurs`, 1 + `extra`."""

    occurs: BetaBinomial
    extra: NegativeBinomial

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.extra.moments()
        return _or_zero(self.occurs.chance, mean + 1, variance)

    def log_pmf(self, k: np.ndarray) -> np.ndarray:
        return self.occurs.log_pmf(np.sign(k)) + np.where(k > 0, self.extra.log_density(k - 1), 0)

    def at_most(self, k: np.ndarray) -> np.ndarray:
        return 1 - self.occurs.chance * (1 - self.extra.cdf(k - 1))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.extra.quantiles(levels, self.occurs.chance)


@dataclass(frozen=True)
class ZeroOrAmount(Distribution):
    """The DLMM's forecast: a mass at 0, and a density elsewhere."""

    occurs: BetaBinomial
    amount: StudentT

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return _or_zero(self.occurs.chance, *self.amount.moments())

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return self.occurs.log_pmf(1.0 * (y != 0)) + (y != 0) * self.amount.log_density(y)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.below(y) + (1 - self.occurs.chance) * (y == 0)

    def below(self, y: np.ndarray) -> np.ndarray:
        return self.occurs.chance * self.amount.cdf(y) + (1 - self.occurs.chance) * (y > 0)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        chance = self.occurs.chance[..., None]
        negative = levels < self.below(np.zeros(1))[..., None]
        positive = levels > self.cdf(np.zeros(1))[..., None]
        within = np.select([negative, positive], [levels / chance, 1 - (1 - levels) / chance], 0.5)
        return np.where(negative | positive, self.amount.quantiles(within), 0)


def _log_ways(shape: np.ndarray, k: np.ndarray) -> np.ndarray:
    """log Γ(shape + k) / (Γ(shape) k!), in a form that survives the huge shapes of a small q."""
    return -np.log(shape + k) - special.betaln(shape, k + 1)


def _or_zero(p: np.ndarray, mean: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return p * mean, p * (var + (1 - p) * mean**2)
