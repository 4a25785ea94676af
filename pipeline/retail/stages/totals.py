"""The `totals` stage on the driver: add up the blocks' summed paths, a shard at a time."""

from collections import defaultdict
from itertools import count

from pipeline.blocks.spill import Parts, Spill, by_label
from pipeline.retail.levels import LevelGroup
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.item_tasks import BlockForecast
from pipeline.retail.stages.total_tasks import (
    add_and_stage,
    level_of,
    summarise_shard,
    write_totals,
)
from pipeline.retail.tables.rows import TableFile
from pipeline.runner import Runner

_PARTS_PER_CALL = 64

_Shards = dict[tuple[LevelGroup, str, int], Parts]  # by level group, scope and label


def reduce_totals(runner: Runner, spec: RunSpec, blocks: list[BlockForecast]) -> list[TableFile]:
    """Write the totals that the blocks left as partial sums."""
    files = defaultdict(list)
    for block in blocks:
        for (group, name), file in block.partial_sums.items():
            files[group, name.partition("/")[0]].append(file)
    shards = _shards_in(files)
    for turn in count():
        if not (long := {key: own for key, own in shards.items() if len(own) > _PARTS_PER_CALL}):
            break
        shards |= _shorten(runner, spec, long, f"added-{turn}")

    calls = (
        (spec, parts, f"{scope}/rows-{label}", level_of(group, label))
        for (group, scope, label), parts in shards.items()
    )
    rows = defaultdict(list)
    for key, file in zip(shards, runner.map(summarise_shard, calls, len(shards)), strict=True):
        rows[key[1]].append(file)
    written = runner.map(write_totals, ((spec, *scope) for scope in rows.items()), len(rows))
    return [file for own in written for file in own]


def _shards_in(files: dict[tuple[LevelGroup, str], list[Spill]]) -> _Shards:
    return {
        (*key, label): parts for key, own in files.items() for label, parts in by_label(own).items()
    }


def _shorten(runner: Runner, spec: RunSpec, shards: _Shards, name: str) -> _Shards:
    """Add up some of each shard's parts, which is one level of a tree."""
    pieces = [
        (key, at) for key, own in shards.items() for at in range(0, len(own), _PARTS_PER_CALL)
    ]
    calls = (
        (spec, shards[key][at : at + _PARTS_PER_CALL], f"{name}/{number}", key[2])
        for number, (key, at) in enumerate(pieces)
    )
    files = defaultdict(list)
    for (key, _), file in zip(pieces, runner.map(add_and_stage, calls, len(pieces)), strict=True):
        files[key[:2]].append(file)
    return _shards_in(files)
