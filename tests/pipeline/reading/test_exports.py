"""What tills, spreadsheets and warehouses add to a table is left out or read, and counted."""

import io
import zipfile
from datetime import UTC, date, datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading import FLOWS, ITEMS, PLAN, Kind, archives, delimited
from tests.support.reading import count_of, day, notes, read, save

HEADER = "store,item,date,units,price\n"
BODY = "s,Total,2016-05-21,3,2.5\ns,b,2016-05-22,4,1\n"
ROWS = {
    "item": ["Total", "b"],
    "date": [day("2016-05-21"), day("2016-05-22")],
    "units": [3, 4],
    "store": ["s", "s"],
    "price": [2.5, 1],
}


@pytest.mark.parametrize(
    "total",
    ["Total,,,7,", ",TOTAL,,7,3.5", ",,Grand total,7,", "Total:,7", "Subtotal,,2016-05-22,4,"],
)
@pytest.mark.parametrize("block", [1, 10_000])
def test_a_row_of_totals_is_left_out_but_a_product_of_that_name_stays(
    tmp_path, monkeypatch, total, block
):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    path = save(tmp_path, HEADER + BODY + total)
    assert read(path) == ROWS
    assert notes(path) == {"rows of totals left out": 1}
    assert read(save(tmp_path, "item\nTotal\n"), ITEMS) == {"item": ["Total"]}


def test_totals_under_flows_and_in_a_frame(tmp_path):
    path = save(tmp_path, "from,to,time,trips\na,b,2016-05-22 08:00,2\nTotal,,,2\n")
    assert read(path, FLOWS)["count"] == [2]
    frame = pd.read_csv(io.StringIO(HEADER + BODY + "Total,,,7,"), parse_dates=["date"])
    assert read(frame) == ROWS


@pytest.mark.parametrize("units", [",,,pcs,EUR", "id,id,YYYY-MM-DD,(kg),$"])
def test_units_of_measure_are_left_out_only_under_the_header(tmp_path, units):
    path = save(tmp_path, f"{HEADER}{units}\n{BODY}")
    assert read(path) == ROWS
    assert notes(path) == {"rows that name the units of measure left out": 1}
    with pytest.raises(InputError, match="row 4"):
        read(save(tmp_path, HEADER + BODY + units))


def test_a_bad_first_row_is_not_taken_for_units(tmp_path):
    with pytest.raises(InputError, match="row 2, column 'units'"):
        read(save(tmp_path, f"{HEADER}s,a,2016-05-20,many,\n{BODY}"))


def test_full_width_digits_are_read_and_ids_stay(tmp_path):
    rows = read(save(tmp_path, HEADER + "s,１,２０１６／０５／２２,－１２,￥２．５\n"))
    assert rows == {"item": ["１"], "date": [16943], "units": [-12], "store": ["s"], "price": [2.5]}
    with pytest.raises(InputError, match="not a number"):
        read(save(tmp_path, HEADER + "s,a,2016-05-22,10²,1\n"))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!"])
def test_an_error_cell_is_empty(tmp_path, cell):
    path = save(tmp_path, HEADER + BODY.replace("2.5", cell))
    assert read(path) == ROWS | {"price": [None, 1]}
    assert count_of(notes(path), "error cells") == 1


@pytest.mark.parametrize("block", [1, 10_000])
def test_a_few_lines_without_an_item_are_left_out_and_many_refused(tmp_path, monkeypatch, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    path = save(tmp_path, HEADER + BODY * 20 + "s, ,2016-05-22,9,\n" * 2)
    assert read(path) == {name: values * 20 for name, values in ROWS.items()}
    assert notes(path) == {"rows with no item left out": 2}
    with pytest.raises(InputError, match=r"row 42, column 'item'.* 3 of 43 rows"):
        read(save(tmp_path, HEADER + BODY * 20 + "s,,2016-05-22,9,\n" * 3))


@pytest.mark.parametrize("kind", ["Int64", "float64"])
def test_lines_without_a_numeric_item_are_left_out_too(kind):
    frame = pd.DataFrame({"item": pd.array([7] * 30 + [None], kind), "date": 20160522, "units": 1})
    assert read(frame)["item"] == ["7"] * 30


def covariate(tmp_path, *files, **options):
    for number, cells in enumerate(files):
        lines = "".join(f"a;2016-05-22;1;{cell}\n" for cell in cells)
        save(tmp_path, "item;date;units;promo\n" + lines, f"{number}.csv")
    return read(tmp_path, covariates=("promo",), **options)["promo"]


def test_percentages_are_fractions_in_a_covariate_only(tmp_path):
    fractions = covariate(tmp_path, ["20%", "12,5 %", "-5%", "0,3", ""])
    assert fractions == [0.2, 0.125, -0.05, 0.3, None]
    with pytest.raises(InputError, match="'20%' is not a number"):
        read(save(tmp_path, HEADER + BODY.replace("2.5", "20%")))


def test_a_covariate_of_words_is_text_in_every_file(tmp_path):
    found = covariate(tmp_path, ["", "0"], ["bogof", "none", "flyer", "No", "10%", "end cap"])
    assert found == [None, None, "bogof", None, "flyer", None, "10%", "end cap"]
    save(tmp_path, "item,date,units\na,2016-05-23,1\n", "2.csv")
    assert read(tmp_path, PLAN, covariates=("promo",))["promo"][-2:] == ["end cap", None]


def test_a_stray_word_among_numbers_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"1\.csv, row 2, column 'promo': 'x'"):
        covariate(tmp_path, ["0", "1"], ["x"])


