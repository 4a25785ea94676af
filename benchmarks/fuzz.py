"""Fuzz the parsers: delimited text, headers, numbers, dates, conditions and saved fits.

    uv run benchmarks/fuzz.py --minutes 30
    uv run benchmarks/fuzz.py --replay dates:1234

A case must give a result or a clear refusal, within a cap on CPU time and on memory. Anything else
is a fault: another exception, a warning, or a result that breaks the reader's promises. A case is
made from its target's name and its number alone, so it can be replayed. Needs Linux.
"""

import argparse
import faulthandler
import itertools
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from fuzzing import fits, tables

TARGETS = {
    "delimited": tables.delimited,
    "headers": tables.headers,
    "numbers": tables.numbers,
    "dates": tables.dates,
    "conditions": tables.conditions,
    "fits": fits.saved_fit,
}
CPU_SECONDS = 10  # for one case
MEMORY_BYTES = 3 << 30


class OutOfTime(BaseException):
    """Not an Exception, so that no parser can take it for bad input."""


def run_case(target: str, number: int, folder: Path) -> str:
    """The outcome, "read" or "refused". Raises for a fault."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        with warnings.catch_warnings(action="error"):
            return TARGETS[target](random.Random(f"{target}:{number}"), folder)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def fuzz(targets: list[str], first: int, minutes: float, folder: Path) -> int:
    """Run cases until the time is up, print each new kind of fault, and count the faults."""
    outcomes = {target: Counter[str]() for target in targets}
    places, start, cpu_start = set(), time.monotonic(), time.process_time()
    for number in itertools.count(first):
        if time.monotonic() - start > 60 * minutes:
            break
        for target in targets:
            (folder / "last-case").write_text(f"{target}:{number}")  # in case the process dies
            try:
                outcomes[target][run_case(target, number, folder)] += 1
            except (Exception, OutOfTime) as error:
                outcomes[target]["faults"] += 1
                frame = traceback.extract_tb(error.__traceback__)[-1]
                if (place := (type(error), frame.filename, frame.lineno)) not in places:
                    places.add(place)
                    print(f"{target}:{number} {error!r:.200} in {frame.name}", flush=True)
    for target, counts in outcomes.items():
        shown = ", ".join(f"{counts[name]:,} {name}" for name in ("read", "refused", "faults"))
        print(f"{target}: {counts.total():,} cases: {shown}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{time.process_time() - cpu_start:,.0f} s of CPU; at most {peak:,.0f} MiB")
    return sum(counts["faults"] for counts in outcomes.values())


def _out_of_time(*_: Any) -> None:
    raise OutOfTime(f"over {CPU_SECONDS} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--target", action="append", choices=TARGETS)
    parser.add_argument("--replay", metavar="TARGET:NUMBER")
    arguments = parser.parse_args()

    fits.originals()  # compiles the kernels, which no cap is meant for
    faulthandler.enable()
    signal.signal(signal.SIGPROF, _out_of_time)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    folder = Path(tempfile.mkdtemp(prefix="dlfm-fuzz-"))
    print(f"The latest case's files are in {folder}", flush=True)
    if arguments.replay:
        target, number = arguments.replay.split(":")
        print(run_case(target, int(number), folder))
    elif fuzz(arguments.target or [*TARGETS], arguments.first, arguments.minutes, folder):
        sys.exit(1)


if __name__ == "__main__":
    main()
