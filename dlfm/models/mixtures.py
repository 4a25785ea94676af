"""Models whose outcome is put together from several DGLMs."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlfm.models.axes import Axes
from dlfm.models.baskets import TALLIED, one_size, read_baskets, tallied_chances
from dlfm.models.cascade import CascadeUnits
from dlfm.models.checks import check_counts, check_whole
from dlfm.models.distributions import ZeroOrAmount, ZeroOrCount
from dlfm.models.families import Bernoulli, Binomial, Normal, Poisson
from dlfm.models.fit import Model
from dlfm.models.parts import Draw, Observed, Part


@dataclass(frozen=True)
class DCMM(Model):
    """The dynamic count mixture model, for counts with many zeros (equation 9).

    y is 0, or where the Bernoulli is 1, one more than the Poisson. The Poisson learns only from
    steps with y above 0.
    """

    bernoulli: Bernoulli
    poisson: Poisson

    _AFTER_SUCCESS = "poisson"

    def __post_init__(self) -> None:
        _check_parts(self, bernoulli=Bernoulli, poisson=Poisson)

    @property
    def _parts(self) -> Mapping[str, Part]:
        return {"bernoulli": self.bernoulli, "poisson": self.poisson}

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        check_counts("y", y)
        return {"bernoulli": (np.sign(y), trials), "poisson": (y - 1, np.sign(y))}

    def _compose(self, draw: Draw, trials: np.ndarray) -> np.ndarray:
        occurs = draw("bernoulli", trials)
        return occurs * (1 + draw("poisson", occurs))

    def _distribution(self, parts: Mapping[str, Any], tally: np.ndarray) -> ZeroOrCount:
        return ZeroOrCount(parts["bernoulli"], parts["poisson"])


@dataclass(frozen=True)
class DLMM(Model):
    """The dynamic linear mixture model, for amounts with many zeros. It is not in the paper.

    y is 0, or where the Bernoulli is 1, the normal amount.
    """

    bernoulli: Bernoulli
    normal: Normal

    _AFTER_SUCCESS = "normal"

    def __post_init__(self) -> None:
        _check_parts(self, bernoulli=Bernoulli, normal=Normal)

    @property
    def _parts(self) -> Mapping[str, Part]:
        return {"bernoulli": self.bernoulli, "normal": self.normal}

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        occurs = abs(np.sign(y))
        return {"bernoulli": (occurs, trials), "normal": (y, occurs)}

    def _compose(self, draw: Draw, trials: np.ndarray) -> np.ndarray:
        occurs = draw("bernoulli", trials)
        return np.where(occurs > 0, draw("normal", occurs), 0)

    def _distribution(self, parts: Mapping[str, Any], tally: np.ndarray) -> ZeroOrAmount:
        return ZeroOrAmount(parts["bernoulli"], parts["normal"])


@dataclass(frozen=True)
class DBCM(Model):
    """The dynamic binary cascade model: a DCMM for transactions, then units per transaction.

    It is from Berry, Helman and West (2020). y counts each step's transactions by their units: a
    DataFrame whose columns are the sizes, as `pd.crosstab(day, units)` gives, or for many series
    pairs of (series, size). A NaN in any size makes the step missing. Forecasts are of total units.

    For r up to `depth`, a copy of `cascade` models how many of the transactions with at least r
    units have more. Those with more than `depth` take sizes seen before.
    """

    transactions: DCMM
    cascade: Binomial
    _: KW_ONLY
    depth: int = 4

    _AFTER_SUCCESS = "poisson"

    def __post_init__(self) -> None:
        _check_parts(self, transactions=DCMM, cascade=Binomial)
        check_whole("depth", self.depth)

    @property
    def _levels(self) -> list[str]:
        return [f"more than {units}" for units in range(1, self.depth + 1)]

    @property
    def _parts(self) -> Mapping[str, Part]:
        return {**self.transactions._parts, **dict.fromkeys(self._levels, self.cascade)}

    def _axes(self, y: Any, past: Axes | None) -> Axes:
        return super()._axes(one_size(y, past), past)

    def _read(self, y: pd.DataFrame, axes: Axes) -> np.ndarray:
        return read_baskets(y, axes)

    def _split(self, y: np.ndarray, trials: np.ndarray) -> Mapping[str, Observed]:
        more_than = [y[..., units:].sum(axis=-1) + 0 * y[..., 0] for units in range(self.depth + 1)]
        cascade = zip(self._levels, zip(more_than[1:], more_than, strict=False), strict=True)
        return {**self.transactions._split(more_than[0], trials), **dict(cascade)}

    def _compose(self, draw: Draw, trials: np.ndarray) -> np.ndarray:
        units = remaining = self.transactions._compose(draw, trials)
        for level in self._levels:
            remaining = draw(level, remaining)
            units = units + remaining
        return units + draw(TALLIED, remaining)

    def _tally(self, y: np.ndarray) -> np.ndarray:
        """Transactions with 0, 1, 2 … units beyond the cascade's last."""
        return np.nan_to_num(y[..., self.depth :])

    def _distribution(self, parts: Mapping[str, Any], tally: np.ndarray) -> CascadeUnits:
        transactions = self.transactions._distribution(parts, tally)
        beyond = tallied_chances(tally)
        beyond = np.broadcast_to(beyond, (*transactions.extra.alpha.shape, beyond.shape[-1]))
        return CascadeUnits(transactions, [parts[level] for level in self._levels], beyond)


def _check_parts(model: Model, **kinds: type) -> None:
    for name, kind in kinds.items():
        if not isinstance(getattr(model, name), kind):
            raise ValueError(f"{name} must be a dlfm.{kind.__name__}")
