"""M0's errors: those of the log total of each store's groups, which all its series share.

A sample of series says little about a total, so the totals have rows of their own in the record.
Their bias is added to every series, and their spread scales what the series' paths have in common.
"""

from collections.abc import Sequence

import numpy as np

from dlfm.retail.correction.features import Totals
from dlfm.retail.correction.record import sampled_rows
from dlfm.retail.correction.regression import Errors
from dlfm.retail.period import Period
from dlfm.retail.store.forecast import StoreForecast

LARGEST_ERROR = 3.5  # in sd


def total_rows(
    period: Period, stores: Sequence[StoreForecast], keys: np.ndarray, room: int
) -> np.ndarray:
    """Rows for the forecasts of these stores' groups, which have the `keys` (N,) in turn.

    Their `outcome`, the log total, is yet to be filled in.
    """
    b = np.concatenate([own.factor_mean for own in stores]).T
    variance = np.hstack([np.einsum("uhihj->hu", own.B)[:, own.source] for own in stores])
    reference, noise = np.hstack([own.own_total for own in stores])
    mean, is_open = reference + b.sum(axis=0), np.hstack([own.is_open for own in stores]) > 0.5
    about = {"outcome": 0 * mean, "mean": mean, "variance": variance, "noise": noise + 0 * mean}
    priority = is_open * np.sqrt(np.exp(mean) * np.sqrt(variance + noise))
    features = Totals(period, [(own, u) for own in stores for u in own.source]).describe()
    return sampled_rows(stores[0].outset.as_of, keys, priority, room, about, features)


def total_errors(rows: np.ndarray, weight: np.ndarray, shift: np.ndarray) -> list[Errors]:
    """The rows' errors in the mean and the log variance, had those been shifted (2, N)."""
    shared = rows["variance"] * np.exp(shift[1])
    sd = np.sqrt(shared + rows["noise"])
    error = ((rows["outcome"] - rows["mean"] - shift[0]) / sd).clip(-LARGEST_ERROR, LARGEST_ERROR)
    return [Errors.of(error, 1 / sd, weight), Errors.of(error**2 - 1, shared / sd**2, weight)]
