"""Signs that a row does not mean what its columns say: a status, another unit, a line's total.

Each gives `Finding`s with the number of rows that they concern, as the reader's notes do.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pipeline.errors import as_flag
from pipeline.findings import Finding
from pipeline.reading.conditions import Condition
from pipeline.reading.headers import Layout, plain, words_of
from pipeline.reading.numbers import means_nothing
from pipeline.reading.source import Source
from pipeline.reading.tables import EVENTS, ITEMS, OVERRIDES, PLAN, STOCK, STORES, ReadOptions
from pipeline.reading.times import parse_times
from pipeline.reading.values import BadValue, distinct_text

# Headers, as their words
_STATUS = r" (status|statut|estado|stato) "
_MAY_BE_STATUS = r" (state|type|kind|action|operation) "
_UNDONE_FLAG = r"^ (is )?(cancel\w*|void\w*|refunded|returned|refund|return|deleted|test|storno) "
_MEASURE = r"^ (sales |base |order )?(unit|measure|pack|pack size|case size|einheit|currency) $"
_MEASURE += r"| uom | of measure | currency code "
_BOOKKEEPING = r" (created|updated|modified|changed|entered|approved|exported|loaded|as of) "
# Values
_UNDONE = re.compile(r"(?i)cancel|void|refund|return|delet|reject|fail|draft|stor?no|an+ul|^test$")
_ORDINARY = re.compile(
    r"(?i)^$|complete|ship|deliver|paid|fulfil|sale|sold|done|closed|invoiced|posted|confirm|"
    r"process|pending|open|activ|approved|success|authori|normal|^ok$"
)
_ROWS_FOR_PRICES = 50_000
_NAMED = 3  # values of one column


def columns_to_watch(header: Sequence[str], layout: Layout, options: ReadOptions) -> dict[str, int]:
    """The unused columns whose names suggest a status or a unit, unless --column dismisses them."""
    if layout.table.name in (ITEMS.name, STORES.name):
        return {}  # an item's status or unit is a fact about it, and changes no row
    pattern = "|".join([_STATUS, _MAY_BE_STATUS, _UNDONE_FLAG, _MEASURE])
    unused = _unused(header, layout, options)
    return {name: at for name, at in unused.items() if re.search(pattern, words_of(name))}


def unused_dates(source: Source, layout: Layout, options: ReadOptions) -> Counter[str]:
    """A column of dates beside a table's own most likely says when a row ends."""
    unused = _unused(source.header, layout, options)
    unused = {
        name: at for name, at in unused.items() if not re.search(_BOOKKEEPING, words_of(name))
    }
    if layout.table not in (EVENTS, OVERRIDES, PLAN) or "to" in layout.positions or not unused:
        return Counter()
    found: Counter[str] = Counter()
    first = next(source.chunks([*unused.values()]), None)
    for name, column in zip(unused, first.columns, strict=True) if first else ():
        texts = [text for text in _texts(column[:1000])[0] if text]
        is_spelled = any(re.search(r"\d[-/. ]\w+[-/. ]\d|\d-?W\d", text) for text in texts)
        readings = (parse_times(pa.array(texts), order, None)[1] for order in ("dmy", "mdy"))
        if is_spelled and not all(unreadable.any() for unreadable in readings):
            what = f"{layout.table.name} files have dates in {name!r}, which is not used"
            remedy = f"if a row lasts until then, give {as_flag('--column', f'to={name}')}"
            if layout.table == PLAN:
                remedy = "give a row for each date, and one for when the price changes back"
            found[Finding("column-unused", what, example=name, remedy=remedy)] = 1
    return found


def unused_in_stock(header: Sequence[str], layout: Layout, options: ReadOptions) -> Counter[str]:
    """Any further column of the stock may be meant to change an order."""
    return Counter(
        Finding(
            "column-unused",
            f"stock files have a column {name!r}, which is not used",
            example=name,
            remedy=f"if it has no bearing on the orders, give {_dismissal(name)}",
        )
        for name in (_unused(header, layout, options) if layout.table == STOCK else ())
    )


def describe_watched(
    layout: Layout, header: Sequence[str], columns: dict[str, pa.Array], rows: pa.Table
) -> Counter[str]:
    """The doubts that the watched `columns`, by header, raise about the same `rows`."""
    found: Counter[str] = Counter()
    counts = rows["units"].to_numpy() > 0 if "units" in rows.column_names else np.True_
    tested = {header[at] for at in layout.tested.values() if isinstance(at, int)}
    for name, column in columns.items():
        texts, codes = _texts(column)
        if re.search(_MEASURE, words_of(name)):
            found += _mixed_measures(name, texts, codes, rows)
        elif len(texts):
            rows_of = np.bincount(codes, counts | np.zeros(len(codes), bool), len(texts))
            found += _statuses(name, texts, rows_of.astype(int), name in tested, layout)
    return found


