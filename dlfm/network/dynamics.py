"""The Poisson DGLM that every series of the network follows. Its states are

level, slope    local linear growth, with a damped slope
swing           an AR(1) state for rushes and lulls that pass within hours
profiles        effects of the time of day or week: straight lines between knots
loadings        on the latent factors
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dlfm.kernels import records
from dlfm.kernels.records import Evolution, Rules
from dlfm.network.model import DAY, HOUR, WEEK, NetworkModel, Steps

LEVEL, SLOPE, SWING = range(3)

# As in a DLM, W is a multiple of the observation variance, which here is the random effect's.
_FIRST_DISPERSION, _FIRST_PRECISION, _LARGEST_VOLATILITY = 0.02, 500.0, 0.03
_MEMORY, _SHORTEST_MEMORY = 4 * DAY, 30  # of that variance: in seconds, and in steps
_SLOPE_VARIANCE, _SWING_VARIANCE = 0.1, 1.5  # stationary
_LEVEL_DRIFT, _PROFILE_DRIFT, _LOADING_DRIFT = 2.0, 0.15, 0.002  # in a week
_SWING_SECONDS = 3 * HOUR

_SHIFT = float(np.log(2))  # the monitor's alternatives: twice the flow, or half


@dataclass(frozen=True)
class Profile:
    """A periodic effect, such as the time of day's: straight lines between evenly spaced knots.

    `period` is in seconds. The prior gives each knot `variance`, and ties knots together over about
    `reach` seconds.
    """

    period: int
    knots: int
    variance: float
    reach: int

    def covariance(self) -> np.ndarray:
        """The prior covariance (knots, knots), which decays with distance around the cycle."""
        phase = np.pi * np.arange(self.knots) / self.knots
        chord = self.period / np.pi * abs(np.sin(phase[:, None] - phase))
        return self.variance * np.exp(-chord / self.reach)

    def weights(self, steps: Steps) -> np.ndarray:
        """The profile's entries of F, of shape (T, knots): how much of each knot a step takes."""
        position = steps.clock % self.period * self.knots / self.period
        distance = abs(position[:, None] - np.arange(self.knots))
        return np.maximum(1 - np.minimum(distance, self.knots - distance), 0)


def profile(step: int, period: int, spacing: int, variance: float, reach: int) -> list[Profile]:
    """A list of one `Profile`, or an empty list if the period is under two steps.

    Its knots are `spacing` apart, or a step if that is longer. All lengths are in seconds.
    """
    knots = period // max(spacing, step)
    return [Profile(period, knots, variance, reach)] if knots > 1 else []


@dataclass(frozen=True)
class Dynamics:
    """The DGLM of one kind of series: the network's total, a node's total, or a pair."""

    model: NetworkModel
    step: int  # seconds
    level_variance: float  # of the prior, as are the loadings' moments
    profiles: list[Profile]
    loading_mean: tuple[float, ...]
    loading_variance: tuple[float, ...]  # 0 makes its factor an offset
    intervention: float = 0.1  # the least variance that a shift adds to the level

    @cached_property
    def size(self) -> int:
        """The number of states, p."""
        return 3 + sum(each.knots for each in self.profiles) + len(self.loading_mean)

    @cached_property
    def loadings(self) -> np.ndarray:
        """The positions of the states that multiply the latent factors."""
        return np.arange(self.size - len(self.loading_mean), self.size)

    def new_series(self, n: int) -> np.ndarray:
        """The priors of n series that have had no trip yet, as records of trips, m, C, learned."""
        p = self.size
        state = [("m", float, (p,)), ("C", float, (p, p)), ("learned", float, records.LEARNED_ROWS)]
        series = np.zeros(n, [("trips", float), *state])
        series["m"][:, self.loadings] = self.loading_mean
        passing = _FIRST_DISPERSION * np.array([_SLOPE_VARIANCE, _SWING_VARIANCE])
        series["C"] = block_diag(
            np.diag([self.level_variance, *passing]),
            *(each.covariance() for each in self.profiles),
            np.diag(self.loading_variance),
        )
        series["learned"][:, records.SCALE] = 1
        series["learned"][:, records.DISPERSION] = _FIRST_DISPERSION
        series["learned"][:, records.DISPERSION_PRECISION] = _FIRST_PRECISION
        return series

    def regressors(self, steps: Steps) -> np.ndarray:
        """The regression vectors F, of shape (T, p), with zeros where the factors go."""
        trend = np.tile([1.0, 0.0, 1.0], (len(steps), 1))
        factors = np.zeros((len(steps), len(self.loadings)))
        return np.hstack([trend, *(each.weights(steps) for each in self.profiles), factors])

    def evolution(self, dispersion: np.ndarray) -> Evolution:
        """The G and W of equation 2, for series whose random effects have these variances (N,)."""
        G = self._unit_evolution
        noise = G.noise * np.minimum(dispersion, _LARGEST_VOLATILITY)
        return G._replace(noise=noise, discount=np.empty((0, len(dispersion))))

    @cached_property
    def _unit_evolution(self) -> Evolution:
        p, weeks = self.size, self.step / WEEK
        rho = np.exp(-self.step / max(_SWING_SECONDS, 2 * self.step))
        diagonal, coupling, partner = np.ones(p), np.zeros(p), np.arange(p)
        diagonal[[SLOPE, SWING]] = rho
        coupling[LEVEL], partner[[LEVEL, SLOPE]] = 1 - rho, (SLOPE, LEVEL)
        noise = np.full(p, _PROFILE_DRIFT * weeks)
        noise[LEVEL] = _LEVEL_DRIFT * weeks
        noise[[SLOPE, SWING]] = np.array([_SLOPE_VARIANCE, _SWING_VARIANCE]) * (1 - rho**2)
        noise[self.loadings] = _LOADING_DRIFT * weeks * np.sign(self.loading_variance)
        no_blocks = np.zeros(1, np.int64), np.empty((0, 1))
        return Evolution(
            diagonal, coupling, partner, *no_blocks, noise[:, None], np.full(p, np.inf)
        )

    def rules(self) -> Rules:
        """The filter's settings: a Poisson with a learned random effect, under the monitor."""
        return Rules(
            records.POISSON,
            dispersion_discount=1 - 1 / max(_MEMORY / self.step, _SHORTEST_MEMORY),
            outlier=float(self.model.outlier),
            shift=_SHIFT,
            threshold=float(self.model.threshold),
            state_up=LEVEL,
            state_down=LEVEL,
            intervention=self.intervention,
        )
