"""The `totals` stage on the driver: add up the blocks' summed paths, in a tree for each scope."""

from collections import defaultdict
from collections.abc import Sequence

from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import Sums, add_up
from pipeline.retail.levels import LevelGroup
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import BlockForecast
from pipeline.retail.stages.total_tasks import write_totals
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Future, Runner

_FILES_PER_TASK = 8


def reduce_totals(runner: Runner, spec: RunSpec, blocks: list[BlockForecast]) -> list[TableFile]:
    """Write the totals that draw on more than one block."""
    parts = defaultdict(list)
    for block in blocks:
        for scope, sums in block.partial_sums.items():
            parts[scope].append(sums)
    tasks = (_finish(runner, spec, *scope, sums) for scope, sums in parts.items())
    return [file for files in runner.collect(tasks, len(parts)) for file in files]


def _finish(
    runner: Runner, spec: RunSpec, group: LevelGroup, scope: str, parts: Sequence[Spill]
) -> Future[list[TableFile]]:
    leaves = (
        runner.submit(_read_and_add, parts[start : start + _FILES_PER_TASK])
        for start in range(0, len(parts), _FILES_PER_TASK)
    )
    return runner.submit(write_totals, runner.reduce(_add, leaves), spec, group, scope)


def _read_and_add(parts: Sequence[Spill]) -> Sums:
    return _add(*map(Sums.read, parts))


def _add(*parts: Sums) -> Sums:
    return add_up(parts, list(parts[0].keys))
