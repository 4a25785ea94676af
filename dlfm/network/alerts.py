"""The monitor's findings."""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.records import OUTLIER, SHIFT_DOWN, SHIFT_UP
from dlfm.network.stepping import Moments, Passage


class Alerts(NamedTuple):
    """Outliers and shifts, as columns of equal length with one entry for each alert.

    `step` and `series` are positions in the counts. `observed` and `expected` are that step's
    counts.
    """

    step: np.ndarray
    series: np.ndarray
    kind: np.ndarray
    log_bayes_factor: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


def signalled(passage: Passage, counts: np.ndarray) -> Alerts:
    """The alerts for the monitor's signals on `counts` (T, N): shifts, spikes and dips."""
    step, series = cells = np.nonzero(passage.signal)
    signal, observed = passage.signal[cells], counts[cells]
    expected = Moments(passage.given.mean[cells], passage.given.variance[cells]).rate()
    found = [signal == SHIFT_UP, signal == SHIFT_DOWN, (signal == OUTLIER) & (observed > expected)]
    kind = np.select(found, ["shift_up", "shift_down", "spike"], "dip")
    return Alerts(step, series, kind, passage.log_bayes_factor[cells], observed, expected)


def joined(*parts: Alerts) -> Alerts:
    """Several sets of alerts as one, in the order given."""
    return Alerts(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
