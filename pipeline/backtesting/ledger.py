"""Shelves that are played against what really sold, and the account that is kept of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import decisions
from dlfm.retail.store import closures
from pipeline.backtesting.rule import new_batches
from pipeline.blocks.panel import NO_ROW
from pipeline.retail.ingest.layers import UNITS
from pipeline.retail.ingest.replacements import Replacements
from pipeline.scoring.history import USUAL, History
from pipeline.storage import Folder

ACCOUNT = ("steps", "demand", "unknown", "lost", "wasted", "held", "cost", "received")


class Sales(NamedTuple):
    """What n series sold in T steps."""

    known: np.ndarray  # NaN where the series was not listed, or its store shut, or it was out
    demand: np.ndarray  # with the usual units where it is unknown, and 0 where there was none
    is_open: np.ndarray

    @classmethod
    def read(cls, history: History, series: pd.DataFrame, steps: range) -> "Sales":
        """The sales of some stores and items."""
        cells, _ = history.cells(series, steps, Replacements())
        units, usual = cells[UNITS].astype(float), cells[USUAL].astype(float)
        verdict = history.verdicts_of(series["store"], steps)
        is_on_sale = (units != NO_ROW) & (verdict != closures.SHUT)
        is_known = ~np.isnan(units) & (verdict == closures.OPEN)
        number = np.array(steps)  # whole units, which come as often as it takes to keep the mean
        whole = np.floor(usual * (number + 1)) - np.floor(usual * number)
        demand = is_on_sale * np.where(is_known, np.maximum(units, 0), whole)
        return cls(
            np.where(is_on_sale & is_known, demand, np.nan), demand, verdict != closures.SHUT
        )


@dataclass(frozen=True)
class Ledger:
    """The shelves of n series under one policy. Steps count from 0, the next to be played."""

    batches: np.ndarray  # in order of series, with those that expired in the last step
    account: np.ndarray  # (n, ·): the sums of `ACCOUNT`
    stocked: np.ndarray  # (n,): the last step that ended with any units on the shelf, or −inf

    @classmethod
    def empty(cls, series: int) -> "Ledger":
        """One with no stock, and nothing on its account."""
        account = np.zeros((series, len(ACCOUNT)))
        return cls(np.zeros(0, decisions.BATCH), account, np.full(series, -np.inf))

    def stocked_with(self, first: np.ndarray) -> "Ledger":
        """The ledger with the first batches of some series, which may be on the shelf already."""
        account, here = self.account.copy(), first[first["arrives"] < 0]
        received = np.bincount(here["series"], here["units"], len(account))
        account[:, ACCOUNT.index("received")] += received
        batches = np.concatenate([self.batches, first])
        batches = batches[np.argsort(batches["series"], kind="stable")]
        return Ledger(batches, account, np.where(received > 0, -1, self.stocked))

    @property
    def good(self) -> np.ndarray:
        """The batches that have not expired."""
        return self.batches[self.batches["expires"] >= 0]

    def played(
        self,
        orders: np.ndarray,
        arrives: np.ndarray,
        terms: np.ndarray,
        is_played: np.ndarray,
        sales: Sales,
    ) -> "Ledger":
        """The ledger a step later, with tonight's `orders` placed. All arguments are (n,)."""
        some, size = np.flatnonzero(orders), len(orders)
        placed = new_batches(some, arrives[some], terms["shelf_life"][some], orders[some])
        before = np.concatenate([self.good, placed])
        before = before[np.argsort(before["series"], kind="stable")]
        demand = sales.demand * is_played
        after, lost, held = decisions.sell(before, 0, demand[:, None])
        received = np.bincount(before["series"], before["units"] * (before["arrives"] == 0), size)
        wasted = np.bincount(after["series"], after["units"] * (after["expires"] == 0), size)
        holding, shortage = costs_of(terms)
        cost = holding * held + shortage * lost + terms["waste_cost"] * wasted
        unknown = demand * np.isnan(sales.known)
        entries = np.column_stack([is_played, demand, unknown, lost, wasted, held, cost, received])
        after = after[after["units"] > 1e-9]
        after["arrives"] -= 1
        after["expires"] -= 1
        return Ledger(after, self.account + entries, np.where(held > 1e-9, -1, self.stocked - 1))

    def write(self, folder: Folder, name: str) -> None:
        """Keep it in two files."""
        batches = {field: self.batches[field].copy() for field in decisions.BATCH.names or ()}
        folder.write_table(f"{name}-batches.parquet", pa.table(batches))
        by_series = pa.table([*self.account.T, self.stocked], [*ACCOUNT, "stocked"])
        folder.write_table(f"{name}-account.parquet", by_series)

    @classmethod
    def read(cls, folder: Folder, name: str) -> "Ledger":
        """Read what `write` kept."""
        rows, account = (
            folder.read_table(f"{name}-{part}.parquet") for part in ("batches", "account")
        )
        batches = np.zeros(len(rows), decisions.BATCH)
        for field in rows.column_names:
            batches[field] = rows[field].to_numpy()
        *sums, stocked = (column.to_numpy() for column in account.columns)
        return cls(batches, np.column_stack(sums), stocked)


def costs_of(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The costs (n,) of holding and of a lost sale.

    A service level has those for which a newsvendor would choose it, in units held for a step.
    """
    level, days = terms["service_level"], terms["delivery_days"]
    per_week = sum(days >> day & 1 for day in range(7))
    cover = np.minimum(terms["review"] * 7 / per_week, terms["shelf_life"])
    holding = np.where(np.isnan(level) | (terms["holding_cost"] > 0), terms["holding_cost"], 1.0)
    left_over = holding * cover + terms["waste_cost"] * (terms["shelf_life"] <= cover)
    return holding, np.where(
        np.isnan(level), terms["shortage_cost"], left_over * level / (1 - level)
    )
