"""What a planner takes away from M5: `python -m benchmarks.planner DATA [--beside CHECKOUT]`.

It measures the peak memory of `dlfm export` on M5's forecasts and on ten copies of them, and how
long a browser takes to open the report, in turns with that of another checkout if one is given.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

HERE = Path(__file__).parents[1]


def dlfm(checkout: Path, *words: object) -> float:
    """Run a checkout's command, and give its peak memory in MB."""
    program = [sys.executable, "-c", "from flows.cli import main; main()", *map(str, words)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    process = subprocess.Popen(program, cwd=checkout, env=environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"dlfm {words[0]} failed in {checkout}")
    return usage.ru_maxrss / 1024


def publish(checkout: Path, data: Path, out: Path) -> None:
    series = pd.read_parquet(data / "m5/scales.parquet").query("level == 'store,item'")
    series[["store", "item"]].assign(units=3).to_parquet(stock := out.with_suffix(".parquet"))
    tables = [f"--{name}={data}/m5/{name}.parquet" for name in ("sales", "items", "plan", "events")]
    flags = "--group", "dept", "--stock", stock, "--lead-time", 2, "--direct"
    dlfm(checkout, "run", *tables, *flags, "--out", out)
    dlfm(checkout, "report", "--out", out)


def exports(out: Path) -> None:
    """Ten times the rows are the same files, listed ten times in the record."""
    [record] = (out / "_runs").glob("*.json")
    once, peaks = json.loads(record.read_text()), {}
    for times in (1, 10):
        forecasts = {"files": once["tables"]["forecasts"]["files"] * times}
        record.write_text(json.dumps(once | {"tables": {"forecasts": forecasts}}))
        for kind in ("csv", "xlsx"):
            started, file = time.perf_counter(), out / f"export.{kind}"
            peaks[kind, times] = dlfm(
                HERE, "export", "--out", out, "--table", "forecasts", "--to", file
            )
            seconds, growth = time.perf_counter() - started, peaks[kind, times] / peaks[kind, 1]
            print(
                f"{kind}, {times} x M5: {seconds:.0f} s, {peaks[kind, times]:.0f} MB, {growth:.2f}"
            )


def openings(outs: list[Path]) -> None:
    seconds: dict[Path, list[float]] = {out: [] for out in outs}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for out in outs * 9:
            page = browser.new_page(offline=True)
            page.goto((out / "report.html").as_uri())
            drawn = "new Promise(done => requestAnimationFrame(() => done(performance.now())))"
            seconds[out].append(page.evaluate(drawn) / 1000)
            page.close()
    for out, own in seconds.items():
        ratios = [a / b for a, b in zip(own, seconds[outs[-1]], strict=True)]
        print(
            f"{out.name}: {(out / 'report.html').stat().st_size / 1e6:.1f} MB, opens in "
            f"{statistics.median(own):.2f} s, ratio {statistics.median(ratios):.2f} "
            f"({min(ratios):.2f} to {max(ratios):.2f})",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--no-exports", action="store_true", help="which take most of the time")
    arguments = parser.parse_args()
    checkouts = {"now": HERE} | ({"beside": arguments.beside} if arguments.beside else {})
    with tempfile.TemporaryDirectory() as scratch:
        for name, checkout in checkouts.items():
            publish(checkout.resolve(), arguments.data.resolve(), Path(scratch, name))
        openings([Path(scratch, name) for name in checkouts])
        if not arguments.no_exports:
            exports(Path(scratch, "now"))


if __name__ == "__main__":
    main()
