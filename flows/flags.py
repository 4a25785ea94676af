"""The flags, with the words for them that both `--help` and docs/settings.md show.

Values stay text and are None where not given: `pipeline.settings` parses and checks them, and holds
the defaults, for flags and for `--config` alike. It is slow to import, so help only quotes those.
"""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from typing import Annotated, Any, TypeVar, cast

import typer

Command = TypeVar("Command", bound=Callable[..., Any])


class Under(StrEnum):
    """The headings of `--help`, in order. A command with only a few flags shows none."""

    MAIN = "Main options"
    DRIVERS = "What drives sales"
    ORDERS = "Orders and overrides"
    DATES = "Dates and steps"
    READING = "How files are read"
    PUBLISHED = "What is published"
    NIGHTS = "From night to night"
    CLUSTER = "Where it runs"


def flag(
    name: str,
    metavar: str,
    help: str,
    heading: Under | None = None,
    *,
    default: object = None,
    repeatable: bool = False,
) -> inspect.Parameter:
    """Declare a flag that takes a value. `default` is only quoted in the help."""
    kind = list[str] | None if repeatable else str | None
    help += " Repeatable." if repeatable else ""
    help += "" if default is None else f" [default: {default}]"
    return _parameter(
        name, kind, typer.Option(name, metavar=metavar, help=help, rich_help_panel=heading)
    )


def required(name: str, metavar: str, help: str) -> inspect.Parameter:
    """Declare a flag that must be given. The settings enforce it, since `--config` may give it."""
    return flag(name, metavar, f"{help} [required]", Under.MAIN)


def switch(name: str, help: str, heading: Under | None = None) -> inspect.Parameter:
    """Declare a flag that takes no value."""
    return _parameter(name, bool | None, typer.Option(name, help=help, rich_help_panel=heading))


def takes(*flags: inspect.Parameter) -> Callable[[Command], Command]:
    """Give a command these flags, and `--json`. It receives them as keywords: `--as-of` as `as_of`.

    What it returns is its JSON document.
    """
    flags = (*flags, JSON)

    def declare(command: Command) -> Command:
        @wraps(command)
        def with_json(json: bool | None = None, **given: Any) -> None:
            from flows import terminal

            terminal.wants_json = bool(json)
            terminal.answer(command(**given))

        with_json.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
        with_json.__annotations__ = {flag.name: flag.annotation for flag in flags}
        return cast(Command, with_json)

    return declare


def _parameter(name: str, kind: Any, option: Any) -> inspect.Parameter:
    keyword = name.removeprefix("--").replace("-", "_")
    return inspect.Parameter(
        {"from": "from_date", "to": "to_date"}.get(keyword, keyword),
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind, option],
    )


SALES = required(
    "--sales", "PATH", "The sales: a file, folder, quoted glob, URL or database table."
)
OUT = required("--out", "DIR", "The folder or URL of the tables and the state.")
AS_OF = flag(
    "--as-of", "DATE", "The last step learned from; else the last in the sales.", Under.DATES
)
CONFIG = flag(
    "--config", "FILE", "A TOML file with these settings and the model's. Flags win.", Under.MAIN
)
DIRECT = switch("--direct", "Run without Prefect, and so start sooner.", Under.CLUSTER)
LOOK_BACK = flag(
    "--look-back",
    "STEPS",
    "How late a row may arrive without the whole history. Weeks default to 4, months to 2.",
    Under.NIGHTS,
    default=14,
)
REFIT = switch(
    "--refit", "Set the saved state aside and learn from the given rows alone.", Under.NIGHTS
)
KEEP_STATES = flag(
    "--keep-states",
    "N",
    "How many of the latest runs `dlfm rollback` can undo.",
    Under.NIGHTS,
    default=2,
)
ADD = switch(
    "--add", "Add these rows to those known for their dates, and do not replace them.", Under.NIGHTS
)
STRICT = (
    switch(
        "--strict", "Stop at any warning about the input, before anything changes.", Under.NIGHTS
    ),
    flag(
        "--accept",
        "CODE",
        "A kind of warning that --strict lets pass.",
        Under.NIGHTS,
        repeatable=True,
    ),
)
DELTA = flag(
    "--delta",
    "DIR",
    "Also keep each table as a Delta Lake table here, from now on.",
    Under.PUBLISHED,
)
DATABASE = flag(
    "--database",
    "URL",
    "Also keep each table in this PostgreSQL or SQLite database, from now on.",
    Under.PUBLISHED,
)
JSON = switch("--json", "Print one JSON document, and all else on standard error.", Under.MAIN)
DRY_RUN = switch("--dry-run", "Say what would be removed, and change nothing.")

STEP = flag(
    "--step",
    "UNIT",
    "Forecast by day, week or month; else as the sales' dates suggest.",
    Under.DATES,
)

