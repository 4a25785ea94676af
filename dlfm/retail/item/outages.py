"""Series that have stopped selling, and what they would sell if they were on the shelf."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from dlfm.retail.item.margins import ItemForecast, Shift
from dlfm.retail.item.state import DORMANT_DAYS
from dlfm.retail.regimes import SELLING
from dlfm.retail.spec import RECENT_DAYS, Spec

_USUAL_DAYS = 28  # before a silence, which say what demand there was
_EMPTY_WHILE_SELLING = 0.1  # the chance of finding the shelf of a selling series empty


def odds_of_outage(items: np.ndarray) -> np.ndarray:
    """The log odds (N,) that each series is not selling, given that its shelf is empty."""
    selling = items["running"][:, SELLING].astype(float).clip(1e-12, 1 - 1e-12)
    return np.asarray(-logit(selling) - np.log(_EMPTY_WHILE_SELLING))


def has_stopped(spec: Spec, items: np.ndarray, as_of: int) -> np.ndarray:
    """Whether each series, with an empty shelf, is more likely out than not, and not dormant."""
    is_recent = as_of - items["last_sale"] < spec.period.steps(DORMANT_DAYS)
    return np.asarray(is_recent & (items["idle_days"] > 0) & (odds_of_outage(items) > 0))


def is_missed(spec: Spec, items: np.ndarray, as_of: int) -> np.ndarray:
    """Whether each series would surely have sold since its last sale, had its store been open."""
    silent, (_, share) = as_of - items["last_sale"], before_silence(spec, items, as_of)
    is_recent = (silent > 1) & (silent < spec.period.steps(DORMANT_DAYS))
    return np.asarray(is_recent & ((1 - share) ** silent < _EMPTY_WHILE_SELLING))


def recent_units(spec: Spec, items: np.ndarray) -> np.ndarray:
    """The units (N, T) of the steps up to the as-of date; NaN where they are unknown."""
    return np.asarray(items["past_units"][:, -spec.period.steps(RECENT_DAYS) :], float)


def before_silence(spec: Spec, items: np.ndarray, as_of: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean units (N,) of the weeks before each last sale, and the share of steps that sold."""
    units = recent_units(spec, items)
    before = items["last_sale"][:, None] - (as_of - np.arange(units.shape[1])[::-1])
    counts = (before > 0) & (before <= spec.period.steps(_USUAL_DAYS)) & ~np.isnan(units)
    sums = np.sum([units, units > 0], axis=2, where=counts) / np.maximum(counts.sum(axis=1), 1)
    return sums[0], sums[1]


def over_steps(values: np.ndarray) -> np.ndarray:
    """The mean (n,) of values (H, n). numpy's own adds in an order that depends on n."""
    return np.asarray(values.cumsum(axis=0)[-1] / len(values))


def if_in_stock(forecast: ItemForecast, rows: np.ndarray, as_of: int) -> ItemForecast:
    """The forecast of some series, given that they are on sale.

    The DGLMs passed over the silence once it was believed, but its start has pulled them and their
    store down. So they are raised to what sold before it. The correction is left out.
    """
    own = forecast.take(rows)
    own = replace(own, on_sale=np.ones_like(own.on_sale), outage_share=0 * own.outage_share)
    # If its whole store was silent, that is open again, but for the days on which it never was.
    is_usual = own.is_open > _EMPTY_WHILE_SELLING * own.is_open.max(axis=0)
    own = replace(own, is_open=np.where(is_usual & (own.items["idle_days"] == 0), 1.0, own.is_open))
    usual, share = before_silence(own.spec, own.items, as_of)
    (alpha, beta), (shape, rate) = own.selling_beta, own.extra_gamma
    chance = over_steps(alpha / (alpha + beta))
    extra = usual / own.quantum / np.maximum(share, 1e-9) - 1
    selling = logit(np.maximum(np.minimum(share, 0.99), chance)) - logit(chance)
    more = np.log(np.maximum(extra / over_steps(shape / rate), 1))
    none = np.zeros(alpha.shape)
    return replace(own, shift=Shift(none + np.nan_to_num(selling), none + more, none, none))
