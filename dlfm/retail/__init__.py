"""The pipeline's default model: aggregates (M0) once per store, and a DCMM for each series.

`spec.py` and `parameters.py` state the model. One night updates (`tally` → `update_stores` →
`update_items`), then forecasts (`forecast_stores` → `forecast_items` → `draw_paths`). Every
function is causal and pure, so updating in two calls equals one call, bit for bit. This package is
not part of the library's public surface.
"""

from dlfm.retail.alerts import Alerts
from dlfm.retail.correction.applying import Correction, correct
from dlfm.retail.correction.fit import Fit
from dlfm.retail.correction.learning import Record, fit_correction
from dlfm.retail.correction.record import series_rows, thinned
from dlfm.retail.correction.schedule import SAMPLED_SERIES, Room, Schedule
from dlfm.retail.correction.totals import total_rows
from dlfm.retail.inputs import NO_ROW, Calendar, Plan, Sales
from dlfm.retail.item.borrowing import Surroundings, lend, lend_as_items
from dlfm.retail.item.explain import explain
from dlfm.retail.item.margins import ItemForecast, forecast_items
from dlfm.retail.item.paths import draw_paths, series_keys
from dlfm.retail.item.state import describe_items, has_rows, new_items, walked_part
from dlfm.retail.item.update import update_items
from dlfm.retail.keys import EVENT_REACH
from dlfm.retail.parameters import Parameters
from dlfm.retail.period import DAY, Period
from dlfm.retail.pooling.sums import Pooled
from dlfm.retail.settings import RetailModel, Sampling
from dlfm.retail.spec import ALERT_DAYS, Spec
from dlfm.retail.store.calendar import describe_calendar
from dlfm.retail.store.forecast import (
    ChainForecast,
    Outset,
    StoreForecast,
    StorePlan,
    forecast_chain,
    forecast_stores,
)
from dlfm.retail.store.state import StoreState
from dlfm.retail.store.tallies import share_of_chain, tally
from dlfm.retail.store.update import (
    ChainHistory,
    StoreHistory,
    StoreSales,
    update_chain,
    update_stores,
)

__all__ = [
    "ALERT_DAYS",
    "DAY",
    "EVENT_REACH",
    "NO_ROW",
    "SAMPLED_SERIES",
    "Alerts",
    "Calendar",
    "ChainForecast",
    "ChainHistory",
    "Correction",
    "Fit",
    "ItemForecast",
    "Outset",
    "Parameters",
    "Period",
    "Plan",
    "Pooled",
    "Record",
    "RetailModel",
    "Room",
    "Sales",
    "Sampling",
    "Schedule",
    "Spec",
    "StoreForecast",
    "StoreHistory",
    "StorePlan",
    "StoreSales",
    "StoreState",
    "Surroundings",
    "correct",
    "describe_calendar",
    "describe_items",
    "draw_paths",
    "explain",
    "fit_correction",
    "forecast_chain",
    "forecast_items",
    "forecast_stores",
    "has_rows",
    "lend",
    "lend_as_items",
    "new_items",
    "series_keys",
    "series_rows",
    "share_of_chain",
    "tally",
    "thinned",
    "total_rows",
    "update_chain",
    "update_items",
    "update_stores",
    "walked_part",
]
