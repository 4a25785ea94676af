"""Which of a chain's stores and series the page has room for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.publishing import Published
from pipeline.report.rows import in_natural_order
from pipeline.retail.state.checkpoint import HISTORY_STEPS
from pipeline.schemas import FORECASTS

MOST_SERIES, MOST_STORES = 2000, 300
_NUMBERS_EACH = 400  # of a series or a store; a horizon that needs more leaves room for fewer
_WITHOUT_REVENUE = ("0.1.", "0.2.")  # releases
_LEADERS = 3  # of each store, so that a small store has some series too


@dataclass(frozen=True)
class Selection:
    """The stores and series that the page shows."""

    series: pd.DataFrame  # store, item, expected; by expected units, descending
    stores: list[str]  # in the order of their ids
    store_means: pd.DataFrame  # of every store, by horizon
    store_revenue: pd.DataFrame  # likewise; 0 without prices
    asked_for: int  # series that --store and --item name, with or without room


def select(
    published: Published,
    urgent: Sequence[pd.DataFrame],
    stores: Sequence[str],
    items: Sequence[str],
) -> Selection:
    """Choose the stores and series that the page has room for.

    Those asked for come first, then the first of each `urgent` table, such as the alerts; then each
    store's best sellers, and the chain's.
    """
    horizon = published.record["settings"]["horizon"]
    share = min(1, _NUMBERS_EACH / (HISTORY_STEPS + 5 * horizon))
    room = int(MOST_SERIES * share)
    by_series = (rows.dropna(subset="item")[["store", "item"]].drop_duplicates() for rows in urgent)
    first = pd.MultiIndex.from_frame(pd.concat(rows.head(room // 4) for rows in by_series))

    best, store_means, asked_for = pd.DataFrame(), pd.DataFrame(), 0
    unseen = {"store": set(stores), "item": set(items)}
    money = ["revenue"] * (not published.record["dlfm_version"].startswith(_WITHOUT_REVENUE))
    for part in published.parts(FORECASTS.name, ["store", "item", "mean", *money]):
        means = part["mean"].to_numpy().reshape(-1, horizon)
        revenue = (
            np.nan_to_num(part["revenue"].to_numpy()).reshape(means.shape) if money else 0 * means
        )
        series = part.select(["store", "item"]).take(np.arange(0, len(part), horizon)).to_pandas()
        series = series.assign(
            is_urgent=pd.MultiIndex.from_frame(series).isin(first),
            is_asked=_is_asked(series, stores, items),
            expected=means.sum(axis=1),
        )
        best = _best(pd.concat([best, series]), room)
        sums = pd.DataFrame(np.hstack([means, revenue])).groupby(series["store"]).sum()
        store_means = pd.concat([store_means, sums]).groupby(level=0).sum()
        asked_for += int(series["is_asked"].sum())
        unseen = {owner: ids.difference(series[owner]) for owner, ids in unseen.items()}

    _refuse_unknown(published, unseen, found=asked_for > 0 or not (stores or items))
    store_means, store_revenue = store_means.iloc[:, :horizon], store_means.iloc[:, horizon:]
    largest = store_means.sum(axis=1).sort_values(ascending=False, kind="stable").index
    shown = list(dict.fromkeys([*stores, *largest]))[: int(MOST_STORES * share)]
    return Selection(
        best[["store", "item", "expected"]],
        in_natural_order(shown),
        store_means,
        store_revenue,
        asked_for,
    )


def _is_asked(series: pd.DataFrame, stores: Sequence[str], items: Sequence[str]) -> pd.Series:
    in_store = series["store"].isin(stores) | (not stores)
    of_item = series["item"].isin(items) | (not items)
    return in_store & of_item & bool(stores or items)


def _best(series: pd.DataFrame, room: int) -> pd.DataFrame:
    series = series.sort_values(["expected", "store", "item"], ascending=[False, True, True])
    leads = series.groupby("store").cumcount() < _LEADERS
    leads &= leads.cumsum() <= room // 2
    priority = np.select([series["is_asked"], series["is_urgent"], leads], [0, 1, 2], 3)
    return series.iloc[np.sort(np.argsort(priority, kind="stable")[:room])]


def _refuse_unknown(published: Published, unseen: dict[str, set[str]], found: bool) -> None:
    where = f"as of {published.as_of} in {published.out}"
    for owner, ids in unseen.items():
        if ids:
            raise InputError(
                f"--{owner} {min(ids)!r} has no forecasts {where}. Write the id as the sales do."
            )
    if not found:
        raise InputError(f"No --item has forecasts in any --store {where}. Leave one flag out.")