def test_a_known_kind_of_covariate_holds_whatever_tonights_values_are(tmp_path):
    assert covariate(tmp_path, ["10%"], covariate_kinds={"promo": Kind.CATEGORY}) == ["10%"]
    with pytest.raises(InputError, match="'bogof' is not a number"):
        covariate(tmp_path, ["bogof"], covariate_kinds={"promo": Kind.NUMBER})


def test_a_type_that_changes_between_files_is_named(tmp_path):
    rows = {"date": ["2016-05-22"], "units": [1]}
    pq.write_table(pa.table(rows | {"item": [7], "promo": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table(rows | {"item": ["007"], "promo": ["bogof"]}), tmp_path / "b.parquet")
    (note,) = notes(tmp_path)
    assert f"`item` changes: numbers in {tmp_path}/a.parquet, but text in {tmp_path}/b." in note
    with pytest.raises(InputError, match=r"`promo` changes.*a\.parquet has numbers.*'bogof'"):
        read(tmp_path, covariates=("promo",))


def test_decimal_ids_match_their_text(tmp_path):
    ids = ["7", "0", "700", "7.5", "1" + "0" * 28, "-3"]
    column = pa.array(map(Decimal, ids), pa.decimal128(38, 9))
    pq.write_table(pa.table({"item": column}), tmp_path / "items.parquet")
    assert read(tmp_path, ITEMS) == {"item": ids}
    assert read(pa.table({"item": column[:3].cast(pa.decimal128(9, 0))}), ITEMS)["item"] == ids[:3]


def test_sparks_int96_timestamps_are_instants(tmp_path):
    def write(time, int96):
        table = pa.table({"item": ["a"], "units": [1], "date": [time]})
        path = tmp_path / f"{int96}.parquet"
        pq.write_table(table, path, use_deprecated_int96_timestamps=int96, store_schema=False)
        return path

    spark, twin = (write(datetime(2016, 5, 22, 2, tzinfo=UTC), int96) for int96 in (True, False))
    assert read(spark, timezone="America/Chicago")["date"] == [day("2016-05-21")]
    assert (read(spark), notes(spark)) == (read(twin), notes(twin))
    with pytest.raises(InputError, match="1900 and 2199"):
        read(write(datetime(2600, 1, 1), True))  # 2015, if it were counted in nanoseconds


@pytest.mark.parametrize("name", ["9999-12-31", "d_99999"])
def test_a_column_for_an_impossible_day_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"'{name}' is not between the years"):
        read(save(tmp_path, f"item,{name}\na,1\n"), day_one=date(2011, 1, 29))


def zipped(tmp_path, files):
    with zipfile.ZipFile(path := tmp_path / "sales.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("kind", ["csv", "parquet", "excel"])
def test_a_zipped_table_is_read(tmp_path, kind):
    frame, saved = pd.read_csv(io.StringIO(HEADER + BODY)), io.BytesIO()
    getattr(frame, f"to_{kind}")(saved, index=False)
    extras = {"__MACOSX/._sales": "x", "export/": "", "README.txt": "x"}
    assert read(zipped(tmp_path, extras | {"export/sales": saved.getvalue()})) == ROWS


def test_a_zip_that_is_not_one_table_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"several files \(2\), such as 'a.csv' and 'b.csv'"):
        read(zipped(tmp_path, {"a.csv": HEADER, "b.csv": HEADER}))
    with pytest.raises(InputError, match="with no Parquet, CSV or xlsx"):
        read(zipped(tmp_path, {}))
    with pytest.raises(InputError, match=r"sales\.zip \('a.csv'\), row 2, column 'units'"):
        read(path := zipped(tmp_path, {"a.csv": HEADER + BODY.replace("3", "x")}))
    with pytest.raises(InputError, match="within another"):
        read(zipped(tmp_path, {"a.zip": path.read_bytes()}))
    with pytest.raises(InputError, match="zipped Delta table"):
        read(zipped(tmp_path, {"a.csv": HEADER + BODY, "_delta_log/0.json": "{}"}))
    with pytest.raises(InputError, match="zipped partitioned table"):
        read(zipped(tmp_path, {"store=7/a.csv": "item,date,units\na,2016-05-22,1\n"}))
    monkeypatch.setattr(archives, "MAX_ZIP_BYTES", 20)
    with pytest.raises(InputError, match="unpacks to 28 bytes; the limit for a zip archive is 20"):
        read(zipped(tmp_path, {"a.csv": HEADER}))
