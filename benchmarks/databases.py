"""M5 through a real PostgreSQL, beside psql's COPY of the same rows.

    uv run python -m benchmarks.databases DATA [--turns 3]

It starts its own server on loopback. Each of dlfm's readings is a process of its own, so that its
peak memory can be told; a tenth of the rows is read for comparison.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import pipeline
from pipeline.databases import Database
from pipeline.publishing.copies import catch_up
from pipeline.publishing.database import DatabaseCopy
from pipeline.reading import SALES, ReadOptions, find_pieces, read_piece
from pipeline.runner import InProcessRunner
from pipeline.storage import Folder
from tests.support.postgres import postgres, program


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def read(location: str) -> tuple[float, int]:
    """The seconds that reading a table as typed rows takes, and the peak memory in bytes."""
    start, peak = time.perf_counter(), 0
    for piece in find_pieces(location, SALES, ReadOptions()):
        for _ in read_piece(piece):
            peak = max(peak, psutil.Process().memory_info().rss)
    return time.perf_counter() - start, peak


def measure(data: Path, url: str, work: Path, turns: int) -> None:
    def psql(*commands: str) -> None:
        words = [word for command in commands for word in ("-c", command)]
        subprocess.run([program("psql"), "-q", "-v", "ON_ERROR_STOP=1", *words, url], check=True)

    def read_apart(table: str) -> tuple[float, int]:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            return process.submit(read, f"{url}#{table}").result()

    sales = pq.read_table(data / "m5" / "sales.parquet")
    types = {"store": pa.string(), "item": pa.string(), "date": pa.date32(), "units": pa.int32()}
    sales = sales.select([*types, "price"]).cast(pa.schema(types | {"price": pa.float64()}))
    with Database.at(url).cursor(writes=True) as cursor:
        cursor.adbc_ingest("sales", sales)
        cursor.adbc_ingest("tenth", sales[: len(sales) // 10])
    psql("VACUUM ANALYZE")
    quick = {"samples": 20, "model": {"correction": False}}
    tables = [*pipeline.forecast(data / "m5" / "sales.parquet", out=work / "out", **quick)]

    reads, writes, peaks = [], [], []
    for turn in range(turns):
        theirs = seconds(lambda: psql(f"\\copy sales TO '{work}/sales.txt'"))
        (ours, peak), (_, small_peak) = read_apart("sales"), read_apart("tenth")
        reads.append(ours / theirs)
        peaks.append(peak / small_peak)
        print(f"reading {len(sales):,} rows: {ours:.1f} s, and psql {theirs:.1f} s", flush=True)

        out, schema = Folder(work / "out"), f"turn{turn}"
        copy = DatabaseCopy(out, Database.at(f"{url}#{schema}"))
        ours = seconds(lambda: catch_up(out, copy, InProcessRunner(), lambda: None))  # noqa: B023
        theirs = 0.0
        for table in tables:
            name, file = f"{schema}.{table}", work / "rows.txt"
            psql(f"\\copy {name} TO '{file}'", f"CREATE TABLE {name}_2 (LIKE {name})")
            theirs += seconds(lambda: psql(f"\\copy {name}_2 FROM '{file}'"))  # noqa: B023
        writes.append(ours / theirs)
        print(f"writing the tables: {ours:.1f} s, and psql {theirs:.1f} s", flush=True)
    for what, ratios in {"reading": reads, "writing": writes, "peak at ten times": peaks}.items():
        print(f"{what}: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, postgres(Path(folder), "dlfm") as server:
        address = f"postgresql://dlfm@127.0.0.1:{server.port}/postgres"
        measure(given.data, address, Path(folder), given.turns)
