"""Cases for the reader: valid tables with their text, header, numbers or dates mutated."""

import csv
import gzip
import io
import math
import re
import zipfile
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import pyarrow as pa
from fuzzing.mutation import ODD_TEXT, damaged, mutated

from pipeline.errors import InputError
from pipeline.limits import MAX_UNITS
from pipeline.reading import (
    AGAINST,
    EVENTS,
    FLOWS,
    ITEMS,
    OVERRIDES,
    PLAN,
    SALES,
    STOCK,
    ReadOptions,
    Table,
    read_whole,
)
from pipeline.reading.conditions import Condition

_SALES = "store,item,date,units,price,promo\nKöln,007,2016-05-13,3,2.5,1\nB,x,2016-05-22,-2,,0\n"
_TEXTS = [
    (SALES, _SALES),
    (SALES, 'Report\n\nSKU;Qty;Day;promo\n;pcs;;\n"a;""b";1.234,5;22.05.16;bogof\nTotal;7;;\n'),
    (SALES, "item\t2016-05-21\t2016-05-22\na\t1\t\nb\t0\t4\nTotal\t1\t4\n"),
    (SALES, "item_id,dept_id,cat_id,store_id,state_id,d_1,d_2\na,D,C,s,CA,1,0\n"),
    (PLAN, _SALES),
    (ITEMS, '# note\nitem|dept\n007|"two\nlines"\n8|\n'),
    (EVENTS, "date,event,store\n2016-05-22,Fête,\n23 May 2016,closed,07\n"),
    (STOCK, "sku,on hand,incoming,eta,expires,delivery_days,moq\n007,4,2,2016-05-22,,Mon Thu,6\n"),
    (OVERRIDES, "item,store,from,to,factor,units\na,,2016-05-22,,1.2,\n,B,2016-05-13,,,3\n"),
    (AGAINST, "item,date,forecast,as_of\na,2016-05-22,2.5,2016-05-13\nb,2016-05-23,,\n"),
    (FLOWS, "from,to,time,trips\na,b,2016-11-06T01:30:00-04:00,2\nb,a,2016-11-06T09:00Z,\n"),
]
_NAMES = [
    *("item", "sku", "Store ID", "date", "ds", "units", "qty", "sales", "Price (EUR)", "in_stock"),
    *("time", "hour", "origin", "to", "count", "event", "dept", "promo", "", "d_0", "d_99999"),
    *("2016-05-22", "22/05/2016", "42512", "2016-05-22 00:00:00", "9999-12-31", "2016-W20"),
    *("status", "uom", "Cancelled at", "currency", "revenue", "end_date", "Jun-16", "201620"),
    *("reserved", "available", "expires", "case_size", "lead_time_sd", "as_of"),
]
_NUMBERS = ["3", "-2.5", "1,234.5", "1.234,5", "1 234", "(£3.50)", "3-", "1e3", "20%", "no", ".5"]
_DATES = [
    *("2016-05-22", "20160522", "22/05/2016", "5/22/16", "May 22nd, 2016", "42512.75", "2016-05"),
    *("2016-W20", "2016年5月22日", "2016-11-06T01:30:00.5-04:00", "1/13/1970 12:05 AM UTC"),
    *("1900-01-01T00:00+14:00", "2199-12-31 23:59:59Z", "201620", "53.2015", "Jun-16"),
]
_ORDERS = (
    "store,date,item,qty,price,status\nA,2016-05-13,a,3,2.5,ok\n,,b,1,,\nB,2016-05-22,a,2,1,void\n"
)
_CONDITIONS = ["status != void", "qty > 1", "'date' <= 2016-05-20", 'price = "2.50"', "store ="]
_FORMATS = ["%d/%m/%Y", "%Y%m%d", "%Y-%m-%dT%H:%M%z", "%y%j", "%G%V", "%V.%G", "%b-%y"]
_DIGITS = [*"0123456789"] * 4
_DAYS = range((date(1899, 12, 30) - date(1970, 1, 1)).days, 84_008)  # and a day for any zone


def delimited(rng: Random, folder: Path) -> str:
    """A whole file: its text mutated, then encoded and packed, and then perhaps damaged."""
    table, text = rng.choice(_TEXTS)
    encoding = rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
    content = mutated(rng, text, ODD_TEXT).encode(encoding, "replace")
    content = rng.choice([bytes] * 6 + [_zipped, lambda raw: gzip.compress(raw, mtime=0)])(content)
    if rng.random() < 0.3:
        content = damaged(rng, content)
    stated = rng.choice([None] * 4 + ["cp1251", "shift_jis", "utf-16", "utf-7"])
    covariates = ("promo",) * ("promo" in text)
    return _outcome(_read(folder, content, table, encoding=stated, covariates=covariates))


