"""One-step forecasts and monitoring of the flows in a network, at three scales (section 5).

`update_whole` → `update_nodes` → `update_pairs`: each scale gives the next its latent factors. Then
`sample_totals` and `log_densities` recouple the pairs. Every step is causal and pure, so updating
in two calls equals one call, bit for bit, and a pair's result does not depend on the others in its
block. This package is not part of the library's public surface.

Sections and equations are those of the paper that `dlfm.kernels` names. The paper has the nodes and
the pairs; the whole network's scale is an addition.
"""

from dlfm.network.alerts import Alerts
from dlfm.network.density import Densities, log_densities
from dlfm.network.model import NetworkModel, Steps
from dlfm.network.nodes import IN, OUT, NodeFactors, columns_of, new_nodes, update_nodes
from dlfm.network.pairs import FlowForecast, new_pairs, trips_of_pairs, update_pairs
from dlfm.network.recoupling import node_keys, sample_totals
from dlfm.network.whole import Whole, new_whole, update_whole

__all__ = [
    "IN",
    "OUT",
    "Alerts",
    "Densities",
    "FlowForecast",
    "NetworkModel",
    "NodeFactors",
    "Steps",
    "Whole",
    "columns_of",
    "log_densities",
    "new_nodes",
    "new_pairs",
    "new_whole",
    "node_keys",
    "sample_totals",
    "trips_of_pairs",
    "update_nodes",
    "update_pairs",
    "update_whole",
]
