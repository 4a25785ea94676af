"""How many cores one driver can feed: a night's real driver and scheduler, with idle task bodies.

uv run benchmarks/driver.py [--stores 2000] [--items 50000] [--workers 200] [--core-hours X]

The driver is `dlfm run`'s own code, from listing the input to publishing, on a night that goes on
from a saved state of 419 days. The scheduler is Dask's, in a process of its own. The workers are
Dask's too, all in one process, and run the bodies in `idle_tasks.py`. The projection divides the
work that those bodies would have done by the CPU time of the driver and the scheduler. That work
is scaled up from a small night that is really run, unless --core-hours gives it.
"""

import argparse
import asyncio
import datetime as dt
import gc
import logging
import multiprocessing
import os
import resource
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.config
import distributed
import idle_tasks
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from idle_tasks import Night
from measuring import GB, HERE
from workloads import one_night

from pipeline.cluster import DaskRunner
from pipeline.retail import run
from pipeline.runner import InProcessRunner, Watcher
from pipeline.settings import RunSettings

HISTORY_DAYS = 419
SMALL_NIGHTS = (32, 1), (32, 4096)  # stores and items: the first has only the fixed costs
_PROCESSES = multiprocessing.get_context("spawn")


class Counting(DaskRunner):
    tasks = 0

    def submit(self, task: Callable[..., Any], *args: Any) -> Any:
        self.tasks += 1
        return super().submit(task, *args)


class StageTimes(Watcher):
    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()

    def stage(self, name: str, work: Callable[[], Any]) -> Any:
        started = time.process_time()
        result = work()
        self.seconds[name] += time.process_time() - started
        return result


def settings_of(night: Night, scratch: Path) -> RunSettings:
    """The driver opens every input file, so there are as many as the rows would fill."""
    folder, row = scratch / str(night.last_date), {"store": "S", "item": "I", "price": 1.0}
    for table, more in (("sales", {"units": 1}), ("plan", {})):
        (folder / table).mkdir(parents=True)
        rows = pa.Table.from_pylist([{**row, "date": night.last_date, **more}])
        for number in range(night.files(table)):
            pq.write_table(rows, folder / table / f"{number}.parquet")
    return RunSettings(
        sales=str(folder / "sales"), plan=str(folder / "plan"), out=str(scratch / "out")
    )


def learn_history(night: Night, scratch: Path) -> None:
    idle_tasks.install(night)
    run(settings_of(night, scratch), InProcessRunner())


def serve_scheduler(address: Any) -> None:
    async def serve() -> None:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with distributed.Scheduler(port=0, dashboard=False, **local) as scheduler:
            address.put(scheduler.address)
            await scheduler.finished()

    logging.disable(logging.WARNING)
    asyncio.run(serve())


def serve_workers(address: str, count: int, night: Night) -> None:
    async def serve() -> None:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        for _ in range(count):
            await distributed.Worker(address, nthreads=1, memory_limit=0, **local)
        await asyncio.Event().wait()

    logging.disable(logging.WARNING)
    gc.set_threshold(100_000)
    idle_tasks.install(night)
    # So many workers in one process would spend it on watching themselves.
    quiet = {"admin.tick.interval": "1h", "admin.system-monitor.interval": "1h"}
    quiet |= {"worker.profile.enabled": False, "admin.system-monitor.gil.enabled": False}
    with dask.config.set({f"distributed.{name}": value for name, value in quiet.items()}):
        asyncio.run(serve())


@contextmanager
def started(function: Callable[..., None], *args: Any) -> Iterator[Any]:
    process = _PROCESSES.Process(target=function, args=args, daemon=True)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def measure(night: Night, workers: int, scratch: Path) -> float:
    """Print what the driver and the scheduler spend on a night, and return their CPU seconds."""
    eve = replace(night, last_date=night.last_date - dt.timedelta(1), days=HISTORY_DAYS)
    with started(learn_history, eve, scratch) as history:
        settings = settings_of(night, scratch)
        history.join()
        if history.exitcode:
            raise SystemExit("the night before could not be run")
    addresses, stages = _PROCESSES.Queue(), StageTimes()
    with (
        started(serve_scheduler, addresses) as process,
        started(serve_workers, address := addresses.get(timeout=120), workers, night),
        distributed.Client(address, set_as_default=False) as client,
    ):
        client.wait_for_workers(workers, timeout=300)
        scheduler, runner = psutil.Process(process.pid), Counting(client, stages)
        before = time.process_time(), sum(scheduler.cpu_times()[:2])
        summary = run(settings, runner)
        own, scheduling = (
            time.process_time() - before[0],
            sum(scheduler.cpu_times()[:2]) - before[1],
        )
        memory = psutil.Process().memory_info().rss, scheduler.memory_info().rss
    assert any(note.startswith("Continued from the state") for note in summary.notes)
    blocks = len(os.listdir(scratch / "out" / "series" / f"as_of={night.last_date}"))
    stages.seconds["between stages"] = own - stages.seconds.total()
    print(
        f"{summary.rows['series']:,} series in {blocks:,} blocks, {workers} workers: "
        f"{runner.tasks:,} tasks\n  driver: {own:.1f} s of CPU ("
        + ", ".join(f"{name} {seconds:.1f}" for name, seconds in stages.seconds.items())
        + f"), {memory[0] / GB:.2f} GB at the end\n"
        f"  scheduler: {scheduling:.1f} s of CPU, {memory[1] / GB:.2f} GB at the end"
    )
    return own + scheduling


def core_seconds_per_series(scratch: Path) -> float:
    fixed, night = (one_night(HERE, scratch, *size) for size in SMALL_NIGHTS)
    return (night.worker_seconds - fixed.worker_seconds) / (night.series - fixed.series)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stores", type=int, default=2000)
    parser.add_argument("--items", type=int, default=50_000)
    parser.add_argument("--workers", type=int, default=200)
    parser.add_argument("--core-hours", type=float, help="the workers' time for such a night")
    args = parser.parse_args()
    gc.set_threshold(100_000)  # as the command does
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # for workers' sockets
    night = Night(args.stores, args.items, dt.date(2025, 6, 22), days=1)
    with tempfile.TemporaryDirectory() as scratch:
        serial = measure(night, args.workers, Path(scratch))
        work = 3600 * (args.core_hours or 0) or (
            core_seconds_per_series(Path(scratch)) * args.stores * args.items
        )
    print(
        f"Projection, not a measurement: the workers have {work / 3600:.2f} core-hours to do, so "
        f"the driver and the scheduler together can feed {work / serial:,.0f} cores"
    )


if __name__ == "__main__":
    main()
