"""The replay on the driver: the nights in turn, with a note of how far they have come.

The ledgers are kept in the output folder, and not in staging, so that a kill costs one night.
"""

import hashlib
import json
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipeline.backtesting.ledger import ACCOUNT
from pipeline.backtesting.replay_tasks import (
    OURS,
    RULE,
    THEIRS,
    Night,
    Shelves,
    costs_by_safety,
    play_night,
    write_replay,
)
from pipeline.backtesting.rule import SAFETY
from pipeline.publishing import Output
from pipeline.publishing.layout import read_note
from pipeline.retail.ingest.by_series import digest_of
from pipeline.retail.ingest.order_terms import read_item_terms
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.ingest.stock import stage_stock
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.phases import UpdatedModels
from pipeline.retail.state.context import find_context
from pipeline.retail.state.fingerprint import fingerprint
from pipeline.runner import Runner
from pipeline.scoring.running import Sold
from pipeline.settings import Affects, BacktestSettings
from pipeline.storage import Receipt

FOLDER, _NOTE = "_replay", "progress.json"


@dataclass(frozen=True)
class Replayed:
    """What a finished replay found."""

    files: list[Receipt]
    safety: dict[str, float]  # by policy
    by_night: np.ndarray  # (nights, policies, ·): the entries of `ACCOUNT`, ours first
    by_store: pd.DataFrame  # their sums by `policy` and `store`


def has_terms(settings: BacktestSettings) -> bool:
    """Whether the flags, a stock or the items give any term of ordering."""
    if any(getattr(settings, name) is not None for name in settings.affecting(Affects.ORDERS)):
        return True
    of_items, _ = read_item_terms(settings)
    return bool(settings.stock or (of_items is not None and len(of_items)))


class Replay:
    """Plays the orders of some `nights`. Those that an earlier try has played are not `due`."""

    def __init__(
        self,
        settings: BacktestSettings,
        runner: Runner,
        output: Output,
        staged: StagedInput,
        sold: Sold,
        nights: range,
    ) -> None:
        self._settings, self._runner, self._output = settings, runner, output
        self._history, self._nights = sold.history, nights
        self._against = runner.submit(copy, sold.against) if sold.against else None
        chain = staged.layout, staged.scan.replacements, staged.scan.timing
        terms = runner.submit(stage_stock, settings, *chain, nights, output.staging / "terms")
        [stock] = runner.gather([terms])
        self.warnings, self._folder = stock.warnings, output.folder / FOLDER
        blocks = [block for block in staged.layout.blocks if block.number in stock.parts]
        self._shelves = {b.number: Shelves(b, stock.parts[b.number]) for b in blocks}

        context = find_context(settings, staged, nights[-1])
        facts = [
            fingerprint(settings, staged, context, context.digests),
            bool(settings.stock),
            [nights.start, sorted(staged.scan.plan.digests.items()), stock.dealt_digest],
            [digest_of(sold.staged.sales.digests), sold.against and sold.against.digest],
            [(block.name, len(block.series()[0]), block.items[0]) for block in blocks],
        ]
        key = hashlib.sha256(json.dumps(facts, default=int).encode()).hexdigest()
        self._progress: dict[str, Any] = read_note(self._folder, _NOTE) or {}
        if self._progress.get("key") != key:
            self._folder.remove()
            self._progress = {"key": key, "safety": runner.stage("tune", self._tune), "nights": []}
        self.due = nights[len(self._progress["nights"]) :]

    def _tune(self) -> dict[str, float]:
        """Each policy's safety stock: the one for the whole chain that had cost least."""
        safety, shared = {}, (self._settings.horizon, self._nights.start, self._history)
        for policy, theirs in {
            RULE: None,
            **({THEIRS: self._against} if self._against else {}),
        }.items():
            calls = [(shelves, *shared, theirs) for shelves in self._shelves.values()]
            costs = sum(self._runner.map(costs_by_safety, calls, len(calls)), 0 * SAFETY)
            # Of equals, the one nearest to none.
            safety[policy] = float(min(zip(costs.round(6), abs(SAFETY), SAFETY, strict=True))[2])
        return safety

    def play(self, spec: RunSpec, models: UpdatedModels) -> None:
        """Play the next night, whose models these are."""
        before, after = (self._folder / str(step) for step in (spec.as_of - 1, spec.as_of))
        safety = {p: self._progress["safety"][p] for p in self._policies[1:]}
        night = Night(
            spec,
            models.correction.latest,
            safety,
            before,
            after,
            self._nights.start,
            bool(self._settings.stock),
        )
        shared = self._history, self._against
        calls = [
            (night, shelves, sources, latest, models.stores.factors[sources.block.slice], *shared)
            for sources, latest in zip(models.items.sources, models.latest, strict=True)
            if (shelves := self._shelves.get(sources.block.number))
        ]
        blocks = self._runner.stage(
            "replay", partial(self._runner.map, play_night, calls, len(calls))
        )
        self._progress["nights"].append(
            sum(blocks, np.zeros((len(safety) + 1, len(ACCOUNT)))).tolist()
        )
        self._folder.write_json(_NOTE, self._progress)
        night.before.remove()

    def finish(self) -> Replayed | None:
        """Write the table to staging. None if no series was ordered for."""
        ledgers, folder = self._folder / str(self._nights[-1]), self._output.staging / "replay"
        calls = [(shelves, self._policies, ledgers, folder) for shelves in self._shelves.values()]
        written = [*filter(None, self._runner.map(write_replay, calls, len(calls)))]
        if not sum(file.rows for file, _ in written):
            return None
        by_store = pd.concat(sums for _, sums in written).groupby(level=[0, 1]).sum()
        safety = {policy: self._progress["safety"][policy] for policy in self._policies[1:]}
        by_night = np.array(self._progress["nights"])
        return Replayed([file for file, _ in written], safety, by_night, by_store)

    @property
    def _policies(self) -> list[str]:
        return [OURS, RULE, *[THEIRS] * bool(self._against)]
