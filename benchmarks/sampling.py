"""How far the sampled quantiles of windows and totals are from those of far more paths.

uv run benchmarks/sampling.py --data FOLDER [--beside CHECKOUT] [--seeds 16]

A fiftieth of M5's items is forecast at all its levels, with the default samples under each seed.
The yardstick is one run of the other checkout if there is one, so that a change in the paths'
distribution would count as error too. It has no events, whose model may differ between the two.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from measuring import HERE, measure_run
from workloads import M5_FLAGS, copy_m5

MANY = 50_000
TABLES = ("windows", "totals", "total_windows")


def sampled(out: Path, checkout: Path, *flags: object) -> pd.DataFrame:
    """The rows of the sampled tables, in one order, with the `kind` of each."""
    measure_run(out, *flags, checkout=checkout)
    frames = []
    for name in TABLES:
        table = pq.read_table(next((out / name).iterdir()), partitioning=None).to_pandas()
        table = table.sort_values(list(table.select_dtypes(exclude="float")), ignore_index=True)
        by_item = table.get("level", pd.Series("", table.index)).str.contains("item")
        frames.append(table.assign(kind=np.where(by_item, f"{name} by item", name)))
    return pd.concat(frames, ignore_index=True)


def errors(found: pd.DataFrame, exact: pd.DataFrame) -> pd.Series:
    """The mean absolute error of the quantiles, in hundredths of an sd, by kind of row."""
    gap = (found.filter(regex=r"^q\d") - exact.filter(regex=r"^q\d")).abs().mean(axis=1)
    return (100 * gap / exact["sd"].where(exact["sd"] > 0)).groupby(exact["kind"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds m5/")
    parser.add_argument("--beside", type=Path, help="another checkout of dlfm, to compare with")
    parser.add_argument("--seeds", type=int, default=16)
    args = parser.parse_args()
    checkouts = {"this": HERE} | ({"other": args.beside} if args.beside else {})
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        m5 = copy_m5(args.data / "m5", scratch / "m5", 0.02, copies=1)
        tables = ("sales", "plan", "items", "stores")
        flags = [*M5_FLAGS, *(w for t in tables for w in (f"--{t}", m5 / f"{t}.parquet"))]
        exact = sampled(scratch / "exact", args.beside or HERE, *flags, "--samples", MANY)
        columns = {}
        for own, checkout in checkouts.items():
            seeds = range(1, args.seeds + 1)
            runs = (sampled(scratch / f"{own}-{n}", checkout, *flags, "--seed", n) for n in seeds)
            each = pd.DataFrame([errors(run, exact) for run in runs])
            columns |= {own: each.mean(), f"{own} ±95%": 2 * each.sem()}
    print(pd.DataFrame(columns).to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
