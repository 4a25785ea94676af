"""The blocks of states that a model is composed of.

Each gives its part of F, G and W in equation 2. Trends, Fourier seasons, regressions and the
discounting of blocks are as in West and Harrison, chapters 6 to 9.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from dlfm.models.checks import as_floats, as_names, check_discount, check_positive, check_whole


@dataclass(frozen=True)
class Component(ABC):
    """A block of states with one discount factor.

    `mean` and `sd` give the prior for the first step: one number, or one for each state. In a
    `Normal` model `sd` is in units of the observation sd. Discounting pauses rather than take a
    state's sd above both its prior and the default prior.
    """

    _: KW_ONLY
    discount: float = 0.995
    mean: float | Sequence[float] | None = None
    sd: float | Sequence[float] | None = None

    _DEFAULT_MEAN: ClassVar[float] = 0.0
    _DEFAULT_SD: ClassVar[Any]  # on the log or logit scale
    _DEFAULT_NORMAL_SD: ClassVar[Any] = 30.0

    def __post_init__(self) -> None:
        check_discount("discount", self.discount)
        for argument in ("mean", "sd"):
            if getattr(self, argument) is None:
                continue
            values = as_floats(argument, getattr(self, argument))
            if values.shape not in [(), (len(self.states),)] or np.isnan(values).any():
                raise ValueError(f"{argument} must be a number, or one for each of {self.states}")
            if argument == "sd" and (values < 0).any():
                raise ValueError("sd must not be negative")
            self._set(argument, tuple(values.tolist()) if values.ndim else float(values))

    @property
    @abstractmethod
    def states(self) -> tuple[str, ...]:
        """The names of the states."""

    @property
    def _effect(self) -> str:
        """What the component's effect is called as a factor."""
        return " + ".join(self.states)

    def _set(self, field: str, value: Any) -> None:
        """Keep an argument in an immutable form."""
        object.__setattr__(self, field, value)

    def _transition(self) -> np.ndarray:
        """The component's block of G."""
        return np.eye(len(self.states))

    def _regressors(self, steps: pd.Index) -> np.ndarray:
        """Its entries of F, as far as they are the same for every series: (steps, states)."""
        return np.zeros((len(steps), len(self.states)))


@dataclass(frozen=True)
class Level(Component):
    """A local level: a random walk.

    Without a `mean`, each series' first observation centres its prior.
    """

    _: KW_ONLY
    discount: float = 0.98

    _DEFAULT_SD: ClassVar[Any] = 1.5

    @property
    def states(self) -> tuple[str, ...]:
        return ("level",)

    @property
    def _effect(self) -> str:
        return "level"

    def _regressors(self, steps: pd.Index) -> np.ndarray:
        return np.tile(np.eye(len(self.states))[0], (len(steps), 1))


@dataclass(frozen=True)
class Trend(Level):
    """Local linear growth: a level that moves by its slope at each step."""

    _DEFAULT_SD = (1.5, 0.03)
    _DEFAULT_NORMAL_SD = (30.0, 10.0)

    @property
    def states(self) -> tuple[str, ...]:
        return ("level", "slope")

    def _transition(self) -> np.ndarray:
        return np.array([[1.0, 1.0], [0.0, 1.0]])


