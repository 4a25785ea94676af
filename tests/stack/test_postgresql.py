"""The tests of databases, on a real PostgreSQL; and those that only it can have."""

import json
import subprocess
import uuid

import pytest
import yaml

from pipeline import InputError
from pipeline.storage import retries
from tests.pipeline.test_databases import *  # noqa: F403
from tests.support.databases import assert_copied, execute, fill
from tests.support.postgres import postgres, program
from tests.support.processes import REPOSITORY, dlfm, free_port
from tests.support.reading import day as day_number
from tests.support.reading import read
from tests.support.retail import Shop, make_items, make_sales


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with postgres(tmp_path_factory.mktemp("postgres"), "dlfm", "s3cret") as running:
        yield f"postgresql://dlfm:s3cret@127.0.0.1:{running.port}"


@pytest.fixture
def url(server):
    name = f"db{uuid.uuid4().hex}"
    create = [program("psql"), "-c", f"CREATE DATABASE {name}", f"{server}/postgres"]
    subprocess.run(create, check=True, capture_output=True)
    return f"{server}/{name}"


def test_money_enums_uuids_and_zones(url):
    execute(
        url,
        "CREATE SCHEMA s",
        "CREATE TYPE shop AS ENUM ('north')",
        "CREATE TABLE s.t (store shop, item uuid, date timestamptz, units smallint, price money)",
        f"INSERT INTO s.t VALUES ('north', '{uuid.UUID(int=1)}', '2025-06-03 02:00Z', 2, 2.5)",
    )
    assert read(f"{url}#s.t", timezone="America/Chicago") == {
        "store": ["north"],
        "item": [str(uuid.UUID(int=1))],
        "date": [day_number("2025-06-02")],
        "units": [2],
        "price": [2.5],
    }


def test_no_password_is_shown_or_kept_by_the_command_or_prefect(url, tmp_path):
    sales, home = fill(url, "sales", make_sales()), {"PREFECT_HOME": tmp_path / "prefect"}
    flags = ["run", "--out", tmp_path / "out", "--database", url, "--json"]
    good = dlfm(*flags, "--sales", sales, env=home)
    bad = dlfm(*flags, "--sales", sales.replace("s3cret", "s3cret2"), env=home)
    assert (good.returncode, bad.returncode) == (0, 2), good.stderr
    assert "password authentication failed" in json.loads(bad.stdout)["error"]["message"]
    assert_copied(tmp_path / "out", url)
    assert "s3cret" not in good.stdout + good.stderr + bad.stdout + bad.stderr
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if b"s3cret" in path.read_bytes()]


def test_a_night_is_published_while_the_database_is_down(url, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "_RETRY_PAUSES", ())
    sales, shop = make_sales(), Shop(tmp_path)
    with pytest.raises(InputError, match="authentication failed"):
        shop.run(sales, database=url.replace("s3cret", "wrong"))
    assert not (shop.out / "_runs").exists()
    with pytest.raises(ConnectionError, match="refused"):
        shop.run(sales.query("day < 59"), database=f"postgresql://127.0.0.1:{free_port()}/db")
    shop.run(sales.query("day == 59"), database=url)
    assert len([*(shop.out / "_runs").iterdir()]) == 2
    assert_copied(shop.out, url)


def test_dbt_passes_the_sources_until_a_key_is_doubled(url, server, tmp_path):
    levels = {"items": make_items(), "level": ["all", "store,dept"]}
    Shop(tmp_path).run(make_sales(), database=f"{url}#demand", **levels)
    output = {"type": "postgres", "host": "127.0.0.1", "port": int(server.rpartition(":")[2])}
    output |= {
        "user": "dlfm",
        "password": "s3cret",
        "dbname": url.rpartition("/")[2],
        "schema": "x",
    }
    for name, content in {
        "profiles.yml": {"shop": {"target": "a", "outputs": {"a": output}}},
        "packages.yml": {"packages": [{"local": str(REPOSITORY / "infra" / "dbt")}]},
        "dbt_project.yml": {"name": "shop", "profile": "shop", "vars": {"dlfm_schema": "demand"}},
    }.items():
        (tmp_path / name).write_text(yaml.safe_dump(content))

    def dbt(command):
        words = [program("dbt"), command, "--no-send-anonymous-usage-stats", "--no-version-check"]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True).stdout

    dbt("deps")
    assert "WARN=0 ERROR=0" in (printed := dbt("test")), printed
    execute(url, "INSERT INTO demand.totals SELECT * FROM demand.totals LIMIT 1")
    execute(url, "UPDATE demand.series SET item = NULL WHERE item = 'i0'")
    assert "ERROR=2" in dbt("test")
