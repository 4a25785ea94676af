"""Last night: what was published with the saved state, which tonight is held against.

The models never read it, so what is missing of it, as after `dlfm prune`, is simply not checked.
"""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from pipeline.publishing import find_record, partition
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.state.saved import State
from pipeline.schemas import FORECASTS, ORDERS
from pipeline.storage import Folder


@dataclass(frozen=True)
class EarlierForecasts:
    """The files of `forecasts` and `orders` that were written with some saved blocks."""

    as_of: int
    last_tick: int
    horizon: int
    out: Folder
    date: dt.date
    blocks: tuple[SavedBlock, ...]

    def read(self) -> list[pa.Table]:
        """`store`, `item`, `horizon`, `mean` and `sd`, of each file that is still there."""
        return self._parts(FORECASTS.name, ["store", "item", "horizon", "mean", "sd"])

    def read_stocked(self) -> list[pa.Table]:
        """Likewise that night's orders, if they have `last_stocked`."""
        return [
            rows for rows in self._parts(ORDERS.name, None) if "last_stocked" in rows.schema.names
        ]

    def _parts(self, table: str, columns: list[str] | None) -> list[pa.Table]:
        folder, tables = partition(self.out, table, self.date), []
        for block in self.blocks:
            with suppress(FileNotFoundError, pa.ArrowInvalid):
                tables.append(folder.read_table(f"part-{block.name}.parquet", columns))
        return tables


@dataclass(frozen=True)
class LastNight:
    """The ids that the state knows, the forecasts of its date, and how far their plan reached."""

    ids: dict[str, pd.Index]  # by owner
    last_tick: int
    forecasts: EarlierForecasts
    plan_ends: dict[str, int]  # as in `PlanScan.ends`
    ordering: dict[str, Any]  # as from `check_ordering`

    @classmethod
    def of(cls, state: State, out: Folder) -> "LastNight":
        """The night that saved a state in `out`."""
        as_of = state.checkpoint.as_of
        date = state.known.timing.period.date_of(as_of)
        record = find_record(out, date) or {}
        horizon = record.get("settings", {}).get("horizon", 0)
        return cls(
            {owner: ticks.index for owner, ticks in state.known.first_ticks.items()},
            state.known.last_tick,
            EarlierForecasts(
                as_of, state.known.last_tick, horizon, out, date, state.checkpoint.blocks
            ),
            record.get("plan_ends", {}),
            record.get("ordering", {}),
        )
