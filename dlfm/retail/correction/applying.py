"""Applying the correction to a forecast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlfm.retail.correction.features import describe
from dlfm.retail.correction.fit import Fit
from dlfm.retail.item.margins import ItemForecast, Shift
from dlfm.retail.item.state import has_rows

LARGEST_SHIFTS = np.array([2.0, 1.0, 2.0, 1.5])  # either way, in the order of `Shift`
AS_SERIES = np.array([1.0, 1.0, 0.0])[:, None]  # what a total's bias adds to the first three
_CELLS_AT_ONCE = 2**14  # so that their features stay in the cache


class Correction(NamedTuple):
    """The fits to a record. None stands for a fit that does nothing."""

    series: Fit | None = None  # of the first three of `Shift`
    totals: Fit | None = None  # of the log total's mean, and the log of its variance


def correct(forecast: ItemForecast, correction: Correction) -> ItemForecast:
    """The forecast with its margins shifted. A series that has had no row yet stays as it is."""
    if not any(correction):
        return forecast
    horizon, series = forecast.on_sale.shape
    shift = np.zeros((len(Shift._fields), horizon, series))
    size = _CELLS_AT_ONCE // max(horizon, 16)
    for first in range(0, series, size):
        rows = slice(first, first + size)
        shift[..., rows] = _shift(forecast.take(rows), correction).reshape(len(shift), horizon, -1)
    limits = LARGEST_SHIFTS[:, None, None] * has_rows(forecast.items)
    return replace(forecast, shift=Shift(*shift.clip(-limits, limits)))


def _shift(forecast: ItemForecast, correction: Correction) -> np.ndarray:
    shape = forecast.on_sale.shape
    features = {name: np.broadcast_to(x, shape).ravel() for name, x in describe(forecast).items()}
    ahead = 1 + np.arange(shape[0]).repeat(shape[1])
    shift = np.zeros((len(Shift._fields), len(ahead)))
    if correction.series:
        shift[:3] = correction.series(features, ahead)
    if correction.totals:
        bias, shift[3] = correction.totals(features, ahead)
        shift[:3] += AS_SERIES * bias
    return shift