def _statuses(
    name: str, texts: list[str], rows: np.ndarray, is_tested: bool, layout: Layout
) -> Counter[str]:
    """Rows that may never have come about. A return that is written as negative is in no doubt."""
    keeping = {text: Condition(name, "!=", text) for text in texts}
    if re.search(_UNDONE_FLAG, words_of(name)):
        is_doubtful = ~means_nothing(pa.array(texts))
        if is_doubtful.sum() > 1 and (~is_doubtful).sum() == 1:  # such as when it was cancelled
            keeping = dict.fromkeys(texts, Condition(name, "=", texts[is_doubtful.argmin()]))
    else:
        is_doubtful = np.array([bool(_UNDONE.search(text)) for text in texts])
        if re.search(_STATUS, words_of(name)) and not is_tested:
            is_unknown = np.array([not _ORDINARY.search(text) for text in texts])
            is_doubtful |= is_unknown & (np.arange(len(texts)) != rows.argmax())
    by_condition: Counter[Condition] = Counter()
    for at in np.flatnonzero(is_doubtful & (rows > 0)):
        by_condition[keeping[texts[at]]] += int(rows[at])
    found: Counter[str] = Counter()
    for kept, count in by_condition.most_common(_NAMED):
        value = repr(kept.value[:60]) if kept.sign == "!=" else "a value"
        what = f"{layout.table.name} rows have {value} in the column {name!r}, and were counted"
        leave_out = (
            f"give {as_flag('--where', str(kept))}" if layout.table.is_main else "remove them"
        )
        remedy = f"to leave them out, {leave_out}; if they count, give {_dismissal(name)}"
        found[Finding("status-unused", what, example=name, remedy=remedy)] = count
    return found


def _mixed_measures(name: str, texts: list[str], codes: np.ndarray, rows: pa.Table) -> Counter[str]:
    """Items whose rows are in several units or currencies."""
    is_money = "currency" in plain(name)
    if len(texts) < 2 or not {"item", "price" if is_money else "units"} <= {*rows.column_names}:
        return Counter()
    key = ["item", "store"] if is_money else ["item"]
    measure = np.array([plain(text) for text in texts], object)[codes]
    given = rows.select(key).to_pandas().assign(measure=measure)[measure != ""]
    kinds = given.groupby(key, observed=True, dropna=False)["measure"].transform("nunique")
    if not (mixed := int((kinds > 1).sum())):
        return Counter()
    what = f"rows are of items that have several values in the column {name!r}, which is not used"
    remedy = f"convert them to one; or, if they mean the same, give {_dismissal(name)}"
    return Counter({Finding("units-mixed", what, example=name, remedy=remedy): mixed})


def describe_totals(headers: Sequence[str], layout: Layout, rows: pa.Table) -> Counter[str]:
    """A price that is really the line's total: within an item, it is steadier once divided."""
    header, head = headers[layout.positions["price"]], rows[:_ROWS_FOR_PRICES]
    units, price = (head[name].to_numpy() for name in ("units", "price"))
    is_sale = (units > 0) & (price > 0) & (not layout.price_is_revenue)
    item = head["item"].combine_chunks().indices.to_numpy()[is_sale]
    lines = np.bincount(item)

    def spread(values: np.ndarray) -> float:
        logs = np.log(values)
        return float(((logs - np.bincount(item, logs)[item] / lines[item]) ** 2).sum())

    # With ten degrees of freedom, a true price would hardly follow the units so closely by chance.
    price, each = price[is_sale], price[is_sale] / units[is_sale]
    if len(item) - np.count_nonzero(lines) < 10 or 4 * spread(each) + 1e-6 >= spread(price):
        return Counter()
    what = f"files have prices in {header!r} that rise with the units, as a line's total does"
    remedy = f"if they are totals, give {as_flag('--column', f'revenue={header}')}"
    return Counter({Finding("price-is-total", what, example=header, remedy=remedy): 1})


def _unused(header: Sequence[str], layout: Layout, options: ReadOptions) -> dict[str, int]:
    used = {*layout.positions.values(), *layout.day_columns}
    dismissed = {plain(name) for name, theirs in options.columns.items() if not theirs}
    return {
        name: at
        for at, name in enumerate(header)
        if name and at not in used and plain(name) not in dismissed and header.count(name) == 1
    }


def _dismissal(name: str) -> str:
    return as_flag("--column", f"{name.replace('=', '')}=")


def _texts(column: pa.Array) -> tuple[list[str], np.ndarray]:
    try:
        values, codes = distinct_text(column)
    except BadValue:  # a column that is not used may hold anything
        return [], np.zeros(len(column), int)
    return values.to_pylist(), codes
