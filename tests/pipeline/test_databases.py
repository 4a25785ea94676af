"""Reading from and publishing to SQLite. tests/stack runs the same on PostgreSQL."""

import shutil
from datetime import date

import pytest

from pipeline import InputError
from pipeline.databases import Database
from pipeline.publishing import database as copy
from pipeline.publishing.pruning import prune
from pipeline.publishing.rollback import roll_back
from pipeline.reading import SALES, ReadOptions, find_pieces
from pipeline.storage import Folder, without_credentials
from tests.support.databases import assert_copied, execute, fill, in_database
from tests.support.reading import day as day_number
from tests.support.reading import read
from tests.support.retail import Shop, assert_same_tables, day, make_items, make_sales, mentions

SMALL = {"model": {"correction": False}}


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path}/my shop?.db"


def test_nights_from_a_database_to_a_database_are_those_from_files(url, tmp_path):
    sales, (shop, files) = make_sales(), (Shop(tmp_path / name, **SMALL) for name in "ab")
    items = fill(url, "items", make_items())
    for rows in (sales.query("day < 58"), sales.query("day >= 58")):
        summary = shop.run(fill(url, "sales", rows), items=items, group="dept", database=url)
    files.run(sales, items=make_items(), group="dept")
    assert_same_tables(shop.tables(), files.tables())
    assert mentions(summary.notes, f"Read {8 * 16} sales rows, {day(44)} to {day(59)}")
    assert not summary.warnings
    assert_copied(shop.out, url)


def test_the_copy_follows_reruns_new_columns_rollback_and_prune(url, tmp_path, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", "s3cret")
    sales, shop = make_sales(stores=1), Shop(tmp_path, **SMALL)
    shop.run(sales.query("day < 59"), database=url, save_paths=True)
    shop.run(sales, quantiles=[0.3], save_paths=True)
    shop.run(sales, quantiles=[0.3], seed=1)
    assert_copied(shop.out, url)
    assert execute(url, "SELECT count(DISTINCT as_of) AS n FROM paths")["n"].to_pylist() == [1]
    execute(url, "DROP TABLE totals")
    roll_back(Folder(shop.out))
    assert_copied(shop.out, url)
    prune(Folder(shop.out), 1)
    assert_copied(shop.out, url)
    assert not any(b"s3cret" in content for content in shop.files().values())


def test_a_date_that_fails_halfway_leaves_the_old_one_and_is_caught_up(url, tmp_path, monkeypatch):
    sales, shop = make_sales(stores=1), Shop(tmp_path, database=url, **SMALL)
    shop.run(sales)
    before, real = in_database(url, "forecasts"), copy._Tables.replace

    def failing(tables, name, *rest):
        real(tables, name, *rest)
        if name == "forecasts":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(copy._Tables, "replace", failing)
        with pytest.raises(KeyboardInterrupt):
            shop.run(sales.assign(units=sales["units"] + 1))
    assert in_database(url, "forecasts").equals(before)
    prune(Folder(shop.out), 5, database=url)
    assert not in_database(url, "forecasts").equals(before)
    assert_copied(shop.out, url)


def test_tables_that_are_not_this_outputs_are_left_alone(url, tmp_path):
    sales, (shop, other) = make_sales(stores=1), (Shop(tmp_path / name, **SMALL) for name in "ab")
    execute(url, "CREATE TABLE windows (as_of text)", "INSERT INTO windows VALUES ('2024-02-29')")
    with pytest.raises(InputError, match="already has a `windows`"):
        shop.run(sales, database=url)
    assert len(execute(url, "SELECT * FROM windows")) == 1
    execute(url, "DROP TABLE windows")
    shop.run(sales, database=url)
    with pytest.raises(InputError, match="follows another output"):
        other.run(sales, database=url)
    shutil.copytree(shop.out, other.out, dirs_exist_ok=True)
    other.run(sales, seed=5)
    assert_copied(shop.out, url)


def test_names_and_ids_stay_text(url, tmp_path):
    name = 'x"; DROP TABLE sales; -- $1 ?'
    sales = make_sales(stores=1).assign(**{name: "a'b"}).rename(columns={"units": name + "u"})
    location = fill(url, name, sales.replace({"i0": "007'); --"}))
    shop = Shop(tmp_path, **SMALL)
    shop.run(location, database=url, column={"units": name + "u"}, level=[name])
    assert_copied(shop.out, url)
    assert "007'); --" in in_database(url, "forecasts")["item"].tolist()
    with pytest.raises(InputError, match="cannot tell the --level key 'Level'"):
        shop.run(location, level=["Level"])


def test_types_are_read_as_parquets_are(url):
    execute(
        url,
        "CREATE TABLE t (store numeric(9, 3), item bigint, date text, units numeric, price real)",
        "INSERT INTO t VALUES (7, 4006381333931, '13/02/2025', NULL, NULL)",
        "INSERT INTO t VALUES (7, 2, '01/03/2025', 1.234, 2.5)",
        "CREATE VIEW v AS SELECT store, item, date, units + 0 AS units, price FROM t",
    )
    for name in "tv":
        assert read(f"{url}#{name}", decimal=",") == {
            "store": ["7", "7"],
            "item": ["4006381333931", "2"],
            "date": [day_number("2025-02-13"), day_number("2025-03-01")],
            "units": [None, 1.234],
            "price": [None, 2.5],
        }


@pytest.mark.parametrize(
    ("kind", "spelling", "rows"),
    [
        ("date", "'%Y-%m-%d'", 5),
        ("text", "'%Y-%m-%d 10:00'", 5),
        ("integer", "%Y%m%d", 5),
        ("text", "'%d/%m/%Y'", 28),
    ],
)
def test_only_the_days_that_are_needed_are_asked_for(url, kind, spelling, rows):
    values = ", ".join(f"('a', {date(2025, 2, n):{spelling}}, 1)" for n in range(1, 29))
    execute(
        url, f"CREATE TABLE t (item text, date {kind}, units int)", f"INSERT INTO t VALUES {values}"
    )
    wanted = day_number("2025-02-14")
    [piece] = find_pieces(f"{url}#t", SALES, ReadOptions(), range(wanted, wanted + 1))
    assert sum(len(chunk.numbers) for chunk in piece.source.chunks([0])) == rows


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "names no table"),
        ("#nope", "no such table|does not exist"),
        ("#t", "no column `units`"),
    ],
)
def test_a_wrong_table_or_column_gets_one_line(url, table, words):
    execute(url, "CREATE TABLE t (item text, date text)")
    with pytest.raises(InputError, match=words) as refusal:
        read(url + table)
    assert "\n" not in str(refusal.value)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    "location",
    [
        "postgresql://me:s3cret@db:5432/shop?sslmode=require#a.b",
        "postgresql://me:s3@cret%x@db:5432/shop?sslmode=require#a.b",
        "postgresql://me:s3 cret@db:5432/shop?sslmode=require#a.b",
        "postgresql://me@db:5432/shop?password=s3cret&sslmode=require#a.b",
        "postgresql://me@db:5432/shop?sslmode=require&password=s3cret#a.b",
    ],
)
def test_a_url_is_shown_with_all_but_its_password(location):
    shown = "postgresql://me@db:5432/shop?sslmode=require#a.b"
    assert without_credentials(location) == str(Database.at(location)) == shown
    assert "cret" not in repr(Database.at(location))
