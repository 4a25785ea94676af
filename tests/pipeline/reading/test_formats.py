"""However a table is saved, it gives the clean file's rows."""

import bz2
import gzip
import io
import lzma
import pickle
from datetime import date, datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading import (
    EVENTS,
    FLOWS,
    ITEMS,
    PLAN,
    SALES,
    STORES,
    ReadOptions,
    delimited,
    find_pieces,
    parquet,
    read_piece,
)
from pipeline.storage import Folder
from tests.support.reading import count_of, day, notes, read, save

CLEAN = """store,item,date,units,price
Köln,007,2016-05-02,3,2.5
Köln,NA,2016-05-13,1200,1234.5
Zürich,4006381333931000001,2016-05-22,-2,
"""
ROWS = {
    "store": ["Köln", "Köln", "Zürich"],
    "item": ["007", "NA", "4006381333931000001"],
    "date": [day("2016-05-02"), day("2016-05-13"), day("2016-05-22")],
    "units": [3, 1200, -2],
    "price": [2.5, 1234.5, None],
}
TABLES = {
    SALES: (CLEAN, ROWS),
    PLAN: (CLEAN, {name: values for name, values in ROWS.items() if name != "units"}),
    ITEMS: ("item,dept\n007,Café\n8,\n", {"item": ["007", "8"], "dept": ["Café", None]}),
    STORES: ("store,dept\nKöln,01\n", {"store": ["Köln"], "dept": ["01"]}),
    EVENTS: (
        "date,event,store\n2016-05-22,Fête,\n2016-05-23,closed,07\n",
        {"date": [16943, 16944], "event": ["Fête", "closed"], "store": [None, "07"]},
    ),
    FLOWS: (
        "origin,destination,time\nOpéra,01,1970-01-02 01:00\n",
        {
            **{"origin": ["Opéra"], "destination": ["01"], "count": [1]},
            **{"time": [90_000], "zoned": [False], "utc_offset": [0]},
        },
    ),
}


def quoted(text, between=","):
    lines = (between.join(f'"{cell}"' for cell in line.split(",")) for line in text.splitlines())
    return "\n".join(lines)


def shouted(text):
    header, rest = text.split("\n", 1)
    return f" {header.upper()} \n{rest}"


SAVED = {
    "clean": str,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "semicolons": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "bars": lambda text: text.replace(",", "|"),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": quoted,
    "quoted and padded": lambda text: quoted(text, ", "),
    "titles": lambda text: "Sales, by item and date\n\nExported 2016-05-23,,\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,\n  \n"),
    "comments": lambda text: f"# a note\n{text}# the end\n",
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "upper case": shouted,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("how", SAVED)
def test_text_files_of_every_table(tmp_path, how):
    for table, (text, rows) in TABLES.items():
        assert read(save(tmp_path, SAVED[how](text)), table, attributes=("dept",)) == rows


def test_a_code_page_is_assumed_aloud_or_asked_for(tmp_path):
    assert count_of(notes(save(tmp_path, CLEAN.encode("cp1252"))), "Windows-1252") == 1
    path = save(tmp_path, "item\nМолоко\n".encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        read(path, ITEMS)
    assert read(path, ITEMS, encoding="cp1251") == {"item": ["Молоко"]}
    assert read(save(tmp_path, CLEAN), encoding="cp1251") == ROWS


def test_a_late_byte_settles_the_encoding(tmp_path):
    text = "item\n" + "plain\n" * 200_000 + "Café\n"
    assert read(save(tmp_path, text.encode("cp1252")), ITEMS)["item"][-1] == "Café"


def test_mixed_encodings_are_refused(tmp_path):
    with pytest.raises(InputError, match="UTF-8"):
        read(save(tmp_path, "item\nCafé\n".encode("cp1252") + "Crème\n".encode()), ITEMS)


@pytest.mark.parametrize("block", [1, 30, 70, 10_000])
def test_rows_and_their_numbers_do_not_depend_on_the_block(tmp_path, monkeypatch, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    path = save(
        tmp_path,
        'Title\ndate,units,item\n2016-05-01,1,12" pizza\n\n2016-05-02,2,"two\nlines"\n'
        'date,units,item\n2016-05-03,3,"a, ""b"""\n2016-05-04,4,#4\n',
    )
    batches = list(read_piece(find_pieces(str(path), SALES, ReadOptions())[0]))
    items = [item for batch in batches for item in batch.rows["item"].to_pylist()]
    assert items == ['12" pizza', "two\nlines", 'a, "b"', "#4"]
    assert [number for batch in batches for number in batch.numbers] == [3, 5, 8, 9]
    assert sum(count_of(batch.notes, "repeated header") for batch in batches) == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('a,2016-05-01,1,"open\nb,2016-05-02,1,x\n', "row 2: a quoted cell"),
        ('a,2016-05-01,1,x\nb,2016-05-02,1,"open\n', "row 3: a quoted cell"),
        ("a,2016-05-01,1,x\nb,2016-05-02,1,200,x\n", "row 3: the header has 4 cells, this row 5"),
        ("a,2016-05-01,1,x\nb,2016-05", "row 3: the header has 4 cells, this row 2"),
    ],
)
def test_broken_rows_are_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=f"sales.csv, {message}"):
        read(save(tmp_path, "item,date,units,remark\n" + rows))


