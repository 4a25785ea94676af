"""An item's own season, from a history of bins: weeks, or the steps if those are longer.

Each bin has two numbers, from `habits.py`: the share of its steps with a sale, and the log size of
those sales. They are the rows of a record's `season_history`, and NaN where unknown.
"""

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.lanes import WIDTH
from dlfm.kernels.memory import load, store
from dlfm.retail.memory import history_length, recall_years
from dlfm.retail.period import Period
from dlfm.retail.spec import SELLING_SCALE, SHARP_SHARE, YEARS_KEPT, Spec


def history_shape(period: Period) -> tuple[int, int]:
    """The shape of one series' `season_history`."""
    return 2, history_length(_bin_days(period))


def follow_seasons(
    spec: Spec, items: np.ndarray, first_step: int, steps: int, bins: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The regressors (2, T, n) of so many steps, and the history with their `bins` (2, ·, n)."""
    history = items["season_history"]
    kept = history.shape[-1]
    if bins.size:
        history = np.concatenate([history, bins.transpose(2, 0, 1)], axis=-1, dtype=np.float32)
    first_bin, dates = (
        first_step // spec.period.steps_per_week - kept,
        first_step + np.arange(steps),
    )
    regressors = _recall_seasons(spec, history.transpose(1, 2, 0), first_bin, dates)
    return regressors, history[..., -kept:]


def recent_sizes(items: np.ndarray, bins: int) -> np.ndarray:
    """The log size of each series' sales in its last bins (bins, N); NaN where it had none."""
    return plain(items["season_history"][:, 1, -bins:].T)


def recent_season(period: Period, items: np.ndarray, bins: int) -> np.ndarray:
    """What earlier years say of those sizes (bins, N)."""
    history, days = items["season_history"][:, 1].T, _bin_days(period)
    recalled = recall_years(history, _years_back(len(history) + np.arange(-bins, 0), days), days)
    return recalled.repeated + recalled.broad


def selling_share(period: Period, items: np.ndarray) -> np.ndarray:
    """The share of the last year's known steps on which each series sold (N,)."""
    shares = items["season_history"][:, 0, -round(365.25 / _bin_days(period)) :].astype(float)
    known = np.count_nonzero(~np.isnan(shares), axis=1)
    return np.asarray(np.nan_to_num(shares).cumsum(axis=1)[:, -1] / np.maximum(known, 1))


def _bin_days(period: Period) -> float:
    """A season is kept by the week, or by the step if that is longer."""
    return period.steps_per_week * period.length


def _recall_seasons(
    spec: Spec, history: np.ndarray, first_bin: int, steps: np.ndarray
) -> dict[str, np.ndarray]:
    """What earlier years say of each bin, spread evenly from one bin's middle to the next."""
    per_bin, days = spec.period.steps_per_week, _bin_days(spec.period)
    below, beyond = np.divmod(steps - per_bin // 2, per_bin)
    bins = np.arange(below[0], below[-1] + 2) if len(steps) else below
    years_back = _years_back(bins - first_bin, days)
    recalled = np.stack([recall_years(own, years_back, days, has_outages=True) for own in history])
    recalled[0] *= SELLING_SCALE
    repeated, broad, sharp = recalled.swapaxes(0, 1)
    by_bin = {"own season": repeated, "last year": broad + SHARP_SHARE * sharp}
    by_step = {name: np.empty((2, len(steps), history.shape[-1])) for name in by_bin}
    for name, values in by_bin.items():
        _interpolate(plain(values), below - below[:1], beyond / per_bin, by_step[name])
    return by_step


@kernel
def _interpolate(by_bin: np.ndarray, below: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    for row, t in np.ndindex(out.shape[:2]):
        for first in range(0, out.shape[2], WIDTH):
            low = load(by_bin, (row, below[t], first))
            high = load(by_bin, (row, below[t] + 1, first))
            store(out, (row, t, first), low + share[t] * (high - low))


def _years_back(bins: np.ndarray, days: float) -> np.ndarray:
    return np.asarray(bins[:, None] - 365.25 / days * np.arange(1, YEARS_KEPT + 1))
