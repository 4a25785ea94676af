"""`dlfm backtest` on real sales: `python -m benchmarks.worth DATA [PART ...]`.

cost    the replayed cost of dlfm's orders over the tuned rule's, on five data sets
speed   a default backtest of french-bakery, and a replay of m5-long, against plain runs
memory  the peak of a replay of m5-long, over 28 nights and over 84
"""

import argparse
import datetime as dt
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DURABLE = ["--lead-time", "2", "--holding-cost", "0.02", "--shortage-cost", "1"]
FRESH = ["--lead-time", "1", "--waste-cost", "1", "--shortage-cost", "2", "--shelf-life"]
TERMS = {
    "m5-long": DURABLE,
    "french-bakery": [*FRESH, "1", "--country", "FR"],
    "vegetables": [*FRESH, "3"],
    "pharmacy": DURABLE,
    "vn2": ["--lead-time", "2", "--holding-cost", "0.2", "--shortage-cost", "1"],  # its own terms
}


class Done(NamedTuple):
    document: dict[str, Any]
    seconds: float
    peak: float  # MB, of the largest process


def dlfm(command: str, sales: Path, *flags: str) -> Done:
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile() as answer:
        words = [command, "--sales", str(sales), "--out", out, "--direct", "--json", *flags]
        started = time.perf_counter()
        program = [str(Path(sys.executable).with_name("dlfm")), *words]
        process = subprocess.Popen(program, stdout=answer, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, _ = time.perf_counter() - started, answer.seek(0)
        document = json.load(answer)
    if status:
        raise SystemExit(document["error"]["message"])
    return Done(document, seconds, usage.ru_maxrss / 1024)


def cost(data: Path) -> None:
    for name, terms in TERMS.items():
        found = dlfm("backtest", data / name / "sales.parquet", *terms).document
        replay = found["replay"]
        ratio, low, high = replay["policies"][1]["ours_over"]["cost"]
        print(f"{name}: {ratio:.2f} ({low:.2f} to {high:.2f}) over {replay['nights']} steps")
        print(*(f"  {sentence}" for sentence in found["sentences"]), sep="\n", flush=True)


def replay(data: Path, nights: int) -> Done:
    file = data / "m5-long/sales.parquet"
    first = pd.read_parquet(file, columns=["date"])["date"].max() - dt.timedelta(nights)
    return dlfm("backtest", file, "--from", str(first), "--every", "28", *DURABLE)


def speed(data: Path) -> None:
    """In turns, so that both sides of a ratio meet the same machine."""
    bakery, m5 = (data / name / "sales.parquet" for name in ("french-bakery", "m5-long"))
    dlfm("backtest", bakery, *DURABLE, "--every", "300", "--horizon", "3")  # to compile
    ratios = {
        "a default backtest of french-bakery": [
            dlfm("backtest", bakery).seconds / dlfm("run", bakery).seconds for _ in range(3)
        ],
        "84 nights of m5-long": [
            replay(data, 84).seconds / dlfm("run", m5).seconds for _ in range(2)
        ],
    }
    for name, own in ratios.items():
        print(f"{name}: {np.median(own):.1f} plain runs ({min(own):.1f} to {max(own):.1f})")


def memory(data: Path) -> None:
    short, long = (replay(data, nights).peak for nights in (28, 84))
    print(f"peak: {short:.0f} MB over 28 nights, {long:.0f} MB over 84, ratio {long / short:.2f}")


def main() -> None:
    parts = {"cost": cost, "speed": speed, "memory": memory}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("part", nargs="*", help="all of them unless given")
    arguments = parser.parse_args()
    for name in arguments.part or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
