"""dlfm on real servers, from S3 to S3. Every result must equal that of a run on a local disk."""

import json
import os
import shutil
import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx
import pandas as pd
import pyarrow as pa
import pytest

import pipeline
from pipeline.publishing import LockError, Published, read_record
from pipeline.publishing.layout import published_days
from pipeline.publishing.locks import Lease
from pipeline.storage import Folder
from tests.stack.servers import COMPOSE, SERVICES, Stack, command_of, kill
from tests.support.delta import assert_mirrored
from tests.support.postgres import program
from tests.support.processes import PATIENCE, dlfm, script, service, wait_until
from tests.support.retail import day, make_sales

SALES = make_sales(stores=3, items=6, days=40).drop(columns="day")
FLAGS = ["--samples", 50, "--horizon", 7, "--block-size", 6]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack")) as stack:
        stack.start_store()
        yield stack


@pytest.fixture(scope="module")
def stack(store):
    store.start_prefect()
    store.start_dask()
    return store


class Chain:
    """Sales, an output and Delta tables of its own in the bucket."""

    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        top = Folder("s3://dlfm") / uuid.uuid4().hex
        self.sales, self.out, self.lake = top / "sales", top / "out", top / "lake"
        self.environment = {"PREFECT_API_URL": stack.prefect}
        self.places = ["--sales", self.sales, "--out", self.out, "--scheduler", stack.scheduler]
        self.flags = [*FLAGS, "--delta", self.lake]

    def deliver(self, last_day, sales=SALES):
        rows = sales[sales["date"] <= day(last_day)]
        self.sales.write_table("sales.parquet", pa.Table.from_pandas(rows, preserve_index=False))

    def do(self, *arguments):
        done = dlfm(*arguments, env=self.environment)
        assert done.returncode == 0, done.stderr

    def run(self, *more):
        self.do("run", *self.places, *self.flags, *more)

    def start_run(self, name="run"):
        command = [script("dlfm"), "run", *self.places, *self.flags]
        return service(command, self.folder / name, self.environment)

    @contextmanager
    def held(self, path):
        """Hold the workers' writes to paths with this text. Gives a call that waits for one."""
        gate, marks = self.stack.gate, self.stack.gate.with_suffix(".held")
        shutil.rmtree(marks, ignore_errors=True)
        gate.write_text(path)
        try:
            yield lambda *runs: int(wait_until(lambda: [*marks.glob("*")], *runs)[0].name)
        finally:
            gate.unlink()

    def assert_as_local(self, *days):
        assert published_days(self.out) == [day(number) for number in days]
        for number in days:
            published = Published(self.out, day(number), read_record(self.out, day(number)))
            local = pipeline.forecast(SALES, as_of=day(number), samples=50, horizon=7)
            assert local.keys() == published.record["tables"].keys()
            for name, expected in local.items():
                found = pa.concat_tables(published.parts(name)).to_pandas(date_as_object=False)
                columns = list(expected.drop(columns="as_of"))
                pd.testing.assert_frame_equal(
                    *(
                        t[columns].sort_values(columns, ignore_index=True)
                        for t in (found, expected)
                    ),
                    check_exact=True,
                )
        assert_mirrored(self.out, self.lake)


@pytest.fixture
def chain(stack, tmp_path):
    return Chain(stack, tmp_path)


