"""Kill commands, or fail their storage calls, at seeded points, and look at what is left.

    uv run python -m benchmarks.faults [--faults 1000] [--seed 0]

Each trial copies a small simulated output, and runs one command on it in a forked process, with a
fault at one of its storage calls, reads included. Then:

1. every date that readers can see must be whole, as it was either before or after the command;
2. running the command again must give the bytes of an undisturbed run;
3. after a night, a rollback must still give the bytes from before it;
4. a SQLite copy must hold a date's old rows or its new ones, and be caught up by the next command.

Half of the trials are on a file system, and half on the tests' stand-in for an object store.
"""

import argparse
import errno
import itertools
import os
import random
import shutil
import signal
import sqlite3
import sys
import tempfile
import threading
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import wraps
from multiprocessing import RawValue
from pathlib import Path
from typing import Any

from adbc_driver_manager.dbapi import Connection, Cursor

from pipeline import network, retail, storage
from pipeline.publishing import each_record
from pipeline.publishing.pruning import prune
from pipeline.publishing.rollback import roll_back
from pipeline.runner import InProcessRunner
from pipeline.settings import BackfillSettings, NetworkSettings, RunSettings
from pipeline.status import read_status
from pipeline.storage import Folder
from tests.support import stored_state
from tests.support.network_runs import simulated_flows
from tests.support.retail import QUICK, day, make_sales
from tests.support.toy_output import Bucket

STORES = {"disk": "", "objects": "bucket://"}
FAULTS = (
    "kill",  # SIGKILL
    "kill",  # twice as often as each of the others
    "hiccup",  # one call fails, in a way that is tried again
    "refusal",  # one call fails, in a way that is not
    "outage",  # this call and all later ones fail
)
_DISK_EVENTS = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.link", "os.rename"}
_OBJECT_CALLS = ("ls", "info", "find", "cat_file", "_open", "pipe_file", "cp_file", "rm_file")

Command = Callable[[str], object]  # of the output's location
Contents = dict[str, dict[str, bytes]]  # each partition's files, the state's included


@dataclass(frozen=True)
class Scenario:
    """A command, and the output that it starts from."""

    name: str
    start: Path
    command: Command
    is_night: bool = False
    database: Path | None = None  # the file of a copy, which starts as that of `start`


def scenarios(folder: Path) -> list[Scenario]:
    """Write the inputs and the starting outputs into a folder."""
    numbers = itertools.count()

    def saved(frame: Any) -> str:
        path = folder / f"input-{next(numbers)}.parquet"
        frame.drop(columns="day", errors="ignore").to_parquet(path, index=False)
        return str(path)

    def command(function: Any, settings: Any, **given: Any) -> Command:
        given = {name: saved(v) if hasattr(v, "to_parquet") else v for name, v in given.items()}
        return lambda out: function(settings(out=out, **given), InProcessRunner())

    def night(rows: Any, **more: Any) -> Command:
        return command(retail.run, RunSettings, sales=rows, **QUICK, **more)

    def trips(rows: Any) -> Command:
        return command(network.run, NetworkSettings, flows=rows, step="1h", samples=20)

    def after(name: str, *commands: Command, start: Path | None = None) -> Path:
        if start:
            shutil.copytree(start, folder / name)
        for one in commands:
            one(str(folder / name))
        return folder / name

    sales, flows = make_sales(stores=1, items=2, days=24), simulated_flows(folder, 2, days=2)
    nights = after("nights", *(night(sales[sales["day"] <= last]) for last in (20, 21, 22)))
    refit = night(sales.query("day == 22"), refit=True)
    dates = {"from": day(19), "to": day(20), **QUICK, "seed": 1}
    first_day = flows[flows["time"] < "2025-06-03"]
    flowed = after("flowed", trips(first_day))
    revising = trips(flows[flows["time"] >= "2025-06-02 22:00"].assign(count=3))
    _, tonight, settings = stored_state.unpack(folder / "format-1")
    rerun = night(sales.query("day == 22").assign(units=9), database=f"sqlite:///{folder}/copy.db")
    return [
        Scenario("run --database", nights, rerun, database=folder / "copy.db"),
        Scenario("run", nights, night(sales.query("day == 23")), is_night=True),
        Scenario("run --refit", nights, refit, is_night=True),
        Scenario("migration", folder / "format-1", night(tonight, **settings), is_night=True),
        Scenario(
            "backfill", nights, command(retail.backfill, BackfillSettings, sales=sales, **dates)
        ),
        Scenario("network", flowed, revising, is_night=True),
        Scenario("rollback", after("refitted", refit, start=nights), _rollback),
        Scenario("rollback --to", nights, lambda out: roll_back(Folder(out), day(20))),
        Scenario("rollback, network", after("revised", revising, start=flowed), _rollback),
        Scenario("prune", nights, lambda out: prune(Folder(out), 1)),
    ]


