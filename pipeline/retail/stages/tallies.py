"""A block's series added up by store and group: all that M0 is told of them."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.retail.ingest.digests import digest_cells
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.sample import Candidates, Wanted
from pipeline.retail.stages.series import load_series
from pipeline.retail.stages.sources import BlockSources


@dataclass(frozen=True)
class GroupTally:
    """The sums over the series of one group in one store, which are M0's observations."""

    sums: np.ndarray  # (T, K), as from `retail.tally`
    known_from: int  # the earliest of its series' `Series.known_from`

    def __add__(self, other: "GroupTally") -> "GroupTally":
        return GroupTally(self.sums + other.sums, min(self.known_from, other.known_from))


GroupTallies = dict[str, GroupTally]  # by group: of one store, or of the chain


def add_groups(one: GroupTallies, other: GroupTallies) -> GroupTallies:
    """The sum of two sets of tallies, which need not have the same groups."""
    return one | other | {group: one[group] + other[group] for group in one.keys() & other.keys()}


@dataclass(frozen=True)
class Tallies:
    """The sums over some blocks of one store band. Tallies add up."""

    by_store: dict[str, GroupTallies]
    digests: np.ndarray  # as from `digest_cells`, of the cells that are taken in tonight
    series: int
    candidates: Candidates | None = None  # for the correction's sample

    def __add__(self, other: "Tallies") -> "Tallies":
        by_store = {
            store: add_groups(self.by_store.get(store, {}), other.by_store.get(store, {}))
            for store in self.by_store | other.by_store
        }
        one, two = self.candidates, other.candidates
        candidates = one + two if one and two else one or two
        digests = self.digests + other.digests
        return Tallies(by_store, digests, self.series + other.series, candidates)


def tally_block(spec: RunSpec, sources: BlockSources, wanted: Wanted | None = None) -> Tallies:
    """Add a block's series up by store and group, for each step that is learned tonight."""
    blank = retail.new_items(spec.model, 1)
    blank = blank if wanted and wanted.with_models else retail.walked_part(blank)
    series, block = load_series(spec, sources, blank), sources.block
    digests = digest_cells(
        series.ticks, series.store, len(block.stores), series.item, sources.oldest_ids
    )
    if not len(series):
        return Tallies({}, digests, 0)
    names, group = np.unique(sources.groups, return_inverse=True)
    pairs, pair = np.unique(series.store * len(names) + group[series.item], return_inverse=True)
    sales = series.sales(range(spec.first_step, spec.as_of + 1), np.ones(len(series), bool))
    sums = retail.tally(spec.model, series.models, sales, pair, len(pairs))
    known_from = pd.Series(series.known_from).groupby(pair).min().tolist()
    keys = zip(block.stores[pairs // len(names)], names[pairs % len(names)], strict=True)
    by_store: dict[str, GroupTallies] = defaultdict(dict)
    for (store, name), tally in zip(keys, map(GroupTally, sums, known_from), strict=True):
        by_store[store][name] = tally
    candidates = Candidates.of_block(series, sources, wanted.quotas) if wanted else None
    return Tallies(dict(by_store), digests, len(series), candidates)


def in_span(
    first_step: int, tallies: GroupTallies, steps: range
) -> tuple[tuple[str, ...], np.ndarray]:
    """The groups that have had rows by the end of these steps, sorted, and their sums (G, T, K).

    The tallies start with `first_step`. A group enters the model with its first row, so that it
    leaves no trace before then.
    """
    names = sorted(tallies)
    is_known = np.array([tallies[group].known_from < steps.stop for group in names])
    span = slice(steps.start - first_step, steps.stop - first_step)
    sums = np.stack([tallies[group].sums[span] for group in names])
    return tuple(compress(names, is_known)), sums[is_known]
