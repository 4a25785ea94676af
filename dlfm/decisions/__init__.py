"""From sample paths of demand to decisions: how much to order, and a planner's overrides.

Nothing here knows the model that drew the paths. This package is not part of the library's public
surface.
"""

from dlfm.decisions.orders import ORDER, TERMS, choose_orders
from dlfm.decisions.overrides import Margins, scale_margins, scale_paths

__all__ = ["ORDER", "TERMS", "Margins", "choose_orders", "scale_margins", "scale_paths"]
