"""The CPU time that dlfm and each peer take to forecast M5's 30,490 series, from scratch.

uv run benchmarks/cost.py --data DIR [PEER ...]

dlfm's is that of the whole command: starting, reading, paths, 11 levels of totals and writing. A
peer's is only that of fitting and forecasting the series. It is measured for one series and for a
sample, and projected along the line through those two.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from backtests import Task, read_panel
from measuring import measure_run
from peers import PEERS, run_peer
from workloads import m5_flags

_SAMPLES = {"chronos2": 200, "lightgbm": 3000, "auto_ets": 200, "recent_quantiles": 3000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("peers", nargs="*", metavar="PEER", help=", ".join(PEERS))
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    args = parser.parse_args()
    if unknown := set(args.peers) - set(PEERS):
        parser.error(f"no such peer: {', '.join(unknown)}")

    with tempfile.TemporaryDirectory() as folder:
        for out in ("compiling", "measured"):
            run = measure_run(Path(folder, out), *m5_flags(args.data / "m5"))
    ours = run.driver.cpu_seconds + run.worker_seconds
    print(f"{'dlfm':18}{ours:8,.0f} CPU seconds", flush=True)
    for peer in args.peers or PEERS:
        task = Task("day", horizon=28, origins=1, every=1, sample=_SAMPLES[peer])
        panel = read_panel(args.data, "m5", task)
        one, many = (
            run_peer(peer, replace(panel, sample=sample))["seconds"]
            for sample in (panel.sample[:1], panel.sample)
        )
        each = (many - one) / (len(panel.sample) - 1)
        whole = one + each * (len(panel.series) - 1)
        print(
            f"{peer:18}{whole:8,.0f} CPU seconds, {whole / ours:,.1f} times as many "
            f"({one:.1f} for one series, and {1000 * each:.2f} ms for each further one)",
            flush=True,
        )


if __name__ == "__main__":
    main()
