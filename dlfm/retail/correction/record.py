"""The record: past forecasts with their features and outcomes, a row for a series and step.

An origin has far more cells than the record has room for. So its rows are a priority sample
(Duffield, Lund and Thorup), which favours the series whose errors are largest in units, and can be
thinned further as later origins need the room.
"""

import numpy as np
from scipy.special import betainc, expit, gammaln, logit

from dlfm.kernels.conjugate import solve_gamma
from dlfm.kernels.random import derive
from dlfm.retail.correction.features import Features, describe
from dlfm.retail.inputs import NO_ROW, Sales
from dlfm.retail.item.margins import ItemForecast

_SAMPLING = [
    ("origin", "<i4"),
    ("ahead", "<i4"),
    ("key", "<u8"),
    ("priority", "<f4"),
    ("ticket", "<f8"),
]


def series_rows(forecast: ItemForecast, sales: Sales, keys: np.ndarray, room: int) -> np.ndarray:
    """Rows for a forecast of N series with these `keys`, from the `sales` (H, N) that followed it.

    The `outcome` is counted in quanta.
    """
    (alpha, beta), (shape, rate) = forecast.beta_prior, forecast.extra_gamma
    units = np.where(sales.units == NO_ROW, 0, sales.units)
    count = np.where(units > 0, np.maximum(np.rint(units / forecast.quantum), 1), units)
    if sales.sold_out is not None:
        at = np.nonzero(sales.sold_out & (count > 0))
        count[at] = 1 + _mean_from(count[at] - 1, shape[at], rate[at])
    bulk_shape, bulk_rate = solve_gamma(forecast.bulk.f, forecast.bulk.q)
    extra = np.maximum(count - 1, 0)
    log_odds = _log_chance(extra, shape, rate) - _log_chance(extra, bulk_shape, bulk_rate)
    log_odds -= logit(forecast.bulk.chance)
    about = {
        "outcome": count,
        "quantum": forecast.quantum,
        "chance": alpha / (alpha + beta),
        "extra": shape / rate,
        "q": forecast.log_rate[1],
        "bulk": forecast.bulk.chance * (bulk_shape / bulk_rate - shape / rate),  # adds to `extra`
        "ordinary": expit(log_odds),  # the chance that the outcome was no bulk order
    }
    priority = np.sqrt(forecast.sd.T)
    return sampled_rows(sales.first_step - 1, keys, priority, room, about, describe(forecast))


def _log_chance(x: np.ndarray, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The log probability of a negative binomial x, but for its term in x alone."""
    return gammaln(x + shape) - gammaln(shape) - shape * np.log1p(1 / rate) - x * np.log1p(rate)


def _mean_from(least: np.ndarray, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """E[x | x ≥ least] of a negative binomial x: what a sell-out stands for."""
    tail = np.where(least > 0, betainc(np.maximum(least, 1), shape, 1 / (1 + rate)), 1.0)
    beyond = np.where(least > 1, betainc(np.maximum(least - 1, 1), shape + 1, 1 / (1 + rate)), 1.0)
    return np.maximum(shape / rate * beyond / np.maximum(tail, 1e-300), least)


def sampled_rows(
    origin: int,
    keys: np.ndarray,
    priority: np.ndarray,
    room: int,
    about: dict[str, np.ndarray],
    features: Features,
) -> np.ndarray:
    """Rows for the `room` + 1 cells (H, N) with the lowest tickets: a hash over the `priority`.

    A cell has none if its priority is 0, or if something `about` it is unknown.
    """
    priority = priority.astype(np.float32)
    ahead, n = np.nonzero((priority > 0) & np.isfinite(sum(about.values(), priority)))
    hashes = derive(derive(keys[n], np.int64(origin).view(np.uint64)), ahead.astype(np.uint64))
    tickets = (hashes >> np.uint64(11)) / 2.0**53 / priority[ahead, n]
    kept = np.argsort(tickets)[: room + 1]
    at = ahead[kept], n[kept]

    fields = [(name, "<f4") for name in about]
    rows = np.empty(len(kept), [*_SAMPLING, *fields, ("features", [(x, "<f4") for x in features])])
    rows["origin"], rows["ahead"], rows["key"] = origin, 1 + at[0], keys[at[1]]
    rows["priority"], rows["ticket"] = priority[at], tickets[kept]
    for table, columns in ((rows, about), (rows["features"], features)):
        for name, values in columns.items():
            table[name] = values[at[-values.ndim :]] + 0.0  # or -0 would tell runs apart
    return rows


def thinned(rows: np.ndarray, room: int) -> np.ndarray:
    """The rows that would have been kept of each origin, had it had only this `room`."""
    return rows[np.arange(len(rows)) - np.searchsorted(rows["origin"], rows["origin"]) <= room]


def weighed(rows: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows to learn from, and how many cells each stands for.

    An origin's row beyond its `room` only tells which ticket was too high.
    """
    beyond = np.searchsorted(rows["origin"], rows["origin"]) + room
    is_full = beyond < np.searchsorted(rows["origin"], rows["origin"], side="right")
    limit = np.where(is_full, rows["ticket"][np.minimum(beyond, len(rows) - 1)], np.inf)
    used = (np.arange(len(rows)) < beyond) & np.isfinite(rows["outcome"])
    return rows[used], np.maximum(1 / (limit * rows["priority"]), 1)[used]
