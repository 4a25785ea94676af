"""What is known of a forecast when it is made, in numbers that are free of scale.

They are the model's own effects, its state, and its gaps to plain forecasts. Gaps and state are
those of an ordinary price and ordinary covariates. Or else a promotion would look like a forecast
that had lost touch with the past, and a scenario would be pulled back.
"""

from typing import NamedTuple

import numpy as np

from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.correction.gaps import Past
from dlfm.retail.covariates import planned_covariates
from dlfm.retail.item.margins import ItemForecast
from dlfm.retail.spec import FACTORS

_PLANNED = ("price", "rivals' price", "covariates")
_PATTERNS = ("own pattern", "last year", "weekly", "calendar")
_TINY = 1e-6
# Trees are not shown these, so that a scenario's effect stays a smooth function of its plan.
OF_THE_PLAN = (*_PLANNED, "plan a step before")

Features = dict[str, np.ndarray]  # by name, of shape (N,) or (H, N)


class _Margin(NamedTuple):
    """The chance of selling while on sale, and the mean count beyond the first (H, N)."""

    chance: np.ndarray
    extra: np.ndarray

    def without(self, effects: list[Features], names: tuple[str, ...]) -> "_Margin":
        of_odds, of_extra = (np.exp(sum(own[name] for name in names)) for own in effects)
        return _Margin(
            self.chance / (self.chance + (1 - self.chance) * of_odds), self.extra / of_extra
        )


def describe(forecast: ItemForecast) -> Features:
    """The features of a forecast that has not been corrected."""
    spec, items, quantum = forecast.spec, forecast.items, forecast.quantum
    effects = [_effects(forecast, dglm) for dglm in spec.dglms]
    (alpha, beta), (shape, rate) = forecast.selling_beta, forecast.extra_gamma
    ordinary = _Margin(alpha / (alpha + beta), shape / rate).without(effects, _PLANNED)
    level = ordinary.without(effects, _PATTERNS)

    # Each half's effects count as far as they move the log mean.
    shares = 1 - ordinary.chance, ordinary.extra / (1 + ordinary.extra)
    features = {n: shares[0] * effects[0][n] + shares[1] * effects[1][n] for n in effects[0]}
    features["plan a step before"] = sum(
        share * np.vstack([_last_plan(forecast, dglm), (own["price"] + own["covariates"])[:-1]])
        for share, own, dglm in zip(shares, effects, spec.dglms, strict=True)
    )

    on_sale, size = np.maximum(forecast.on_sale, _TINY), quantum * (1 + level.extra)
    chance = np.maximum(on_sale * level.chance, _TINY)
    variance = level.extra[0] * (1 + level.extra[0] / shape[0])
    sd = np.sqrt(chance[0] * (quantum**2 * variance + (1 - chance[0]) * size[0] ** 2))
    past = Past(spec.period, items["past_units"].T, np.maximum(items["sale_size"], quantum))
    features |= past.of_level(chance[0] * size[0], chance[0]) | past.of_spread(sd)
    features |= past.of_steps(on_sale * ordinary.chance * quantum * (1 + ordinary.extra))

    as_of, days = forecast.sources[0][0].as_of, spec.period.length
    age = np.maximum(as_of + 1 - items["listed_on"], 0)
    return features | {
        "drift": np.log(chance * size / (chance[0] * size[0])),
        "off sale": 1 - forecast.on_sale,
        "no sale": 1 - ordinary.chance,
        "single sales": 1 / (1 + ordinary.extra),
        "doubt": np.log(forecast.predictors[1].q[0] / 0.15) / 2,
        "youth": 1 / (1 + age * days / 90),
        "idle": np.log1p(items["idle_days"] * days / 7) / 2,
    }


def _effects(forecast: ItemForecast, dglm: ItemDGLM) -> Features:
    """What each block and factor adds to a DGLM's linear predictor (H, N)."""
    states, m = dglm.states, forecast.items[f"{dglm.name}_m"].T
    design, nothing = forecast.design(dglm), np.zeros(forecast.on_sale.shape)
    terms = {state: m[state] * x for state, x in zip(design.own_states, design.own, strict=True)}
    effects = {
        block: sum((terms[state] for state in states[block]), nothing)
        for block in (*_PLANNED, "own pattern", "last year")
    }
    b = forecast.factor_moments[0]
    for k, (name, state) in enumerate(zip(FACTORS[:-1], states.loadings, strict=False)):
        effects[name] = m[state] * b[:, k].take(forecast.source, axis=1)
    return effects | {"short term": m[states.first("short term")] + nothing}


def _last_plan(forecast: ItemForecast, dglm: ItemDGLM) -> np.ndarray:
    """What the last known price and covariates added to a DGLM's linear predictor (N,)."""
    items, states = forecast.items, dglm.states
    m, price = items[f"{dglm.name}_m"].T, items["price"]
    relative = np.where(price > 0, np.log(np.maximum(price, _TINY)) - items["log_reference"], 0)
    covariates = planned_covariates(items, items["covariate_last"].T[:, None])[:, 0]
    return sum(
        m[states["covariates"]] * covariates, m[states.first("price")] * relative.clip(-1, 1)
    )
