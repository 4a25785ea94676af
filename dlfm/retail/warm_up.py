"""The model on one made-up series, in two parts, so that two cores can compile it side by side."""

import numpy as np

from dlfm import retail
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.state import widen
from dlfm.retail.store.tallies import COVARIATES

_SPEC, _GROUPS, _FIRST = retail.Spec(), ("all",), np.zeros(1, int)
_CALENDAR = retail.Calendar(-1, (), np.zeros((4, 0), bool), np.zeros(4, bool))
_ONE, _NO_COVARIATES = np.ones((1, 1), np.float32), np.ones((0, 1, 1), np.float32)


def learning() -> None:
    """Compile the filter."""
    retail.update_store(_SPEC, None, _GROUPS, np.zeros((1, 1, COVARIATES), np.int64), 0, _CALENDAR)


def forecasting() -> None:
    """Compile the features, the forecasts and the paths."""
    items = retail.new_items(_SPEC, 1)
    retail.tally(_SPEC, items, retail.Sales(0, _ONE, _ONE, _NO_COVARIATES), _FIRST, 1)
    prior = retail.StoreState(0, _GROUPS, (), widen(AggregateDesign(_SPEC, ()), None, _GROUPS))
    store = retail.forecast_store(_SPEC, prior, _GROUPS, _CALENDAR, 1, retail.Sampling(2), "")
    plan = retail.Plan(_ONE, _NO_COVARIATES, _FIRST == 0)
    forecast = retail.forecast_items(_SPEC, items, plan, [store], _FIRST, _FIRST)
    next(retail.draw_paths(forecast, np.zeros((1, 2), np.uint64), [_FIRST]))
    forecast.quantiles([0.5])
