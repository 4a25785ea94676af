"""What can be checked of `infra/` without Docker, Kubernetes or a cloud warehouse."""

import os
import re
import shlex
import stat
from datetime import date

import duckdb
import pytest
import sqlglot
import yaml
from distributed.cli import dask_scheduler, dask_worker

from pipeline.storage import Folder
from tests.support.generated_docs import DBT_SOURCES, dbt_sources
from tests.support.nights import run_here
from tests.support.processes import REPOSITORY

INFRA = REPOSITORY / "infra"


def test_duckdbs_views_show_committed_dates_only(chain, tmp_path):
    out = tmp_path / "it's out"
    for as_of in ("2025-06-20", "2025-06-21", "2025-06-22"):
        run_here(chain.sales, out, as_of)
    (out / "_runs/2025-06-22.json").unlink()  # as on an object store, while files are copied
    database = duckdb.connect()
    database.execute("SET VARIABLE dlfm_out = ?", [str(out)])
    database.execute((INFRA / "warehouse/duckdb.sql").read_text())

    def days(view):
        return database.sql(f"SELECT as_of, count(*) FROM {view} GROUP BY 1 ORDER BY 1").fetchall()

    assert days("forecasts") == [(date(2025, 6, 20), 12 * 28), (date(2025, 6, 21), 12 * 28)]
    assert days("latest_forecasts") == [(date(2025, 6, 21), 12 * 28)]
    assert days("dlfm('series')") == [(date(2025, 6, 20), 12), (date(2025, 6, 21), 12)]

    def refuses():
        for view in ("latest_forecasts", "latest_forecasts WHERE horizon = 1"):
            with pytest.raises(duckdb.Error, match="published anew"):
                days(view)

    (out / "_runs/2025-06-22.replacing").touch()  # the date before is not the latest
    refuses()
    (out / "_runs/2025-06-22.replacing").unlink()
    (out / "forecasts/as_of=2025-06-21").rename(tmp_path / "away")  # after its record was listed
    refuses()
    (tmp_path / "away").rename(out / "forecasts/as_of=2025-06-21")

    declared = re.findall(r"AS \(value:(\w+)::", (INFRA / "warehouse/snowflake.sql").read_text())
    folder = Folder(out / "forecasts/as_of=2025-06-21")
    assert declared == folder.read_table(folder.list()[0]).column_names


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake"])
def test_the_cloud_warehouses_views_parse_and_use_what_is_declared(dialect):
    text = (INFRA / f"warehouse/{dialect}.sql").read_text()
    declared = set(re.findall(r"CREATE OR REPLACE (?:VIEW|EXTERNAL TABLE) (?:dlfm\.)?(\w+)", text))
    views = re.findall(r"CREATE OR REPLACE VIEW [^;]*", text)
    queries = [sqlglot.parse_one(view, dialect).expression for view in views]
    used = {table.name for query in queries for table in query.find_all(sqlglot.exp.Table)}
    assert "published" in used <= declared
    assert "latest_forecasts" in declared


def test_the_image_runs_as_a_user_and_copies_what_the_wheel_needs():
    lines = (INFRA / "Dockerfile").read_text().splitlines()
    (user,) = [line.split()[1] for line in lines if line.startswith("USER ")]
    assert int(user) > 0
    copies = [line.split()[1:-1] for line in lines if re.match("COPY [^-]", line)]
    copied = {name for names in copies for name in names}
    assert copied == {"pyproject.toml", "uv.lock", "README.md", "dlfm", "pipeline", "flows"}
    assert {f"!{name}" for name in copied} <= set(
        (INFRA / "Dockerfile.dockerignore").read_text().split()
    )


def test_compose_publishes_on_loopback_only_and_has_no_default_secret():
    text = (INFRA / "compose.yaml").read_text()
    services = yaml.safe_load(text)["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200", "127.0.0.1:8333:8333"]
    for service in services.values():
        assert set(service.get("depends_on", [])) <= set(services)
        for name, value in service["environment"].items():
            assert not re.search("SECRET|PASSWORD", name) or re.fullmatch(r"\$\{\w+:\?.*\}", value)


def test_the_kubernetes_cluster_is_private_and_dask_accepts_its_arguments():
    cluster, policy = yaml.safe_load_all((INFRA / "kubernetes.yaml").read_text())
    name = {"dask.org/cluster-name": cluster["metadata"]["name"]}
    service = cluster["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert name.items() <= service["selector"].items()
    assert policy["spec"]["podSelector"]["matchLabels"] == name
    for role, command in {"scheduler": dask_scheduler.main, "worker": dask_worker.main}.items():
        pod = cluster["spec"][role]["spec"]
        assert pod["securityContext"]["runAsNonRoot"]
        (container,) = pod["containers"]
        assert container["args"][:2] == ["dask", role]
        options = command.make_context(role, container["args"][2:]).params
        assert not options["preload_argv"]  # where Dask puts the options that it does not know
    assert options["memory_limit"] == container["resources"]["limits"]["memory"] + "B"


def test_prefects_worker_imports_from_a_folder_that_others_cannot_write_to():
    ((step,),) = [
        step.values() for step in yaml.safe_load((INFRA / "prefect.yaml").read_text())["pull"]
    ]
    assert not os.stat(step["directory"]).st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def test_the_documented_worker_command_gives_each_core_a_single_thread():
    """With `--nworkers auto`, Dask would choose the threads itself."""
    (line,) = re.findall(
        r"^dask worker (.*)", (REPOSITORY / "docs/how-to/cluster.md").read_text(), re.M
    )
    options = dask_worker.main.make_context("worker", shlex.split(line, comments=True)).params
    assert (options["n_workers"], options["nthreads"]) == ("-1", 1)


def test_the_dbt_sources_are_those_of_the_schemas():
    assert DBT_SOURCES.read_text("utf-8") == dbt_sources()
