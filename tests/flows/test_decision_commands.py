"""Orders, overrides and a scenario from the command line, on a cluster."""

import re

from typer.testing import CliRunner

import pipeline
from flows.cli import app
from tests.support.decisions import make_overrides, make_plan, make_stock
from tests.support.processes import dlfm
from tests.support.retail import Shop, assert_same_tables, make_sales


def test_a_run_with_stock_and_then_a_scenario_give_the_notebooks_tables(tmp_path, dask_client):
    tables = {"sales": make_sales(), "stock": make_stock(make_sales())}
    tables["overrides"] = make_overrides(("i1", None, 61, 62, 1.5, "fair"))
    cut = make_plan().query("item == 'i0'").assign(price=1.5)
    for name, table in (tables | {"cut": cut}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    given = [word for name in tables for word in (f"--{name}", str(tmp_path / f"{name}.csv"))]
    given += ["--lead-time", "2", "--horizon", "7"]
    checked = CliRunner().invoke(app, ["check", *given], catch_exceptions=False).output
    assert "8 of 8 series have stock rows" in checked
    assert "Warning" not in checked

    night, other = Shop(tmp_path / "night"), Shop(tmp_path / "other")
    cluster = ["--direct", "--scheduler", dask_client.scheduler.address]
    costs = ["--holding-cost", 0.1, "--shortage-cost", 1, "--block-size", 4]
    done = dlfm("run", *given, *costs, "--out", night.out, *cluster)
    assert done.returncode == 0, done.stderr
    folders = ["--out", night.out, "--into", other.out]
    done = dlfm("scenario", *folders, "--plan", tmp_path / "cut.csv", *cluster)
    assert done.returncode == 0, done.stderr

    here = Shop(tmp_path / "here", samples=1000, windows=None, holding_cost=0.1, shortage_cost=1)
    here.run(**tables, plan=cut, lead_time=2)
    assert_same_tables(other.tables(), here.tables())
    change = pipeline.scenario(night.out, cut)["change"]
    for row in change.itertuples():
        assert re.search(rf"{row.measure} +{row.before:,.1f} +{row.after:,.1f}", done.stdout)
