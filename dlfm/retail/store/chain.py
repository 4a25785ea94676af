"""The chain's own M0, over the sums of all stores."""

import numpy as np

from dlfm.retail.inputs import Calendar
from dlfm.retail.settings import Sampling
from dlfm.retail.spec import Spec
from dlfm.retail.store.forecast import StoreForecast, forecast_store
from dlfm.retail.store.state import StoreState
from dlfm.retail.store.update import StoreHistory, update_store

ChainHistory = StoreHistory
ChainForecast = StoreForecast


def update_chain(
    spec: Spec,
    state: StoreState | None,
    groups: tuple[str, ...],
    by_group: np.ndarray,
    first_step: int,
    calendar: Calendar,
) -> tuple[StoreState, ChainHistory]:
    """Like `update_store`, from the sum of every store's `share_of_chain`."""
    return update_store(spec, state, groups, by_group, first_step, calendar)


def forecast_chain(
    spec: Spec,
    state: StoreState,
    groups: tuple[str, ...],
    calendar: Calendar,
    horizon: int,
    sampling: Sampling,
) -> ChainForecast:
    """What the chain lends to its stores' forecasts."""
    return forecast_store(spec, state, groups, calendar, horizon, sampling, "")
