"""Exports that are refused or warned of: each test pastes the advice, and checks what it gives."""

import re
import shlex
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pipeline import InputError
from pipeline.errors import as_flag
from pipeline.findings import counted
from pipeline.reading import EVENTS, OVERRIDES, PLAN, SALES, STOCK, delimited
from pipeline.reading.conditions import Condition
from pipeline.settings import ReadingSettings, load_settings
from tests.support.reading import day, notes, read, save

_FLAG = r"(?:[Gg]ive|or) (--(?:count-rows|fill-down)|--[a-z-]+ (?:'(?:[^']|'\"'\"')*'|[^\s;]+))"


def advice(path, table=SALES, **options):
    """The flags that the refusal of a file, or its warnings, suggest."""
    try:
        message = "\n".join(counted(notes(path, table, **options))[1])
    except InputError as error:
        message = str(error)
    return re.findall(_FLAG, message)


def as_options(*flags):
    given = {}
    for name, *value in map(shlex.split, flags):
        is_repeatable = name in ("--column", "--where")
        given[name[2:]] = given.get(name[2:], []) + value if is_repeatable else (*value, True)[0]
    return load_settings(ReadingSettings, given).for_reader()


def follow(path, flag, table=SALES):
    """The rows that are read with a flag, which must be among the advice and settle it."""
    assert flag in advice(path, table)
    assert counted(notes(path, table, **as_options(flag)))[1] == []
    return read(path, table, **as_options(flag))


def lines(header, *rows):
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    ("header", "values", "flag"),
    [
        ("status", ["Completed", "Cancelled", "Shipped"], "--where 'status != Cancelled'"),
        ("order-status", ["A", "X", "A"], "--where 'order-status != X'"),
        ("Line Type", ["Sale", "VOID", "Sale"], "--where 'Line Type != VOID'"),
        ("is_cancelled", ["false", "true", ""], "--where 'is_cancelled != true'"),
        ("Status", ["paid", "can't; cancel", "paid"], None),
    ],
)
def test_cancelled_lines(tmp_path, header, values, flag):
    rows = [f"jam,2025-02-0{n},{n},{value}" for n, value in enumerate(values, 1)]
    path = save(tmp_path, lines(f"item,date,units,{header}", *rows))
    leave_out, dismiss = advice(path)
    assert follow(path, flag or leave_out)["units"] == [1, 3]
    assert follow(path, dismiss)["units"] == [1, 2, 3]


def test_dates_of_cancelling(tmp_path):
    rows = ["jam,2025-02-01,1,", "jam,2025-02-01,2,2025-02-02", "jam,2025-02-01,3,2025-02-03"]
    path = save(tmp_path, lines("item,date,units,Cancelled at", *rows))
    assert follow(path, "--where 'Cancelled at ='")["units"] == [1]


def test_a_mistyped_condition_does_not_end_the_warning(tmp_path):
    path = save(tmp_path, lines("item,date,units,status", "jam,2025-02-01,1,Cancelled"))
    assert "--where 'status != Cancelled'" in advice(path, where=("status != Canceled",))


def test_harmless_columns_raise_no_doubt(tmp_path):
    header = "item,date,units,state,type,uom,unit cost"
    rows = ["jam,2025-02-01,1,CA,Sale,kg,1", "jam,2025-02-02,-1,TX,Return,KG,2"]
    assert not counted(notes(save(tmp_path, lines(header, *rows, "tea,2025-02-02,1,TX,,box,3"))))[1]


def test_an_item_in_two_units_of_measure(tmp_path):
    rows = ["jam,2025-02-01,11,Each", "jam,2025-02-01,2,Case of 12", "tea,2025-02-01,1,Each"]
    path = save(tmp_path, lines("item,date,units,uom", *rows))
    [found] = counted(notes(path))[1]
    assert (found.code, found.number, found.example) == ("units-mixed", 2, "uom")
    assert follow(path, "--column uom=")["units"] == [11, 2, 1]


def test_a_lines_total_is_no_price(tmp_path):
    units = np.random.default_rng(0).integers(1, 7, 30)
    rows = [f"2025-02-{1 + n % 9:02},jam,{y},{y * 4}" for n, y in enumerate(units)]
    path = save(tmp_path, lines("date,item,qty,price", *rows, "2025-02-09,jam,0,0"))
    assert follow(path, "--column revenue=price")["price"] == [4] * 30 + [None]


