"""Stock, overrides and plans for the simulated chain of `tests.support.retail`."""

import numpy as np
import pandas as pd

from tests.support.retail import day, make_sales

KEY = ["store", "item"]
REASON = '<img src=x onerror="console.log(1)"> [bold]=1+1 {0} \x1b[31m'


def make_stock(sales, units=3.0, **columns):
    return sales[KEY].drop_duplicates(ignore_index=True).assign(units=units, **columns)


def make_overrides(*rows):
    """From (item, store, first day, last day, factor) and perhaps a reason. None is empty."""
    dated = [
        (item, store, day(first), last and day(last), factor, *reason, None)[:6]
        for item, store, first, last, factor, *reason in rows
    ]
    return pd.DataFrame(dated, columns=["item", "store", "from", "to", "factor", "reason"])


def make_plan(days=range(60, 67), **sizes):
    """Every series at its usual price."""
    rows = make_sales(days=days.stop, **sizes).query("day in @days")
    return rows[[*KEY, "date", "day"]].assign(price=2.0).reset_index(drop=True)


def sales_by(step):
    """60 steps of counted goods and the weighed `i0`, and the dates of the 7 steps after them."""
    dates = pd.date_range(
        "2019-01-01", periods=67, freq={"day": "D", "week": "W", "month": "ME"}[step]
    )
    sales = make_sales()
    weights = np.random.default_rng(1).gamma(20, 0.01, len(sales)).round(3)
    sales["units"] *= np.where(sales["item"] == "i0", weights, 1)
    return sales.assign(date=dates.date[sales["day"]]), dates.date[60:]


def paths_of(tables):
    """The published paths in units, (series, H, S), in the order of the other tables."""
    rows = tables["paths"]
    units = np.stack(rows["samples"]) * rows["scale"].to_numpy()[:, None]
    return units.reshape(len(tables["series"]), -1, units.shape[1])


def codes(summary):
    return {found.code: found for found in summary.warnings}
