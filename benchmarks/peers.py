"""The forecasters that `accuracy.py` compares with, each run on a task's sample of series."""

import tempfile
from pathlib import Path
from typing import Any

import holidays
import numpy as np
import pandas as pd
from backtests import DECILES, Panel, quantile_loss, read_table
from environments import run_rival

# Each peer's script in `rivals`, and what its environment needs.
PEERS = {
    "chronos2": ("chronos_2.py", ["chronos-forecasting==2.3.2"]),
    "lightgbm": ("boosted_trees.py", ["lightgbm==4.7.0", "pandas"]),
    "auto_ets": ("auto_ets.py", ["statsforecast==2.1.1"]),
    "recent_quantiles": ("recent_quantiles.py", ["numpy"]),
}


def peer_loss(peer: str, panel: Panel) -> float:
    """The peer's weighted quantile loss."""
    deciles = np.array(run_peer(peer, panel)["quantiles"])
    return quantile_loss(panel.outcomes[:, :, panel.sample], deciles)


def run_peer(peer: str, panel: Panel) -> dict[str, Any]:
    """`rivals/protocol.py` describes what the peer is given, and its answer."""
    known = [pd.DataFrame(values).ffill().to_numpy() for values in panel.planned.values()]
    known += _event_flags(panel) if panel.task.step == "day" else []
    has_begun = np.arange(len(panel.dates))[:, None] >= panel.first_sale
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            arrays := Path(folder) / "arrays.npz",
            dates=panel.dates.to_numpy("datetime64[D]"),
            units=np.where(has_begun, panel.units, np.nan),
            known=np.array(known, np.float32).reshape(-1, *panel.units.shape),
            origins=panel.origins,
            sample=panel.sample,
            levels=DECILES,
        )
        request = {"arrays": str(arrays), "step": panel.task.step, "horizon": panel.task.horizon}
        return run_rival(*PEERS[peer], request)


def _event_flags(panel: Panel) -> list[np.ndarray]:
    """dlfm's calendar as flags (T, N): one for M5's frequent SNAP days, and one for all others."""
    if panel.task.country:
        country, _, part = panel.task.country.partition("-")
        days = holidays.country_holidays(country, part or None, set(panel.dates.year))
        events = pd.DataFrame({"date": pd.to_datetime(list(days)), "event": "holiday"})
    elif "events" in panel.tables:
        events = read_table(panel.tables["events"])
    else:
        return []
    events = events.reindex(columns=["date", "event", "store"])
    store_of, stores = panel.series.get_level_values("store").factorize()
    flags = []
    for _, kind in events.groupby(events["event"] == "SNAP"):
        own = (kind["date"][kind["store"].isna() | (kind["store"] == store)] for store in stores)
        flags.append(np.column_stack([panel.dates.isin(dates) for dates in own])[:, store_of])
    return flags