def _rollback(out: str) -> None:
    roll_back(Folder(out))


def contents(out: Path) -> Contents:
    """What a glob finds, read without dlfm."""
    found: Contents = defaultdict(dict)
    for partition in out.glob("*/as_of=*"):
        for file in partition.iterdir():
            found[str(partition.relative_to(out))][file.name] = file.read_bytes()
    return dict(found)


def by_date(out: Path) -> dict[str, Contents]:
    """The partitions of each date that has a record, which must list just their files."""
    found, dates = contents(out), {}
    for as_of, record in each_record(Folder(out)):
        ours = {k: v for k, v in found.items() if k.endswith(str(as_of)) and k[0] != "_"}
        listed = {
            f"{name}/as_of={as_of}": {file["name"]: file["bytes"] for file in table["files"]}
            for name, table in record["tables"].items()
        }
        sizes = {k: {name: len(data) for name, data in files.items()} for k, files in ours.items()}
        assert listed == sizes, f"the record of {as_of} lists other files than there are"
        dates[str(as_of)] = ours
    return dates


def run_with_fault(command: Command, location: str, fault: str, at: int) -> tuple[int, bool]:
    """Run a command in a fork. Returns its number of storage calls, and whether it succeeded."""
    calls, counting = RawValue("q", 0), threading.Lock()

    def on_call() -> None:
        with counting:
            number, calls.value = calls.value, calls.value + 1
        if fault == "kill" and number == at:
            os.kill(os.getpid(), signal.SIGKILL)
        if number == at or (fault == "outage" and number > at):
            code = errno.EACCES if fault == "refusal" else errno.EIO
            raise OSError(code, os.strerror(code))

    if not (child := os.fork()):
        try:
            storage.retries._RETRY_PAUSES = (0,) * len(storage.retries._RETRY_PAUSES)
            if Folder(location).is_local:
                _watch_disk(on_call, location)
            else:
                _watch_objects(on_call)
            _watch_database(on_call)
            command(location)
            os._exit(0)
        finally:
            os._exit(1)
    succeeded = os.waitpid(child, 0)[1] == 0
    return calls.value, succeeded


def _watch_disk(on_call: Callable[[], None], out: str) -> None:
    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        removes = event in ("os.remove", "os.rmdir")  # often by a name relative to its folder
        if removes or (event in _DISK_EVENTS and str(arguments[0]).startswith(out)):
            on_call()

    def watched(function: Any) -> Any:  # these raise no audit event
        def call(target: Any, *args: Any, **kwargs: Any) -> Any:
            if function.__name__ == "fsync" or str(target).startswith(out):
                on_call()
            return function(target, *args, **kwargs)

        return call

    sys.addaudithook(audit)
    os.stat, os.fsync = watched(os.stat), watched(os.fsync)


def _watch_database(on_call: Callable[[], None]) -> None:
    def watched(method: Any) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            on_call()
            return method(*args, **kwargs)

        return call

    Cursor.execute, Cursor.adbc_ingest = watched(Cursor.execute), watched(Cursor.adbc_ingest)
    Connection.commit = watched(Connection.commit)


def copied(database: Path | None) -> list[list[Any]]:
    """The rows that a reader of the copy sees in two of its tables, read without dlfm."""
    if not database:
        return []
    with closing(sqlite3.connect(database)) as reader:
        return [
            sorted(reader.execute(f"SELECT * FROM {name}")) for name in ("forecasts", "windows")
        ]


