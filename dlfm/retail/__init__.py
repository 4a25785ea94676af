"""The pipeline's default model: aggregates (M0) once per store, and a DCMM for each series.

`spec.py` states the whole model. One night updates (`tally` → `update_stores` → `update_items`),
then forecasts (`forecast_stores` → `forecast_items` → `draw_paths`). Every function is causal and
pure, so updating in two calls equals one call, bit for bit. This package is not part of the
library's public surface.
"""

from dlfm.retail.alerts import Alerts
from dlfm.retail.correction.applying import Correction, correct
from dlfm.retail.correction.fit import Fit
from dlfm.retail.correction.learning import Record, fit_correction
from dlfm.retail.correction.record import series_rows, thinned
from dlfm.retail.correction.schedule import SAMPLED_SERIES, Room, Schedule
from dlfm.retail.correction.totals import total_rows
from dlfm.retail.inputs import NO_ROW, Calendar, Plan, Sales
from dlfm.retail.item.borrowing import lend, typical_levels
from dlfm.retail.item.explain import explain
from dlfm.retail.item.margins import ItemForecast, forecast_items
from dlfm.retail.item.paths import draw_paths, series_keys
from dlfm.retail.item.state import describe_items, has_rows, new_items, walked_part
from dlfm.retail.item.update import update_items
from dlfm.retail.period import DAY, Period
from dlfm.retail.pooling.sums import Pooled
from dlfm.retail.restating import (
    add_covariates,
    add_store_covariates,
    earlier_dtype,
    migrate_items,
    migrate_store,
)
from dlfm.retail.settings import RetailModel, Sampling
from dlfm.retail.spec import ALERT_DAYS, EVENT_REACH, Spec
from dlfm.retail.store.chain import ChainHistory
from dlfm.retail.store.forecast import (
    ChainForecast,
    StoreForecast,
    StorePlan,
    forecast_chain,
    forecast_stores,
)
from dlfm.retail.store.state import StoreState, describe_store
from dlfm.retail.store.tallies import share_of_chain, tally
from dlfm.retail.store.update import StoreHistory, StoreSales, update_chain, update_stores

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
    "add_covariates",
    "add_store_covariates",
    "correct",
    "describe_items",
    "describe_store",
    "draw_paths",
    "earlier_dtype",
    "explain",
    "fit_correction",
    "forecast_chain",
    "forecast_items",
    "forecast_stores",
    "has_rows",
    "lend",
    "migrate_items",
    "migrate_store",
    "new_items",
    "series_keys",
    "series_rows",
    "share_of_chain",
    "tally",
    "thinned",
    "total_rows",
    "typical_levels",
    "update_chain",
    "update_items",
    "update_stores",
    "walked_part",
]
