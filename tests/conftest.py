"""Real servers on loopback, started at most once by each test process."""

import os
import uuid

import pytest

from tests.support.processes import free_port, script, service, wait_for_url
from tests.support.shortfalls import SHORTFALLS


@pytest.fixture(scope="session", autouse=True)
def _own_environment(tmp_path_factory):
    """Keep the tests away from the developer's own Prefect server, Dask cluster and buckets."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("PREFECT_", "AWS_", "FSSPEC_", "DASK_")):
                patch.delenv(name)
        for name, value in {
            "PREFECT_HOME": str(home / "prefect"),
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "DO_NOT_TRACK": "1",
            "FSSPEC_CONFIG_DIR": str(home),
            "AWS_CONFIG_FILE": str(home / "none"),
            "AWS_ACCESS_KEY_ID": "test-key-id",
            "AWS_SECRET_ACCESS_KEY": "test-secret-key",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }.items():
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="session")
def dask_client():
    """A cluster of two worker processes. Commands reach it by `dask_client.scheduler.address`."""
    from pipeline.cluster import local_cluster
    from pipeline.worker_processes import preload

    preload("pipeline.retail")
    with local_cluster(workers=2) as client:
        yield client


@pytest.fixture
def dask_runner(dask_client):
    from pipeline.cluster import DaskRunner

    return DaskRunner(dask_client)


@pytest.fixture(scope="session")
def prefect_api(tmp_path_factory):
    """The URL of a `prefect server start`, to give to a command as PREFECT_API_URL."""
    folder, port = tmp_path_factory.mktemp("prefect-server"), free_port()
    command = [script("prefect"), "server", "start", "--host", "127.0.0.1", "--port", port]
    settings = {
        "PREFECT_HOME": folder,
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    }
    with service([*command, "--no-ui"], folder, settings) as server:
        wait_for_url(f"http://127.0.0.1:{port}/api/health", server)
        yield settings["PREFECT_API_URL"]


@pytest.fixture(scope="session")
def _s3_server(_own_environment, tmp_path_factory):
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    command = [script("moto_server"), "-H", "127.0.0.1", "-p", endpoint.rpartition(":")[2]]
    with service(command, tmp_path_factory.mktemp("moto")) as server:
        wait_for_url(endpoint, server)
        yield


@pytest.fixture
def s3_bucket(_s3_server):
    """The URL of an empty bucket on moto's S3 server."""
    import fsspec

    name = f"test-{uuid.uuid4().hex}"
    fsspec.filesystem("s3").mkdir(name)
    return f"s3://{name}"


def pytest_collection_modifyitems(items):
    for item in items:
        if found := SHORTFALLS.get(item.name):
            item.add_marker(pytest.mark.xfail(reason=found, raises=AssertionError))
