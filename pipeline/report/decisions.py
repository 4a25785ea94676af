"""What the page shows of tonight's orders, and of why each forecast is what it is."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pipeline.publishing import Published, layout
from pipeline.report import rows
from pipeline.retail.explain import explain_series
from pipeline.retail.state.inputs import has_inputs
from pipeline.schemas import ORDERS

_KEY = ["store", "item"]
_MOST_ORDERS, _MOST_IN_STORE = 300, 10
MOST_LINES = 4000  # of whole orders, for the stores that come first
_UNSEEN = 0.005  # an effect that is never larger would only be shown as 1.00
_LINE = ["item", "arrives", "quantity", "packs", "on_hand", "value"]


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


def show_orders(
    published: Published, orders: OrderSummary, stores: list[str], asked: Sequence[str]
) -> dict[str, Any]:
    """The page's orders: the chain's list, and those of the `stores` that it shows.

    The stores that were `asked` for are the first to get their whole order.
    """
    urgent, by_store = orders.urgent, orders.by_store
    is_shown = (urgent.index < _MOST_ORDERS) | urgent["store"].isin(stores)
    chain = by_store.agg(["sum"]).assign(store=None)
    sums = pd.concat([chain, by_store[by_store.index.isin(stores)].reset_index()])
    return {
        "urgent": order_records(urgent[is_shown]),
        "sums": rows.records(sums),
        "listed": _MOST_ORDERS,
        "whole": _whole_orders(
            published, by_store["lines"], [*dict.fromkeys([*asked, *stores])], asked
        ),
    }


def _whole_orders(
    published: Published, lines: pd.Series, stores: list[str], asked: Sequence[str]
) -> list[dict[str, Any]]:
    """All the lines of as many stores as there is room for, and of the first one asked for."""
    lines = lines.reindex(stores).dropna()
    whole = lines.index[lines.cumsum() <= MOST_LINES].union(lines.index.intersection(asked[:1]))
    wanted = rows.is_in("store", whole) & (pc.field("quantity") > 0)
    found, orders = rows.read_where([published], ORDERS.name, wanted), []
    for store in rows.in_natural_order(whole):
        own = found[found["store"] == store].set_index("item")
        own = own.loc[rows.in_natural_order(own.index)].reset_index().reindex(columns=_LINE)
        numbers = own[_LINE[2:]].astype(float).round({"value": 2})
        exact = {name: [*map(_exactly, values)] for name, values in numbers.items()}
        ids = {"store": store, "item": own["item"].tolist()}
        orders.append(ids | {"arrives": rows.milliseconds(own["arrives"])} | exact)
    return orders


def _exactly(value: float) -> float | None:
    return None if np.isnan(value) else int(value) if value.is_integer() else value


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
    found = explain_series(published.out, keys, causes=True)
    published.require_unchanged()
    if len(found) != mean.size:
        return None
    found = found.set_index(_KEY).loc[pd.MultiIndex.from_frame(keys)]
    if not np.allclose(found["mean"], mean.ravel()):
        return None
    numbers = found.select_dtypes("float").drop(columns=["mean", "usual_price"])
    causes = {
        name: found[f"{name}_names"].to_numpy().reshape(mean.shape)
        for name in ("event", "covariate")
    }
    usual = found["usual_price"].to_numpy().reshape(mean.shape)
    parts = {name: rows.rounded(numbers[name].to_numpy().reshape(mean.shape)) for name in numbers}
    reasons = found["reason"].to_numpy(object, na_value=None).reshape(mean.shape)
    return [
        {
            "baseline": parts["baseline"][i],
            "effects": {
                name: own[i]
                for name, own in parts.items()
                if name != "baseline" and not all(abs(factor - 1) < _UNSEEN for factor in own[i])
            },
            "reasons": reasons[i].tolist() if reasons[i].any() else [],
            "names": {name: _steps_by_name(own[i]) for name, own in causes.items()},
            "usual_price": short_prices(usual[i])[0],
        }
        for i in range(len(mean))
    ]


def share_names(series: list[dict[str, Any]]) -> list[Any]:
    """The distinct `names` of the series' explanations, which get their numbers here instead."""
    numbers: dict[str, int] = {}
    for why in (one["why"] for one in series if "why" in one):
        why["names"] = numbers.setdefault(json.dumps(why["names"]), len(numbers))
    return [*map(json.loads, numbers)]


def _steps_by_name(names: np.ndarray) -> list[tuple[str, list[int]]]:
    steps = defaultdict(list)
    for step, own in enumerate(names):
        for name in own:
            steps[name].append(step)
    return [*steps.items()]


def short_prices(prices: np.ndarray) -> list[float | None]:
    """Prices by step, or only one if it holds throughout."""
    prices = prices.round(3 if prices[0] > 0.1 else 6)
    return [
        *map(_exactly, prices[: len(prices) if (np.diff(prices) ** 2 > 0).any() else 1].tolist())
    ]
