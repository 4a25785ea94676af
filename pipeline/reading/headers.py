"""Which of a file's columns is which."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pipeline.errors import InputError, as_flag
from pipeline.limits import MAX_COLUMNS
from pipeline.reading.conditions import Condition
from pipeline.reading.days import ORDERS, days_of_period, parse_day, period_formats
from pipeline.reading.tables import ORDER_TERMS, SALES, Kind, ReadOptions, Table
from pipeline.reading.times import advise_formats

# Our own name comes first; then the names before a bar; then those after it. Two columns of the
# same rank are ambiguous. Any name also matches with id, code, number, nbr or no after it.
USUAL_NAMES = {
    "item": "sku product article stock_code unique_id upc ean gtin barcode lineitem_sku "
    "| item_name product_name | lineitem_name order_lines_product row_labels",
    "store": "shop branch outlet location site | store_name shop_name",
    "date": "ds sales_date sale_date order_date invoice_date transaction_date business_date "
    "| day timestamp datetime transaction_timestamp | time | purchase_date created_at",
    "units": "qty quantity sales y units_sold unit_sales quantity_sold qty_sold sales_units "
    "sales_qty sales_quantity sold demand | lineitem_quantity order_lines_quantity",
    "price": "sell_price unit_price selling_price sale_price sales_price",
    "revenue": "| line_total",
    "in_stock": "is_in_stock",
    "event": "event_name holiday holiday_name | name",
    "origin": "from source start_station from_station origin_station",
    "destination": "to dest target end_station to_station destination_station",
    "time": "timestamp datetime start_time started_at departure_time ds | date",
    "count": "trips flow ridership passengers",
    "category": "cat",
    "dept": "department",
    "pack": "pack_size case_size case_pack units_per_case order_multiple",
    "min_order": "moq minimum_order min_order_qty min_order_quantity minimum_order_quantity",
    "min_stock": "minimum_stock | presentation_stock safety_stock",
    "max_stock": "maximum_stock | shelf_capacity",
    "delivery_days": "delivery_weekdays",
}
_LAST_DAY = "to_date end end_date valid_to until | through thru till ends last_day valid_until"
_NAMES_IN_TABLE = {  # in place of the usual ones: a stock table's `sales` are not its units
    "stock": {
        "units": "on_hand stock_on_hand units_on_hand qty_on_hand stock inventory | qty quantity "
        "| quantity_on_hand on_hand_qty soh | available qty_available available_quantity",
        "on_order": "qty_on_order units_on_order on_order_qty incoming | in_transit inbound",
        "reserved": "committed allocated qty_reserved reserved_qty reserved_quantity",
        "expires": "expiry expiry_date expiration expiration_date | sell_by | use_by | best_before",
        "counted": "count_date counted_on counted_at | stock_date snapshot_date",
        "arrives": "arrival arrival_date delivery_date due_date eta",
    },
    "against": {
        "forecast": "prediction yhat forecast_units forecast_qty | mean | units qty quantity",
        "as_of": "cutoff origin made_on",
    },
    "overrides": {
        "from": "from_date start start_date valid_from",
        "to": _LAST_DAY,
        "units": "",
    },
    "events": {"date": USUAL_NAMES["date"] + "| from start start_date", "to": _LAST_DAY},
}
_AMOUNTS = (*ORDER_TERMS, "on_order", "reserved", "units")
_UNITS = (
    "in",
    "days",
    "weeks",
    "months",
    "steps",
    "units",
    "qty",
    "quantity",
    "size",
    "per",
    "unit",
)
_ID_ENDINGS = ("", "id", "code", "number", "nbr", "no")
_CURRENCY = re.compile(r"[€£¥₹]|(?<=[ _(\[])(usd|eur|gbp|chf|cad|aud|jpy|inr)\b")
_NUMBERED_DAY = re.compile(r"d_?([0-9]{1,5})", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"[T ]00:00.*")


@dataclass(frozen=True)
class Layout:
    """Where a file has each of a table's columns."""

    table: Table
    positions: dict[str, int]  # our name -> the file's column
    partitions: dict[str, tuple[str, str]]  # our name -> a hive folder's key and value
    day_columns: tuple[int, ...]  # in a file with one column per day
    price_is_revenue: bool = False  # whether the column `price` has each row's total
    # Further columns, by their headers: positions, or the values of hive folders
    tested: dict[str, int | str] = field(default_factory=dict)  # by --where, as it names them
    watched: dict[str, int] = field(default_factory=dict)  # not used, but they may matter


def plain(name: str) -> str:
    """A header without case, spaces and punctuation, and with any currency written as $.

    So `Price (EUR)` can be a price, while `Sales ($)` is not taken for units.
    """
    return re.sub(r"[^\w$]|_", "", _CURRENCY.sub("$", name.casefold())) or name


def day_number(name: str) -> int | None:
    """The number of a day column such as M5's `d_7`; None for any other header."""
    match = _NUMBERED_DAY.fullmatch(name)
    return int(match[1]) if match else None


