"""From the record to the correction: fit the totals, then the series, and keep the means honest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

from dlfm.retail.correction.applying import AS_SERIES, Correction
from dlfm.retail.correction.errors import margin_errors
from dlfm.retail.correction.fit import CONSTANT, Fit
from dlfm.retail.correction.fitting import Folds, Parameter
from dlfm.retail.correction.record import weighed
from dlfm.retail.correction.regression import Errors
from dlfm.retail.correction.schedule import Schedule
from dlfm.retail.correction.totals import total_errors

# A mean is shifted only by features that are about 0 while the model is right. By its state, a
# whole department would be moved on the evidence of others. A plain forecast may draw it nearer,
# but not push it away. Trees do not see the plan, so that a scenario's effect stays smooth.
_OF_MEAN = Parameter(0.5, ("plan", "effect", "gap"), trees=("effect", "gap"), positive=("gap",))
_OF_SPREAD = Parameter(0.5, (*_OF_MEAN.linear, "state"), trees=(*_OF_MEAN.trees, "state"))
OF_SERIES = _OF_MEAN, _OF_MEAN, _OF_SPREAD
OF_TOTALS = Parameter(0.05, ("total",)), Parameter(0.3, ("total",))

SD_POWER = 0.75  # a cell's weight: its quantiles' loss is in proportion to its sd, or nearly
HEAVIEST = 0.97  # the quantile at which weights are capped, so that no one series rules
BIAS_HALF_LIFE = 0.25  # in windows


class Record(NamedTuple):
    """The rows of some origins, in their order."""

    series: np.ndarray
    totals: np.ndarray


def fit_correction(record: Record, schedule: Schedule, fit_date: int) -> Correction:
    """The correction that a fit date's record gives. Raises an error if it is not finite."""
    horizon, room = schedule.horizon, schedule.room(fit_date)
    with threadpool_limits(1), np.errstate(over="ignore"):  # sums must keep their order
        rows, weight, _ = _weights(record.totals, room.totals)
        totals = Folds(rows, weight, horizon, total_errors).fit(OF_TOTALS)

        def of_totals(rows: np.ndarray) -> np.ndarray:
            return AS_SERIES * (totals(rows["features"], rows["ahead"])[0] if totals else 0.0)

        def errors_left(rows: np.ndarray, weight: np.ndarray, shift: np.ndarray) -> list[Errors]:
            return margin_errors(rows, weight, shift + of_totals(rows))

        rows, weight, cells = _weights(record.series, room.series)
        if series := Folds(rows, weight, horizon, errors_left).fit(OF_SERIES):
            cells *= 0.5 ** ((fit_date - rows["origin"]) / (BIAS_HALF_LIFE * schedule.window))
            shift = series(rows["features"], rows["ahead"]) + of_totals(rows)
            series = _raised(series, _honest_offset(rows, cells, shift))
    if not all(fit.is_finite for fit in (series, totals) if fit):
        raise FloatingPointError("the fit is not finite")
    return Correction(series, totals)


def _weights(rows: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to learn from, their weights, and how many cells each counts for."""
    rows, cells = weighed(rows, room)
    if not len(rows):
        return rows, cells, cells
    per_cell = rows["priority"].astype(float) ** (2 * SD_POWER)
    weight = np.minimum(cells * per_cell, np.quantile(cells * per_cell, HEAVIEST))
    return rows, weight / weight.mean(), weight / per_cell


def _honest_offset(rows: np.ndarray, cells: np.ndarray, shift: np.ndarray) -> float:
    """What to add to the first two shifts (3, N), so that they move the total no more than is due.

    A fit that is robust to outliers, and good for quantiles, may still take a few percent off the
    means. So their total may only move towards what sold, and only as far as the bias was steady.
    """
    origin, units = np.unique(rows["origin"], return_inverse=True)[1], cells * rows["quantum"]

    def totals(shift: np.ndarray) -> np.ndarray:
        chance = expit(logit(rows["chance"].astype(float)) + shift[0])
        return np.bincount(
            origin, units * chance * (1 + rows["extra"] * np.exp(shift[1]) + rows["bulk"])
        )

    expected, sold = totals(0 * shift), np.bincount(origin, units * rows["outcome"])
    bias = sold.sum() / expected.sum() - 1
    unsteady = np.average((sold / expected - 1 - bias) ** 2, weights=expected)
    due = bias**3 / (bias**2 + unsteady + 1e-12)
    target = np.clip(totals(shift).sum(), *sorted(expected.sum() * np.array([1, 1 + due])))
    offset = 0.0
    for _ in range(8):
        offset += np.log(max(target / totals(shift + offset).sum(), 0.5))
    return offset


def _raised(fit: Fit, offset: float) -> Fit:
    coefficients = fit.coefficients.copy()
    coefficients[:, 0, -1] += AS_SERIES[:, 0] * offset / CONSTANT
    return replace(fit, coefficients=coefficients)
