"""How often a real night gets a warning, and how often a spoiled one does.

    python benchmarks/warnings_replay.py DATA [NAME ...] [--nights 90]

The last nights of each data set are run one day's file at a time, in this process. The plan is the
prices and covariates that followed; past the data's end, the last prices hold. A night on which
a store really sold nothing is a closure, and a warning that only says so is counted apart. Every
tenth night is also rehearsed with the units of one store, chosen at random, doubled and quartered.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from backtests import TASKS

from pipeline.checking import rehearse
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.retail import run
from pipeline.runner import InProcessRunner
from pipeline.settings import RunSettings
from pipeline.storage import Folder

DATA_SETS = {name: task for name, task in TASKS.items() if task.step == "day"}
_OF_CLOSURES = {"store-silent", "dates-missing", "sales-empty"}
_SPOILED = {"doubled": 2.0, "quartered": 0.25}


def replay(data: Path, name: str, nights: int, folder: Path) -> None:
    sales = pd.read_parquet(data / name / "sales.parquet")
    sales["date"] = pd.to_datetime(sales["date"])
    nights = min(nights, sales["date"].nunique() // 2)
    dates = pd.date_range(end=sales["date"].max(), periods=nights)
    task, options = DATA_SETS[name], {}
    for table in ("items", "events"):
        if (path := data / (task.borrows_from or name) / f"{table}.parquet").exists():
            options[table] = path
    options |= {key: getattr(task, key) for key in ("horizon", "covariates", "group", "country")}
    if "price" in sales or task.covariates:
        options["plan"] = folder / "plan.parquet"
        ahead = sales[sales["date"] >= dates[0]]
        _plan(ahead, task.covariates, task.horizon).to_parquet(options["plan"])

    def settings(rows: pd.DataFrame, as_of: pd.Timestamp) -> RunSettings:
        rows.to_parquet(file := folder / "sales.parquet", index=False)
        return RunSettings(
            sales=file, out=folder / "out", as_of=as_of.date(), samples=20, keep_states=0, **options
        )

    history = sales[sales["date"] < dates[0]]
    run(settings(history, history["date"].max()), InProcessRunner())
    rng, counts = np.random.default_rng(0), Counter()
    stores = sales["store"].nunique()
    for number, date in enumerate(dates):
        tonight = sales[sales["date"] == date]
        trading = tonight.loc[tonight["units"] > 0, "store"].unique()
        if number % 10 == 0 and len(trading):
            is_chosen = tonight["store"] == (store := rng.choice(trading))
            counts["spoiled"] += 1
            for fault, factor in _SPOILED.items():
                units = np.round(tonight["units"] * np.where(is_chosen, factor, 1))
                with tempfile.TemporaryDirectory(dir=folder) as scratch:
                    spoiled = settings(tonight.assign(units=units), date)
                    _, found = rehearse(spoiled, InProcessRunner(), Folder(scratch))
                counts[fault] += any(f.code == "store-volume" and repr(store) in f for f in found)
        try:
            warnings: list[Finding] = run(settings(tonight, date), InProcessRunner()).warnings
        except InputError as error:
            if len(trading):
                raise
            print(f"{name} {date:%F} (closure): refused: {error}")
            counts["closure"] += 1
            continue
        if warnings:
            is_closure = len(trading) < stores and {f.code for f in warnings} <= _OF_CLOSURES
            counts["closure" if is_closure else "warned"] += 1
            print(f"{name} {date:%F}{' (closure)' * is_closure}:", *warnings, sep="\n  ")
    print(
        f"{name}: {counts['warned']} of {nights} nights ({counts['warned'] / nights:.1%}) had a "
        f"warning, and {counts['closure']} more had one of a closure. Of {counts['spoiled']} "
        "stores, " + " and ".join(f"{counts[f]} were named when {f}" for f in _SPOILED),
        flush=True,
    )


def _plan(sales: pd.DataFrame, covariates: tuple[str, ...], horizon: int) -> pd.DataFrame:
    last = sales[sales["date"] == sales["date"].max()].assign(**dict.fromkeys(covariates, 0))
    beyond = [last.assign(date=last["date"] + pd.Timedelta(days=n + 1)) for n in range(horizon)]
    return pd.concat([sales, *beyond], ignore_index=True).drop(columns="units")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(DATA_SETS)}; else all")
    parser.add_argument("--nights", type=int, default=90)
    given = parser.parse_args()
    if unknown := set(given.names) - set(DATA_SETS):
        parser.error(f"no such data set: {min(unknown)}")
    for name in given.names or DATA_SETS:
        with tempfile.TemporaryDirectory(prefix="dlfm-replay-") as folder:
            replay(given.data, name, given.nights, Path(folder))


if __name__ == "__main__":
    main()
