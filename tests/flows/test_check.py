"""`dlfm check`, as a user runs it."""

import re

import pandas as pd

from tests.support.processes import dlfm
from tests.support.retail import Shop, make_items, make_sales
from tests.support.small_sales import days_ago, publish, shop


def test_check_shows_how_a_file_is_read_and_counts_as_a_run_does(tmp_path):
    sales = shop(store="Köln")
    sales = sales[sales["date"] != days_ago(3)]
    sales = pd.concat([sales, sales[:5].assign(units=-50), sales[-1:].assign(units=0.25)])
    home, scratch = tmp_path / "home", tmp_path / "scratch"
    for folder in (home, scratch):
        folder.mkdir()
    sales.rename(columns={"units": "Qty"}).assign(**{"[bold]Remark": ""}).to_csv(
        home / "sales.csv",
        sep=";",
        decimal=",",
        date_format="%d.%m.%Y",
        encoding="cp1252",
        index=False,
    )

    done = dlfm("check", "--sales", "sales.csv", cwd=home, env={"TMPDIR": scratch})

    assert done.returncode == 0, done.stderr
    for words in (
        *("semicolons", "cp1252", "day first", "decimal commas", "units <- Qty"),
        *("Not used: [bold]Remark", "2016-08-22 to 2016-11-13", "12 items in 1 store"),
        *("6 rows were added", "5 series-days had more returns", "1 store-day"),
    ):
        assert words in done.stdout
    record = publish(tmp_path / "run", home / "sales.csv").record
    told = done.stdout.partition("can be forecast\n")[2].splitlines()
    assert [line.strip() for line in told] == record["notes"]
    assert re.findall("Warning: (.*)", done.stderr) == record["warnings"]
    assert [path.name for path in [*home.iterdir(), *scratch.iterdir()]] == ["sales.csv"]


def test_check_compares_with_a_state_and_strict_gives_status_2(tmp_path):
    chain, sales = Shop(tmp_path), make_sales(days=61)
    chain.run(sales.query("day < 60"), items=make_items(), group="dept")
    tonight = sales.query("day == 60").drop(columns="day").replace({"i3": "I3"})
    tonight.to_csv(tmp_path / "tonight.csv", index=False)
    before = chain.files()

    done = dlfm("check", "--sales", tmp_path / "tonight.csv", "--out", chain.out, "--strict")

    assert done.returncode == 2
    assert "'I3' for 'i3'" in done.stderr
    assert done.stderr.endswith("--accept ids-respelled,attribute-missing.\n")
    assert chain.files() == before


def test_a_damaged_file_gives_status_2_and_no_traceback(tmp_path):
    content = shop().to_parquet()
    (tmp_path / "sales.parquet").write_bytes(content[: len(content) // 2])
    done = dlfm("check", "--sales", tmp_path / "sales.parquet")
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: {tmp_path / 'sales.parquet'} is damaged")
    assert done.stderr.count("\n") == 1
