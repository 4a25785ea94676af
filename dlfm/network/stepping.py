"""Forecast one step, see it, update: the cycle of every series in the network."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from dlfm.kernels import records
from dlfm.kernels.conjugate import solve_gamma
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.forecasting import forecast_predictor
from dlfm.kernels.jit import plain
from dlfm.kernels.records import Design, State
from dlfm.network.dynamics import LEVEL, Dynamics
from dlfm.network.model import Steps

_SURPRISING = 3.0  # sd


class Moments(NamedTuple):
    """The mean and variance of a log rate or a latent factor, each of shape (T, ·)."""

    mean: np.ndarray
    variance: np.ndarray

    def rate(self) -> np.ndarray:
        """The mean of the conjugate gamma, and so of the count."""
        alpha, beta = solve_gamma(*self)
        return alpha / beta


class Factor(NamedTuple):
    """A latent factor's moments b and B at each step, before and after that step is seen."""

    ahead: Moments  # from the steps before alone: what a forecast may use
    after: Moments  # with the step itself seen: what the update uses


class Bounds(NamedTuple):
    """Limits on forecasts of the log rate. NaN is no limit.

    Each array has the shape (2, T, N): the lower, then the upper.
    """

    ends: np.ndarray
    leeway: np.ndarray

    def correction(self, t: int, f: np.ndarray) -> np.ndarray:
        """What to add to step t's forecasts f (N,) to bring them back to an end.

        It is 0 unless a forecast has passed that end by more than the leeway.
        """
        (low, high), (below, above) = self.ends[:, t], self.leeway[:, t]
        return np.select([f < low - below, f > high + above], [low - f, high - f])


class Passage(NamedTuple):
    """What the filter recorded of N series over T steps: their forecasts and its signals."""

    live: np.ndarray  # (T, N): the series had a trip before this step, so it has a forecast
    ahead: Moments  # the one-step forecast of its log rate
    given: Moments  # the same once the factors are seen, which the monitor tests
    loadings: np.ndarray  # (T, factors, N), their prior means
    signal: np.ndarray  # (T, N)
    log_bayes_factor: np.ndarray


def trips_before(series: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each series' trips so far, before each step and after the last: (T + 1, N). NaN adds none."""
    return np.nancumsum(np.vstack([series["trips"], counts]), axis=0)


def debuts(series: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step and the series of each first trip."""
    step, which = np.nonzero((trips_before(series, counts)[:-1] == 0) & (counts > 0))
    return step, which


def advance(
    dynamics: Dynamics,
    series: np.ndarray,
    steps: Steps,
    counts: np.ndarray,
    factor: Factor,
    source: np.ndarray,
    bounds: Bounds | None = None,
) -> tuple[np.ndarray, Passage]:
    """Forecast and filter series step by step. Gives their new states and what was recorded.

    `counts` has the shape (T, N), and NaN is unknown. `source` (factors, N) picks each series'
    columns of `factor`, which enter as in equation 5.

    A series starts after its first trip, which the caller has put into its prior. Its level is
    moved whenever that keeps its forecast within `bounds`.
    """
    T, N = counts.shape
    trips = trips_before(series, counts)
    live = trips[:-1] > 0
    state = State(*(plain(np.moveaxis(series[name], 0, -1).copy()) for name in State._fields))
    rules, F, source = dynamics.rules(), dynamics.regressors(steps), plain(source, np.int32)
    no_regressors = np.empty(0, np.int64), np.empty((0, 1, N))
    ahead, after = (plain(np.stack(moments, axis=1)) for moments in factor)

    def design(t: int, moments: np.ndarray) -> Design:
        b, B = moments[t, 0].reshape(1, 1, -1), moments[t, 1].reshape(1, 1, 1, -1)
        return Design(F[t : t + 1], *no_regressors, dynamics.loadings.reshape(-1, 1), source, b, B)

    trace, verdicts = new_trace(dynamics.size, N, steps=1), np.empty((records.STEP_ROWS, T, N))
    forecast, loadings = np.empty((2, T, N)), np.empty((T, len(source), N))
    for t in range(T):
        G = dynamics.evolution(state.learned[records.DISPERSION])
        predictor = forecast_predictor(G, design(t, ahead), state)
        forecast[0, t], forecast[1, t] = predictor.f, predictor.q
        if bounds is not None:
            correction = bounds.correction(t, forecast[0, t])
            state.m[LEVEL] += correction
            forecast[0, t] += correction
        loadings[t] = state.m[dynamics.loadings]
        start = np.where(live[t], -1.0, 1.0)
        before = state.learned.copy()
        state = run_filter(rules, G, design(t, after), state, counts[t : t + 1], start, trace=trace)
        verdicts[:, t] = trace.steps[0]
        _remember_dispersion(rules.dispersion_discount, before, state.learned)

    series = series.copy()
    series["trips"] = trips[-1]
    for name, part in zip(State._fields, state, strict=True):
        series[name] = np.moveaxis(part, -1, 0)
    given = Moments(verdicts[records.STEP_F], verdicts[records.STEP_Q])
    signal, evidence = verdicts[records.STEP_SIGNAL], verdicts[records.STEP_EVIDENCE]
    return series, Passage(live, Moments(*forecast), given, loadings, signal, evidence)


def _remember_dispersion(discount: float, before: np.ndarray, learned: np.ndarray) -> None:
    """Retake the step in the random effect's variance, with the precision of busier times.

    The filter keeps no more precision than steps like the latest would give, which at night is
    none. Every empty hour would then raise the variance, and with it the next day's means.
    """
    rows = [records.DISPERSION, records.DISPERSION_PRECISION]
    (old, old_precision), (new, precision) = before[rows], learned[rows]
    if_busy = 2 / ((1 - discount) * old**2)
    kept = np.maximum(precision, np.minimum(discount * old_precision, if_busy))
    learned[rows] = old + (new - old) * precision / kept, kept


def open_minded(prior: Moments, counts: np.ndarray) -> Moments:
    """The prior of the log rate, widened to reach a count that surprised it.

    A series may discount an outlier, but the series beneath it must hear what really happened.
    """
    error = np.log((counts + 0.5) / (prior.rate() + 0.5))
    surprising = error**2 > _SURPRISING**2 * (prior.variance + 1 / (prior.rate() + 1))
    return Moments(prior.mean, prior.variance + np.where(surprising, error**2, 0))


def posterior(prior: Moments, counts: np.ndarray) -> Moments:
    """The conjugate update of a log rate, from [f, q] to [g, p] (section 2.1).

    `counts` has the moments' shape. A NaN count is unknown, and changes nothing.
    """
    alpha, beta = solve_gamma(*prior)
    unknown = np.isnan(counts)
    alpha, beta = alpha + np.where(unknown, 0, counts), beta + ~unknown
    mean = np.where(unknown, prior.mean, digamma(alpha) - np.log(beta))
    return Moments(mean, zeta(2, alpha))
