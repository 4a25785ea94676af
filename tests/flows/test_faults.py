"""The real command meets a fault on its second night. A rerun must equal a clean run."""

import signal
import socket
from os import killpg

import psutil
import pytest

from tests.support.nights import published_bytes, run_here, tables
from tests.support.processes import (
    PATIENCE,
    REPOSITORY,
    dlfm,
    is_alive,
    script,
    service,
    wait_until,
)


@pytest.fixture
def out(chain, tmp_path):
    return run_here(chain.sales, tmp_path / "out", as_of="2025-06-21")


def with_fault(name):
    preload = [str(REPOSITORY / "tests/support/worker_faults.py")]
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": preload, "TEST_FAULT": name}


def test_dying_workers_and_failing_storage_change_nothing(chain, out, clean_tables, tmp_path):
    flags = ["--sales", chain.sales, "--out", out, "--direct", "--workers", 2]
    result = dlfm("run", *flags, env=with_fault("die"), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for marker in ("died-in-update_stores", "died-in-forecast_items", "storage-failed"):
        assert (tmp_path / marker).exists()
    assert tables(out, chain.last_day) == clean_tables


@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
def test_a_stopped_run_leaves_no_process_and_no_damage(stop, chain, out, clean_tables, tmp_path):
    """With the embedded Prefect server and the local cluster, as a user starts it."""
    before = published_bytes(out)
    command = [script("dlfm"), "run", "--sales", chain.sales, "--out", out, "--workers", 1]
    with service(command, tmp_path, with_fault("stall")) as driver:
        wait_until((tmp_path / "stalled").exists, driver)
        family = psutil.Process(driver.pid).children(recursive=True)
        assert any("flows.prefect_server" in " ".join(process.cmdline()) for process in family)
        sockets = [s for p in [psutil.Process(driver.pid), *family] for s in p.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        if stop == "kill":
            second = dlfm(*command[1:], "--direct")
            assert second.returncode == 1
            assert f"Another run is writing to {out} (process {driver.pid} " in second.stderr
            driver.kill()
        else:
            killpg(driver.pid, signal.SIGINT)
        driver.wait(PATIENCE)
        wait_until(lambda: not any(map(is_alive, family)))

    assert published_bytes(out) == before
    if stop == "kill":
        assert "stopped before it finished" in dlfm("status", "--out", out).stdout
    else:
        assert driver.returncode == 1
        assert "Interrupted" in driver.log.read_text()
        assert "Traceback" not in driver.log.read_text()
    assert tables(run_here(chain.sales, out), chain.last_day) == clean_tables
    assert not list((out / "_staging").iterdir())


def test_a_disk_that_takes_no_more_is_told_in_a_sentence(chain, out, clean_tables, tmp_path):
    """The kernel refuses to let any file grow past 4 kB."""
    before = published_bytes(out)
    command = [script("dlfm"), "run", "--sales", chain.sales, "--out", out, "--direct"]
    with service(["sh", "-c", 'ulimit -f 8; exec "$@"', "sh", *command], tmp_path) as driver:
        assert driver.wait(PATIENCE) == 1
    assert f"File too large: '{out}/_staging/" in driver.log.read_text().splitlines()[-1]
    assert "Traceback" not in driver.log.read_text()
    assert published_bytes(out) == before
    assert tables(run_here(chain.sales, out), chain.last_day) == clean_tables


def test_an_unreachable_scheduler_is_named(chain, out):
    before = published_bytes(out)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        flags = ["--sales", chain.sales, "--out", out, "--direct", "--scheduler", address]
        result = dlfm("run", *flags, env={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "0.3s"})
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: Cannot reach the Dask scheduler at {address}")
    assert published_bytes(out) == before