CHAIN = (
    STEP,
    flag(
        "--dated-by",
        "DAY",
        "Whether a week's or month's date is its first or its last day.",
        Under.DATES,
    ),
    flag("--week-start", "DAY", "The weekday on which weeks start, such as sunday.", Under.DATES),
    flag("--plan", "PATH", "Prices and covariates of the steps ahead.", Under.DRIVERS),
    flag("--items", "PATH", "Attributes of the items, such as dept.", Under.DRIVERS),
    flag("--stores", "PATH", "Attributes of the stores, such as state.", Under.DRIVERS),
    flag("--events", "PATH", "Holidays, other events and closures.", Under.DRIVERS),
    flag(
        "--country", "CODE", "Add a country's public holidays, such as US or DE-BY.", Under.DRIVERS
    ),
    flag(
        "--group",
        "NAME",
        "An item attribute that splits each store's model, such as dept.",
        Under.DRIVERS,
    ),
    flag(
        "--level",
        "KEYS",
        "A level of totals, such as store,dept; all is the chain.",
        Under.PUBLISHED,
        default="all and store",
        repeatable=True,
    ),
    flag(
        "--covariate",
        "NAME",
        "A column of numbers or text, known in advance.",
        Under.DRIVERS,
        repeatable=True,
    ),
)
OVERRIDES = flag(
    "--overrides", "PATH", "A planner's changes to the forecast, as factors or units.", Under.ORDERS
)
AGAINST = flag(
    "--against",
    "PATH",
    "Your own forecasts, to be scored too: item, date, forecast, and perhaps store and as_of.",
    Under.MAIN,
)
STOCK = flag(
    "--stock",
    "PATH",
    "Units on the shelf and on order. With it, orders are published.",
    Under.ORDERS,
)
TERMS = (
    flag(
        "--lead-time",
        "N",
        "Whole steps that pass before an order is on the shelf.",
        Under.ORDERS,
        default=1,
    ),
    flag("--review", "N", "Steps from one order to the next.", Under.ORDERS, default=1),
    flag(
        "--service-level",
        "P",
        "The chance of no lost sale until the next order arrives.",
        Under.ORDERS,
        default=0.95,
    ),
    flag(
        "--holding-cost",
        "X",
        "Order for the least cost: that of a unit left at a step's end.",
        Under.ORDERS,
    ),
    flag("--shortage-cost", "Y", "For the least cost: that of a lost sale.", Under.ORDERS),
    flag("--waste-cost", "Z", "For the least cost: that of a unit that expires.", Under.ORDERS),
    flag("--shelf-life", "N", "Steps on which a delivery may be sold.", Under.ORDERS),
    flag("--delivery-days", "DAYS", "When the supplier comes, such as 'Mon Thu'.", Under.ORDERS),
    flag("--min-stock", "N", "Units to have left when the next order arrives.", Under.ORDERS),
    flag("--max-stock", "N", "The most units that the shelf holds.", Under.ORDERS),
)
ORDERS = (STOCK, *TERMS)
READING = (
    flag(
        "--column",
        "NAME=YOURS",
        "Your name for a column, such as units=Quantity; store= says that there is none.",
        Under.READING,
        repeatable=True,
    ),
    flag(
        "--timezone",
        "ZONE",
        "The time zone of the business day, such as Europe/Berlin.",
        Under.READING,
    ),
    flag(
        "--date-format",
        "FORMAT",
        "How dates are written, such as %d/%m/%Y; or weeks or months, such as %G%V or %b-%y.",
        Under.READING,
    ),
    flag(
        "--decimal",
        "MARK",
        "The decimal mark, a point or a comma, where a file leaves it open.",
        Under.READING,
    ),
    flag(
        "--encoding",
        "NAME",
        "The encoding of text files that are not UTF-8, such as cp1251.",
        Under.READING,
    ),
)
READING_SALES = (
    *READING,
    flag(
        "--where",
        "CONDITION",
        "Keep the sales rows that match, such as 'status != Cancelled'; also =, < and >.",
        Under.READING,
        repeatable=True,
    ),
    switch("--count-rows", "Each sales row is one unit.", Under.READING),
    switch("--fill-down", "An empty date or store is that of the row above.", Under.READING),
    flag(
        "--day-one", "DATE", "The date of column d_1 in a file with numbered days.", Under.READING
    ),
)
SAMPLING = (
    flag(
        "--quantiles",
        "LIST",
        "Quantiles to publish.",
        Under.PUBLISHED,
        default="0.025,0.1,0.25,0.5,0.75,0.9,0.95,0.975",
    ),
    flag("--samples", "N", "Joint sample paths.", Under.PUBLISHED, default=1000),
    flag("--seed", "N", "The seed of the sample paths.", Under.PUBLISHED, default=0),
)
HORIZON = flag(
    "--horizon",
    "STEPS",
    "Steps to forecast. Weeks default to 13, months to 12.",
    Under.MAIN,
    default=28,
)
FORECAST = (
    HORIZON,
    flag(
        "--windows",
        "LIST",
        "Lead times in steps to sum over; else those that fit of 7,14,28 days, 2,4,13 weeks or "
        "3,6,12 months.",
        Under.PUBLISHED,
    ),
    *SAMPLING,
    flag(
        "--copula",
        "NAME",
        "The copula of the sample paths: normal or t.",
        Under.PUBLISHED,
        default="normal",
    ),
    switch("--save-paths", "Also write the sample paths.", Under.PUBLISHED),
)
CLUSTER = (
    flag("--workers", "N", "Worker processes on this machine; else one per core.", Under.CLUSTER),
    flag("--scheduler", "ADDRESS", "Use an existing Dask cluster.", Under.CLUSTER),
)
BLOCK_SIZE = flag(
    "--block-size",
    "N",
    "The most series in one task. Lower it to use less memory.",
    Under.CLUSTER,
    default=4096,
)

RETAIL = (
    *CHAIN,
    OVERRIDES,
    *FORECAST,
    *READING_SALES,
    *CLUSTER,
    BLOCK_SIZE,
    KEEP_STATES,
    DELTA,
    DATABASE,
    *STRICT,
    CONFIG,
)
