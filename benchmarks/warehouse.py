"""The M5 run in a data team's stack: what --delta adds, and installs beside other forecasters.

    uv run benchmarks/warehouse.py DATA delta
    uv run benchmarks/warehouse.py DATA installs

DATA holds m5/ (Walmart and the University of Nicosia). `installs` needs uv and git, and installs
the latest commit.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import measure_run

REPOSITORY = Path(__file__).parents[1].resolve()
NEIGHBOURS = ["statsforecast==2.1.1", "mlforecast==1.1.0"]


def m5_flags(data: Path) -> list[object]:
    tables = ("sales", "plan", "items", "stores", "events")
    inputs = [part for name in tables for part in (f"--{name}", data / "m5" / f"{name}.parquet")]
    return [*inputs, "--group", "dept", "--as-of", "2016-04-24"]


def m5_run(data: Path, out: Path, *flags: object) -> tuple[float, float]:
    """The seconds that the command took: by the clock, and of CPU in all its processes."""
    run = measure_run(out, *m5_flags(data), *flags)
    return run.seconds, sum(process.cpu_seconds for process in [run.driver, *run.workers])


def delta(data: Path, work: Path, pairs: int) -> None:
    """Runs with and without the flag take turns, after one that compiles the kernels."""
    m5_run(data, work / "first")
    ratios = []
    for pair in range(pairs):
        plain = m5_run(data, work / f"plain-{pair}")
        both = m5_run(data, work / f"both-{pair}", "--delta", work / f"lake-{pair}")
        print("without: {:.1f} s, CPU {:.1f} s; with: {:.1f} s, CPU {:.1f} s".format(*plain, *both))
        ratios.append((both[0] / plain[0], both[1] / plain[1]))
    clock, cpu = (statistics.median(values) - 1 for values in zip(*ratios, strict=True))
    print(f"--delta adds {clock:.1%} by the clock and {cpu:.1%} of CPU (medians of {pairs})")


def installs(data: Path, work: Path) -> None:
    """A fresh environment for the wheel and for the git URL, each with the neighbours in it."""
    os.environ.pop("PYTHONPATH", None)  # or a checkout could stand in for what was installed
    uv = os.environ.get("UV", "uv")
    subprocess.run([uv, "build", "-q", "--wheel", "-o", work, REPOSITORY], check=True)
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=REPOSITORY, text=True).strip()
    sources = {
        "wheel": next(work.glob("*.whl")).as_uri(),
        "git": f"git+{REPOSITORY.as_uri()}@{head}",
    }
    for name, url in sources.items():
        python = work / name / "bin" / "python"
        subprocess.run([uv, "venv", "-q", "--python", sys.executable, work / name], check=True)
        install = [uv, "pip", "install", "-q", "--python", python, f"dlfm @ {url}", *NEIGHBOURS]
        subprocess.run(install, cwd=work, check=True)
        run = [python.with_name("dlfm"), "run", "--direct", "--out", out := work / f"{name}-out"]
        subprocess.run([*run, *m5_flags(data)], cwd=work, stdout=subprocess.DEVNULL, check=True)
        code = (
            "import sys, dlfm, mlforecast, pandas, statsforecast; "
            "assert dlfm.__file__.startswith(sys.prefix), dlfm.__file__; "
            f"rows = dlfm.pipeline.read_latest({str(out)!r}, 'forecasts'); "
            f"print('{name}: pandas', pandas.__version__, len(rows), 'rows,', rows['mean'].sum())"
        )
        subprocess.run([python, "-c", code], cwd=work, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("what", choices=["delta", "installs"])
    parser.add_argument("--pairs", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        if arguments.what == "delta":
            delta(arguments.data.resolve(), Path(work), arguments.pairs)
        else:
            installs(arguments.data.resolve(), Path(work))


if __name__ == "__main__":
    main()