def headers(rng: Random, folder: Path) -> str:
    """A header with names added, dropped or mutated, over rows that suit the names."""
    table = rng.choice([SALES, SALES, SALES, PLAN, ITEMS, EVENTS, FLOWS, STOCK, OVERRIDES, AGAINST])
    names = [name for name in table.required if rng.random() < 0.8] + rng.sample(_NAMES, 3)
    names = [mutated(rng, name, ODD_TEXT) if rng.random() < 0.15 else name for name in names]
    rng.shuffle(names)
    row = ["2016-05-22" if name in ("date", "ds", "time") else "1" for name in names]
    options = {
        "columns": {rng.choice(_NAMES) or "item": rng.choice(names)} if rng.random() < 0.3 else {},
        "covariates": ("promo",) * (rng.random() < 0.2),
        "attributes": ("dept",),
        "count_rows": rng.random() < 0.1,
        "date_format": rng.choice([None] * 6 + _FORMATS[-3:]),
        "day_one": rng.choice([None, date(2011, 1, 29), date(2199, 12, 31)]),
    }
    return _outcome(_read(folder, _as_csv([names, row, row]), table, **options))


def numbers(rng: Random, folder: Path) -> str:
    """A column of numbers. One that Python reads too must get Python's value."""
    cells = [mutated(rng, rng.choice(_NUMBERS), ODD_TEXT + _DIGITS), *rng.sample(_NUMBERS[:2], 1)]
    name = rng.choice(["units", "price", "in_stock", "promo"])
    rows = [{"item": "a", "date": "2016-05-22", "units": "1", name: cell} for cell in cells]
    content = _as_csv([[*rows[0]], *([*row.values()] for row in rows)])
    decimal = rng.choice([None, ".", ","])
    found = _read(
        folder, content, SALES, decimal=decimal, covariates=("promo",) * (name == "promo")
    )
    is_plain = re.fullmatch(r"-?[0-9]+(\.[0-9]{1,2})?(e-?[0-9])?", cells[0])
    if found is not None and is_plain and name != "in_stock":
        assert math.isclose(found[name][0].as_py(), float(cells[0])), cells
    return _outcome(found)


def dates(rng: Random, folder: Path) -> str:
    """A column of dates or times. An ISO date that Python reads too must be Python's day."""
    text = re.sub(
        r"\d", lambda d: rng.choice([d[0]] * 7 + [rng.choice(_DIGITS)]), rng.choice(_DATES)
    )
    cells = [rng.choice([text, mutated(rng, text, ODD_TEXT + _DIGITS)]), rng.choice(_DATES)]
    cells = cells[: rng.choice([1, 1, 2])]
    table, header = rng.choice(
        [
            (PLAN, ["item", "x", "date"]),
            (EVENTS, ["event", "x", "date"]),
            (FLOWS, ["from", "to", "time"]),
        ]
    )
    options = {
        "timezone": rng.choice([None, "America/Chicago", "Pacific/Kiritimati"]),
        "date_format": rng.choice([None] * 6 + _FORMATS),
    }
    content = _as_csv([header, *(["a", "b", cell] for cell in cells)])
    found = _read(folder, content, table, **options)
    if found is not None and table == PLAN and re.fullmatch(r"[0-9]{4}(-[0-9]{2}){2}", cells[0]):
        expected = datetime.fromisoformat(cells[0]) - datetime(1970, 1, 1)
        assert found["date"][0].as_py() == expected.days, cells
    return _outcome(found)


def conditions(rng: Random, folder: Path) -> str:
    """A mutated --where on orders that are filled down. It and its opposite must part the rows."""
    where = mutated(rng, rng.choice(_CONDITIONS), [*ODD_TEXT, *"=<>!'\""])
    try:
        condition = Condition.parse(where)
    except ValueError:
        return "refused"
    content = rng.choice([_ORDERS, mutated(rng, _ORDERS, ODD_TEXT)]).encode(errors="replace")
    found = _read(folder, content, SALES, where=(where,), fill_down=True)
    if found is not None and content == _ORDERS.encode() and not condition.is_ordering:
        opposite = replace(condition, sign="=" if condition.sign == "!=" else "!=")
        rest = _read(folder, content, SALES, where=(str(opposite),), fill_down=True)
        assert len(found) + len(rest) == 3, where
    return _outcome(found)


def _read(folder: Path, content: bytes, table: Table, **options: Any) -> pa.Table | None:
    """The rows, once they are found to keep the reader's promises; None for a clear refusal."""
    (path := folder / "table.csv").write_bytes(content)
    try:
        rows = read_whole(str(path), table, ReadOptions(**options))
    except InputError as error:
        message = str(error)
    else:
        _check(rows, table)
        return rows
    assert "table.csv" in message or message.startswith("--"), f"names no file or flag: {message}"
    assert "\n" not in message, f"is not one line: {message}"
    assert len(message) < 1000, f"is too long: {message}"
    return None


def _check(rows: pa.Table, table: Table) -> None:
    rows.validate(full=True)
    for name in filter(table.needs, table.required):
        assert rows[name].null_count == 0, f"{name} has nulls"
    if "date" in table.required:
        assert all(day in _DAYS for day in rows["date"].to_pylist()), "a date is out of range"
    if "units" in table.required:
        assert not (np.abs(rows["units"].to_numpy()) > MAX_UNITS).any(), "units are out of range"


def _outcome(rows: pa.Table | None) -> str:
    return "refused" if rows is None else "read"


def _as_csv(rows: list[list[str]]) -> bytes:
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue().encode()


def _zipped(content: bytes) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
