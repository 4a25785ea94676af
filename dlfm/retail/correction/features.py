"""What is known of a forecast when it is made, in numbers that are free of scale.

A feature's name begins with its kind:

| kind | what it is |
| --- | --- |
| `plan` | the model's effects of prices and covariates |
| `effect` | its other effects |
| `gap` | how far plain forecasts are from ours: see `gaps.py` |
| `state` | what sort of series it is, and how unsure the model is of it |
| `total` | the factors, and the gaps of the total that they come from |

Gaps and states are those at an ordinary price and ordinary covariates. Or else a promotion would
look like a forecast that had lost touch with the past, and a scenario would be pulled back.
"""

from collections.abc import Sequence

import numpy as np

from dlfm.kernels.jit import plain
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.correction.gaps import Past
from dlfm.retail.covariates import planned_covariates
from dlfm.retail.features import LARGEST_LOG_PRICE
from dlfm.retail.item.explain import without
from dlfm.retail.item.margins import ItemForecast
from dlfm.retail.item.state import DORMANT_DAYS
from dlfm.retail.period import Period
from dlfm.retail.spec import FACTORS
from dlfm.retail.store.factors import LEVEL, SHOCK
from dlfm.retail.store.forecast import StoreForecast

_PLANNED = ("price", "rivals' price", "covariates")
_PATTERNS = ("own pattern", "last year", "weekly", "calendar")
_TINY = 1e-6

Features = dict[str, np.ndarray]  # by name, of shape (N,) or (H, N)


class Totals:
    """How busy the sources of some factors were (L, U) and will be (H, U), against their level."""

    def __init__(self, period: Period, sources: Sequence[tuple[StoreForecast, int]]) -> None:
        self._period, self._b = period, np.stack([store.b[u] for store, u in sources], axis=-1)
        level = self._b[0, LEVEL]
        past = np.stack([store.past[u] for store, u in sources], axis=-1)
        self.past = np.exp((past - level).clip(-20, 20)).astype(np.float32)  # NaN if unknown
        is_known = np.isfinite(self.past).any(axis=0)
        self.ahead = np.exp(is_known * (sum(self._b.swapaxes(0, 1)) - level))

    def describe(self) -> Features:
        """The features of their log totals' forecasts."""
        one = np.ones(self.ahead.shape[1])
        past = Past(self._period, self.past, np.ones_like(self.past), one)
        factors = dict(zip(FACTORS[:SHOCK], self._b.swapaxes(0, 1), strict=False))
        features = factors | past.of_level(one, one) | past.of_steps(self.ahead)
        return _of_kind("total", features)


def describe(forecast: ItemForecast) -> Features:
    """The features of a forecast that has not been corrected."""
    spec, items, quantum = forecast.spec, forecast.items, forecast.quantum
    ordinary = without(forecast, ["price", "covariates"])
    halves = [_effects(forecast, ordinary, dglm) for dglm in spec.dglms]
    (alpha, beta), (shape, rate) = ordinary.selling_beta, ordinary.extra_gamma
    selling, extra = alpha / (alpha + beta), shape / rate  # while it is on sale

    # Each half's effects count as far as they move the log mean.
    shares = 1 - selling, extra / (1 + extra)
    effects = {name: shares[0] * x + shares[1] * halves[1][name] for name, x in halves[0].items()}
    plan = {name: effects.pop(name) for name in (*_PLANNED, "a step before")}
    del effects["weekly"]  # M0 knows its weekdays well, and empty shelves hide them in a series

    # From here on, a step is without its patterns too.
    on_sale = np.maximum(forecast.on_sale, _TINY)
    of_step = on_sale * selling * quantum * (1 + extra)
    of_odds, of_extra = (np.exp(sum(own[name] for name in _PATTERNS)) for own in halves)
    selling, extra = alpha / (alpha + beta * of_odds), extra / of_extra
    chance, size = (on_sale * selling).clip(_TINY, 1 - _TINY), quantum * (1 + extra)
    mean, variance = chance * size, extra[0] * (1 + extra[0] / shape[0])
    sd = np.sqrt(chance[0] * (quantum**2 * variance + (1 - chance[0]) * size[0] ** 2))

    totals = Totals(spec.period, forecast.sources)
    exposure = np.nan_to_num(totals.past, nan=1).take(forecast.source, axis=1)
    units = plain(items["past_units"].T, np.float32)
    past = Past(spec.period, units, exposure, np.maximum(items["sale_size"], quantum))
    of_step /= totals.ahead.take(forecast.source, axis=1)
    gaps = past.of_level(mean[0], of_step) | past.of_sales(mean[0], chance[0])
    gaps |= past.of_steps(of_step)

    age = np.maximum(forecast.sources[0][0].outset.as_of + 1 - items["listed_on"], 0)
    state = past.of_spread(sd) | {
        "drift": np.log(mean / mean[0]),
        "off sale": 1 - forecast.on_sale,
        "no sale": 1 - selling[0],
        "single sales": 1 / (1 + extra[0]),
        "doubt": np.log(ordinary.log_rate[1][0] / spec.parameters.first_dispersion) / 2,
        "youth": 1 / (1 + age / spec.period.steps(DORMANT_DAYS)),
        "idle": np.log1p(items["idle_days"] * spec.period.length / 7) / 2,
    }
    features = _of_kind("plan", plan) | _of_kind("effect", effects) | _of_kind("state", state)
    of_source = {name: x.take(forecast.source, axis=-1) for name, x in totals.describe().items()}
    return features | _of_kind("gap", gaps) | of_source


def _of_kind(kind: str, features: Features) -> Features:
    return {f"{kind}: {name}": x.astype(np.float32) for name, x in features.items()}


def _effects(forecast: ItemForecast, ordinary: ItemForecast, dglm: ItemDGLM) -> Features:
    """What each block and factor adds to a DGLM's linear predictor (H, N)."""
    states, m = dglm.states, forecast.items[f"{dglm.name}_m"].T
    design, nothing = forecast.design(dglm), np.zeros(forecast.on_sale.shape)
    terms = {state: m[state] * x for state, x in zip(design.own_states, design.own, strict=True)}
    for state in states["own pattern"]:  # a dip after a promotion is the plan's doing
        terms[state] = m[state] * ordinary.design(dglm).own[design.own_states == state][0]
    effects = {
        block: sum((terms[state] for state in states[block]), nothing)
        for block in (*_PLANNED, "own pattern", "last year")
    }
    b = forecast.factor_moments[0]
    for k, (name, state) in enumerate(zip(FACTORS[:SHOCK], states.loadings, strict=False)):
        effects[name] = m[state] * b[:, k].take(forecast.source, axis=1)
    planned = effects["price"] + effects["covariates"]
    effects["a step before"] = np.vstack([_last_plan(forecast, dglm), planned[:-1]])
    return effects | {"short term": m[states.first("short term")] + nothing}


def _last_plan(forecast: ItemForecast, dglm: ItemDGLM) -> np.ndarray:
    """What the last known price and covariates added to a DGLM's linear predictor (N,)."""
    items, states = forecast.items, dglm.states
    m, price = items[f"{dglm.name}_m"].T, items["price"]
    relative = np.where(price > 0, np.log(np.maximum(price, _TINY)) - items["log_reference"], 0)
    relative = relative.clip(-LARGEST_LOG_PRICE, LARGEST_LOG_PRICE)
    covariates = planned_covariates(items, items["covariate_last"].T[:, None])[:, 0]
    return sum(m[states["covariates"]] * covariates, m[states.first("price")] * relative)