@dataclass(frozen=True)
class Seasonal(Component):
    """A Fourier pattern that repeats every `period` steps, which need not be a whole number.

    `harmonics` is how many to use, or which. The default is the first three, or all there are.
    """

    period: float
    harmonics: int | Sequence[int] | None = None

    _DEFAULT_SD = 0.5

    def __post_init__(self) -> None:
        check_positive("period", self.period)
        if self.period < 2:
            raise ValueError(f"period must be at least 2, not {self.period}")
        given: Any = min(3, int(self.period // 2)) if self.harmonics is None else self.harmonics
        harmonics = np.arange(given) + 1 if isinstance(given, int | np.integer) else np.ravel(given)
        for harmonic in harmonics.tolist():
            check_whole("harmonics", harmonic)
        if not len(harmonics) or harmonics.max() > self.period / 2:
            raise ValueError(f"harmonics must lie between 1 and half the period, not {given!r}")
        self._set("harmonics", tuple(harmonics.tolist()))
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(
            f"{self._effect} {wave} {harmonic}"
            for harmonic, block in self._rotations()
            for wave in ("cos", "sin")[: len(block)]
        )

    @property
    def _effect(self) -> str:
        return f"seasonal {self.period:g}"

    def _rotations(self) -> list[tuple[int, np.ndarray]]:
        """The harmonic at half the period only changes sign, so it needs one state."""
        blocks = []
        for harmonic in np.ravel(self.harmonics or ()):
            angle, size = 2 * np.pi * harmonic / self.period, 1 + (2 * harmonic < self.period)
            rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            blocks.append((harmonic, rotation[:size, :size]))
        return blocks

    def _transition(self) -> np.ndarray:
        return block_diag(*(block for _, block in self._rotations()))

    def _regressors(self, steps: pd.Index) -> np.ndarray:
        return np.tile([float(" cos " in state) for state in self.states], (len(steps), 1))


@dataclass(frozen=True)
class _Named(Component):
    names: str | Sequence[str]

    def __post_init__(self) -> None:
        self._set("names", as_names("names", self.names))
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.names)


@dataclass(frozen=True)
class Regression(_Named):
    """Coefficients on the named columns of `X`. Centre them: a constant one mimics the level."""

    _DEFAULT_SD = 1.0


@dataclass(frozen=True)
class LatentFactor(_Named):
    """Loadings on the named `Factors`, with a prior mean of 1: the β of equation 3."""

    _DEFAULT_MEAN = 1.0
    _DEFAULT_SD = 0.5

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(f"{name} loading" for name in self.names)


@dataclass(frozen=True)
class Holidays(Component):
    """One effect for each name in `dates`, which maps dates to names like `holidays.US(years=…)`.

    List the dates to be forecast too: any other day is an ordinary one. A period, such as a week,
    has the effects of the dates within it.
    """

    dates: Mapping[Any, str] | Sequence[tuple[Any, str]]
    _: KW_ONLY
    discount: float = 1.0

    _DEFAULT_SD = 1.0
    _DEFAULT_NORMAL_SD = 10.0

    def __post_init__(self) -> None:
        pairs = self.dates.items() if hasattr(self.dates, "items") else self.dates
        try:
            days = {(pd.Timestamp(day).date().isoformat(), str(name)) for day, name in pairs}
        except (TypeError, ValueError) as error:
            raise ValueError(f"dates must map dates to names: {error}") from None
        if not days:
            raise ValueError("dates is empty; with the holidays package, pass years=")
        self._set("dates", tuple(sorted(days)))
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(sorted({name for _, name in self.dates}))

    @property
    def _effect(self) -> str:
        return "holidays"

    def _regressors(self, steps: pd.Index) -> np.ndarray:
        if isinstance(steps, pd.PeriodIndex):
            first, last = _days(steps.start_time), _days(steps.end_time)
        elif isinstance(steps, pd.DatetimeIndex):
            first = last = _days(steps)
            self._check_not_between(steps)
        else:
            raise ValueError("y must be indexed by dates to use Holidays")
        on, states = np.zeros((len(steps), len(self.states))), self.states
        for day, name in self.dates:
            on[(first <= np.datetime64(day)) & (np.datetime64(day) <= last), states.index(name)] = 1
        return on

    def _check_not_between(self, steps: pd.DatetimeIndex) -> None:
        """Refuse a holiday that falls between two steps.

        A week's or a month's date may be its first day or its last.
        """
        days, holidays = _days(steps), np.array([day for day, _ in self.dates], "datetime64[D]")
        between = holidays[(days[0] < holidays) & (holidays < days[-1]) & ~np.isin(holidays, days)]
        skips_days = isinstance(steps.freq, pd.offsets.BusinessDay | pd.offsets.BusinessHour)
        if len(between) and not skips_days:
            raise ValueError(
                f"dates has {between[0]}, which falls between two steps of y: index y by periods, "
                "as y.to_period() does, or give each holiday the date of its step"
            )


def _days(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy().astype("datetime64[D]")


@dataclass(frozen=True)
class AR1(Component):
    """A first-order autoregression: a short-lived departure from the other components.

    x ← `coefficient` x + noise. `sd` is its stationary sd, so the noise has the variance sd² (1 −
    coefficient²).
    """

    coefficient: float = 0.9
    _: KW_ONLY
    discount: float = 1.0

    _DEFAULT_SD = 0.3
    _DEFAULT_NORMAL_SD = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.coefficient, Real) and -1 < self.coefficient < 1):
            raise ValueError(f"coefficient must lie between -1 and 1, not {self.coefficient!r}")
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:
        return (f"ar {self.coefficient:g}",)

    def _transition(self) -> np.ndarray:
        return np.array([[self.coefficient]], float)

    def _regressors(self, steps: pd.Index) -> np.ndarray:
        return np.ones((len(steps), 1))
