"""The tables with optional dates, and with names that only they reserve."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.findings import counted
from pipeline.reading import EVENTS, ITEMS, OVERRIDES, PLAN, SALES, STOCK, ReadOptions, read_whole
from pipeline.reading.memory import NamedFrame
from tests.support.reading import notes, save

MARCH_14 = (dt.date(2024, 3, 14) - dt.date(1970, 1, 1)).days


def read(tmp_path, text, table, **options):
    (file := tmp_path / "table.csv").write_text(text)
    return read_whole(str(file), table, ReadOptions(**options)).to_pydict()


def test_a_stock_export_is_read_with_its_own_names_and_empty_cells(tmp_path):
    text = "SKU;Sales;On hand;ETA;Service level\na;9;2,5;;95%\na;9;4;14.03.2024;\n"
    rows = read(tmp_path, text, STOCK)
    assert (rows["units"], rows["arrives"]) == ([2.5, 4], [None, MARCH_14])
    assert rows["service_level"] == pytest.approx([0.95, np.nan], nan_ok=True)
    assert "pack" not in rows


def test_the_sales_name_for_units_is_the_stocks_only_if_it_has_no_other(tmp_path):
    sold = {"columns": {"units": "Sold"}}
    assert read(tmp_path, "item,Sold,On hand\na,9,2\n", STOCK, **sold)["units"] == [2]
    assert read(tmp_path, "item,Sold,units\na,9,2\n", STOCK, **sold)["units"] == [2]
    named = {"columns": {"units": "Menge"}}
    assert read(tmp_path, "item,Menge,qty\na,2,9\n", STOCK, **named)["units"] == [2]


@pytest.mark.parametrize(
    ("table", "header", "told"),
    [
        (EVENTS, "date,event,StoreKey", ["StoreKey"]),
        (PLAN, "date,item,Planned price,shop_key", ["shop_key", "Planned price"]),
        (OVERRIDES, "from,item,factor,date_to", ["date_to"]),
        (STOCK, "date,item,units,lead_time_days,Case pack", ["lead_time_days", "date"]),
        (STOCK, "counted,item,units,pack,pack_size,time", ["pack_size", "time"]),
        (OVERRIDES, "from,item,factor,total,stored", []),
        (SALES, "date,item,units,total_price", []),
    ],
)
def test_an_unused_column_that_is_named_like_an_absent_one_is_told_of(
    tmp_path, table, header, told
):
    path = save(tmp_path, f"{header}\n2024-03-14{',1' * header.count(',')}\n")
    _, warnings = counted(notes(path, table))
    assert [(found.code, found.example) for found in warnings] == [
        ("column-unused", name) for name in told
    ]


@pytest.mark.parametrize(
    ("arrives", "days"),
    [
        ([None, None], [None, None]),
        ([np.nan, np.nan], [None, None]),
        ([None, dt.date(2024, 3, 14)], [None, MARCH_14]),
        (pd.to_datetime([None, "2024-03-14"]), [None, MARCH_14]),
        (["", "2024-03-14"], [None, MARCH_14]),
    ],
)
def test_an_optional_date_may_be_empty_in_any_type(arrives, days):
    frame = pd.DataFrame({"item": "a", "units": 1, "arrives": arrives})
    for table in (frame, pl.from_pandas(frame)):
        rows = read_whole(NamedFrame.of("stock", table), STOCK, ReadOptions())
        assert rows["arrives"].to_pylist() == days


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("a,2024-03-14,soon,2", "row 3, column 'to': 'soon' is not a date"),
        ("a,,2024-03-14,2", "row 3, column 'from': the from is missing"),
        ("a,2024-03-14,,+20%", "row 3, column 'factor': '[+]20%' is not a number"),
    ],
)
def test_a_bad_override_is_named_by_its_row(tmp_path, row, problem):
    with pytest.raises(InputError, match=problem):
        read(tmp_path, f"item,from,to,factor\na,2024-03-14,,1\n{row}\n", OVERRIDES)


@pytest.mark.parametrize(
    ("table", "header", "units", "row", "total"),
    [
        (STOCK, "store,item,units,holding_cost", ",,pcs,EUR", "s,Total,2,0.5", "Total,,2,"),
        (OVERRIDES, "item,from,factor", ",date,x", "Total,2024-03-14,2", "Total,,2"),
    ],
)
def test_rows_of_units_and_totals_are_left_out(tmp_path, table, header, units, row, total):
    rows = read(tmp_path, f"{header}\n{units}\n{row}\n{total}\n", table)
    assert rows["item"] == ["Total"]
    assert rows == read(tmp_path, f"{header}\n{row}\n", table)


def test_a_first_record_without_digits_is_not_taken_for_units(tmp_path):
    assert read(tmp_path, "item,units,pack\na,n/a,\nb,1,\n", STOCK)["item"] == ["a", "b"]
    with pytest.raises(InputError, match="'soon' is not a date"):
        read(tmp_path, "item,from,factor\na,soon,\n", OVERRIDES)


def test_their_names_are_still_free_for_covariates_and_attributes(tmp_path):
    assert read(tmp_path, "item,pack\na,six\n", ITEMS, attributes=("pack",))["pack"] == ["six"]
    text = "item,date,units,factor\na,2024-03-14,1,\na,2024-03-15,1,yes\n"
    rows = read(tmp_path, text, SALES, covariates=("factor",))
    assert rows["factor"] == pytest.approx([np.nan, 1], nan_ok=True)


@pytest.mark.parametrize("cells", ["#N/A,", ",#REF!"])
def test_a_failed_lookup_does_not_widen_an_override_to_its_store(tmp_path, cells):
    text = f"item,dept,store,from,factor\n{cells},s,2024-03-14,0\n"
    with pytest.raises(InputError, match="row 2"):
        read(tmp_path, text, OVERRIDES, attributes=("dept",))
