"""The whole network's total: the rhythm that every node shares.

Openings, closings and late Sunday starts are too abrupt for a smooth seasonal state. So the
total regresses on what is usual for the time of day and the time of week, taken from its own past.
"""

from typing import NamedTuple

import numpy as np

from dlfm.network.alerts import Alerts, signalled
from dlfm.network.dynamics import Dynamics
from dlfm.network.model import NetworkModel, Steps
from dlfm.network.stepping import Factor, Moments, advance, open_minded, posterior
from dlfm.network.usual import LOOK_BACK, plausible_total, usual_total


class Whole(NamedTuple):
    """The state of the network's total."""

    series: np.ndarray  # one record
    past: np.ndarray  # a record for each recent step: its `clock`, `count`, and the `trips` so far


class Traffic(NamedTuple):
    """The network's total as a latent factor for the nodes. Arrays have shape (T, 1)."""

    factor: Factor  # the log total
    counts: np.ndarray  # with 0 for unknown
    trips_before: np.ndarray
    settled: np.ndarray  # the network is at least a day old


def _dynamics(model: NetworkModel, step: int) -> Dynamics:
    # Most of the whole network's shifts pass within hours, so it intervenes gently.
    return Dynamics(
        model, step, 0.02, [], loading_mean=(1, 0.7), loading_variance=(0, 0.1), intervention=0.02
    )


def new_whole(model: NetworkModel, step: int) -> Whole:
    """The prior of a network that has had no trip yet, for steps of `step` seconds."""
    past = np.zeros(0, [("clock", np.int64), ("count", float), ("trips", float)])
    return Whole(_dynamics(model, step).new_series(1), past)


def update_whole(
    model: NetworkModel, whole: Whole, steps: Steps, totals: np.ndarray
) -> tuple[Whole, Traffic, Alerts]:
    """Filter the network's total. Gives its new state, the nodes' factor and the alerts.

    `totals` has the shape (T,), and NaN is unknown.
    """
    counts, known = totals[:, None], np.nan_to_num(totals)[:, None]
    trips = np.cumsum(np.vstack([whole.past["trips"][-1:].sum(), known]), axis=0)
    added = np.zeros(len(steps), whole.past.dtype)
    added["clock"], added["count"], added["trips"] = steps.clock, totals, trips[1:, 0]
    past = np.concatenate([whole.past, added])
    usual, settled = usual_total(past, steps)

    # Until there is a yesterday the forecast is a random walk, which says nothing of the states.
    series, passage = advance(
        _dynamics(model, steps.seconds),
        whole.series,
        steps,
        np.where(settled, counts, np.nan),
        Factor(usual, usual),
        np.array([[0], [1]]),
        plausible_total(past, steps),
    )
    walk = Moments(usual.mean[:, :1], usual.variance[:, :1])
    ahead = Moments(*np.where(settled, passage.ahead, walk))
    factor = Factor(ahead, posterior(open_minded(ahead, counts), counts))
    kept = past[-(LOOK_BACK // steps.seconds) :]
    traffic = Traffic(factor, known, trips[:-1], settled)
    return Whole(series, kept), traffic, signalled(passage, counts)
