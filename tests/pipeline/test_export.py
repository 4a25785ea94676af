"""`dlfm export`, read back by other libraries than those that wrote it."""

import csv
import datetime as dt
from functools import partial

import openpyxl
import pandas as pd
import pytest

from pipeline import InputError, read_latest, scenario
from pipeline.export import export, files
from pipeline.settings import ExportSettings
from tests.support.decisions import make_plan, make_stock, sales_by
from tests.support.retail import Shop, day, make_sales

read_excel = partial(pd.read_excel, engine="openpyxl")
IDS = ["007", "=1+1", '@Söhne, "x"', "http://x"]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    sales = make_sales().replace({"item": {f"i{n}": name for n, name in enumerate(IDS)}})
    items = pd.DataFrame({"item": IDS, "=name": ["-2+3", "Jam", None, "0042"], "value": 1.5})
    stores = pd.DataFrame({"store": ["s00", "s01"], "town": ["Ayr", "Ely"], "tags": [[1], [2]]})
    shop = Shop(tmp_path_factory.mktemp("export"), block_size=3, levels=["store", "all"])
    shop.run(sales, items=items, stores=stores, stock=make_stock(sales), lead_time=1)
    for folder in shop.folder.glob("*-[0-9]"):
        folder.rename(folder.with_suffix(".gone"))
    return shop


def written(shop, file, table="orders", **flags):
    export(ExportSettings(out=shop.out, table=table, file=file, **flags))
    return file


def test_a_workbook_has_real_dates_and_numbers_and_ids_as_text(shop, tmp_path):
    sheet = openpyxl.load_workbook(written(shop, tmp_path / "o.xlsx", store=["s01"]))["orders"]
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", "A1:S5")
    assert "f" not in {cell.data_type for row in sheet for cell in row}
    header, *rows = sheet.values
    found = pd.DataFrame(rows, columns=header).set_index("item")
    assert header[:6] == ("store", "town", "item", "=name", "item value", "quantity")
    assert found.loc["007", ["town", "=name", "item value"]].tolist() == ["Ely", "-2+3", 1.5]
    orders = read_latest(shop.out, "orders").query("store == 's01'").set_index("item")
    assert found["quantity"].to_dict() == orders["quantity"].to_dict()
    assert {*found["arrives"]} == {dt.datetime.combine(day(61), dt.time())}


def test_no_cell_of_a_csv_file_starts_a_formula(shop, tmp_path):
    with written(shop, tmp_path / "f.csv", "forecasts").open(encoding="utf-8-sig") as stream:
        header, *rows = csv.reader(stream)
    assert not any(cell.startswith(("=", "+", "-", "@")) for row in [header, *rows] for cell in row)
    found = pd.DataFrame(rows, columns=header)
    assert {item.removeprefix("'") for item in found["item"]} == {*IDS}
    means = read_latest(shop.out, "forecasts")["mean"]
    assert sorted(found["mean"].astype(float)) == sorted(means)


def test_more_rows_than_a_sheet_holds_go_on_to_the_next(shop, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "SHEET_ROWS", 28)
    sheets = read_excel(written(shop, tmp_path / "f.xlsx", "forecasts"), None, dtype={"item": str})
    assert {name: len(rows) for name, rows in sheets.items()} == {
        "forecasts": 28,
        "forecasts 2": 28,
    }
    assert not pd.concat(sheets).duplicated(["store", "item", "date"]).any()


def test_every_table_can_be_exported(shop, tmp_path):
    for table, about in shop.record()["tables"].items():
        assert len(read_excel(written(shop, tmp_path / "t.xlsx", table))) == about["rows"]
        assert len(pd.read_csv(written(shop, tmp_path / "t.csv", table))) == about["rows"]


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("o.pdf", {}, "end in .xlsx or .csv"),
        ("o.csv", {"table": "order"}, "has no table 'order'.* orders"),
        ("o.xlsx", {"store": ["s1"]}, "--store 's1' has no forecast"),
        ("o.csv", {"table": "factors", "item": ["007"]}, "has no item"),
    ],
)
def test_a_refusal_leaves_the_last_file_as_it_was(shop, tmp_path, name, flags, message):
    (tmp_path / name).write_text("last")
    with pytest.raises(InputError, match=message):
        written(shop, tmp_path / name, **flags)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["last"]


def test_a_backfill_a_scenario_and_a_store_without_rows_can_be_exported(shop, tmp_path):
    past = Shop(tmp_path)
    past.backfill(make_sales(), 59, 59)
    assert len(pd.read_csv(written(past, tmp_path / "f.csv", "forecasts"))) == 56
    assert pd.read_csv(
        written(past, tmp_path / "a.csv", "alerts", store=["s00"], item=["i3"])
    ).empty
    past.out = tmp_path / "offer"
    scenario(shop.out, make_plan().assign(item="007").drop_duplicates(), into=past.out)
    assert {*pd.read_csv(written(past, tmp_path / "o.csv"))["town"]} == {"Ayr", "Ely"}


def test_an_order_is_dated_by_the_first_day_of_its_month(tmp_path):
    (sales, _), shop = sales_by("month"), Shop(tmp_path)
    shop.run(sales, stock=make_stock(sales), lead_time=1)
    assert {*pd.read_csv(written(shop, tmp_path / "o.csv"))["arrives"]} == {"2024-02-01"}
