"""`--scheduler` against `dask scheduler` and `dask worker` processes, each in its own folder."""

import os
import time
from pathlib import Path
from unittest.mock import patch

import pytest
import trustme
from distributed import Client, LocalCluster

from pipeline import cluster, preflight
from pipeline.errors import ClusterError
from pipeline.preflight import check_workers
from pipeline.runner import Watcher
from pipeline.storage import Folder
from tests.support.nights import tables
from tests.support.processes import LOOPBACK_ONLY, dlfm, free_port, script, service, wait_until


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """Dask's settings for a cluster whose members all show a certificate."""
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    member = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    member.write_to_path(folder / "member.pem")
    roles = ("SCHEDULER", "WORKER", "CLIENT")
    return {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": True,
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": folder / "ca.pem",
        **{f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT": folder / "member.pem" for role in roles},
    }


@pytest.fixture(scope="module")
def address(tls, tmp_path_factory):
    port = free_port()
    command = [script("dask"), "scheduler", "--protocol", "tls", "--port", port, *LOOPBACK_ONLY]
    with service(command, tmp_path_factory.mktemp("scheduler"), tls):
        yield f"tls://127.0.0.1:{port}"


def start_worker(address, folder, env):
    command = [script("dask"), "worker", address, "--protocol", "tls", "--no-nanny"]
    return service([*command, "--nthreads", 2, *LOOPBACK_ONLY], folder, env)


def test_a_run_over_tls_with_relative_paths(address, tls, chain, clean_tables, tmp_path):
    flags = ["--sales", os.path.relpath(chain.sales, tmp_path), "--out", "out", "--direct"]
    with start_worker(address, tmp_path / "worker", tls) as worker:
        wait_until(lambda: "Registered to" in worker.log.read_text(), worker)
        result = dlfm("run", *flags, "--scheduler", address, env=tls, cwd=tmp_path)
        uncertified = dlfm("run", *flags, "--scheduler", address, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert tables(tmp_path / "out", chain.last_day) == clean_tables
    assert uncertified.returncode == 1
    assert "TLS" in uncertified.stderr
    assert "Traceback" not in uncertified.stderr


def test_a_worker_with_another_version_is_reported(address, tls, chain, tmp_path):
    installed = tmp_path / "site" / "dlfm-0.0.1.dist-info"
    installed.mkdir(parents=True)
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: dlfm\nVersion: 0.0.1\n")
    flags = ["--sales", chain.sales, "--out", tmp_path / "out", "--direct", "--scheduler", address]
    with start_worker(address, tmp_path, tls | {"PYTHONPATH": installed.parent}) as worker:
        wait_until(lambda: "Registered to" in worker.log.read_text(), worker)
        result = dlfm("run", *flags, env=tls)
    assert result.returncode == 1
    assert "has dlfm 0.0.1, and this is version" in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_worker_that_cannot_see_the_storage_is_reported(dask_client, tmp_path):
    shared, drivers_own = Folder(tmp_path), Folder("memory://only-here")
    drivers_own.write_bytes("sales.csv", b"")
    check_workers(dask_client, shared, [shared, shared / "missing for everyone"])
    assert shared.sizes() == {}
    with pytest.raises(ClusterError, match=r"worker at \S+ cannot see memory://only-here/out"):
        check_workers(dask_client, drivers_own / "out", [])
    with pytest.raises(ClusterError, match=r"cannot see memory://only-here/\*\.csv"):
        check_workers(dask_client, shared, [drivers_own / "*.csv"])


def test_a_worker_with_other_code_of_the_same_version_is_reported(dask_client, tmp_path):
    preflight._source_hash.cache_clear()
    with patch.object(Path, "read_text", return_value="edited"):
        preflight._source_hash()
    try:
        with pytest.raises(ClusterError, match="another build of dlfm"):
            check_workers(dask_client, Folder(tmp_path), [])
    finally:
        preflight._source_hash.cache_clear()


def threads_only(workers, **options):
    """A real cluster that is quick to start."""
    addresses = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, processes=False, **addresses, **options)


def test_an_adaptive_cluster_with_no_workers_is_woken(tmp_path):
    with threads_only(0) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1)
        with cluster.existing_cluster(adaptive.scheduler_address, Watcher()) as client:
            time.sleep(0.5)  # ten chances for the cluster to retire an idle worker
            assert client.nthreads()
            check_workers(client, Folder(tmp_path), [])
            runner = cluster.DaskRunner(client)
            assert runner.gather([runner.submit(abs, -1)]) == [1]


def test_workers_with_too_little_memory_are_reported_and_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_WITHOUT_WORKERS", 0)
    with (
        threads_only(1, memory_limit="64MiB") as small,
        Client(small, set_as_default=False) as client,
    ):
        with pytest.raises(ClusterError, match="may use only 64 MiB"):
            check_workers(client, Folder(tmp_path), [])
        wait_until(lambda: not client.sync(client.scheduler.ncores_running))
        runner = cluster.DaskRunner(client)
        with pytest.raises(ClusterError, match="paused for want of memory"):
            runner.gather([runner.submit(abs, -1)])
