"""A run's input, staged beside the saved state: its steps, panels, notes and warnings."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dlfm.network.model import DAY, HOUR
from pipeline.blocks.panel import StagedPanel
from pipeline.blocks.scan import earliest
from pipeline.errors import InputError
from pipeline.findings import Finding, counted
from pipeline.network.assembly import assemble
from pipeline.network.graph import Graph, lay_out_graph
from pipeline.network.scan import Scan, refuse_unusable, scan_flows
from pipeline.network.state import State
from pipeline.network.timeline import Timeline
from pipeline.runner import Runner
from pipeline.settings import NetworkSettings
from pipeline.storage import Folder


@dataclass(frozen=True)
class StagedInput:
    """A run's flows, read and laid out as one panel of counts for each block of pairs."""

    timeline: Timeline  # from the saved models' next step to the last with a row
    graph: Graph
    panels: list[StagedPanel]
    revises: bool  # it changes steps that are published
    steps: pd.DataFrame  # these four as in `State`
    first_steps: pd.Series
    latest_time: int
    zoned: bool
    notes: list[str]
    warnings: list[str]


def stage_input(
    settings: NetworkSettings, runner: Runner, folder: Folder, state: State | None
) -> StagedInput:
    """Read the flows, refuse what is unusable, and lay them over the state's saved counts."""
    start, last = (state.start, state.last) if state else (None, None)
    scan = runner.stage("read", partial(scan_flows, settings, runner, folder / "rows", start))
    refuse_unusable(scan, settings, last)
    zoned, given = _zoned(scan, state, settings), pd.DataFrame(scan.steps)

    known = pd.concat([state.steps, given]) if state else given
    offsets = known["utc_offset"].groupby(level=0).last()
    numbers = range(int(offsets.index[0]) if start is None else start, int(offsets.index[-1]) + 1)
    timeline = Timeline.of(numbers, settings.step_seconds, offsets, zoned, settings.timezone)
    first_steps = earliest(scan.used.items, *([state.first_steps] if state else []))
    graph = lay_out_graph(first_steps, len(numbers), settings.block_size)
    blocks = runner.stage(
        "assemble", partial(assemble, runner, graph, scan, state, numbers, folder)
    )

    counts = sum((block.counts for block in blocks), Counter[str]())
    steps = offsets.reindex(numbers, method="ffill").to_frame()
    steps["digest"] = np.sum([block.checksums for block in blocks], axis=0)
    repairs, warnings = counted(scan.assumed)
    warnings += _about_cells(counts, scan) + _about_silence(timeline, given, last)
    if state:
        steps = pd.concat([state.steps.loc[: state.start - 1], steps])
        warnings += _about_old_rows(given, state, timeline)
    return StagedInput(
        timeline,
        graph,
        [block.panel for block in blocks],
        counts["late"] + counts["changed"] > 0,
        steps,
        first_steps,
        max(scan.ends[-1][0], state.latest_time) if state else scan.ends[-1][0],
        zoned,
        _notes(given, graph, timeline, counts) + repairs,
        warnings,
    )


def _zoned(scan: Scan, state: State | None, settings: NetworkSettings) -> bool:
    zoned = True in scan.zoned
    if state and state.zoned != zoned and settings.step_seconds <= HOUR:
        raise InputError(
            f"{scan.zoned[zoned]} has {'a' if zoned else 'no'} time zone, unlike the flows that "
            "were learned before. Write the times as before, or give all of them with --refit."
        )
    return zoned


def _notes(
    given: pd.DataFrame, graph: Graph, timeline: Timeline, counts: Counter[str]
) -> list[str]:
    pairs = sum(len(block.ids) for block in graph.blocks)
    assumed = {
        "flows with an empty count, taken as unknown": counts["unknown"],
        "counts that were saved already, not counted again": counts["again"],
        "steps at a clock change, not learned from": int(timeline.repeated.sum()),
    }
    return [
        f"Read {given['rows'].sum():,} rows; the network has {len(graph.nodes):,} nodes and "
        f"{pairs:,} pairs",
        *(f"{count:,} {what}" for what, count in assumed.items() if count),
    ]


def _about_cells(counts: Counter[str], scan: Scan) -> list[str]:
    found: list[str] = []
    if revised := counts["late"] + counts["changed"]:
        what = (
            f"In steps that were published, {counts['changed']:,} counts changed and "
            f"{counts['late']:,} are new, so those steps were learned and published again"
        )
        found.append(Finding("flows-revised", what, revised))
    if lower := counts["lower"]:
        what = f"{lower:,} counts are lower than the saved ones, which were kept"
        found.append(Finding("flows-lowered", what, lower))
    if scan.counted and not scan.within_steps and (repeats := counts["repeats"]):
        what = f"{repeats:,} rows are exact repeats of another and were added to it"
        found.append(Finding("rows-repeated", what, repeats))
    elif shared := counts["in several files"]:
        what = f"{shared:,} counts were added up from several files"
        found.append(Finding("files-overlap", what, shared))
    return found


def _about_silence(timeline: Timeline, given: pd.DataFrame, last: int | None) -> list[str]:
    steps = given.index.to_numpy(np.int64)
    steps = steps if last is None else np.r_[last, steps[steps > last]]
    silent = np.diff(steps) - 1
    if not len(silent) or silent.max() * timeline.steps.seconds < DAY:
        return []
    since, until = (timeline.describe(steps[silent.argmax() + end]) for end in (0, 1))
    what = f"There are no rows between {since} and {until}, which was taken as no trips"
    return [Finding("flows-paused", what, silent.max(), since)]


def _about_old_rows(given: pd.DataFrame, state: State, timeline: Timeline) -> list[str]:
    old = given.loc[: state.start - 1, "digest"]
    differing = (old != state.steps["digest"].reindex(old.index, fill_value=np.uint64(0))).sum()
    if not differing:
        return []
    start = timeline.describe(state.start)
    what = f"{differing:,} steps before {start} differ from what was learned, and were not used"
    return [Finding("flows-too-late", what, differing)]
