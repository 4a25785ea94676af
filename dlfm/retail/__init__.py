"""The pipeline's default model: aggregates (M0) once per store, and a DCMM for each series.

`spec.py` states the whole model. One night updates (`tally` → `update_stores` → `update_items`),
then forecasts (`forecast_stores` → `forecast_items` → `draw_paths`). Every function is causal and
pure, so updating in two calls equals one call, bit for bit. This package is not part of the
library's public surface.
"""

from dlfm.retail.alerts import Alerts
from dlfm.retail.inputs import NO_ROW, Calendar, Plan, Sales
from dlfm.retail.item.borrowing import lend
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
    format_1_dtype,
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
    "Alerts",
    "Calendar",
    "ChainForecast",
    "ChainHistory",
    "ItemForecast",
    "Period",
    "Plan",
    "Pooled",
    "RetailModel",
    "Sales",
    "Sampling",
    "Spec",
    "StoreForecast",
    "StoreHistory",
    "StorePlan",
    "StoreSales",
    "StoreState",
    "add_covariates",
    "add_store_covariates",
    "describe_items",
    "describe_store",
    "draw_paths",
    "explain",
    "forecast_chain",
    "forecast_items",
    "forecast_stores",
    "format_1_dtype",
    "has_rows",
    "lend",
    "migrate_items",
    "migrate_store",
    "new_items",
    "series_keys",
    "share_of_chain",
    "tally",
    "update_chain",
    "update_items",
    "update_stores",
    "walked_part",
]