def _watch_objects(on_call: Callable[[], None]) -> None:
    inside = threading.local()  # the stand-in's methods call each other

    def watched(method: Any) -> Any:
        @wraps(method)
        def call(*args: Any, **kwargs: Any) -> Any:
            if getattr(inside, "call", False):
                return method(*args, **kwargs)
            on_call()
            inside.call = True
            try:
                return method(*args, **kwargs)
            finally:
                inside.call = False

        return call

    for name in _OBJECT_CALLS:
        setattr(Bucket, name, watched(getattr(Bucket, name)))


class Trials:
    """Faults in one scenario on one kind of storage, judged by an undisturbed run."""

    def __init__(self, scenario: Scenario, store: str, out: Path) -> None:
        self.scenario, self.store, self.out = scenario, store, out
        self.location = STORES[store] + str(out)
        self._reset()
        self.before, old_copy = (contents(out), by_date(out)), copied(scenario.database)
        self.calls, succeeded = run_with_fault(scenario.command, self.location, "kill", -1)
        self.after = contents(out), by_date(out)
        self.copies = old_copy, copied(scenario.database)
        assert succeeded, f"{scenario.name} fails undisturbed"
        assert self.before != self.after, f"{scenario.name} changes nothing"

    def try_one(self, fault: str, at: int, asks_status: bool) -> bool:
        """Whether the fault came about. Raises an error if it did harm."""
        self._reset()
        calls, succeeded = run_with_fault(self.scenario.command, self.location, fault, at)
        for as_of, tables in by_date(self.out).items():
            assert tables in (self.before[1].get(as_of), self.after[1].get(as_of)), "a mixed date"
        for name, files in contents(self.out).items():
            if self.store == "disk" and name[0] != "_":
                assert files in (self.before[0].get(name), self.after[0].get(name)), "half a table"
        assert copied(self.scenario.database) in self.copies, "half a date in the database"
        if asks_status:
            read_status(Folder(self.location))
        if not succeeded:
            self.scenario.command(self.location)
        assert (contents(self.out), by_date(self.out)) == self.after, "not as if undisturbed"
        assert copied(self.scenario.database) == self.copies[1], "the database is behind"
        if self.scenario.is_night:
            _rollback(self.location)
            assert (contents(self.out), by_date(self.out)) == self.before, "not undone"
        return calls > at

    def _reset(self) -> None:
        shutil.rmtree(self.out, ignore_errors=True)
        shutil.copytree(self.scenario.start, self.out, ignore=shutil.ignore_patterns("_lock"))
        if database := self.scenario.database:
            for file in database.parent.glob(f"{database.name}*"):  # with its journal
                file.unlink()
            prune(Folder(self.location), 99, database=f"sqlite:///{database}")


def inject(faults: int, seed: int, folder: Path) -> int:
    """Bring about so many faults, print what they did, and return how many did harm."""
    all_scenarios = scenarios(folder)
    kinds = [Trials(one, store, folder / "out") for store in STORES for one in all_scenarios]
    tried, harmed = Counter[Trials](), Counter[Trials]()
    rng = random.Random(seed)
    while (number := tried.total()) < faults:
        if number % 50 == 0:
            print(f"{number} faults so far", file=sys.stderr, flush=True)
        trials = kinds[number % len(kinds)]
        fault, at, asks_status = rng.choice(FAULTS), rng.randrange(trials.calls), rng.random() < 0.3
        try:
            tried[trials] += trials.try_one(fault, at, asks_status)
        except Exception as error:
            tried[trials] += 1
            harmed[trials] += 1
            print(f"{trials.scenario.name}, {trials.store}, {fault} at {at}: {error!r}", flush=True)
    print("| command | storage | storage calls | faults | did harm |\n" + "| --- " * 5 + "|")
    for one in kinds:
        print(f"| {one.scenario.name} | {one.store} | {one.calls} | {tried[one]} | {harmed[one]} |")
    print(f"{harmed.total()} of {tried.total()} faults did harm")
    return harmed.total()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(bool(inject(options.faults, options.seed, Path(scratch))))
