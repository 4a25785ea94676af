"""Headers, ids, numbers and dates in their usual spellings, and what is too ambiguous to read."""

from datetime import UTC, date, datetime
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading import FLOWS, ITEMS, OUT_OF_STOCK, PLAN, delimited
from tests.support.reading import count_of, day, notes, read, save


@pytest.fixture
def column(tmp_path):
    """Reads one column's cells from an otherwise plain sales file."""

    def read_column(name, cells, delimiter=";", **options):
        rows = [{"item": "a", "date": "2016-05-22", "units": "1", name: cell} for cell in cells]
        lines = [rows[0], *([f'"{cell}"' for cell in row.values()] for row in rows)]
        return read(save(tmp_path, "\n".join(map(delimiter.join, lines))), **options)[name]

    return read_column


@pytest.mark.parametrize(
    "header",
    [
        "store_id,sku,Date,qty,sell_price",
        "Store ID,unique_id,ds,y,Unit Price",
        "shop,StockCode,InvoiceDate,sales,PRICE",
    ],
)
def test_usual_names(tmp_path, header):
    rows = read(save(tmp_path, f"{header}\ns,i,2016-05-22,3,2.5\n"))
    assert rows == {"store": ["s"], "item": ["i"], "date": [16943], "units": [3], "price": [2.5]}


def test_two_candidates_need_a_flag(tmp_path):
    path = save(tmp_path, "item,date,qty,sales\na,2016-05-22,3,7.5\n")
    with pytest.raises(InputError, match=r"'qty' and 'sales' could both be .*--column units=qty"):
        read(path)
    assert read(path, columns={"units": "qty"})["units"] == [3]
    assert read(path, columns={"price": "sales"})["units"] == [3]
    assert read(save(tmp_path, "item,date,sales,units\na,2016-05-22,7.5,3\n"))["units"] == [3]


def test_lookalike_columns_are_not_guessed(tmp_path):
    path = save(tmp_path, "item,date,Qty,Sales (€),Price (EUR)\na,2016-05-22,3,7.5,2.5\n")
    assert [read(path)[name] for name in ("units", "price")] == [[3], [2.5]]
    with pytest.raises(InputError, match="no column `item`"):
        read(save(tmp_path, "id,family,date,sales\n0,dairy,2016-05-22,3\n"))
    with pytest.raises(InputError, match="date and the hour apart"):
        read(save(tmp_path, "origin,destination,date,hour\na,b,2016-05-22,8\n"), FLOWS)


def test_named_columns_must_be_in_the_sales_but_not_in_other_tables(tmp_path):
    path = save(tmp_path, "item,date,units\na,2016-05-22,3\n")
    with pytest.raises(InputError, match=r"no column 'net' .*'item', 'date', 'units'"):
        read(path, columns={"units": "net"})
    with pytest.raises(InputError, match="no column `promo`"):
        read(path, covariates=("promo",))
    plan = read(path, PLAN, columns={"item": "Article"}, covariates=("promo",))
    assert plan == {"item": ["a"], "date": [16943], "store": [None], "promo": [None]}
    assert count_of(notes(path, columns={"prise": "units"}), "'prise'") == 1


def test_ids_stay_as_written(column):
    ids = ["007", "7", "7.0", "NA", "null", "1e5", "9" * 25, "a/../b", "<script>", "it's"]
    assert column("item", ids) == ids
    assert column("item", [" a b ", "a\u00a0b", '=""007""']) == ["a b", "a b", "007"]


def test_numeric_ids_match_their_text(tmp_path):
    for ids in (pa.array([7, 4006381333931]), pa.array([7.0, 4006381333931.0])):
        pq.write_table(pa.table({"item": ids}), tmp_path / "items.parquet")
        assert read(tmp_path / "items.parquet", ITEMS) == {"item": ["7", "4006381333931"]}


def test_uuids_match_their_text(tmp_path):
    text = "54138603-9766-48a9-bf86-4dd4f52551e3"
    pq.write_table(pa.table({"item": pa.array([UUID(text).bytes], pa.uuid())}), tmp_path / "a.pq")
    assert read(tmp_path, ITEMS) == {"item": [text]}


