"""Whether an item's growth or decline will go on, which is decided when it is forecast.

Most slopes are noise, and a filter that kept looking for one would follow every season's swing. So
the DGLM's slope learns a new item's first months only, and is doubted unless it is clear. Later
growth is recognised from the item's weekly sizes, once it has been steady for some months.
"""

import numpy as np

from dlfm.retail.item.season import recent_season, recent_sizes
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
    per_bin, trust = _growth_beyond_season(spec, items)
    missed = trust * (per_bin / spec.period.steps_per_week - state.m[slope])
    lasting = trust * state.m[passing]
    state.m[level] += lasting + missed * spec.period.steps(FILTER_LAG_DAYS)
    state.m[slope] += missed
    state.m[passing] -= lasting
    write_posterior(spec.extra, items, state)


def _growth_beyond_season(spec: Spec, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`steady_growth` of the sizes less their season, which only the few that grow need recall."""
    sizes = recent_sizes(items, 4 * max(GROWTH_BINS))
    growth, trust = steady_growth(sizes)
    some = np.flatnonzero(trust > 0.02)
    net = sizes[:, some] - recent_season(spec.period, items[some], len(sizes))
    growth[some], of_net = steady_growth(net)
    trust[some] = np.minimum(trust[some], of_net)
    return growth, trust


def steady_growth(log_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The growth per bin (N,) in `log_sizes` (bins, N), and how far to believe it, from 0 to 1.

    The last bins are cut into four stretches, and the least of the three changes between them must
    stand out from the noise, so one step up is no growth. The most telling length of stretch wins.
    """
    growth, trust = np.zeros((2, log_sizes.shape[1]))
    for length in GROWTH_BINS:
        if len(last := log_sizes[-4 * length :]) == 4 * length:
            changes = np.diff(_mean_of_most(last.reshape(4, length, -1).swapaxes(0, 1)), axis=0)
            least = np.maximum(changes.min(axis=0), 0) + np.minimum(changes.max(axis=0), 0)
            per_bin = (changes[0] + changes[1] + changes[2]) / (3 * length)
            noise = _mean_of_most(abs(np.diff(last, axis=0) - per_bin))
            odds = (least / (STEADY_GROWTH * noise + 0.02)) ** 6
            is_better = odds / (1 + odds) > trust
            growth[is_better], trust[is_better] = per_bin[is_better], (odds / (1 + odds))[is_better]
    return growth, trust


def _mean_of_most(values: np.ndarray) -> np.ndarray:
    """The mean over the first axis, in one order; NaN unless most of its values are known."""
    is_known = ~np.isnan(values)
    count = is_known.sum(axis=0)
    return np.asarray(
        sum(np.where(is_known, values, 0)) / np.where(2 * count > len(values), count, np.nan)
    )
