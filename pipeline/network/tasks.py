"""What workers do for one window of steps: tally, update the totals, forecast the pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlfm import network
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.sums import Sums, add_up, to_fixed_point
from pipeline.network import tables
from pipeline.network.assembly import read_counts
from pipeline.network.graph import Pairs
from pipeline.network.tables import Window

# The layers of a tally: a step's trips and its unknown counts; then the earlier trips of all the
# pairs, and of those whose count is unknown.
_TRIPS, _UNKNOWN, _WEIGHT, _UNKNOWN_WEIGHT = range(4)
_MOST_UNKNOWN = 0.5  # of a total's weight, for it to be estimated from the rest


@dataclass(frozen=True)
class Written:
    """The files that some tasks wrote and the alerts that they raised. These add up."""

    files: tables.Files = ()
    alerts: tuple[pd.DataFrame, ...] = ()
    log_bayes_factor: float = 0.0  # of the joint model against the decoupled one

    def __add__(self, other: "Written") -> "Written":
        return Written(
            self.files + other.files,
            self.alerts + other.alerts,
            self.log_bayes_factor + other.log_bayes_factor,
        )


class Tally(NamedTuple):
    """A block's part of every node's outflow and inflow, over one window."""

    sums: np.ndarray  # (layers, T, 2 × nodes): whole numbers, so they add up exactly
    trips: np.ndarray  # each pair's so far


class TotalsUpdate(NamedTuple):
    """The network's and the nodes' models after a window, and the factors that the pairs need."""

    models: tuple[network.Whole, np.ndarray]
    factors: network.NodeFactors
    written: Written


class PairsUpdate(NamedTuple):
    """A block's models after a window, and its sample paths summed to the nodes."""

    models: np.ndarray
    sums: Sums | None  # None if the window is only filtered again, not published
    written: Written


def tally(window: Window, pairs: Pairs, panel: StagedPanel, trips: np.ndarray) -> Tally:
    """What a block adds to each outflow and inflow, given its pairs' `trips` before the window."""
    counts, learned = _counts(window, pairs, panel)
    so_far, unknown = np.nancumsum(np.vstack([trips, learned]), axis=0), np.isnan(counts)
    layers = np.array([np.nan_to_num(counts), unknown, so_far[:-1], so_far[:-1] * unknown])
    sums = np.zeros((*layers.shape[:2], 2 * len(window.nodes)))
    for columns in pairs.columns:
        np.add.at(sums.T, columns, layers.T)
    return Tally(sums, so_far[-1].copy())


def _counts(window: Window, pairs: Pairs, panel: StagedPanel) -> tuple[np.ndarray, np.ndarray]:
    """A block's counts (T, pairs): as they are published, and as they are learned from."""
    counts = read_counts(panel, pairs, window.timeline.numbers).clip(0).astype(float)
    return counts, np.where(_distorted(window), np.nan, counts)


def update_totals(
    window: Window, models: tuple[network.Whole, np.ndarray], tallies: np.ndarray
) -> TotalsUpdate:
    """Filter the whole network's model, and then each node's, through a window."""
    model, steps = window.settings.network_model, window.timeline.steps
    total = _to_learn(window, tallies[..., network.OUT :: 2].sum(axis=2, keepdims=True))
    whole, traffic, of_whole = network.update_whole(model, models[0], steps, total[:, 0])
    counts = _to_learn(window, tallies)
    nodes, factors, of_nodes = network.update_nodes(model, models[1], steps, counts, traffic)
    alerts = tables.alert_rows(window, of_whole), tables.node_alerts(window, of_nodes)
    return TotalsUpdate((whole, nodes), factors, Written(alerts=alerts))


def _to_learn(window: Window, tallies: np.ndarray) -> np.ndarray:
    """Totals in which a pair whose count is unknown takes the share that it has had so far."""
    unknown = tallies[_UNKNOWN_WEIGHT] / np.maximum(tallies[_WEIGHT], 1)
    known = np.where((unknown > _MOST_UNKNOWN) | _distorted(window), np.nan, 1 - unknown)
    return np.round(tallies[_TRIPS] / known)


def _distorted(window: Window) -> np.ndarray:
    """(T, 1): steps that a clock change emptied or doubled."""
    return (window.timeline.skipped | window.timeline.repeated)[:, None]


def update_pairs(
    window: Window,
    pairs: Pairs,
    panel: StagedPanel,
    models: np.ndarray,
    factors: network.NodeFactors,
) -> PairsUpdate:
    """Filter a block's pairs through a window, and write their forecasts and scores."""
    settings, steps = window.settings, window.timeline.steps
    counts, learned = _counts(window, pairs, panel)
    models, forecast, alerts = network.update_pairs(
        settings.network_model, models, steps, learned, pairs.origin, pairs.destination, factors
    )
    if window.folder is None:
        return PairsUpdate(models, None, Written())

    mean = to_fixed_point(forecast.mean())
    densities = network.log_densities(forecast, learned)
    files = (
        *tables.write_forecasts(window, pairs, counts, mean, forecast),
        *tables.write_scores(window, pairs, densities),
    )
    evidence = float((densities.joint - densities.decoupled).sum())
    written = Written(files, (tables.pair_alerts(window, pairs, alerts),), evidence)
    return PairsUpdate(models, _sums(window, pairs, forecast, mean), written)


def _sums(window: Window, pairs: Pairs, forecast: network.FlowForecast, mean: np.ndarray) -> Sums:
    steps, samples = window.timeline.steps, window.settings.samples
    columns, paths = network.sample_totals(forecast, steps, window.keys, samples)
    means = np.zeros((len(columns), len(steps)), mean.dtype)
    for ends in np.searchsorted(columns, pairs.columns):
        np.add.at(means, ends, mean.T)
    return Sums(pd.DataFrame({"column": columns}), means, paths)


def add_sums(one: Sums, other: Sums) -> Sums:
    """Add two blocks' sample paths of the nodes' totals."""
    return add_up([one, other], ["column"])


def write_totals(window: Window, sums: Sums, tallies: np.ndarray) -> Written:
    """Write a window's `flow_totals`. A total with an unknown part has no count."""
    counts = np.where(tallies[_UNKNOWN] > 0, np.nan, tallies[_TRIPS])
    return Written(tables.write_totals(window, sums, counts))