def test_ids_that_lost_digits_are_refused(column):
    with pytest.raises(InputError, match=r"row 3.*lost digits"):
        column("item", ["a", "4.00638E+12"])
    with pytest.raises(InputError, match="lost digits"):
        read(pd.DataFrame({"item": [4006381333931000001.0]}), ITEMS)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.50", "1,234", "$2", "-$3", "US$ 4", "5 USD"], [1234.5, 1234, 2, -3, 4, 5]),
        (["1.234,50", "1.234", "2,5 €", "1\u202f234,5"], [1234.5, 1234, 2.5, 1234.5]),
        (["1'234.5", "12,34,567", ".5", "1e3", "+2"], [1234.5, 1234567, 0.5, 1000, 2]),
        (["(3)", "3-", "−3", "(£3.50)"], [-3, -3, -3, -3.5]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["", "NA", "n/a", "NULL", "NaN"], [None] * 5),
    ],
)
def test_numbers(column, cells, numbers):
    assert column("price", cells) == numbers


@pytest.mark.parametrize("cell", ["1,23,4", "12 kg", "inf", "1e999", "-", "$", "true", "1.2.3"])
def test_what_is_no_number_is_named(column, cell):
    with pytest.raises(InputError, match=r"sales\.csv, row 3, column 'units'"):
        column("units", ["1.5", cell])


def test_a_mark_before_three_digits_is_ambiguous(column, tmp_path):
    with pytest.raises(InputError, match=r"'1\.234' are ambiguous.*--decimal"):
        column("units", ["1.234", "5"])
    assert column("units", ["1.234"], decimal=",") == [1234]
    assert column("units", ["1.234"], decimal=".") == [1.234]
    assert column("units", ["1,234"], delimiter=",") == [1234]
    assert count_of(notes(tmp_path / "sales.csv"), "--decimal") == 1


def test_a_late_row_settles_the_format_for_the_whole_file(column, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 50)
    assert column("units", ["7"] * 9 + ["1.234"] * 9 + ["2,5"])[9] == 1234
    assert column("date", ["01/02/2016"] * 20 + ["13/02/2016"])[0] == day("2016-02-01")
    assert column("date", ["01/02/2016"] * 20 + ["01/13/2016"])[0] == day("2016-01-02")
    with pytest.raises(InputError, match=r"row 22.*'02/13/2016' is not a date \(day first"):
        column("date", ["13/02/2016"] * 20 + ["02/13/2016"])


def test_stock_flags_and_covariates(tmp_path):
    rows = ["1,TRUE,yes", "2,no,0.5", "3,,", ",1,false", "5,0,1"]
    path = save(
        tmp_path, "item,date,units,in_stock,promo\n" + "\n".join(f"a,20160522,{r}" for r in rows)
    )
    table, found = read(path, covariates=("promo",)), notes(path, covariates=("promo",))
    assert table["units"] == [1, None, 3, None, None]
    assert table[OUT_OF_STOCK] == [None, 2, None, None, 5]
    assert table["promo"] == [1, 0.5, None, 0, 1]
    assert count_of(found, "empty units") == 1


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y"),
        *("%y-%m-%d", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT23:59:59.999"),
        *("%m/%d/%Y 11:30 PM", "%d.%m.%Y 0:05", "%Y-%m-%d 23:30:00-07:00"),
    ],
)
def test_dates(column, spelling):
    days = [date(2016, 5, 2), date(2016, 5, 22), date(2016, 6, 1)]
    assert column("date", [f"{each:{spelling}}" for each in days]) == [16923, 16943, 16953]


def test_spreadsheet_and_integer_dates(column):
    assert column("date", ["42512", "42512.99", "May 22nd, 2016", "22-May-16"]) == [16943] * 4
    frame = pd.DataFrame({"item": "a", "units": 1, "date": [20160522, 42512]})
    assert read(frame)["date"] == [16943] * 2


def test_dates_that_fit_two_ways_need_a_flag(column):
    cells = ["01/02/2016", "03/02/2016"]
    with pytest.raises(InputError, match="--date-format %d/%m/%Y or --date-format %m/%d/%Y"):
        column("date", cells)
    assert column("date", cells, date_format="%d/%m/%Y") == [day("2016-02-01"), day("2016-02-03")]
    assert column("date", cells, date_format="%m/%d/%Y") == [day("2016-01-02"), day("2016-03-02")]
    assert column("date", ["2016-05-22", "1/2/2016 8:00"], date_format="%d/%m/%Y") == [16943, 16832]
    assert column("date", ["22052016"], date_format="%d%m%Y") == [16943]
    assert column("date", ["2016-02-01"], date_format="%Y-%d-%m") == [day("2016-01-02")]


