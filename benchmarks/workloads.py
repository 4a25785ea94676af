"""The inputs that speed is measured on, and the flags that run them."""

import datetime as dt
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from measuring import Measured, measure_run

from pipeline.simulation import Chain, simulate_chain

TABLES = ("sales", "plan", "items", "stores", "events")
M5_AS_OF, M5_DAYS = dt.date(2016, 4, 24), 419
M5_LEVELS = (
    "all state store category dept state,category state,dept store,category store,dept "
    "item state,item"
)
M5_FLAGS = [
    *("--as-of", M5_AS_OF, "--group", "dept"),
    *("--quantiles", "0.005,0.025,0.165,0.25,0.5,0.75,0.835,0.975,0.995"),
    *(word for level in M5_LEVELS.split() for word in ("--level", level)),
]


def flags_of(chain: Chain, sales: object = None) -> list[object]:
    return ["--sales", sales or chain.sales, "--plan", chain.plan, "--events", chain.events]


def m5_flags(folder: Path) -> list[object]:
    files = [word for name in TABLES for word in (f"--{name}", folder / f"{name}.parquet")]
    return files + M5_FLAGS


def copy_m5(source: Path, target: Path, fraction: float, copies: int) -> Path:
    """A fraction of the items, with each store repeated under new ids."""
    target.mkdir()
    items = pq.read_table(source / "items.parquet")["item"][:: round(1 / fraction)]
    for name in TABLES:
        table = pq.read_table(source / f"{name}.parquet", read_dictionary=["store", "item"])
        if "item" in table.column_names and fraction < 1:
            table = table.filter(pc.is_in(table["item"], items.cast(pa.string())))
        with pq.ParquetWriter(target / f"{name}.parquet", table.schema) as writer:
            for copy in range(copies if "store" in table.column_names else 1):
                writer.write(with_store_prefix(table, copy) if copy else table)
    return target


def with_store_prefix(table: pa.Table, prefix: int) -> pa.Table:
    table = table.filter(table["store"].is_valid())  # the first copy has the chain's own events
    store = table["store"].combine_chunks()
    ids = [f"{prefix}-{name}" for name in store.dictionary.to_pylist()]
    renamed = pa.DictionaryArray.from_arrays(store.indices, pa.array(ids, pa.string()))
    return table.set_column(table.column_names.index("store"), table.schema.field("store"), renamed)


def bakery_flags(source: Path, target: Path, copies: int) -> list[object]:
    """The bakery's shops repeated under new ids: many stores, each with three items."""
    sales = pq.read_table(source / "sales.parquet", read_dictionary=["store", "item"])
    with pq.ParquetWriter(target, sales.schema) as writer:
        for copy in range(copies):
            writer.write(with_store_prefix(sales, copy))
    covariates = ["--covariate", "promo", "--covariate", "school_holiday"]
    return ["--sales", target, "--country", "DE", *covariates]


def favorita_flags(source: Path) -> list[object]:
    """The backfill of the accuracy suite: ten dates of 54 stores, which have 103 events."""
    last = pc.max(pq.read_table(source / "sales.parquet", columns=["date"])["date"]).as_py()
    first, last = (f"{last - dt.timedelta(28 * back):%F}" for back in (10, 1))
    files = ["--sales", source / "sales.parquet", "--events", source / "events.parquet"]
    deciles = ",".join(f"0.{digit}" for digit in range(1, 10))
    dates = ["--from", first, "--to", last, "--every", 28]
    return [*files, *dates, "--samples", 100, "--quantiles", deciles]


def daily_backfill_flags(chain: Chain, dates: int) -> list[object]:
    """A backfill of a simulated chain's last days, with groups and four levels of totals."""
    files = ["--sales", chain.sales, "--items", chain.items, "--events", chain.events]
    levels = [word for name in ("all", "store", "store,dept", "item") for word in ("--level", name)]
    span = ["--from", chain.last_day - dt.timedelta(dates - 1), "--to", chain.last_day]
    return [*files, *levels, *span, "--group", "dept"]


def one_night(checkout: Path, scratch: Path, stores: int, items: int) -> Measured:
    """A simulated chain's night: one new day of sales, from the state of the three weeks before."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        out, tonight = Path(folder, "out"), Path(folder, "tonight.parquet")
        chain = simulate_chain(folder, stores, items, days=22)
        eve = chain.last_day - dt.timedelta(1)
        pq.write_table(pq.read_table(chain.sales, filters=[("date", ">", eve)]), tonight)
        measure_run(out, *flags_of(chain), "--as-of", eve, "--samples", 2, checkout=checkout)
        return measure_run(out, *flags_of(chain, tonight), checkout=checkout)
