"""A model and its fit: the two classes that name each other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm.kernels import records
from dlfm.kernels.filtering import new_trace
from dlfm.models.axes import Axes
from dlfm.models.baskets import widened
from dlfm.models.checks import check_whole
from dlfm.models.components import LatentFactor, Regression
from dlfm.models.effects import past_effects
from dlfm.models.factors import Factors
from dlfm.models.forecast import Forecast
from dlfm.models.inputs import Inputs, Table, read_factors, read_inputs
from dlfm.models.margins import Margins
from dlfm.models.outlook import Outlook
from dlfm.models.parts import Composition
from dlfm.models.updating import Filtered, advance, one_step_moments, prior


class Batch(NamedTuple):
    """The data of one call of `fit` or `update`. NaN in y is a missing outcome."""

    y: np.ndarray  # (T, N), and for the DBCM a last axis of sizes
    inputs: Inputs


class Model(Composition):
    """A DGLM or a mixture of DGLMs, before it has seen data. It never changes."""

    def fit(
        self,
        y: ArrayLike,
        X: Table | None = None,
        *,
        factors: Factors | None = None,
        trials: ArrayLike | None = None,
    ) -> "Fit":
        """Filter y, which is one series (steps,) or many (steps, series). NaN is missing.

        `X[name]` is a regressor: one column for all series, or a table shaped like y. `trials`,
        for a `Binomial`, is the same. Pandas objects are matched to y by their labels, so they
        may cover other steps too.
        """
        axes = self._axes(y, None)
        priors = {name: prior(part, len(axes.series)) for name, part in self._parts.items()}
        blank = Fit(self, axes, priors, np.zeros((len(axes.series), 0)), ())
        return blank._after(_read_batch(self, axes, y, X, factors, trials), axes)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model: the posterior, and the data behind it. `update` gives a new one.

    A fit never changes. Only the last state is kept, and anything about earlier steps comes from
    filtering again.
    """

    model: Model
    _axes: Axes = field(repr=False)
    _parts: Mapping[str, Filtered] = field(repr=False)
    _tally: np.ndarray = field(repr=False)
    _batches: tuple[Batch, ...] = field(repr=False)

    def update(
        self,
        y: ArrayLike,
        X: Table | None = None,
        *,
        factors: Factors | None = None,
        trials: ArrayLike | None = None,
    ) -> "Fit":
        """Filter the steps that come next. The result is exactly that of one `fit` of them all.

        The arguments are those of the model's `fit`. y must carry on with no gap; NaN is missing.
        """
        axes = self.model._axes(y, self._axes)
        whole = self._axes.lengthened(len(axes.steps))
        return self._after(_read_batch(self.model, axes, y, X, factors, trials), whole)

    def forecast(
        self,
        horizon: int,
        X: Table | None = None,
        *,
        factors: Factors | None = None,
        trials: ArrayLike | None = None,
    ) -> Forecast:
        """Forecast the next `horizon` steps, given their regressors, factors and trials.

        Those are shaped as in the model's `fit`, and none may be NaN. The moments are those of
        appendix A.
        """
        check_whole("horizon", horizon)
        model, axes = self.model, self._axes.following(horizon)
        model._check_trials(trials)
        factors = read_factors(axes, factors, model._names(LatentFactor))
        inputs = read_inputs(axes, X, trials, factors, model._names(Regression), np.array(True))
        return Forecast(Outlook(model, axes, self._parts, self._tally, inputs, factors._joint()))

    @cached_property
    def one_step(self) -> Margins:
        """The forecast of each past step from the step before (section 2.1).

        It is NaN where a regressor or the number of trials was missing.
        """
        (y, inputs), model = self._history, self.model
        trials = np.nan_to_num(inputs.trials)
        parts = {
            name: model._parts[name]._margin(one_step_moments(trace), trials)
            for name, trace in self._replayed(steps=len(y))
        }
        tally = model._tally(y)
        distribution = model._distribution(parts, tally.cumsum(axis=0) - tally)
        return Margins(self._axes, distribution, inputs.unknown())

    def trajectories(self) -> pd.DataFrame:
        """The filtered `mean` and `sd` of each state, with a row for each step, series and state.

        A mixture's states are prefixed by their part, as in "poisson level". For the normal
        family, `sd` is the scale of a Student t.
        """
        traces = dict(self._replayed(states=len(self._axes.steps)))
        moments = np.concatenate([trace.states for trace in traces.values()], axis=2)
        return self._tabulate(self._axes.steps, moments[:, 0], moments[:, 1])

    def coefficients(self) -> pd.DataFrame:
        """The posterior `mean` and `sd` of each state now: the last step of `trajectories`."""
        states = [part.state for part in self._parts.values()]
        variances = [s.learned[records.SCALE] * np.einsum("iin->in", s.C) for s in states]
        mean, variance = np.vstack([state.m for state in states]), np.vstack(variances)
        return self._tabulate(self._axes.steps[-1:], mean[None], variance[None]).droplevel("step")

    def noise_variance(self) -> pd.DataFrame:
        """The learned variance of the noise, with a row for each series and a column for each part.

        It is a normal's observation variance, or the variance of a count's random effect.
        """
        variances = {}
        for name, model in self.model._parts.items():
            row = records.SCALE if model._FAMILY == records.NORMAL else records.DISPERSION
            variances[name or type(model).__name__.lower()] = self._parts[name].state.learned[row]
        return pd.DataFrame(variances, self._axes.series)

    def factors(self, *, filtered: bool = False) -> Factors:
        """A `Normal` model's effects at each past step, as latent factors for other models.

        This makes the model the external M0 of equation 4. There is a factor for each component's
        name, their sum "forecast", and the observation noise "shock". "level" and "forecast" are
        measured from the first observation. The moments are those of the step before, as in the
        paper, or if `filtered` those after each outcome.
        """
        return past_effects(self.model, *self._history, filtered)

    def _after(self, batch: Batch, axes: Axes) -> "Fit":
        model, n = self.model, len(axes.series)
        parts = {}
        for name, observed in model._split(batch.y, batch.inputs.trials).items():
            part = model._parts[name]
            part._structure.check_scales(batch.inputs)
            design = part._structure.design(batch.inputs, n)
            parts[name] = advance(part, self._parts[name], design, *observed)
        tally = np.add(*widened([self._tally, model._tally(batch.y).sum(axis=0)]))
        return Fit(model, axes, parts, tally, (*self._batches, batch))

    @property
    def _history(self) -> Batch:
        ys, each = zip(*self._batches, strict=True)
        X = {name: _joined([inputs.X[name] for inputs in each]) for name in each[0].X}
        trials, b, B = (_joined([getattr(i, key) for i in each]) for key in ("trials", "b", "B"))
        inputs = Inputs(self._axes.steps, X, trials, each[0].factor_names, b, B)
        return Batch(np.concatenate(widened(ys)), inputs)

    def _replayed(self, steps: int = 0, states: int = 0) -> Iterator[tuple[str, records.Trace]]:
        (y, inputs), n = self._history, len(self._axes.series)
        for name, observed in self.model._split(y, inputs.trials).items():
            part = self.model._parts[name]
            trace = new_trace(len(part._structure.states), n, steps, states)
            advance(part, prior(part, n), part._structure.design(inputs, n), *observed, trace)
            yield name, trace

    def _tabulate(self, steps: pd.Index, mean: np.ndarray, variance: np.ndarray) -> pd.DataFrame:
        """A table of means and sds, from arrays of shape (steps, states, series)."""
        states = [
            f"{name} {state}".strip()
            for name, part in self.model._parts.items()
            for state in part._structure.states
        ]
        levels = [steps, self._axes.series.to_flat_index(), states]
        codes = np.indices([len(level) for level in levels]).reshape(3, -1)
        kept, names = [0, 2] if self._axes.single else [0, 1, 2], ["step", "series", "state"]
        index = pd.MultiIndex(
            [levels[i] for i in kept], codes[kept], names=[names[i] for i in kept]
        )
        sd = np.sqrt(variance.clip(min=0))
        return pd.DataFrame({"mean": mean.mT.ravel(), "sd": sd.mT.ravel()}, index)


def _read_batch(
    model: Model, axes: Axes, y: Any, X: Table | None, factors: Factors | None, trials: Any
) -> Batch:
    model._check_trials(trials)
    y = model._read(y, axes)
    seen = ~np.isnan(y).reshape(*axes.shape, -1).any(axis=-1)
    factors = read_factors(axes, factors, model._names(LatentFactor))
    return Batch(y, read_inputs(axes, X, trials, factors, model._names(Regression), seen))


def _joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays joined along the steps. A column may be shared by the series in only some."""
    rest = np.broadcast_shapes(*(piece.shape[1:] for piece in pieces))
    return np.concatenate([np.broadcast_to(piece, (len(piece), *rest)) for piece in pieces])
