"""From sample paths of demand to decisions: how much to order, and a planner's overrides.

Nothing here knows the model that drew the paths. This package is not part of the library's public
surface.
"""

from dlfm.decisions.orders import ORDER, choose_orders
from dlfm.decisions.overrides import Margins, scale_margins, scale_paths
from dlfm.decisions.shelf import BATCH, sell
from dlfm.decisions.terms import EVERY_DAY, FOREVER, TERMS, Calendar, new_terms, plan_deliveries

__all__ = [
    "BATCH",
    "EVERY_DAY",
    "FOREVER",
    "ORDER",
    "TERMS",
    "Calendar",
    "Margins",
    "choose_orders",
    "new_terms",
    "plan_deliveries",
    "scale_margins",
    "scale_paths",
    "sell",
]