def test_a_header_alone_is_an_empty_table(tmp_path):
    assert read(save(tmp_path, CLEAN.splitlines()[0])) == {name: [] for name in ROWS}


def typed():
    return pa.table(ROWS | {"date": pa.array(ROWS["date"], pa.date32())})


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("item", pa.large_string()),
        ("item", pa.string_view()),
        ("item", pa.binary()),
        ("store", pa.dictionary(pa.int8(), pa.string())),
        ("date", pa.date64()),
        ("date", pa.timestamp("ns")),
        ("date", pa.string()),
        ("units", pa.int16()),
        ("units", pa.string()),
        ("price", pa.float32()),
        ("price", pa.decimal128(10, 2)),
    ],
)
def test_parquet_types(tmp_path, name, kind):
    table = typed()
    table = table.drop_columns(name).append_column(name, table[name].cast(kind))
    pq.write_table(table, tmp_path / "sales.parquet")
    assert read(tmp_path / "sales.parquet") == ROWS


def test_row_groups_become_pieces_that_know_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_PIECE_ROWS", 2)
    pq.write_table(typed(), tmp_path / "sales.parquet", row_group_size=1)
    pieces = pickle.loads(pickle.dumps(find_pieces(str(tmp_path), SALES, ReadOptions())))
    assert len(pieces) == 2
    (batch,) = read_piece(pieces[1])
    assert batch.rows["units"].to_pylist() == [-2]
    assert batch.where(0).endswith("sales.parquet, row 3")


def test_hive_partitions_keep_ids_as_written(tmp_path):
    for folder in ("store=007/day=2016-05-22", "store=a%2Fb/day=2016-05-23"):
        (tmp_path / folder).mkdir(parents=True)
        pq.write_table(pa.table({"item": [7], "units": [1]}), tmp_path / folder / "part-0.parquet")
    for name in ("_SUCCESS", ".part-0.crc", "_temporary/part-0.parquet", "README.md"):
        save(tmp_path, "not a table", name)
    rows = {"item": ["7", "7"], "date": [16943, 16944], "units": [1, 1], "store": ["007", "a/b"]}
    assert read(tmp_path) == rows
    assert read(f"{tmp_path}/store=*") == rows
    assert count_of(notes(tmp_path), "README.md") == 1


def test_a_files_own_column_outranks_its_folder(tmp_path):
    save(tmp_path, CLEAN.replace("date", "ds"), "date=2020-01-01/sales.csv")
    assert read(tmp_path) == ROWS


def test_files_of_one_table_may_differ_in_format_but_not_in_meaning(tmp_path):
    save(tmp_path, CLEAN, "a [1].csv")
    assert read(tmp_path / "a [1].csv") == ROWS
    save(tmp_path, "SKU;Store;Qty;Date\nx;y;1;23.05.2016\n", "b.csv")
    assert read(tmp_path)["price"] == [2.5, 1234.5, None, None]
    save(tmp_path, "item,date,units\nx,2016-05-24,1\n", "c.csv")
    with pytest.raises(InputError, match=r"c\.csv has no `store` column"):
        read(tmp_path)


def test_a_missing_location_is_named_without_its_credentials():
    with pytest.raises(InputError, match=r"--sales memory://bucket/none\.csv: no ") as caught:
        read("memory://user:secret@bucket/none.csv?token=secret")
    assert "secret" not in str(caught.value)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SHEET = [
    ["Sales report"],
    [],
    ["Store", "Item", "Date", "Units", "Price"],
    ["Köln", "007", datetime(2016, 5, 2, 23, 59), 3, 2.5],
    [],
    ["Köln", "NA", 42503, "1,200", 1234.5],
    ["Zürich", "4006381333931000001", "22 May 2016", -2, None],
]


