"""Applying the correction to a forecast."""

from typing import NamedTuple

import numpy as np

from dlfm.retail.correction.features import describe
from dlfm.retail.correction.fit import Fit
from dlfm.retail.item.margins import ItemForecast, Shift
from dlfm.retail.item.state import has_rows

LARGEST_SHIFTS = np.array([2.0, 1.0, 2.0, 1.5])  # either way, in the order of `Shift`
AS_SERIES = np.array([1.0, 1.0, 0.0])[:, None]  # what a total's bias adds to the first three


class Correction(NamedTuple):
    """The fits to a record. None stands for a fit that does nothing."""

    series: Fit | None = None  # of the first three of `Shift`
    totals: Fit | None = None  # of the log total's mean, and the log of its variance


def correct(forecast: ItemForecast, correction: Correction) -> ItemForecast:
    """The forecast with its margins shifted. A series that has had no row yet stays as it is."""
    if not any(correction):
        return forecast
    features, (horizon, series) = describe(forecast), forecast.on_sale.shape
    shift = np.zeros((len(Shift._fields), horizon, series))
    for h in range(horizon):
        own = {name: x[h] if x.ndim > 1 else x for name, x in features.items()}
        ahead = np.full(series, h + 1)
        if correction.series:
            shift[:3, h] = correction.series(own, ahead)
        if correction.totals:
            bias, shift[3, h] = correction.totals(own, ahead)
            shift[:3, h] += AS_SERIES * bias
    limits = LARGEST_SHIFTS[:, None, None] * has_rows(forecast.items)
    return forecast.shifted(Shift(*shift.clip(-limits, limits)))