@pytest.mark.parametrize("cell", ["2016-02-30", "2016-05", "", "soon", "16943", "9999-12-31"])
def test_what_is_no_date_is_named(column, cell):
    with pytest.raises(InputError, match=r"sales\.csv, row 3, column 'date'"):
        column("date", ["2016-05-22", cell])


# New York's clocks went back on 2016-11-06: its midnight moved from 04:00 to 05:00 UTC.
INSTANTS = ["2016-11-06T03:59:00Z", "2016-11-06T04:30:00Z", "2016-11-07T04:30:00Z"]
LOCAL_DAYS = [day("2016-11-05"), day("2016-11-06"), day("2016-11-06")]


def test_dates_exported_as_midnight_utc_do_not_move_a_day_unnoticed(column, tmp_path):
    midnights, path = ["2016-05-22T00:00:00Z", "2016-05-23T00:00:00Z"], tmp_path / "sales.csv"
    assert column("date", midnights, timezone="America/New_York")[0] == day("2016-05-21")
    assert count_of(notes(path, timezone="America/New_York"), "midnight UTC") == 2
    assert not notes(path, timezone="Europe/Berlin")
    column("date", [*midnights, "2016-05-23T01:00:00Z"])
    assert not notes(path, timezone="America/New_York")


def test_timestamps_fall_on_the_local_day(column, tmp_path):
    zone = "America/New_York"
    assert column("date", INSTANTS, timezone=zone) == LOCAL_DAYS
    assert count_of(notes(tmp_path / "sales.csv"), "--timezone") == 3
    assert column("date", ["2016-11-06 00:30"], timezone=zone) == [day("2016-11-06")]
    frame = pd.DataFrame({"item": "a", "units": 1, "date": pd.to_datetime(INSTANTS)})
    assert read(frame, timezone=zone)["date"] == LOCAL_DAYS
    assert read(frame.assign(date=frame["date"].dt.tz_convert(zone)))["date"] == LOCAL_DAYS


def test_flows_keep_the_instant_of_a_repeated_hour(tmp_path):
    times = ["2016-11-06T01:30:00-04:00", "2016-11-06T01:30:00-05:00"]
    path = save(tmp_path, "from,to,time\n" + "".join(f"a,b,{time}\n" for time in times))
    first = datetime(2016, 11, 6, 5, 30, tzinfo=UTC).timestamp()
    for options in ({}, {"timezone": "America/New_York"}):
        rows = read(path, FLOWS, **options)
        assert rows["time"] == [first, first + 3600]
        assert rows["utc_offset"] == [-4 * 3600, -5 * 3600]
        assert rows["zoned"] == [True, True]


def test_twelve_hour_clocks(tmp_path):
    times = ["1/13/1970 12:05 AM", "1/13/1970 12:05 pm", "1/13/1970 1:05:09 PM"]
    path = save(tmp_path, "from,to,time\n" + "".join(f"a,b,{time}\n" for time in times))
    assert [time % 86_400 for time in read(path, FLOWS)["time"]] == [300, 43_500, 47_109]


@pytest.mark.parametrize("count", ["-1", "1.5"])
def test_counts_of_trips_are_whole(tmp_path, count):
    with pytest.raises(InputError, match="row 2, column 'count'"):
        read(save(tmp_path, f"origin,destination,time,count\na,b,2016-05-22,{count}\n"), FLOWS)


def test_all_missing_columns_are_named_at_once(tmp_path):
    path = save(tmp_path, "Artikel,date,Menge\na,2016-05-22,1\n")
    with pytest.raises(InputError, match=r"`item` or `units`.*item=NAME --column units=NAME"):
        read(path)


def test_a_column_flag_that_is_the_wrong_way_round_is_refused(tmp_path):
    path = save(tmp_path, "item,date,units,Country\na,2016-05-22,1,UK\n")
    with pytest.raises(InputError, match=r"wrong way round. Give --column store=Country$"):
        read(path, columns={"Country": "store"})
    assert read(path, columns={"store": "Country"})["store"] == ["UK"]
