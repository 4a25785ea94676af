"""How time and memory grow: of each stage, of a backfill against its nights, and of M0's events.

uv run benchmarks/growth.py [stages] [backfill] [events] [--fraction 0.25]

The chains are simulated. Each run is in a new process, which does all its tasks itself after a
warm-up. So the times are one core's CPU time without start-up, and the memory is that of a worker
and the driver together.
"""

import argparse
import datetime as dt
import gc
import multiprocessing
import tempfile
import threading
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq

from dlfm import retail
from pipeline.retail import backfill, run
from pipeline.retail.stages import items
from pipeline.runner import InProcessRunner, Watcher
from pipeline.settings import BackfillSettings, RunSettings
from pipeline.simulation import Chain, simulate_chain

BASE = {"stores": 8, "items": 512, "days": 419, "samples": 1000}  # one full block
LEVELS = ("all", "store", "store,dept", "item")
DATES = 52


class Stages(Watcher):
    """Each stage's own CPU seconds, and its peak of resident memory, sampled every 10 ms."""

    def __init__(self) -> None:
        self.seconds, self.peak, self._open = Counter[str](), Counter[str](), [""]
        threading.Thread(target=self._sample, daemon=True).start()

    def stage(self, name: str, work: Callable[[], Any]) -> Any:
        self._open.append(name)
        self._look()
        started = time.thread_time()
        result = work()
        self._open.pop()
        self.seconds[name] += (seconds := time.thread_time() - started)
        self.seconds[self._open[-1]] -= seconds
        return result

    def _look(self) -> None:
        name = self._open[-1]
        self.peak[name] = max(self.peak[name], psutil.Process().memory_info().rss / 1e6)

    def _sample(self) -> None:
        while True:
            self._look()
            time.sleep(0.01)


def files_of(chain: Chain) -> dict[str, Any]:
    tables = {"sales": chain.sales, "plan": chain.plan, "items": chain.items}
    return tables | {"events": chain.events, "group": "dept", "levels": LEVELS}


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(after_warm_up, function, *args).result()


def after_warm_up(function: Callable[..., Any], *args: Any) -> Any:
    gc.set_threshold(100_000)  # as the command does
    with tempfile.TemporaryDirectory() as scratch:
        tiny = files_of(simulate_chain(scratch, 2, 4, 30))
        run(RunSettings(**tiny, out=f"{scratch}/warm"), InProcessRunner())
        return function(f"{scratch}/out", *args)


def by_stage(out: str, chain: Chain, samples: int) -> pd.DataFrame:
    stages, pool = Stages(), items.pool
    items.pool = lambda *args: stages.stage("pooling", partial(pool, *args))  # within `items`
    run(RunSettings(**files_of(chain), samples=samples, out=out), InProcessRunner(stages))
    table = pd.DataFrame({"s": dict(stages.seconds), "MB": dict(stages.peak)}).drop("")
    table.loc["all"] = table["s"].sum(), table["MB"].max()
    return table


def stages(scratch: str, fraction: float) -> None:
    def measure(stores: int, items: int, days: int, samples: int) -> pd.DataFrame:
        chain = simulate_chain(scratch, stores, max(round(items * fraction), 1), days)
        return in_new_process(by_stage, chain, samples)

    measure(**BASE | {"items": 20})  # compiling kernels would count, in time and in memory
    base = measure(**BASE)
    grown = {f"{name} × 10": measure(**BASE | {name: 10 * n}) / base for name, n in BASE.items()}
    print(f"{BASE}, with {fraction:g} of the items. The other columns are ratios to the first two.")
    print(pd.concat({"base": base, **grown}, axis=1).to_string(float_format="{:.2f}".format))


def cpu_seconds(out: str, pipeline: Callable[..., Any], kind: type, runs: list[dict]) -> float:
    started = time.process_time()
    for settings in runs:
        pipeline(kind(**settings, out=out), InProcessRunner())
    return time.process_time() - started


def backfill_and_nights(scratch: str, fraction: float) -> None:
    stores, items = 4, max(round(128 * fraction), 1)
    chain = simulate_chain(scratch, stores, items, BASE["days"])
    dates = [chain.last_day - dt.timedelta(back) for back in reversed(range(DATES))]
    files = files_of(chain) | {"plan": None}  # it has only the last date's horizon
    nights = [files | {"as_of": dates[0]}]
    for date in dates[1:]:
        nights.append(files | {"sales": f"{scratch}/{date}.parquet"})
        pq.write_table(
            pq.read_table(chain.sales, filters=[("date", "=", date)]), nights[-1]["sales"]
        )
    span = files | {"from": dates[0], "to": dates[-1]}
    at_once = in_new_process(cpu_seconds, backfill, BackfillSettings, [span])
    nightly = in_new_process(cpu_seconds, run, RunSettings, nights)
    print(
        f"{DATES} dates of {stores} stores × {items} items: a backfill takes {at_once:.1f} s, and "
        f"the nights {nightly:.1f} s, which is {nightly / at_once:.2f} times as long"
    )


def m0_with_events(_: str, count: int) -> dict[str, float]:
    """M0 of 8 stores of 3 groups, learned and forecast. An event has a day in each of 3 years."""
    spec, rng, days, first = retail.Spec(), np.random.default_rng(0), 3 * 365, 19_000
    on = np.zeros((days + 30, count), bool)
    on[365 * np.arange(3)[:, None] + rng.integers(0, 365, (3, count)), np.arange(count)] = True
    names, groups = tuple(f"{n:04d}" for n in range(count)), ("a", "b", "c")
    calendar = retail.Calendar(first - 1, names, on, np.zeros(len(on), bool))

    def store() -> retail.StoreSales:
        units = rng.poisson(50, (days, 3)).astype(np.float32)
        sales = retail.Sales(first, units, np.nan * units, np.empty((0, *units.shape), np.float32))
        sums = retail.tally(spec, retail.new_items(spec, 3), sales, np.arange(3), 3)
        return retail.StoreSales(None, groups, sums, calendar)

    def learn_and_forecast() -> tuple[float, int]:
        started, updated = time.process_time(), retail.update_stores(spec, stores, first)
        plans = [retail.StorePlan("", state, groups, calendar) for state, _ in updated]
        retail.forecast_stores(spec, plans, 28, retail.Sampling())
        return time.process_time() - started, sum(a.nbytes for a in plans[0].state.arrays.values())

    stores = [store() for _ in range(8)]
    seconds, state = min(learn_and_forecast() for _ in range(5))
    tracemalloc.start()
    learn_and_forecast()
    peak = tracemalloc.get_traced_memory()[1]
    return {"seconds": seconds, "peak MB": peak / 1e6, "MB of a store's state": state / 1e6}


def events(scratch: str, fraction: float) -> None:
    table = {count: in_new_process(m0_with_events, count) for count in (10, 100, 1000)}
    print(pd.DataFrame(table).rename_axis(columns="events").to_string(float_format="{:.2f}".format))


def main() -> None:
    cases = {"stages": stages, "backfill": backfill_and_nights, "events": events}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--fraction", type=float, default=1.0, help="of the items")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    for name in args.cases or cases:
        with tempfile.TemporaryDirectory() as scratch:
            cases[name](scratch, args.fraction)


if __name__ == "__main__":
    main()
