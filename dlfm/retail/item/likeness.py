"""A forecast moved to other margins: those of a like item, or the units that a planner names."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from dlfm.kernels.memory import copy_records
from dlfm.retail.item.explain import without
from dlfm.retail.item.margins import ItemForecast, Shift
from dlfm.retail.item.outages import over_steps, recent_units

_LIKENESS_VARIANCE = 0.25  # of the log of a new item's sales over what its model suggests
_STEP_VARIANCE = 0.1  # of the log of one step's sales, beyond the Poisson's
_TINY = 1e-6


class Profile(NamedTuple):
    """The margins (H, n) of some series."""

    mean: np.ndarray
    chance: np.ndarray  # of a sale
    variance: np.ndarray  # of the log rate of the units beyond the first

    @classmethod
    def of(cls, forecast: ItemForecast) -> "Profile":
        """Those of a forecast."""
        return cls(forecast.mean.T, 1 - forecast.p_zero.T, forecast.log_rate[1])

    def times(self, factor: np.ndarray) -> "Profile":
        """Those of so many times as many customers.

        A fast seller's rare zero says nothing of how many customers it has, so its mean does.
        """
        least = -np.log1p(-np.minimum(self.chance, 1 - _TINY))
        customers = np.maximum(least, self.mean * self.chance**2)
        chance = -np.expm1(-np.minimum(factor * customers, np.maximum(factor, 1) * least))
        return Profile(self.mean * factor, chance, self.variance)


def ordinary(forecast: ItemForecast) -> Profile:
    """The margins while on sale, without the promotions, which are each series' own affair."""
    plain = replace(
        without(forecast, ["price", "covariates"]), on_sale=np.ones_like(forecast.on_sale)
    )
    is_selling = forecast.on_sale > 0.5  # or else the correction speaks of its silence
    shift = forecast.shift and Shift(*(part * is_selling for part in forecast.shift))
    return Profile.of(replace(plain, shift=shift))


def resemble(
    forecast: ItemForecast, rows: np.ndarray, model: Profile, quantum: np.ndarray, as_of: int
) -> ItemForecast:
    """The forecast with some new series started from the margins of their models.

    Each counts as a prior on the log scale, against the sales that the series has had since.
    Until the first, it is weighed or counted as its model is, whose `quantum` this is.
    """
    records, is_unsold = copy_records(forecast.items), np.isinf(forecast.items["first_sale"][rows])
    records["quantum"][rows[is_unsold]] = quantum[is_unsold]
    forecast = replace(forecast, items=records)
    units = recent_units(forecast.spec, items := forecast.items[rows])
    is_own = (as_of - np.arange(units.shape[1])[::-1] >= items["first_sale"][:, None]) & (
        units >= 0
    )
    steps, sold = is_own.sum(axis=1), np.sum(units, axis=1, where=is_own)
    seen = np.maximum(sold, steps * over_steps(model.mean)) / forecast.quantum[rows]
    precision = seen * steps / np.maximum(steps + _STEP_VARIANCE * seen, _TINY)
    fading = np.clip(1 - (as_of + 1 - items["first_sale"]) / units.shape[1], 0, 1)
    weight = fading / (1 + _LIKENESS_VARIANCE * precision)

    own = Profile(*(part[:, rows] for part in ordinary(forecast)))
    model = model._replace(variance=model.variance + _STEP_VARIANCE)
    ways = (np.log, np.exp), (logit, expit), (np.log, np.exp)
    blend = Profile(
        *(
            back(weight * there(_inside(a, there)) + (1 - weight) * there(_inside(b, there)))
            for a, b, (there, back) in zip(model, own, ways, strict=True)
        )
    )
    return _moved(forecast, rows, own, blend, weight > 0)


def with_means(forecast: ItemForecast, units: np.ndarray) -> ItemForecast:
    """The forecast with about these means (H, N) where they are not NaN, if the store is open.

    Scaling the paths of a series that hardly sells would give rare, huge sales instead.
    """
    is_set = units > 0
    forecast = replace(forecast, on_sale=np.where(is_set, 1.0, forecast.on_sale))
    own = Profile.of(forecast)
    wanted = own.times(np.where(is_set, units / np.maximum(own.mean, _TINY), 1))
    return _moved(forecast, np.arange(units.shape[1]), own, wanted, is_set)


def _moved(
    forecast: ItemForecast, rows: np.ndarray, old: Profile, new: Profile, where: np.ndarray
) -> ItemForecast:
    """Add to the shift of some series what takes the `old` margins to the `new`."""
    quantum = forecast.quantum[rows]

    def parameters(margins: Profile) -> np.ndarray:
        chance = _inside(np.minimum(margins.chance, margins.mean / quantum), logit)
        extra = np.maximum(margins.mean / quantum / chance - 1, _TINY)
        return np.stack([logit(chance), np.log(extra), np.log(margins.variance), 0 * extra])

    shift = np.array(
        forecast.shift or np.zeros((len(Shift._fields), *forecast.on_sale.shape)), float
    )
    shift[..., rows] += np.where(where, parameters(new) - parameters(old), 0)
    return replace(forecast, shift=Shift(*shift))


def _inside(values: np.ndarray, scale: object) -> np.ndarray:
    """Values kept off the ends of their range, where the log or the logit has none."""
    return np.asarray(np.clip(values, _TINY, 1 - _TINY if scale is logit else np.inf))
