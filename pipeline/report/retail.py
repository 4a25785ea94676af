"""The content of a chain's report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pipeline.publishing import Published
from pipeline.report import rows
from pipeline.report.accuracy import describe_accuracy, latest_backtest
from pipeline.report.alerts import in_order, read_alerts
from pipeline.report.decisions import (
    explanations,
    order_records,
    share_names,
    short_prices,
    show_orders,
    summarise_orders,
)
from pipeline.report.learned import StateSummary, show_effects, summarise_state
from pipeline.report.selection import Selection, select
from pipeline.retail.timing import Timing
from pipeline.schemas import (
    FORECASTS,
    ORDERS,
    SERIES,
    TOTAL_WINDOWS,
    TOTALS,
    WINDOWS,
    quantile_name,
)

_TOP_ALERTS = 300
_NOT_SHOWN = ["log_bayes_factor", "first_raised", "lasted_until"]
_KEY = ["store", "item"]

Bands = list[tuple[str, str]]


def describe_chain(
    published: Published, stores: Sequence[str], items: Sequence[str]
) -> dict[str, Any]:
    """The data of a chain's page: forecasts, recent sales, orders, alerts and accuracy.

    `stores` and `items` are those that the user asked to see.
    """
    settings = published.record["settings"]
    quantiles = rows.quantile_levels(map(quantile_name, settings["quantiles"]))
    bands = rows.choose_bands(quantiles)
    alerts = read_alerts(published)
    orders = summarise_orders(published)
    chosen = select(published, [alerts, orders.urgent] if orders else [alerts], stores, items)
    revenue = chosen.store_revenue.sum(axis=1)
    alerts = in_order(alerts, (revenue / chosen.store_means.sum(axis=1)).where(revenue > 0))
    keys = pd.MultiIndex.from_frame(chosen.series[_KEY])
    learned = summarise_state(published, chosen.stores, keys)
    chain, *places = _places(published, chosen, learned, alerts, bands)
    is_shown = pd.MultiIndex.from_frame(alerts[_KEY]).isin(keys)
    is_shown[:_TOP_ALERTS] = True
    period = Timing.of_record(published.record).period
    past = learned.store_units.shape[1] if learned else 0
    steps = period.step_of(published.as_of) + np.arange(1 - past, 1 + settings["horizon"])
    content = {
        "period": period.unit,
        "times": rows.milliseconds(period.days_of(steps).astype("datetime64[D]")),
        "first_days": rows.milliseconds(period.first_day(steps).astype("datetime64[D]")),
        "horizon": settings["horizon"],
        "history_steps": past,
        "quantiles": quantiles,
        "bands": bands,
        "counts": {
            "stores": len(chosen.store_means),
            "series": published.record["tables"][SERIES.name]["rows"],
        },
        "chain": chain,
        "stores": places,
        "series": _series(published, chosen, learned, bands),
        "orders": show_orders(published, orders, chosen.stores, stores) if orders else None,
        "alerts": rows.records(alerts[is_shown].drop(columns=_NOT_SHOWN, errors="ignore")),
        "has_revenue": bool(revenue.any()),
        "backtest": latest_backtest(published.out),
        "accuracy": describe_accuracy(published.out),
    }
    content["causes"] = share_names(content["series"])
    return content | {"left_out": _left_out(content, chosen, settings["levels"])}


def _places(
    published: Published,
    chosen: Selection,
    learned: StateSummary | None,
    alerts: pd.DataFrame,
    bands: Bands,
) -> list[dict[str, Any]]:
    """The chain, whose `store` is None, and then the stores."""
    by_step, windows = (_totals(published, table.name, chosen) for table in (TOTALS, TOTAL_WINDOWS))
    alert_counts, places = alerts["store"].value_counts(), []
    for store in [None, *chosen.stores]:
        members = chosen.store_means.index if store is None else [store]
        place = {
            "store": store,
            "fan": {"mean": rows.rounded(chosen.store_means.loc[members].sum())},
            "windows": _windows(windows[store]) if store in windows else [],
            "revenue": rows.rounded(chosen.store_revenue.loc[members].sum()),
            "alerts": int(alert_counts.reindex(members).sum()),
        }
        if store in by_step:
            place["fan"] = rows.fans(by_step[store], bands, len(by_step[store]))[0]
        if learned:
            place["history"] = rows.rounded(
                learned.store_units.reindex(members).sum(min_count=1), True
            )
            place["effects"] = show_effects(learned.effects[learned.effects["store"].isin(members)])
        places.append(place)
    return places


def _totals(published: Published, table: str, chosen: Selection) -> dict[str | None, pd.DataFrame]:
    """The rows of the chain and of each chosen store, if their level is published."""
    wanted = pc.field("level") == "all"
    if "store" in published.record["settings"]["levels"]:
        wanted |= (pc.field("level") == "store") & rows.is_in("store", chosen.stores)
    found = rows.read_where([published], table, wanted)
    if found.empty:
        return {}
    is_chain = found["level"] == "all"
    by_store = dict(iter(found[~is_chain].groupby("store"))) if not is_chain.all() else {}
    return by_store | ({None: found[is_chain]} if is_chain.any() else {})


def _windows(found: pd.DataFrame) -> list[dict[str, Any]]:
    found = found if "steps" in found else found.assign(steps=found["days"])  # the first release
    return rows.records(found.filter(regex=r"^(steps|mean|revenue|q\d+)$"))


def _series(
    published: Published, chosen: Selection, learned: StateSummary | None, bands: Bands
) -> list[dict[str, Any]]:
    settings, keys = published.record["settings"], pd.MultiIndex.from_frame(chosen.series[_KEY])

    def read(table: str) -> pd.DataFrame:
        found = rows.read_series(published, table, chosen.series)
        return found if found.empty else found.set_index(_KEY).loc[keys]

    facts = read(SERIES.name).filter(
        regex=r"^(group|status|last_sale)$|_(elasticity|effect)(_sd)?$"
    )
    facts = facts.assign(expected=chosen.series["expected"].to_numpy())
    series = rows.records(facts.reset_index())
    forecasts = read(FORECASTS.name)
    fans = rows.fans(forecasts, bands, settings["horizon"])
    mean = forecasts["mean"].to_numpy().reshape(len(series), -1)
    revenue = forecasts.reindex(columns=["revenue"]).to_numpy(float).reshape(mean.shape)
    for one, units, money in zip(series, mean, revenue, strict=True):
        prices = np.divide(money, units, out=np.full(len(units), np.nan), where=units > 1e-4)
        one["prices"] = short_prices(pd.Series(prices).ffill().bfill().to_numpy())
    for one, why in zip(
        series, explanations(published, chosen.series[_KEY], mean) or (), strict=False
    ):
        one["why"] = why
    by_key = dict(zip(keys, series, strict=True))
    for order in order_records(rows.read_series(published, ORDERS.name, chosen.series)):
        by_key[order["store"], order["item"]]["order"] = {
            k: order[k] for k in ("quantity", "arrives")
        }
    windows = (
        []
        if (found := read(WINDOWS.name)).empty
        else _windows(found.drop(columns="revenue", errors="ignore"))
    )
    each = len(windows) // len(series)
    history = (
        rows.rounded(learned.series_units.reindex(keys), True) if learned else [[]] * len(series)
    )
    return [
        one | {"fan": fans[i], "windows": windows[i * each : (i + 1) * each], "history": history[i]}
        for i, one in enumerate(series)
    ]


def _left_out(content: dict[str, Any], chosen: Selection, levels: Sequence[str]) -> list[str]:
    counts, lines = content["counts"], []
    if (shown := len(chosen.series)) < chosen.asked_for:
        lines.append(
            f"--store and --item name {chosen.asked_for:,} series. There is room for the "
            f"{shown:,} that sell most; give both flags to see any other."
        )
    if shown < counts["series"]:
        lines.append(
            f"{counts['series'] - shown:,} of {counts['series']:,} series, other than top sellers "
            "and those with the largest alerts. dlfm report --store ID --item ID adds any of them."
        )
    if (shown := len(chosen.stores)) < counts["stores"]:
        lines.append(
            f"The own charts of the {counts['stores'] - shown:,} smallest stores, which the "
            "chain's sales and forecast include. dlfm report --store ID adds any of them."
        )
    if (shown := len(content["alerts"])) < content["chain"]["alerts"]:
        lines.append(
            f"{content['chain']['alerts'] - shown:,} alerts with less at stake. "
            "The alerts table has them all."
        )
    lines += [
        f"Ranges for {whom}, since the run had no --level {level}."
        for level, whom in {"all": "the chain", "store": "the stores"}.items()
        if level not in levels
    ]
    if not content["history_steps"]:
        lines.append("Recent sales and effects, which only dlfm run saves.")
    elif "why" not in content["series"][0]:
        lines.append(
            "Why each forecast is what it is, which needs the state that it was made from."
        )
    if not content["accuracy"]:
        lines.append("Accuracy. Once forecast dates have passed, dlfm score measures it.")
    return lines
