"""dlfm beside a user's own `flows` and `pipeline`: both theirs and ours must work."""

import os
import subprocess
import sys

import pytest

from tests.support.processes import (
    LOOPBACK_ONLY,
    REPOSITORY,
    dlfm,
    free_port,
    script,
    service,
)
from tests.support.reading import save
from tests.support.retail import make_sales

NEVER_IMPORTED = "raise SystemExit('the user\\'s module was imported')"


def python(code, folder, path=(REPOSITORY,)):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_their_folders_without_an_init_file_and_ours_both_import(tmp_path):
    for name in ("flows/etl", "flows/retail", "pipeline/errors", "pipeline/steps/clean"):
        save(tmp_path, "owner = 'theirs'", f"{name}.py")
    code = """
import flows.etl, flows.retail, pipeline.errors, pipeline.steps.clean
print(flows.etl.owner, flows.retail.owner, pipeline.errors.owner, pipeline.steps.clean.owner)
from flows.commands.run import run
from pipeline import InputError, read_latest
try:
    read_latest("nowhere", "forecasts")
except InputError:
    print(run.__module__)
"""
    assert python(code, tmp_path) == ["theirs"] * 4 + ["dlfm.flows.commands.run"]


def test_their_modules_win_even_from_later_on_the_path(tmp_path):
    save(tmp_path, "owner = 'theirs'", "project/pipeline.py")
    save(tmp_path, "from flows.cli import owner", "project/flows/__init__.py")
    save(tmp_path, "owner = 'theirs'", "project/flows/cli.py")
    code = "import flows, pipeline; print(flows.owner, pipeline.owner)"
    assert python(code, tmp_path, [REPOSITORY, tmp_path / "project"]) == ["theirs"] * 2


def test_a_notebook_beside_their_pipeline_forecasts(tmp_path):
    save(tmp_path, "owner = 'theirs'", "pipeline.py")
    make_sales(days=20).to_csv(tmp_path / "sales.csv")
    code = """
import pipeline, dlfm
tables = dlfm.pipeline.forecast("sales.csv", horizon=3, samples=20)
from dlfm.pipeline import forecast
import pipeline
print(pipeline.owner, tables["forecasts"]["horizon"].max())
"""
    assert python(code, tmp_path) == ["theirs", "3"]


@pytest.fixture
def crowded(tmp_path):
    """The environment of a user whose own `flows` and `pipeline` come first on the path."""
    save(tmp_path, NEVER_IMPORTED, "project/pipeline.py")
    save(tmp_path, NEVER_IMPORTED, "project/flows/__init__.py")
    make_sales(days=20).to_csv(tmp_path / "sales.csv")
    return {"PYTHONPATH": os.pathsep.join([str(tmp_path / "project"), str(REPOSITORY)])}


def run(folder, environment, *flags):
    inputs = ["--sales", folder / "sales.csv", "--out", folder / "out", "--samples", 20]
    done = dlfm("run", *inputs, *flags, env=environment, cwd=folder / "project")
    assert done.returncode == 0, done.stderr
    assert "imported" not in done.stderr
    assert list(folder.glob("out/forecasts/*/*.parquet"))


def test_the_command_its_workers_and_its_server_import_nothing_of_theirs(tmp_path, crowded):
    run(tmp_path, crowded, "--workers", 1)
    report = dlfm("report", "--out", tmp_path / "out", env=crowded)
    assert report.returncode == 0, report.stderr


def test_nor_do_the_workers_of_their_own_cluster(tmp_path, crowded):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    scheduler = [script("dask"), "scheduler", "--port", port, *LOOPBACK_ONLY]
    worker = [script("dask"), "worker", address, "--no-nanny", "--nthreads", 1, *LOOPBACK_ONLY]
    with (
        service(scheduler, tmp_path / "scheduler", crowded),
        service(worker, tmp_path / "worker", crowded),
    ):
        run(tmp_path, {"PYTHONPATH": REPOSITORY}, "--direct", "--scheduler", address)