def test_revenue_gives_the_price_unless_there_is_one(tmp_path):
    alone = save(tmp_path, lines("date,item,qty,Revenue (EUR)", "2025-02-01,jam,-2,-5"))
    both = save(tmp_path, lines("date,item,qty,revenue,price", "2025-02-01,jam,2,5,3"), "b.csv")
    assert (read(alone)["price"], read(both)["price"]) == ([2.5], [3])
    assert read(both, covariates=("revenue",))["revenue"] == [5]


def test_a_till_without_quantities(tmp_path):
    path = save(tmp_path, lines("Date,Transaction,Item", "2025-04-07,0,tea", "2025-04-07,1,tea"))
    assert follow(path, "--count-rows")["units"] == [1, 1]


def test_orders_without_a_location(tmp_path):
    header = "Name,Created at,Lineitem quantity,Lineitem sku,Location"
    path = save(tmp_path, lines(header, "#0,2025-04-07,1,tea,Shop", "#1,2025-04-07,2,tea,"))
    assert follow(path, "--column store=")["store"] == ["all", "all"]
    assert follow(path, "--fill-down")["store"] == ["Shop", "Shop"]
    assert follow(path, "--where 'Location !='")["units"] == [1]


def test_listings_without_a_sku(tmp_path):
    path = save(tmp_path, lines("Sale Date,Item Name,Quantity,SKU", "04/17/25,jam,1,"))
    assert follow(path, "--column 'item=Item Name'")["item"] == ["jam"]


