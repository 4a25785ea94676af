"""A forecast's mean as a baseline times the effects that make it differ from an ordinary step."""

from dataclasses import replace

import numpy as np

from dlfm.retail.covariates import planned_covariates
from dlfm.retail.item.margins import ItemForecast
from dlfm.retail.spec import FACTORS
from dlfm.retail.store.forecast import StoreForecast

# The blocks of M0, and the items' regressors, that each effect stands for. "year" stands for all of
# M0's calendar factor but the events.
EFFECTS = {
    "weekday": ("week", "own weekday"),
    "season": ("year", "own season", "last year"),
    "event": ("events", "own event"),
    "price": ("price", "rivals' price", "own dip"),
    "covariates": ("covariates",),
}


def explain(forecast: ItemForecast) -> dict[str, np.ndarray]:
    """The `baseline`, each of `EFFECTS` and the `correction` (N, H). Their product is the mean.

    The DCMM's mean is not log-linear, so the effects are switched on in their order, and each is
    what it multiplies the mean by. A closure is an `event` of 0.
    """
    names = list(EFFECTS)
    means = [without(forecast, names[n:]).mean for n in range(len(names) + 1)] + [forecast.mean]
    parts = {"baseline": means[0]}
    for name, before, after in zip([*names, "correction"], means, means[1:], strict=False):
        parts[name] = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    return parts


def without(forecast: ItemForecast, effects: list[str]) -> ItemForecast:
    """The uncorrected forecast, with the regressors and factors' means of some effects at 0."""
    blocks = {block for effect in effects for block in EFFECTS[effect]}
    regressors = {name: x * (name not in blocks) for name, x in forecast.regressors.items()}
    if "covariates" in blocks:  # an ordinary step has their usual values
        silent = np.full_like(regressors["covariates"], np.nan)
        regressors["covariates"] = planned_covariates(forecast.items, silent)
    sources = [(_without_blocks(store, blocks), u) for store, u in forecast.sources]
    is_open = np.maximum(forecast.is_open, "event" in effects)
    return replace(forecast, regressors=regressors, sources=sources, is_open=is_open, shift=None)


def _without_blocks(store: StoreForecast, blocks: set[str]) -> StoreForecast:
    b = store.b.copy()
    if "week" in blocks:
        b[..., FACTORS.index("weekly")] = 0.0
    if "year" in blocks:
        b[..., FACTORS.index("calendar")] = store.event_mean
    if "events" in blocks:
        b[..., FACTORS.index("calendar")] -= store.event_mean
    return replace(store, b=b)
