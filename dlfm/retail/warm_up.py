"""The model on one made-up series, in two parts, so that two cores can compile it side by side."""

import numpy as np

from dlfm import retail
from dlfm.kernels.trees import Trees
from dlfm.retail.correction.features import describe
from dlfm.retail.correction.fit import Fit
from dlfm.retail.memory import recall_years
from dlfm.retail.spec import YEARS_KEPT
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.state import widen
from dlfm.retail.store.tallies import COVARIATES

_SPEC, _GROUPS, _FIRST = retail.Spec(), ("all",), np.zeros(1, int)
_CALENDAR = retail.Calendar(-1, (), np.zeros((4, 0), bool), np.zeros(4, bool))
_ONE, _NO_COVARIATES = np.ones((1, 1), np.float32), np.ones((0, 1, 1), np.float32)


def learning() -> None:
    """Compile the filter and the memory."""
    recall_years(np.ones((1, 1)), np.zeros((1, YEARS_KEPT)), 1.0)
    tallies = np.zeros((1, 1, COVARIATES), np.int64)
    retail.update_stores(_SPEC, [retail.StoreSales(None, _GROUPS, tallies, _CALENDAR)], 0)


def forecasting() -> None:
    """Compile the features, the forecasts and the paths."""
    items = retail.new_items(_SPEC, 1)
    retail.tally(_SPEC, items, retail.Sales(0, _ONE, _ONE, _NO_COVARIATES), _FIRST, 1)
    prior = retail.StoreState(0, _GROUPS, (), widen(AggregateDesign(_SPEC, ()), None, _GROUPS))
    ahead = retail.StorePlan("", prior, _GROUPS, _CALENDAR)
    [store] = retail.forecast_stores(_SPEC, [ahead], 1, retail.Sampling(2))
    plan = retail.Plan(_ONE, _NO_COVARIATES, _FIRST == 0)
    forecast = retail.forecast_items(_SPEC, items, plan, [store], _FIRST, _FIRST)
    describe(forecast)
    Fit((), np.zeros((2, 0), np.float32), 1, np.zeros((1, 2, 1), np.float32), (Trees.empty(1),))(
        {}, _FIRST + 1
    )
    next(retail.draw_paths(forecast, np.zeros((1, 2), np.uint64), [_FIRST]))
    forecast.quantiles([0.5])
