"""What the page shows of tonight's orders, and of why each forecast is what it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pipeline.publishing import Published, layout
from pipeline.report import rows
from pipeline.retail.explain import explain_series
from pipeline.retail.state.inputs import has_inputs
from pipeline.schemas import ORDERS

_KEY = ["store", "item"]
_MOST_ORDERS, _MOST_IN_STORE = 300, 10


@dataclass(frozen=True)
class OrderSummary:
    """The orders with most at stake, and the sums of all."""

    urgent: pd.DataFrame  # the chain's and each store's, by lost revenue and then by lost units
    by_store: pd.DataFrame  # `series`, `lines` with a quantity, `quantity`, `lost`, `lost_revenue`


def summarise_orders(published: Published) -> OrderSummary | None:
    """Read `orders`, a file at a time. None if there are none."""
    urgent, sums = pd.DataFrame(), []
    for part in filter(len, published.parts(ORDERS.name)):
        orders = part.to_pandas(date_as_object=False)
        orders["lost"] = orders["expected_lost_before"] + orders["expected_lost"]
        counted = orders.assign(series=1, lines=(orders["quantity"] > 0).astype(int))
        sums.append(
            counted.groupby("store")[["series", "lines", "quantity", "lost", "lost_revenue"]].sum()
        )
        urgent = pd.concat([urgent, orders[orders["lost"] > 0]]).sort_values(
            ["lost_revenue", "lost", *_KEY], ascending=[False, False, True, True], ignore_index=True
        )
        leads = urgent.groupby("store").cumcount() < _MOST_IN_STORE
        urgent = urgent[leads | (urgent.index < _MOST_ORDERS)]
    return OrderSummary(urgent, pd.concat(sums).groupby(level=0).sum()) if sums else None


def show_orders(orders: OrderSummary, stores: list[str]) -> dict[str, Any]:
    """The page's orders: those of the chain's list, and those of the `stores` that it shows."""
    urgent, by_store = orders.urgent, orders.by_store
    is_shown = (urgent.index < _MOST_ORDERS) | urgent["store"].isin(stores)
    chain = by_store.agg(["sum"]).assign(store=None)
    sums = pd.concat([chain, by_store[by_store.index.isin(stores)].reset_index()])
    return {
        "urgent": order_records(urgent[is_shown]),
        "sums": rows.records(sums),
        "listed": _MOST_ORDERS,
    }


def order_records(orders: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of `orders` for the page. A quantity is never shortened, since somebody may copy it."""
    return rows.records(orders.astype({"quantity": object})) if len(orders) else []


def explanations(published: Published, keys: pd.DataFrame, mean: np.ndarray) -> list[Any] | None:
    """For each series, its baseline and the effects that are not 1 throughout, by step.

    None unless the saved state gives the published `mean` (series, H), as after a backfill.
    """
    state = layout.partition(published.out, layout.STATE, published.as_of)
    if layout.state_day(published.out) != published.as_of or not has_inputs(state):
        return None
    found = explain_series(published.out, keys)
    published.require_unchanged()
    if len(found) != mean.size:
        return None
    found = found.set_index(_KEY).loc[pd.MultiIndex.from_frame(keys)]
    if not np.allclose(found["mean"], mean.ravel()):
        return None
    numbers = found.select_dtypes("float").drop(columns="mean")
    parts = {name: rows.rounded(numbers[name].to_numpy().reshape(mean.shape)) for name in numbers}
    reasons = found["reason"].to_numpy(object, na_value=None).reshape(mean.shape)
    return [
        {
            "baseline": parts["baseline"][i],
            "effects": {
                name: own[i]
                for name, own in parts.items()
                if name != "baseline" and set(own[i]) != {1}
            },
            "reasons": reasons[i].tolist() if reasons[i].any() else [],
        }
        for i in range(len(mean))
    ]
