"""Running the `dlfm` command as a user would, and measuring its processes from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

GB = 1e9
HERE = Path(__file__).parents[1]
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Usage:
    """Of one process. Peaks are of resident memory, sampled ten times a second."""

    peak: int = 0
    cpu_seconds: float = 0.0


@dataclass(frozen=True)
class Measured:
    seconds: float  # the whole command, start-up included
    stages: dict[str, float]
    series: int
    blocks: int
    driver: Usage  # with a local cluster, the scheduler runs in the driver
    workers: list[Usage]
    table_bytes: int
    state_bytes: int
    staging_peak: int

    def __str__(self) -> str:
        stages = self.stages | {"start-up, publishing": self.seconds - sum(self.stages.values())}
        return (
            f"{self.series:,} series in {self.blocks} blocks: {self.seconds:.1f} s ("
            + ", ".join(f"{name} {seconds:.1f}" for name, seconds in stages.items())
            + f"); CPU {sum(p.cpu_seconds for p in [self.driver, *self.workers]):.0f} s"
            + f"; peak of a worker {self.worker_peak / GB:.2f} GB"
            + f", of the driver {self.driver.peak / GB:.2f} GB"
        )

    @property
    def worker_peak(self) -> int:
        return max(worker.peak for worker in self.workers)

    @property
    def worker_seconds(self) -> float:
        return sum(worker.cpu_seconds for worker in self.workers)


def command_of(checkout: Path, *words: object) -> tuple[list[str], dict[str, str]]:
    """A `dlfm` command and its environment: the source in `checkout`, and these libraries."""
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    module = project["scripts"]["dlfm"].partition(":")[0]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    start = [sys.executable, "-P", "-c", f"from {module} import main; main()"]
    return [*start, *map(str, words)], environment


def seconds_of(checkout: Path, *words: object, succeeds: bool = True) -> float:
    """How long a `dlfm` command takes."""
    (command, environment), started = command_of(checkout, *words), time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if succeeds == bool(done.returncode):
        raise SystemExit(done.stderr or done.stdout)
    return time.perf_counter() - started


def measure_run(
    out: Path,
    *flags: object,
    workers: int = 2,
    checkout: Path = HERE,
    direct: bool = True,
    verb: str = "run",
) -> Measured:
    """`dlfm run`, or `backfill`, with these flags. The sizes are those of its last date."""
    words = [verb, *flags, "--out", out, "--workers", workers, *["--direct"] * direct]
    command, environment = command_of(checkout, *words)
    usage: dict[int, Usage] = {}
    staging_peak, polls = 0, 0
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        driver = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=environment)
        while driver.poll() is None:
            # The costly looks are rare, since they take their time from the workers.
            if polls % 5 == 0:
                with suppress(psutil.NoSuchProcess):
                    processes = [driver, *driver.children(recursive=True)]
            if (polls := polls + 1) % 50 == 0:
                staging_peak = max(staging_peak, _bytes_in(out / "_staging"))
            _sample(processes, usage)
            time.sleep(_POLL_SECONDS)
        seconds = time.perf_counter() - started
        if driver.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    record = json.loads(max(out.glob("_runs/*.json")).read_text())
    return Measured(
        seconds,
        record["timings"],
        record["tables"]["series"]["rows"],
        len(record["tables"]["series"]["files"]),
        usage.pop(driver.pid),
        list(usage.values()),
        sum(file["bytes"] for table in record["tables"].values() for file in table["files"]),
        _bytes_in(out / "_state"),
        staging_peak,
    )


def _sample(processes: list[psutil.Process], usage: dict[int, Usage]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            times, peak = process.cpu_times(), usage.get(process.pid, Usage()).peak
            usage[process.pid] = Usage(
                max(peak, process.memory_info().rss), times.user + times.system
            )


def _bytes_in(folder: Path) -> int:
    total = 0
    with suppress(FileNotFoundError):  # a running command removes what it no longer needs
        for path in folder.rglob("*"):
            total += path.stat().st_size if path.is_file() else 0
    return total
