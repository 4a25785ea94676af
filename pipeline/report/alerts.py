"""The alerts as the page lists them: what is still so comes first, by the money at stake."""

import pandas as pd
import pyarrow.compute as pc

from pipeline.publishing import Published
from pipeline.report import rows
from pipeline.schemas import ALERTS

_SUBJECT = ["store", "item", "group", "kind"]


def read_alerts(published: Published) -> pd.DataFrame:
    """The alerts, with `is_current`, and the `units` and `money` of all that each has lasted."""
    alerts = rows.read_where([published], ALERTS.name, pc.scalar(True))
    if "lasted_until" not in alerts:  # as an earlier release published them
        stake = alerts["units_at_stake"]
        alerts = alerts.assign(lasted_until=alerts["date"], units_in_all=stake, revenue_in_all=None)
    alerts = alerts.rename(columns={"units_in_all": "units", "revenue_in_all": "money"})
    alerts["is_current"] = alerts["lasted_until"] >= pd.Timestamp(published.as_of)
    return in_order(alerts.astype({"money": float}))


def in_order(alerts: pd.DataFrame, prices: pd.Series | None = None) -> pd.DataFrame:
    """The alerts by urgency. Those of a whole store or group are valued at its average price.

    One `is_repeat` if an earlier one tells of the same stop or shift.
    """
    if prices is not None:
        of_store = (alerts["units"] * prices.reindex(alerts["store"]).to_numpy()).where(
            alerts["item"].isna()
        )
        alerts = alerts.assign(money=alerts["money"].fillna(of_store))
    alerts = alerts.sort_values(
        ["is_current", "money", "units", "rank"], ascending=[False, False, False, True]
    )
    return alerts.assign(is_repeat=alerts.duplicated([*_SUBJECT, "lasted_until"]))
