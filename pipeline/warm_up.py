"""The model on one made-up series, in two parts, so that two cores can compile it side by side."""

import numpy as np

from dlfm import retail
from dlfm.kernels.trees import Trees
from dlfm.retail.correction.features import describe
from dlfm.retail.store.bank import filter_bank
from dlfm.retail.store.state import widen

_SPEC, _GROUPS, _FIRST = retail.Spec(), ("all",), np.zeros(1, int)
_CALENDAR = retail.Calendar(-1, (), np.zeros((4, 0), bool), np.zeros(4, bool))
_ONE, _NO_COVARIATES = np.ones((1, 1), np.float32), np.ones((0, 1, 1), np.float32)


def learning() -> None:
    """Compile the filter, the features and the paths' own kernels."""
    filter_bank(
        _SPEC, widen(_SPEC, None, (), 0), range(1), np.ones((1, 1)), {"price": _ONE[None]}, _ONE
    )
    sales = retail.Sales(0, _ONE, _ONE, _NO_COVARIATES)
    retail.tally(_SPEC, retail.new_items(_SPEC, 1), sales, _FIRST, 1)


def forecasting() -> None:
    """Compile the patterns, the forecasts and the paths."""
    items = retail.new_items(_SPEC, 1)
    prior = retail.StoreState(0, _GROUPS, (), widen(_SPEC, None, _GROUPS, 0))
    ahead = retail.StorePlan("", prior, _GROUPS, _CALENDAR)
    [store] = retail.forecast_stores(_SPEC, [ahead], 1, retail.Sampling(2))
    plan = retail.Plan(_ONE, _NO_COVARIATES, _FIRST == 0)
    lent = retail.lend(_SPEC, items, plan, retail.Surroundings.of([store.outset], _FIRST, _FIRST))
    pooled = retail.Pooled(lent, lent, lent)
    forecast = retail.forecast_items(_SPEC, items, plan, [store], _FIRST, _FIRST, pooled)
    describe(forecast)
    coefficients = np.zeros((2, 0), np.float32), 1, np.zeros((1, 2, 1), np.float32)
    retail.Fit((), *coefficients, (Trees.empty(1),))({}, _FIRST + 1)
    next(retail.draw_paths(forecast, np.zeros((1, 2), np.uint64), [_FIRST]))
    forecast.quantiles([0.5])