@pytest.mark.parametrize("block", [10, 1000])
def test_lines_that_continue_an_order(tmp_path, monkeypatch, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    header = "Order Date,Status,Order Lines/Product,Order Lines/Quantity"
    orders = [
        "2025-02-06,Done,jam,1",
        ",,tea,2",
        ",,rye,3",
        "2025-02-07,Cancelled,jam,4",
        ",,tea,5",
    ]
    path = save(tmp_path, lines(header, *orders))
    assert "--fill-down" in advice(path)
    rows = read(path, **as_options("--fill-down", advice(path, fill_down=True)[0]))
    assert (rows["units"], rows["date"]) == ([1, 2, 3], [day("2025-02-06")] * 3)


def test_headings_of_groups_are_totals(tmp_path):
    rows = ["jam (2),,13", "jam,2025-02-06,11", "jam,2025-02-07,2", "eggs (6),2025-02-07,1"]
    assert read(save(tmp_path, lines("Product,Order Date,Quantity", *rows)))["units"] == [11, 2, 1]


@pytest.mark.parametrize(
    ("dates", "stated", "first"),
    [
        (["202352", "202401"], "%G%V", "2023-12-25"),
        (["52.2023", "01.2024"], "%V.%G", "2023-12-25"),
        (["2023-52", "2024-01"], "%G-%V", "2023-12-25"),
        (["202312", "202401"], "%Y%m", "2023-12-01"),
        (["Dec-23", "Jan-24"], "%b-%y", "2023-12-01"),
    ],
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_weeks_and_months(tmp_path, dates, stated, first, is_wide):
    text = lines("item,units,date", *(f"jam,1,{date}" for date in dates))
    if is_wide and stated != "%G-%V":  # whose 2024-01 is a month like any other
        text = lines(",".join(["Row Labels", *dates, "Grand Total"]), "jam,1,1,2", "Total,1,1,2")
    rows = follow(save(tmp_path, text), f"--date-format {stated}")
    assert (rows["date"], rows["units"]) == ([day(first), day("2024-01-01")], [1, 1])


def test_a_fiscal_53rd_week_gets_no_flag_that_would_misplace_it(tmp_path):
    path = save(tmp_path, lines("item,date,units", "jam,2023-W52,1", "jam,2023-W53,1"))
    with pytest.raises(InputError, match=r"row 3.*fiscal.*its first day\.$"):
        read(path)


@pytest.mark.parametrize(
    ("text", "flag", "column", "value"),
    [
        ("item;date;units\njam;2025-02-01;1.234", "--decimal .", "units", 1.234),
        ("item;date;units\njam;2025-02-01;1.234", "--decimal ,", "units", 1234),
        ("item,date,units\njam,01/02/2025,1", "--date-format %d/%m/%Y", "date", day("2025-02-01")),
        ("item,date,units\njam,01/02/2025,1", "--date-format %m/%d/%Y", "date", day("2025-01-02")),
        ('item,date,units\njam,2025-02-01,"1,234"', "--decimal ,", "units", 1.234),
    ],
)
def test_ambiguous_values(tmp_path, text, flag, column, value):
    path = save(tmp_path, text)
    with_bracket = [found.rstrip(")") for found in advice(path)]
    assert flag in with_bracket
    assert read(path, **as_options(flag))[column] == [value]


def test_each_column_has_its_own_decimal_mark(tmp_path):
    rows = ['2021-01-02,BAGUETTE,1.0,"0,90 €"', '2021-01-02,PAIN,12.0,"1.200,00 €"']
    found = read(save(tmp_path, lines("date,article,Quantity,unit_price", *rows)))
    assert (found["units"], found["price"]) == ([1, 12], [0.9, 1200])


@pytest.mark.parametrize("end", ["through", "end_date", "bis"])
def test_the_last_day_of_an_override_or_event(tmp_path, end):
    overrides = save(tmp_path, lines(f"item,from,factor,{end}", "jam,2025-07-01,2,2025-07-03"))
    events = save(tmp_path, lines(f"date,event,{end}", "2025-07-01,fair,2025-07-03"), "e.csv")

    def rows(path, table):
        return follow(path, "--column to=bis", table) if end == "bis" else read(path, table)

    assert rows(overrides, OVERRIDES)["to"] == [day("2025-07-03")]
    assert rows(events, EVENTS)["date"] == [day("2025-07-01") + n for n in range(3)]


def test_a_plans_month_is_a_row_for_each_day_and_its_end_date_is_not_lost(tmp_path):
    path = save(tmp_path, lines("item,date,price,end", "jam,2025-02,1,2025-03-14"))
    assert read(path, PLAN)["date"] == [day("2025-02-01") + n for n in range(28)]
    assert [(found.code, found.example) for found in counted(notes(path, PLAN))[1]] == [
        ("column-unused", "end")
    ]


@pytest.mark.parametrize("error", ["#N/A", "#REF!"])
@pytest.mark.parametrize("column", ["store", "to"])
def test_a_workbooks_error_is_not_every_store_or_for_good(tmp_path, column, error):
    book = openpyxl.Workbook()
    row = {"item": "jam", "from": "2025-07-01", "factor": 2, "store": "A", "to": "2025-07-03"}
    for cells in ([*row], [*row.values()], [*(row | {column: error}).values()]):
        book.active.append(cells)
    book.save(path := tmp_path / "overrides.xlsx")
    with pytest.raises(InputError, match=f"row 3, column '{column}': '{error}' is a spreadsheet"):
        read(path, OVERRIDES)


def test_an_error_in_a_term_of_ordering_is_told_of(tmp_path):
    path = save(tmp_path, lines("item,units,lead_time", "jam,3,#N/A"))
    assert [found.code for found in counted(notes(path, STOCK))[1]] == ["input-assumed"]


@pytest.mark.parametrize(
    ("where", "units"),
    [
        (["channel = web"], [1, 3]),
        (["Channel != 'WEB'"], [2, 4]),
        (["channel !="], [1, 2, 3]),
        (["Qty > 1", "units <= 3"], [2, 3]),
        (["price = 0"], [2]),
        (["price < 2"], [1, 2]),
        (["store = 7"], [3, 4]),
        (["date > 2025-01-30"], [3, 4]),
        (["channel = __import__('os').getcwd()"], []),
    ],
)
def test_conditions(where, units):
    frame = pd.DataFrame(
        {
            "store": ["007", "007", "7", "7"],
            "item": "jam",
            "date": [f"{n}/01/2025" for n in (13, 30, 31)] + ["01/02/2025"],
            "Qty": [1, 2, 3, 4],
            "price": ["1,50", "0,00", "", "2"],
            "Channel": ["web", "shop", " Web", None],
        }
    )
    assert read(frame, where=tuple(where))["units"] == units


@pytest.mark.parametrize(
    "text", ["status", "= 1", "a > b", "a = 1 and b = 2", "a === 1", "date < 2025-13-01"]
)
def test_what_is_no_condition_is_refused(text):
    with pytest.raises(InputError, match="--where"):
        load_settings(ReadingSettings, {"where": [text]})


def test_a_condition_on_no_column_is_refused(tmp_path):
    path = save(tmp_path, lines("item,date,units", "jam,2025-02-01,1"))
    with pytest.raises(InputError, match="no column 'stat', which --where names"):
        read(path, where=(str(Condition("stat", "=", "x")),))


def test_advice_on_odd_text_is_one_line_that_reads_back():
    value = "it\nem's \\n"
    flag = as_flag("--column", value)
    echoed = subprocess.run(["bash", "-c", f"printf %s {flag}"], capture_output=True, text=True)
    assert ("\n" in flag, echoed.stdout) == (False, f"--column{value}")
    condition = Condition.parse('price = "2.50 "')
    assert Condition.parse(str(condition)) == condition
