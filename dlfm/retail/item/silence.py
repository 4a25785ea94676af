"""What a series' silence says of its chance of selling, beyond what its DGLM can express.

A silence may be chance, an outage that will end, or a delisting. The Bernoulli DGLM knows only the
first: once a silence is too long to be chance, it learns nothing more from it.
"""

import numpy as np

from dlfm.retail.item.habits import missed_sales, outage_sums
from dlfm.retail.item.season import selling_share
from dlfm.retail.spec import (
    BRIEF_DAYS,
    COMING_OUTAGES,
    DELISTED_CHANCE,
    DELISTED_DAYS,
    DORMANT_DAYS,
    IN_SEASON,
    OFF_SEASON,
    OUTAGE_EVIDENCE,
    OUTAGE_ONSET,
    OWN_OUTAGE_DAYS,
    RARE_OUTAGES,
    RETURN_DAYS,
    RETURN_RATE,
    SELLING_SCALE,
    Spec,
)


def availability(
    spec: Spec,
    items: np.ndarray,
    season: np.ndarray,
    has_peak: np.ndarray,
    outage_share: np.ndarray,
) -> np.ndarray:
    """The chance (H, N) that each series is on sale, which multiplies its DGLM's chance of a sale.

    It follows from the series' own `season` and peaks ahead (H, N), and its group's share of
    outages (N,). An outage ends at a rate that falls as it lasts, and soon hardly at all if the
    rest of the group never has one. A series whose own season is coming is only resting, and one
    that sold nothing at this time in earlier years will rest again.
    """
    length = spec.period.length
    idle, ahead = length * items["idle_days"], length * np.arange(1, len(season) + 1)[:, None]
    usual = SELLING_SCALE * selling_share(spec.period, items)
    lacking = np.minimum(SELLING_SCALE - usual, SELLING_SCALE / 2) + 0.05
    unexplained = np.where(idle < 366, np.interp(season / lacking, IN_SEASON, (1.0, 0.0)), 1.0)
    delisted = 1 - np.interp(idle, (DORMANT_DAYS, DELISTED_DAYS), (1.0, DELISTED_CHANCE))
    listed = 1 - delisted * unexplained * ~has_peak
    if not spec.model.own_patterns:
        return np.asarray(listed)

    listed *= np.interp(-season / (usual + 1e-9), OFF_SEASON, (1.0, 0.0))

    is_out = unexplained * (idle > 0) / (1 + np.exp(OUTAGE_EVIDENCE - missed_sales(items)))
    share = np.nan_to_num(outage_share, nan=RARE_OUTAGES)
    rate = RETURN_RATE * np.maximum(share / (share + RARE_OUTAGES), np.exp(-idle / BRIEF_DAYS))
    is_back = 1 - (1 + ahead / (idle + RETURN_DAYS)) ** -rate

    # Its own share of outages leans on the group's, unless it sells too seldom to show any.
    out, telling = length * outage_sums(items)
    lent = np.minimum(3 * telling, OWN_OUTAGE_DAYS)
    own_share = (out + lent * share) / (telling + OWN_OUTAGE_DAYS)
    stays = 1 - COMING_OUTAGES * own_share * (1 - OUTAGE_ONSET**ahead)
    return np.asarray(listed * ((1 - is_out) * stays + is_out * is_back))
