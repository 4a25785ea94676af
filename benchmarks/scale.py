"""Time and memory of whole runs, in turns with those of another checkout if one is given.

uv run benchmarks/scale.py [CASE ...] [--data FOLDER] [--beside CHECKOUT] [--fraction 0.1]

FOLDER holds `m5/`, `bakery/` and `favorita/`; without it, only the simulated cases run. Every run
is the real command, with --direct on two workers unless said, start-up included and the kernels
compiled.
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import GB, HERE, Measured, measure_run, seconds_of
from workloads import (
    M5_DAYS,
    bakery_flags,
    copy_m5,
    daily_backfill_flags,
    favorita_flags,
    flags_of,
    m5_flags,
    one_night,
)

from pipeline.simulation import simulate_chain

Runs = dict[str, Measured]  # by checkout: "this", and then any other


class Bench:
    def __init__(self, args: argparse.Namespace, scratch: Path) -> None:
        self._data, self.turns, self.fraction = args.data, args.turns, args.fraction
        self.checkouts = {"this": HERE} | ({"other": args.beside} if args.beside else {})
        self.scratch = scratch

    def part(self, size: int) -> int:
        return max(1, round(size * self.fraction))

    def data(self, name: str) -> Path:
        if self._data is None:
            raise SystemExit("this case needs --data")
        return self._data / name

    def in_turns(self, title: str, measure: Callable[[Path], Measured], turns: int = 1) -> Runs:
        """Each checkout's median run. They take turns, as a shared machine's speed drifts."""
        taken = [[*map(measure, self.checkouts.values())] for _ in range(turns)]
        runs = {
            name: sorted(own, key=lambda run: run.seconds)[turns // 2]
            for name, own in zip(self.checkouts, zip(*taken, strict=True), strict=True)
        }
        print(title, *(f"  {name}: {run}" for name, run in runs.items()), sep="\n", flush=True)
        if "other" in runs:
            print(f"  this is {runs['other'].seconds / runs['this'].seconds:.2f} times as fast")
        return runs

    def from_scratch(self, title: str, flags: list[object], turns: int = 1, **how: Any) -> Runs:
        def measure(checkout: Path) -> Measured:
            shutil.rmtree(self.scratch / "out", ignore_errors=True)
            return measure_run(self.scratch / "out", *flags, checkout=checkout, **how)

        return self.in_turns(title, measure, turns)

    def simulated(self, stores: int, items: int, days: int) -> Runs:
        chain = simulate_chain(self.scratch / "chain", stores, items, days)
        title = f"Simulated, {stores:,} stores × {items:,} items × {days:,} days"
        return self.from_scratch(title, flags_of(chain))

    def warm_up(self, direct: bool) -> None:
        """Compile the kernels; or create Prefect's database."""
        chain = simulate_chain(self.scratch / "chain", 40 if direct else 1, 4, 30)
        flags = [*flags_of(chain), "--level", "item", "--level", "all"]
        for name, checkout in self.checkouts.items():
            out = self.scratch / f"warm-{name}-{direct}"
            measure_run(out, *flags, checkout=checkout, direct=direct)

    def on_m5(self, title: str, **how: Any) -> Runs:
        return self.from_scratch(title, m5_flags(self.m5_folder), self.turns, **how)

    @cached_property
    def m5_folder(self) -> Path:
        if self.fraction == 1:
            return self.data("m5")
        return copy_m5(self.data("m5"), self.scratch / "m5", self.fraction, copies=1)

    @cached_property
    def m5(self) -> Runs:
        return self.on_m5("M5, 12 levels")

    @cached_property
    def tenfold_flags(self) -> list[object]:
        return m5_flags(copy_m5(self.m5_folder, self.scratch / "tenfold", 1, copies=10))

    @cached_property
    def tenfold(self) -> Runs:
        return self.from_scratch("M5's stores ten times over", self.tenfold_flags)


def say(what: str, figure: Callable[..., float], *runs: Runs) -> None:
    """Print a figure that is worked out from each checkout's runs."""
    figures = (f"{name} {figure(*(own[name] for own in runs)):.2f}" for name in runs[0])
    print(f"  {what}: {', '.join(figures)}", flush=True)


def m5(bench: Bench) -> None:
    say("thousand series a second", lambda run: run.series / run.seconds / 1000, bench.m5)


def prefect(bench: Bench) -> None:
    bench.warm_up(direct=False)
    runs = bench.m5, bench.on_m5("M5 through the embedded Prefect server", direct=False)
    say("seconds that it adds", lambda direct, flow: flow.seconds - direct.seconds, *runs)