def test_workbooks(tmp_path):
    path = tmp_path / "sales.xlsx"
    assert read(workbook(path, notes=[["Read me"]], data=SHEET)) == ROWS
    assert read(workbook(path, old=SHEET[:4], Sales=SHEET)) == ROWS
    assert read(workbook(path, a=[["item"], [4006381333931], [7]]), ITEMS) == {
        "item": ["4006381333931", "7"]
    }
    with pytest.raises(InputError, match="sheets 'May' and 'June' could both be"):
        read(workbook(path, May=SHEET, June=SHEET))
    with pytest.raises(InputError, match="row 8, column 'Units': 'many'"):
        read(workbook(path, data=[*SHEET, ["a", "b", date(2016, 5, 1), "many"]]))


def test_a_typed_number_is_not_taken_for_thousands(tmp_path):
    rows = [["item", "date", "units"], ["a", "2016-05-01", 1.234], ["a", "2016-05-02", "2,5"]]
    with pytest.raises(InputError, match="decimal mark"):
        read(workbook(tmp_path / "sales.xlsx", data=rows))


def test_a_stray_cell_far_out_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "item"
    book.save(tmp_path / "items.xlsx")
    with pytest.raises(InputError, match="limit for a workbook"):
        read(tmp_path / "items.xlsx", ITEMS)


def test_data_frames():
    frame = typed().to_pandas()
    assert read(frame) == ROWS
    assert read(frame.astype({"store": "category", "units": "Int64", "price": object})) == ROWS
    frame["date"] = pd.to_datetime(frame["date"])
    assert read(frame.set_index(["date", "item"])) == ROWS
    assert read(frame.assign(date=frame["date"].dt.to_period("D"))) == ROWS
    assert read(frame.assign(item=[7, "007", 8.0]))["item"] == ["7", "007", "8"]
    assert read(frame.astype({"store": "category"})[:1])["store"] == ["Köln"]
    with pytest.raises(InputError, match="the sales DataFrame, row 2, column 'item'"):
        read(frame.assign(item=["a", None, "c"]))


def test_one_column_per_day(tmp_path):
    long = {
        "item": ["a", "b", "a", "b"],
        "store": ["s"] * 4,
        "date": [day("2011-01-29")] * 2 + [day("2011-01-30")] * 2,
        "units": [1, 0, None, 4],
    }
    body = "\na,s,1,\nb,s,0,4\n"
    assert read(save(tmp_path, "item,store,29/01/2011,30/01/2011" + body)) == long
    numbered = save(tmp_path, "item,store,d_1,d_2" + body)
    assert read(numbered, day_one=date(2011, 1, 29)) == long
    with pytest.raises(InputError, match="--day-one"):
        read(numbered)
    m5 = "id,item_id,dept_id,cat_id,store_id,state_id,d_1,d_2\nx,a,D,C,s,CA,1,\ny,b,D,C,s,CA,0,4\n"
    assert read(save(tmp_path, m5), attributes=("dept", "category")) == long | {
        "dept": ["D"] * 4,
        "category": ["C"] * 4,
    }
    pivot = pd.DataFrame({"item": ["a", "b"], "store": "s", pd.Timestamp("2011-01-29"): [1, 0]})
    pivot[pd.Timestamp("2011-01-30")] = [None, 4]
    assert read(pivot) == long
    with pytest.raises(InputError, match="row 3, column 'd_2': 'x'"):
        read(save(tmp_path, m5.replace("0,4", "0,x")))


def test_blanks_in_a_pivot_without_zeros_are_days_without_a_sale(tmp_path):
    path = save(tmp_path, "item,2016-05-21,2016-05-22\na,1,\nb,,4\n")
    assert read(path)["units"] == [1, 4]
    assert count_of(notes(path), "blank cells") == 2


def test_a_pivots_row_of_totals_is_left_out(tmp_path):
    path = save(tmp_path, "item,2016-05-21,2016-05-22\na,1,0\nGrand Total,1,0\n")
    assert read(path)["item"] == ["a", "a"]
    assert notes(path) == {"rows of totals left out": 1}


def test_an_object_store_is_read_afresh_each_time(s3_bucket):
    folder = Folder(s3_bucket) / "sales"
    folder.write_table("a.parquet", typed())
    assert read(str(folder)) == ROWS
    folder.write_table("a.parquet", typed()[:1])
    folder.write_bytes("b.csv.gz", gzip.compress(CLEAN.encode()))
    folder.write_bytes("c.csv", CLEAN.encode())
    folder.write_bytes("d.xlsx", workbook(io.BytesIO(), data=SHEET).getvalue())
    assert read(str(folder))["units"] == [3] + ROWS["units"] * 3
    with pytest.raises(InputError, match="Check the path"):
        read(f"{s3_bucket}/none/*.csv")
