"""Last night: what was published with the saved state, which tonight is held against.

The models never read it, so what is missing of it, as after `dlfm prune`, is simply not checked.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from pipeline.publishing import find_record, partition
from pipeline.retail.state.checkpoint import SavedBlock
from pipeline.retail.state.saved import State
from pipeline.schemas import FORECASTS
from pipeline.storage import Folder


@dataclass(frozen=True)
class EarlierForecasts:
    """The files of `forecasts` that were written with some saved blocks."""

    as_of: int
    last_tick: int
    horizon: int
    folder: Folder
    blocks: tuple[SavedBlock, ...]

    def read(self) -> list[pa.Table]:
        """`store`, `item`, `horizon`, `mean` and `sd`, of each file that is still there."""
        tables = []
        for block in self.blocks:
            try:
                columns = ["store", "item", "horizon", "mean", "sd"]
                tables.append(self.folder.read_table(f"part-{block.name}.parquet", columns))
            except (FileNotFoundError, pa.ArrowInvalid):
                continue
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
        folder = partition(out, FORECASTS.name, date)
        return cls(
            {owner: ticks.index for owner, ticks in state.known.first_ticks.items()},
            state.known.last_tick,
            EarlierForecasts(
                as_of, state.known.last_tick, horizon, folder, state.checkpoint.blocks
            ),
            record.get("plan_ends", {}),
            record.get("ordering", {}),
        )
