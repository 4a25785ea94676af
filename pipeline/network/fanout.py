"""The task graph: blocks of pairs side by side, windows of steps one after another.

panels ──tally──▶ network and node models ──factors──▶ per block: pairs, densities, samples
                                                            └──tree reduce──▶ node totals
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from dlfm import network
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.sums import Sums
from pipeline.network import tasks
from pipeline.network.assembly import save_counts, saved_for
from pipeline.network.graph import Graph, Pairs
from pipeline.network.state import (
    SavedPairs,
    State,
    load_models,
    load_totals,
    save_models,
    save_totals,
)
from pipeline.network.tables import Window
from pipeline.network.tasks import Written
from pipeline.network.timeline import Timeline
from pipeline.runner import Future, Runner
from pipeline.settings import NetworkSettings
from pipeline.storage import Folder

# A window is as long as both of these allow.
_SAMPLES_PER_WINDOW = 8_000_000  # of all the nodes' totals
_CELLS_PER_WINDOW = 250_000  # of one block


@dataclass
class Filtering:
    """The models, as futures on the workers, while they move through the steps."""

    settings: NetworkSettings
    runner: Runner
    graph: Graph
    panels: Sequence[StagedPanel]
    totals: Future[Any]
    pairs: list[Future[Any]]
    trips: list[Future[Any]]  # as in the pairs' models, but a tally need not wait for those

    @classmethod
    def resume(
        cls,
        settings: NetworkSettings,
        runner: Runner,
        graph: Graph,
        panels: Sequence[StagedPanel],
        state: State | None,
    ) -> "Filtering":
        """Load the saved models on the workers; new nodes and pairs start from the prior."""
        totals = runner.submit(load_totals, settings, graph.nodes, state.totals if state else {})
        pairs = [
            runner.submit(_load_pairs, settings, block, saved_for(block, state))
            for block in graph.blocks
        ]
        trips = [runner.submit(network.trips_of_pairs, models) for models in pairs]
        return cls(settings, runner, graph, panels, totals, pairs, trips)

    def advance(self, timeline: Timeline, folder: Folder | None) -> Written:
        """Go through the next steps, and write their tables if there is a folder."""
        written, pending = Written(), []
        for window in self._windows(timeline, folder):
            # Staying only one window ahead keeps the workers busy and their samples few.
            pending.append(self._submit(window))
            if len(pending) > 1:
                written += self.runner.gather([pending.pop(0)])[0]
        return written + self.runner.gather(pending)[0]

    def save(self, ahead: range, folder: Folder) -> tuple[dict[str, SavedFile], list[SavedPairs]]:
        """Save the models as they are now, and the counts of the steps that lie ahead of them."""
        totals = self.runner.submit(save_totals, folder, self.graph.nodes, self.totals)
        blocks = [
            self.runner.submit(_save_pairs, *block, ahead, folder)
            for block in zip(self.graph.blocks, self.panels, self.pairs, strict=True)
        ]
        return self.runner.gather([totals])[0], self.runner.gather(blocks)

    def _windows(self, timeline: Timeline, folder: Folder | None) -> Iterator[Window]:
        graph, settings, steps = self.graph, self.settings, timeline.numbers
        nodes, keys = np.array(graph.nodes, object), network.node_keys(graph.nodes, settings.seed)
        by_samples = _SAMPLES_PER_WINDOW // (2 * len(nodes) * settings.samples)
        by_cells = _CELLS_PER_WINDOW // max(len(block.ids) for block in graph.blocks)
        length = max(min(by_samples, by_cells), 1)
        for start in range(0, len(steps), length):
            part = timeline.part(steps[start : start + length])
            yield Window(settings, part, nodes, keys, graph.first_step, folder)

    def _submit(self, window: Window) -> Future[Written]:
        runner, submit = self.runner, self.runner.submit
        blocks = list(zip(self.graph.blocks, self.panels, strict=True))

        def block_tallies() -> Iterator[Future[np.ndarray]]:
            for number, block in enumerate(blocks):
                tally = submit(tasks.tally, window, *block, self.trips[number])
                self.trips[number] = submit(attrgetter("trips"), tally)
                yield submit(attrgetter("sums"), tally)

        tallies = runner.reduce(np.add, block_tallies())
        totals = submit(tasks.update_totals, window, self.totals, tallies)
        parts = ("models", "factors", "written")
        self.totals, factors, alerts = (submit(attrgetter(part), totals) for part in parts)
        written = [alerts]

        def block_sums() -> Iterator[Future[Sums]]:
            for number, block in enumerate(blocks):
                update = submit(tasks.update_pairs, window, *block, self.pairs[number], factors)
                self.pairs[number] = submit(attrgetter("models"), update)
                written.append(submit(attrgetter("written"), update))
                yield submit(attrgetter("sums"), update)

        if window.folder is None:
            list(block_sums())
        else:
            sums = runner.reduce(tasks.add_sums, block_sums())
            written.append(submit(tasks.write_totals, window, sums, tallies))
        return runner.reduce(operator.add, written)


def _load_pairs(settings: NetworkSettings, pairs: Pairs, saved: Sequence[SavedPairs]) -> np.ndarray:
    new = network.new_pairs(settings.network_model, settings.step_seconds, len(pairs.ids))
    return load_models(new, list(pairs.ids), [block.models for block in saved])


def _save_pairs(
    pairs: Pairs, panel: StagedPanel, models: np.ndarray, ahead: range, folder: Folder
) -> SavedPairs:
    return SavedPairs(
        pairs.ids[0],
        pairs.ids[-1],
        save_models(folder, f"models-{pairs.block.name}", list(pairs.ids), models),
        save_counts(panel, pairs, ahead, folder),
    )
