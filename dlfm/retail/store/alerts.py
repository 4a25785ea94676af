"""The alerts on a store's aggregates."""

import numpy as np

from dlfm.kernels.records import OUTLIER, SHIFT_DOWN, SHIFT_UP
from dlfm.retail.alerts import Alerts, collect
from dlfm.retail.spec import Spec
from dlfm.retail.store import closures, tallies
from dlfm.retail.store.bank import Filtered


def aggregate_alerts(
    spec: Spec,
    filtered: Filtered,
    verdict: np.ndarray,
    sums: np.ndarray,
    source: np.ndarray,
    last_step: int,
) -> Alerts:
    """What the monitor found in the last steps, given the store's `verdict` and tallies."""
    last = slice(-spec.alert_steps, None)
    sums, forecast, aggregates = sums[:, last], filtered.forecast[last], np.arange(source.shape[1])
    units = sums[tallies.ALL_UNITS] / tallies.FIXED_POINT
    is_store = aggregates == 0
    # A store's only group would repeat the store's alerts.
    watched = (source[last] == aggregates) & (is_store | (units != units[:, :1]))
    signal, evidence = filtered.signal[last] * watched, filtered.log_bayes_factor[last]
    expected = np.exp(np.minimum(forecast, 40.0))  # an erratic total may be far off
    expected *= (1 + sums[tallies.USUAL_UNITS]) / (1 + sums[tallies.WEIGHT] + sums[tallies.IMPUTED])
    silent = (verdict[last] == closures.SILENT)[:, None] & is_store
    outlier = (signal == OUTLIER) & (evidence >= spec.parameters.alert_evidence)
    found = {
        "no_data": silent,
        "partial_day": outlier & (units < expected) & is_store,
        "dip": outlier & (units < expected),
        "spike": outlier,
        "shift_up": signal == SHIFT_UP,
        "shift_down": signal == SHIFT_DOWN,
    }
    # Against a silent step stands the aggregate's own forecast of at most one unit.
    evidence = np.where(silent, np.minimum(forecast**2 / filtered.scale[last] / 2, 1e4), evidence)
    return collect(aggregates - 1, last_step, found, evidence, units, expected)
