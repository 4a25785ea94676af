"""Stored output folders, with their simulated input, which every later version must open.

Each was written by the release of its format, and stays as it is. For the format of a new release,
`python -m tests.support.stored_state` adds a folder by days and one by weeks.
"""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

from pipeline.retail.state.migrations import FORMAT_VERSION
from tests.support.retail import Shop, make_events, make_items, make_sales

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "state-1"
NETWORK_FOLDER, LAST_STEPS = FIXTURES / "network-state-1", "2025-06-03 18:00"
SETTINGS = {
    "items": make_items(),
    "events": make_events((10, "fair"), (42, "fair")),
    "group": "dept",
    "covariates": ["promo"],
}

# From format 2 on: more than a year, with two events that coincide and one of a single store.
DAYS_LEARNED = 420
_EVENTS = make_events(
    *((number, "fair") for number in (40, 150, 300, 423)),
    *((number, "parade") for number in (40, 300, 423)),
    *((number, "match", "s01") for number in (90, 200, 425)),
)
BY_STEP = {
    "day": SETTINGS | {"events": _EVENTS},
    "week": SETTINGS | {"events": _EVENTS, "step": "week", "horizon": 3, "windows": (1, 3)},
}


def unpack(out):
    """Copy the output of format 1 to `out`; give its sales, the next night's, and the settings."""
    shutil.copytree(FOLDER / "out", out)
    sales = pd.read_parquet(FOLDER / "sales.parquet")
    return sales.query("day < 40"), sales.query("day == 40"), SETTINGS


def folder_of(version, step):
    return FIXTURES / f"state-{version}-by-{step}"


def unpack_later(out, version, step):
    """Like `unpack` for a later format, with the sales of the next two weeks."""
    shutil.copytree(folder_of(version, step) / "out", out)
    sales = pd.read_parquet(folder_of(version, step) / "sales.parquet")
    is_learned = sales["day"] < DAYS_LEARNED
    return sales[is_learned], sales[~is_learned], BY_STEP[step]


def unpack_network(out):
    """Copy the output to `out`; give all the flows, and those that it has not seen."""
    shutil.copytree(NETWORK_FOLDER / "out", out)
    flows = pd.read_parquet(NETWORK_FOLDER / "flows.parquet")
    return flows, flows[flows["time"] >= LAST_STEPS]


def make(scratch, step):
    sales = make_sales(days=DAYS_LEARNED + 14).assign(promo=lambda sales: sales["price"] < 2)
    sales.loc[sales["day"].isin([40, 150, 300, 423]), "units"] *= 2
    shop, folder = Shop(scratch), folder_of(FORMAT_VERSION, step)
    shop.run(sales[sales["day"] < DAYS_LEARNED], **BY_STEP[step])
    for record in shop.out.glob("_runs/*.json"):
        record.write_text(record.read_text().replace(str(scratch), "."))
    shutil.copytree(shop.out, folder / "out", ignore=shutil.ignore_patterns("_staging", "*lock*"))
    sales.to_parquet(folder / "sales.parquet", index=False)


if __name__ == "__main__":
    for step in BY_STEP:
        with tempfile.TemporaryDirectory() as scratch:
            make(Path(scratch), step)