def tenfold(bench: Bench) -> None:
    runs = bench.m5, bench.tenfold
    say("times M5's time", lambda once, ten: ten.seconds / once.seconds, *runs)
    say("times M5's peak in a worker", lambda once, ten: ten.worker_peak / once.worker_peak, *runs)


def workers(bench: Bench) -> None:
    runs = bench.tenfold, bench.from_scratch("The same on one", bench.tenfold_flags, workers=1)
    say("two workers against one", lambda two, one: one.seconds / two.seconds, *runs)


def bakery(bench: Bench) -> None:
    copies = bench.part(20)
    flags = bakery_flags(bench.data("bakery"), bench.scratch / "bakery.parquet", copies)
    bench.from_scratch(f"The bakery's shops {copies} times over", flags, bench.turns)


def favorita(bench: Bench) -> None:
    flags = favorita_flags(bench.data("favorita"))
    bench.from_scratch("A backfill of favorita", flags, bench.turns, verb="backfill")


def dates(bench: Bench) -> None:
    chain = simulate_chain(bench.scratch / "chain", 4, bench.part(128), M5_DAYS)
    title = f"Simulated, a backfill of 52 dates of {4 * bench.part(128)} series"
    bench.from_scratch(title, daily_backfill_flags(chain, 52), bench.turns, verb="backfill")


def explain(bench: Bench) -> None:
    """A folder without a state is refused once all is imported, so that times the start alone."""
    item = pd.read_parquet(bench.m5_folder / "items.parquet")["item"].iloc[0]
    print("Explaining one item of M5, in all its stores")
    for name, checkout in bench.checkouts.items():
        out = bench.scratch / f"explained-{name}"
        measure_run(out, *m5_flags(bench.m5_folder), checkout=checkout)
        words = "explain", "--item", item, "--out"
        turns = [
            (
                seconds_of(checkout, *words, out),
                seconds_of(checkout, *words, out / "none", succeeds=False),
            )
            for _ in range(bench.turns)
        ]
        whole, start = map(statistics.median, zip(*turns, strict=True))
        print(
            f"  {name}: {whole:.1f} s, of which starting the command takes {start:.1f}", flush=True
        )


def brands(bench: Bench) -> None:
    stores, items = 32, bench.part(1000)
    chain = simulate_chain(bench.scratch / "chain", stores, items, days=22)
    table = pd.read_parquet(chain.items)
    table.assign(brand=(table.index % max(items // 4, 1)).astype(str)).to_parquet(chain.items)
    flags = [*flags_of(chain), "--items", chain.items, "--level", "store,brand"]
    bench.from_scratch(f"Simulated, {stores * (items // 4):,} totals by store and brand", flags)


def shapes(bench: Bench) -> None:
    bench.simulated(bench.part(500), 60, M5_DAYS)
    bench.simulated(2, bench.part(15_000), M5_DAYS)


def night(bench: Bench) -> None:
    stores = bench.part(200)
    runs = bench.in_turns(
        f"Simulated, one night of {stores} stores × 5,000 items from saved state",
        lambda checkout: one_night(checkout, bench.scratch, stores, 5000),
    )
    for what, figure in {
        "workers' core-hours": lambda run: run.worker_seconds / 3600,
        "GB of tables": lambda run: run.table_bytes / GB,
        "GB of state": lambda run: run.state_bytes / GB,
        "GB in staging at its fullest": lambda run: run.staging_peak / GB,
    }.items():
        say(f"{what}, scaled to 10⁸ series", lambda run, f=figure: f(run) * 1e8 / run.series, runs)


ON_DATA = m5, prefect, tenfold, workers, bakery, favorita, explain
SIMULATED = brands, shapes, night, dates


def main() -> None:
    cases = {case.__name__: case for case in ON_DATA + SIMULATED}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--beside", type=Path, help="another checkout of dlfm, to compare with")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the full sizes")
    parser.add_argument("--turns", type=int, default=3, help="of all but the largest runs")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    chosen = [cases[name] for name in args.cases] or ON_DATA * bool(args.data) + SIMULATED
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PREFECT_HOME"] = f"{scratch}/prefect"
        os.environ.pop("PREFECT_API_URL", None)
        bench = Bench(args, Path(scratch))
        bench.warm_up(direct=True)
        for case in chosen:
            case(bench)
    print(f"All in {(time.perf_counter() - started) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
