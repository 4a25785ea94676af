"""Backtests on nineteen real tasks beside four peers, and on five windows of M5.

    uv run benchmarks/accuracy.py --data DIR --run-peers --save results.csv
    uv run benchmarks/accuracy.py --data DIR --peers results.csv --config trial.toml bakery week

DIR holds a folder for each task, and `m5`, as docs/accuracy.md describes. The peers take hours, so
run them once, and read their losses back for later trials.
"""

import argparse
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from backtests import HELD_OUT, TASKS, BacktestError, forecast_panel, measures, read_panel
from m5_levels import measure_m5
from peers import PEERS, peer_loss

_OURS = ["loss", "bias", "below_q10", "above_q90", "sample"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="tasks, their steps such as week, or m5; else all")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--config", type=Path, help="dlfm's settings, laid over each task's own")
    parser.add_argument(
        "--peers", type=Path, metavar="CSV", help="earlier losses, by task and peer"
    )
    parser.add_argument("--run-peers", nargs="*", choices=PEERS, help="these, or else all four")
    parser.add_argument("--save", type=Path, metavar="CSV", help="the tasks' table, for --peers")
    args = parser.parse_args()
    known = [*TASKS, *dict.fromkeys(task.step for task in TASKS.values()), "m5"]
    if unknown := set(args.names) - set(known):
        parser.error(f"{min(unknown)} is none of {', '.join(known)}")
    args.names = set(args.names or known)
    args.run_peers = list(PEERS) if args.run_peers == [] else args.run_peers or []
    return args


def main() -> None:
    args = parse_arguments()
    data, changes = (
        args.data.resolve(),
        tomllib.loads(args.config.read_text() if args.config else ""),
    )
    names = [name for name, task in TASKS.items() if {name, task.step} & args.names]
    earlier = pd.read_csv(args.peers, index_col="task") if args.peers else pd.DataFrame()
    table = earlier.reindex(index=names, columns=list(PEERS)).reindex(columns=[*_OURS, *PEERS])
    for name in names:
        for column, value in measure_task(data, name, changes, args.run_peers).items():
            table.loc[name, column] = value
        if args.save:
            table.to_csv(args.save, index_label="task")
    if names:
        show(table)
    if "m5" in args.names:
        with tempfile.TemporaryDirectory() as folder:
            scores = measure_m5(data / "m5", changes, Path(folder) / "out")
        print("\n== M5: WSPL with estimated scales, and the share of days inside the 95% intervals")
        by_window = scores["wspl"].groupby("as_of").mean().to_frame()
        by_level = scores.groupby("level", sort=False).mean()
        by_level.loc["mean"] = by_level.mean()
        for part in (by_window, by_level):
            print(part.to_string(float_format="{:.4f}".format))
    if table["loss"].isna().any():
        raise SystemExit("dlfm did not finish every task")


def measure_task(
    data: Path, name: str, changes: dict[str, Any], peers: list[str]
) -> dict[str, float]:
    """dlfm's measures and these peers' losses. If dlfm fails, it says why and has no measures."""
    panel = read_panel(data, name)
    found = {peer: peer_loss(peer, panel) for peer in peers}
    with tempfile.TemporaryDirectory() as folder:
        try:
            return found | measures(panel, forecast_panel(panel, changes, Path(folder) / "out"))
        except BacktestError as error:
            print(f"{name}: {error}", file=sys.stderr)
            return found


def show(table: pd.DataFrame) -> None:
    """Print the tasks' table. `ratio` is dlfm's loss on the sample over the best peer's."""
    ratio = table["sample"] / table[list(PEERS)].min(axis=1)
    shown = table.assign(ratio=ratio).dropna(axis=1, how="all").rename_axis(None)
    print("== Weighted quantile loss, bias and tail shares; from `sample` on, of the sample only")
    print(shown.to_string(float_format="{:.4f}".format, na_rep=""))
    if ratio.notna().all():
        is_held = ratio.index.isin(HELD_OUT)
        parts = {"held out": ratio[is_held], "tuned on": ratio[~is_held], "all": ratio}
        parts |= {f"all, over {peer}": (table["sample"] / table[peer]).dropna() for peer in PEERS}
        summary = {name: summarise(own) for name, own in parts.items() if len(own)}
        print("\n== The ratios' geometric mean, with a 95% interval from resampling the tasks")
        print(pd.DataFrame(summary).T.to_string(float_format="{:.3f}".format))


def summarise(ratios: pd.Series) -> pd.Series:
    logs = np.log(ratios.to_numpy(float))
    resampled = np.random.default_rng(0).choice(logs, (20_000, len(logs))).mean(axis=1)
    mean, low, high = np.exp([logs.mean(), *np.quantile(resampled, [0.025, 0.975])])
    counts = {"wins": (logs < 0).sum(), "losses": (logs >= 0).sum()}
    return pd.Series({"mean": mean, "low": low, "high": high, **counts}, dtype=object)


if __name__ == "__main__":
    main()
