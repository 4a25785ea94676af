"""The pipeline's default model: aggregates (M0) once per store, and a DCMM for each series.

One night is `tally` → `update_store` → `update_items`, then `forecast_store` → `forecast_items` →
`draw_paths`. Every step is causal and pure, so updating in two calls equals one call, bit for bit.
Days are counted from 1970-01-01. This package is not part of the library's public surface.
"""

from dlfm.retail.aggregate_design import EVENT_REACH
from dlfm.retail.alerts import ALERT_DAYS, Alerts
from dlfm.retail.inputs import NO_ROW, Calendar, Plan, Sales
from dlfm.retail.item_forecast import ItemForecast, forecast_items
from dlfm.retail.item_paths import draw_paths, series_keys
from dlfm.retail.items import describe_items, has_rows, new_items, update_items
from dlfm.retail.period import DAY, Period
from dlfm.retail.settings import RetailModel, Sampling
from dlfm.retail.shelf import tally
from dlfm.retail.store_forecast import StoreOutlook, forecast_store
from dlfm.retail.stores import StoreHistory, StoreState, describe_store, update_store

__all__ = [
    "ALERT_DAYS",
    "DAY",
    "EVENT_REACH",
    "NO_ROW",
    "Alerts",
    "Calendar",
    "ItemForecast",
    "Period",
    "Plan",
    "RetailModel",
    "Sales",
    "Sampling",
    "StoreHistory",
    "StoreOutlook",
    "StoreState",
    "describe_items",
    "describe_store",
    "draw_paths",
    "forecast_items",
    "forecast_store",
    "has_rows",
    "new_items",
    "series_keys",
    "tally",
    "update_items",
    "update_store",
]