def test_compose_accepts_its_file_and_asks_for_the_secrets():
    command = [program("docker-compose"), "-f", COMPOSE, "--env-file", os.devnull, "config"]
    secrets = {"POSTGRES_PASSWORD": "a", "S3_SECRET_KEY": "b"}
    done = subprocess.run([*command, "--format=json"], env=secrets, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["services"].keys() == SERVICES.keys()
    assert b"choose a" in subprocess.run(command, env={}, capture_output=True).stderr


def test_of_many_that_reach_for_the_lock_at_once_one_gets_it(store):
    out, start = Folder("s3://dlfm") / uuid.uuid4().hex, threading.Barrier(6)

    def reach(lease):
        start.wait()
        with suppress(LockError):
            lease.acquire()
            return lease

    with ThreadPoolExecutor(start.parties) as pool:
        for _ in range(10):
            leases = [Lease(out) for _ in range(start.parties)]
            (holder,) = filter(None, pool.map(reach, leases))
            holder.check()
            holder.release()


def test_scheduled_nights_and_a_rollback(chain):
    replacements = {"sales": chain.sales, "out": chain.out, "scheduler": chain.stack.scheduler}
    command = [*command_of("nightly", timezone="UTC", **replacements), *chain.flags]
    with (
        service(command, chain.folder / "serve", chain.environment) as serve,
        httpx.Client(base_url=chain.stack.prefect, trust_env=False, timeout=PATIENCE) as api,
    ):
        # The server plans the coming nights itself. The slots of these are in the past.
        planned = wait_until(lambda: api.post("/flow_runs/filter", json={}).json(), serve)
        assert all(run["auto_scheduled"] for run in planned)

        def night(number):
            slot = {
                "type": "SCHEDULED",
                "state_details": {"scheduled_time": f"{day(number + 1)}T03:00Z"},
            }
            path = f"/deployments/{planned[0]['deployment_id']}/create_flow_run"
            run = f"/flow_runs/{api.post(path, json={'state': slot}).json()['id']}"
            wait_until(lambda: api.get(run).json()["end_time"], serve)
            assert api.get(run).json()["state_type"] == "COMPLETED", serve.log.read_text()

        chain.deliver(37)
        night(37)
        chain.deliver(38, SALES[SALES["date"] == day(38)].assign(units=99))
        night(38)
        chain.do("rollback", "--out", chain.out)
        chain.assert_as_local(37)
        chain.deliver(38, SALES[SALES["date"] == day(38)])
        night(38)
    chain.assert_as_local(37, 38)


def test_a_backfill_and_a_prune(chain):
    chain.deliver(39)
    chain.do("backfill", *chain.places, *chain.flags, "--from", day(36), "--to", day(38))
    chain.do("prune", "--out", chain.out, "--keep", 2)
    chain.assert_as_local(37, 38)


def test_a_run_outlives_a_worker(chain):
    chain.deliver(39)
    with chain.start_run() as run:
        with chain.held("/forecasts/") as waiting_worker:
            kill(chain.stack.workers[waiting_worker(run)])
        assert run.wait(PATIENCE) == 0, run.log.read_text()
    chain.stack.start_worker()
    chain.assert_as_local(39)


def test_a_killed_driver_leaves_whole_dates_and_the_next_run_catches_up(chain):
    chain.deliver(38)
    for point, days in [("/forecasts/", []), ("/lake/totals/", [day(38)])]:
        with chain.held(point) as waiting_worker, chain.start_run() as run:
            waiting_worker(run)
            kill(run)
        assert published_days(chain.out) == days
    chain.deliver(39)
    chain.run()
    chain.assert_as_local(38, 39)


def test_the_store_dies_in_mid_run(chain):
    chain.deliver(38)
    chain.run()
    chain.deliver(39)
    with chain.start_run() as run:
        with chain.held("/forecasts/") as waiting_worker:
            waiting_worker(run)
            kill(chain.stack.store)
        chain.stack.start_store()
        if run.wait(PATIENCE):  # it may have lost patience before the store was back
            assert "Traceback" not in run.log.read_text()
            chain.assert_as_local(38)
            chain.run()
    chain.assert_as_local(38, 39)


def test_of_two_runs_that_start_together_one_is_refused(chain):
    chain.deliver(39)
    with chain.start_run("one") as one, chain.start_run("other") as other:
        with chain.held("/forecasts/"):
            (refused,) = wait_until(lambda: [r for r in (one, other) if r.poll() is not None])
        assert "Another run is writing" in refused.log.read_text()
        assert sorted(run.wait(PATIENCE) for run in (one, other)) == [0, 1]
    chain.assert_as_local(39)
