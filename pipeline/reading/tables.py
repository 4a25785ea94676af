"""The input tables, and what a user can say about how to read them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import Enum, auto


class Kind(Enum):
    """What a column holds."""

    TEXT = auto()
    DAY = auto()
    TIME = auto()
    NUMBER = auto()
    FLAG = auto()
    CATEGORY = auto()  # a covariate whose values are words, such as kinds of promotion


KINDS = {
    "store": Kind.TEXT,
    "item": Kind.TEXT,
    "event": Kind.TEXT,
    "origin": Kind.TEXT,
    "destination": Kind.TEXT,
    "date": Kind.DAY,
    "time": Kind.TIME,
    "units": Kind.NUMBER,
    "count": Kind.NUMBER,
    "price": Kind.NUMBER,
    "in_stock": Kind.FLAG,
}
ORDER_TERMS = (
    "lead_time",
    "review",
    "service_level",
    "holding_cost",
    "shortage_cost",
    "pack",
    "min_order",
    "shelf_life",
    "waste_cost",
    "delivery_days",
    "min_stock",
    "max_stock",
)
# These mean something only in their own tables. Elsewhere they may name a covariate or attribute.
_OWN_KINDS = {
    **dict.fromkeys(
        (*ORDER_TERMS, "on_order", "reserved", "forecast", "factor", "like_factor", "revenue"),
        Kind.NUMBER,
    ),
    **dict.fromkeys(("lower_window", "upper_window"), Kind.NUMBER),
    **dict.fromkeys(("arrives", "expires", "counted", "as_of", "from", "to"), Kind.DAY),
    **dict.fromkeys(("reason", "replaces", "like", "delivery_days"), Kind.TEXT),
}

OUT_OF_STOCK = "units when out of stock"  # a column that the reader makes of `in_stock`


@dataclass(frozen=True)
class ReadOptions:
    """The columns wanted beyond a table's own, and answers to what a file leaves open."""

    columns: Mapping[str, str] = field(default_factory=dict)  # our name -> the user's; "" for none
    date_format: str | None = None
    timezone: str | None = None
    covariates: tuple[str, ...] = ()
    attributes: tuple[str, ...] = ()  # text columns, read where a table has them
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    day_one: date | None = None  # the date of a column named d_1
    where: tuple[str, ...] = ()  # conditions on the main table's rows
    count_rows: bool = False  # whether each row of the sales is one unit
    fill_down: bool = False  # whether an empty date or store of the sales is the one above
    week_start: int = 0  # the weekday, from Monday, on which a week such as 2025-W27 begins
    # NUMBER or CATEGORY, for the covariates whose kind is known. `find_pieces` adds the others.
    covariate_kinds: Mapping[str, Kind] = field(default_factory=dict)

    @property
    def unused_names(self) -> list[str]:
        """The names given with --column that no table reads."""
        named = {name for name, header in self.columns.items() if header}
        return sorted(named - {*KINDS, *_OWN_KINDS, *self.covariates, *self.attributes})


@dataclass(frozen=True)
class Table:
    """One kind of input table, such as the sales, and the columns that it has."""

    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    has_covariates: bool = False
    has_attributes: bool = False
    is_main: bool = False  # the table that --column and --covariate must hold true for
    is_daily: bool = False  # whether a row that is dated by a week or month is one for each day
    replaceable: tuple[str, ...] = ()  # of the required columns: others may stand in for them

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's own columns, which are all but its covariates and attributes."""
        return self.required + self.optional

    def needs(self, name: str) -> bool:
        """Whether every file must have a column, and every row a value in it."""
        return name in self.required and name not in self.replaceable

    def own(self, *kinds: Kind) -> list[str]:
        """Those of the table's own columns that hold one of these kinds."""
        return [name for name, kind in self.kinds(ReadOptions()).items() if kind in kinds]

    def kinds(self, options: ReadOptions) -> dict[str, Kind]:
        """Every column to look for in the table's files, and what it holds."""
        kinds = {name: KINDS.get(name) or _OWN_KINDS[name] for name in self.columns}
        if self.has_covariates:
            names = (name for name in options.covariates if name not in KINDS)
            kinds |= {name: options.covariate_kinds.get(name, Kind.NUMBER) for name in names}
        if self.has_attributes:
            taken = {*KINDS, *kinds}
            kinds |= {name: Kind.TEXT for name in options.attributes if name not in taken}
        return kinds


SALES = Table(
    "sales",
    ("item", "date", "units"),
    ("store", "price", "in_stock"),
    has_covariates=True,
    has_attributes=True,
    is_main=True,
)
PLAN = Table("plan", ("item", "date"), ("store", "price"), has_covariates=True, is_daily=True)
ITEMS = Table("items", ("item",), ("replaces", "like", "like_factor"), has_attributes=True)
STORES = Table("stores", ("store",), has_attributes=True)
EVENTS = Table(
    "events", ("date", "event"), ("store", "to", "lower_window", "upper_window"), is_daily=True
)
STOCK = Table(
    "stock",
    ("item", "units"),
    ("store", "arrives", "expires", "on_order", "reserved", "counted", *ORDER_TERMS),
)
ITEM_TERMS = Table("items", ("item",), ORDER_TERMS, has_attributes=True)
OVERRIDES = Table(
    "overrides",
    ("item", "from", "factor"),
    ("store", "to", "units", "reason"),
    has_attributes=True,
    replaceable=("item", "factor"),
)
AGAINST = Table("against", ("item", "date", "forecast"), ("store", "as_of"))
FLOWS = Table("flows", ("origin", "destination", "time"), ("count",), is_main=True)
