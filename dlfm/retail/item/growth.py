"""Whether an item's growth or decline will go on, which is decided when it is forecast.

Most slopes are noise, and a filter that kept looking for one would follow every season's swing. So
the DGLM's slope learns a new item's first months only, and is doubted unless it is clear. Later
growth is recognised from the item's weekly sizes, once it has been steady for some months.
"""

import numpy as np

from dlfm.retail.item.habits import recent_sizes
from dlfm.retail.item.state import read_posterior, write_posterior
from dlfm.retail.pooling.coefficients import condition
from dlfm.retail.spec import FILTER_LAG_DAYS, GROWTH_BINS, GROWTH_CHANCE, STEADY_GROWTH, Spec


def judge_growth(spec: Spec, items: np.ndarray) -> None:
    """Set each series' slope to what is believed of it, in place."""
    states, state = spec.extra.states, read_posterior(spec.extra, items)
    (level, slope), passing = states["level"], states.first("short term")
    mean, variance = state.m[slope], state.C[slope, slope]
    precision = GROWTH_CHANCE / (mean**2 + 0.01 * variance + 1e-30)
    condition(state, slope, -precision * mean, precision)

    # The filter trails steady growth, and has taken some of it for a passing departure.
    per_bin, trust = steady_growth(recent_sizes(items, 4 * GROWTH_BINS))
    missed = trust * (per_bin / spec.period.steps_per_week - state.m[slope])
    lasting = trust * state.m[passing]
    state.m[level] += lasting + missed * spec.period.steps(FILTER_LAG_DAYS)
    state.m[slope] += missed
    state.m[passing] -= lasting
    write_posterior(spec.extra, items, state)


def steady_growth(log_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The growth per bin (N,) in `log_sizes` (bins, N), and how far to believe it, from 0 to 1.

    The bins are cut into four stretches, and the least of the three changes between them must stand
    out from the noise. So one step up is no growth, and nor is a series with a gap.
    """
    stretches = sum(log_sizes.reshape(4, GROWTH_BINS, -1).swapaxes(0, 1)) / GROWTH_BINS
    changes = np.diff(stretches, axis=0)
    least = np.maximum(changes.min(axis=0), 0) + np.minimum(changes.max(axis=0), 0)
    growth = sum(changes) / (3 * GROWTH_BINS)
    noise = sum(abs(np.diff(log_sizes, axis=0) - growth)) / (len(log_sizes) - 1)
    odds = (least / (STEADY_GROWTH * noise + 0.02)) ** 6
    return np.nan_to_num(growth), np.nan_to_num(odds / (1 + odds))