class HeaderReader:
    """Finds one table's columns in headers."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table = table
        self.options = options
        self.kinds = table.kinds(options)
        self.takes_revenue = table == SALES and "revenue" not in self.kinds
        absent = {name for name, header in options.columns.items() if not header}
        self.counts_rows = table == SALES and options.count_rows
        absent |= {"units"} if self.counts_rows else set()
        self.ranks = {
            name: [] if name in absent else self._ranked_names(name)
            for name in [*self.kinds, *["revenue"] * self.takes_revenue]
        }

    def _ranked_names(self, name: str) -> list[set[str]]:
        is_text = self.kinds.get(name) is Kind.TEXT
        endings = _ID_ENDINGS if is_text else ("", "$") if name in ("price", "revenue") else ("",)
        usual = [
            {plain(word) + end for word in rank for end in endings} for rank in self._usual(name)
        ]
        if name not in self.options.columns:
            return [{plain(name)}, *usual]
        given = {plain(self.options.columns[name])}
        if name in SALES.columns and name in _NAMES_IN_TABLE.get(self.table.name, {}):
            # The flag is for the sales, and here such a column may well be what sold.
            return [{plain(name)}, usual[0], given, *usual[1:]]
        return [given] if self._must_hold(name) else [given, {plain(name)}, *usual]

    def _usual(self, name: str) -> list[list[str]]:
        """The names that a column goes by in this table, in ranks."""
        names = USUAL_NAMES | _NAMES_IN_TABLE.get(self.table.name, {})
        first, *others = (rank.split() for rank in names.get(name, "").split("|"))
        return [[name, *first], *others]

    def _must_hold(self, name: str) -> bool:
        return self.table.is_main and name not in set(self.options.attributes) - {"store", "item"}

    def score(self, row: Sequence[str]) -> int:
        """How many of the required columns a row names."""
        cells = {plain(cell) for cell in row}
        found = {name for name in self.table.required if any(cells & r for r in self.ranks[name])}
        if self.table == SALES and found == {"item"} and any(map(self._is_day, row)):
            return len(SALES.required)
        return len(found)

    def layout(self, header: Sequence[str], partitions: Mapping[str, str], file: str) -> Layout:
        """Find the table's columns in a header, or among the keys of the file's hive folders.

        Raises InputError, naming `file`, if one that is needed is missing or ambiguous.
        """
        if len(header) > MAX_COLUMNS:
            raise InputError(f"{file} has {len(header):,} columns; the limit is {MAX_COLUMNS:,}.")
        self._refuse_reversed(header)
        positions = self._match(header, file)
        if "time" in positions and "time" not in self.options.columns:
            _refuse_split_time(header, positions["time"], file)
        if "reserved" in positions and "available" in plain(header[positions.get("units", 0)]):
            del positions["reserved"]  # they have been taken off already
        revenue = positions.pop("revenue", None) if self.takes_revenue else None
        keys = list(partitions)
        in_folders = {
            name: (keys[position], partitions[keys[position]])
            for name, position in self._match(keys, file).items()
            if name not in positions and name in self.kinds
        }
        found = {*positions, *in_folders, *["revenue"] * (revenue is not None)}
        days: tuple[int, ...] = ()
        if self.table == SALES and not found & {"date", "units"}:
            days = tuple(position for position, name in enumerate(header) if self._is_day(name))
            found |= {"date", "units"} if days else set()
        if missing := [name for name in self.ranks if name not in found and self._is_needed(name)]:
            raise InputError(self._missing(missing, header, file))
        is_total = revenue is not None and not days
        is_total &= "price" not in found or "revenue" in self.options.columns
        positions |= {"price": revenue} if revenue is not None and is_total else {}
        tested = self._find_tested(header, partitions, positions, in_folders, file)
        return Layout(self.table, positions, in_folders, days, is_total, tested)

    def _find_tested(
        self,
        header: Sequence[str],
        partitions: Mapping[str, str],
        positions: Mapping[str, int],
        in_folders: Mapping[str, tuple[str, str]],
        file: str,
    ) -> dict[str, int | str]:
        """Where the columns of --where are. Each may go by its header, or by our name for it."""
        places: dict[str, int | str] = {name: value for name, (_, value) in in_folders.items()}
        places |= {plain(name): position for name, position in positions.items()}
        for spell in (plain, str):  # the later ones win
            places |= {spell(key): value for key, value in partitions.items()}
            places |= {spell(name): position for position, name in enumerate(header)}
        tested = {}
        for condition in map(Condition.parse, self.options.where if self.table.is_main else ()):
            name = condition.column
            if (place := places.get(name, places.get(plain(name)))) is None:
                raise InputError(
                    f"{file} has no column {name[:60]!r}, which --where names. Its columns: "
                    f"{_shown(header)}."
                )
            tested[name] = place
        return tested

    def others_like(self, name: str, unused: Sequence[str]) -> list[str]:
        """The `unused` headers that are also among a column's usual names."""
        names = {plain(w) + end for rank in self._usual(name) for w in rank for end in _ID_ENDINGS}
        return [header for header in unused if plain(header) in names]

    def _is_day(self, name: str) -> bool:
        text, stated = _TIME_OF_DAY.sub("", name), self.options.date_format
        is_date = any(parse_day(text, order) is not None for order in ORDERS)
        return is_date or day_number(name) is not None or days_of_period(text, stated) is not None

    def near_misses(self, found: Collection[str], unused: Sequence[str]) -> dict[str, str]:
        """For each optional column that was not `found`, an `unused` header with its name in it.

        Without its `store`, one store's closure would shut them all, and without its `to`, an
        override would last for good. The sales are exempt: a `total_price` there is no price.
        """
        optional = () if self.table.is_main else self.table.optional
        absent = [name for name in optional if name not in found and self.ranks[name]]
        return {
            name: header
            for name in absent
            for header in reversed(unused)
            if any(
                words_of(word) in words_of(header) for rank in self._usual(name) for word in rank
            )
            and (name not in _AMOUNTS or _is_in_units(header, name))
        }

    def _refuse_reversed(self, header: Sequence[str]) -> None:
        """Refuse `--column Country=store`. Were it passed over, all stores would be one."""
        for name in self.options.unused_names:
            if (meant := self.options.columns[name]) in self.ranks and name in header:
                raise InputError(
                    f"{_flag(name, meant)} is the wrong way round. Give {_flag(meant, name)}"
                )

    def _is_needed(self, name: str) -> bool:
        if name == "units" and self.counts_rows:
            return False
        asked_for = bool(self.options.columns.get(name)) or name in self.options.covariates
        return self.table.needs(name) or (asked_for and self._must_hold(name))

    def _match(self, header: Sequence[str], file: str) -> dict[str, int]:
        plain_header = [plain(name) for name in header]
        positions = {}
        for name, ranks in self.ranks.items():
            # A column that the user has given another meaning is not guessed to have this one.
            taken = {plain(self.options.columns.get(other, "")) for other in self._rivals(name)}
            taken |= {plain(other) for other in self.options.covariates if other != name}
            for index, rank in enumerate(ranks):
                wanted = rank if index == 0 and name in self.options.columns else rank - taken
                matches = [i for i, cell in enumerate(plain_header) if cell in wanted]
                exact = [i for i in matches if header[i] == self.options.columns.get(name)]
                if len(exact or matches) > 1:
                    first, second = (header[i] for i in (exact or matches)[:2])
                    raise InputError(
                        f"{file}: columns {first!r} and {second!r} could both be `{name}`. "
                        + ("Rename one." if first == second else f"Say which: {_flag(name, first)}")
                    )
                if matches:
                    positions[name] = (exact or matches)[0]
                    break
        return positions

    def _rivals(self, name: str) -> list[str]:
        own = self.table.columns + ("revenue",) * self.takes_revenue
        return [other for other in own if other != name and name in own]

    def _missing(self, names: Sequence[str], header: Sequence[str], file: str) -> str:
        given, dated = self.options.columns, [name for name in header if re.search(r"\d\d", name)]
        may_be_wide = self.table == SALES and {"date", "units"} <= set(names) and dated[1:]
        if may_be_wide and (formats := period_formats(dated)):
            return f"{file} has columns such as {dated[0]!r}. {advise_formats(formats)}"
        wanted = " or ".join(
            f"{given[name]!r} (given for `{name}`)" if given.get(name) else f"`{name}`"
            for name in names
        )
        remedy = " ".join(f"--column {name}=NAME" for name in names)
        return (
            f"{file} has no column {wanted}, which the {self.table.name} table needs. Its columns: "
            f"{_shown(header)}. Say which is meant with {remedy}."
        ) + " If each row is one unit, give --count-rows" * (
            self.table == SALES and "units" in names and "units" not in given
        )


def _is_in_units(header: str, name: str) -> bool:
    """Whether a header only adds a unit to a name, as `lead_time_days` does."""
    return set(words_of(header).split()) <= {*name.split("_"), *_UNITS}


def _shown(header: Sequence[str]) -> str:
    return ", ".join(repr(cell[:40]) for cell in header[:12]) + " …" * (len(header) > 12) or "none"


def _refuse_split_time(header: Sequence[str], position: int, file: str) -> None:
    """Refuse a date with its hour in another column, or a day's trips would all be at midnight."""
    if plain(header[position]) == "date" and "hour" in map(plain, header):
        raise InputError(f"{file} has the date and the hour apart. Join them in a column `time`.")


def words_of(header: str) -> str:
    """A header's words in lower case, each between spaces: " pack size " for `PackSize`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", header)
    return f" {parted.casefold().strip()} "


def _flag(name: str, header: str) -> str:
    return as_flag("--column", f"{name}={header}")
