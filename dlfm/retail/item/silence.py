"""What a series' silence says of its chance of selling, beyond what its DGLM can express.

A silence may be chance, an outage that will end, or a delisting. The DGLM knows only the first.
"""

from typing import NamedTuple

import numpy as np

from dlfm.retail.item.habits import missed_sales, units_before_silence
from dlfm.retail.spec import (
    DELISTED_CHANCE,
    DELISTED_DAYS,
    DORMANT_DAYS,
    OUTAGE_EVIDENCE,
    RARE_OUTAGES,
    RETURN_DAYS,
    RETURN_RATE,
    TYPICAL_CHANCE_AT_MOST,
    Spec,
)


class Availability(NamedTuple):
    """The chance of a sale (H, N) is `kept` times the DGLM's, plus `returned`."""

    kept: np.ndarray
    returned: np.ndarray


def availability(
    spec: Spec, items: np.ndarray, season: np.ndarray, outage_share: np.ndarray
) -> Availability:
    """From each series' own `season` ahead (H, N), and its group's share of outages (N,).

    An outage ends at a rate that falls as it lasts, and hardly at all if the rest of the group
    never has one. A series whose own season is coming is only resting.
    """
    idle = items["idle_days"] * spec.period.length
    ahead = spec.period.length * np.arange(1, len(season) + 1)[:, None]
    unexplained = np.where(idle < 366, np.exp(-2 * np.maximum(season, 0) ** 2), 1.0)
    delisted = 1 - np.interp(idle, (DORMANT_DAYS, DELISTED_DAYS), (1.0, DELISTED_CHANCE))
    stocked = 1 - delisted * unexplained
    if not spec.model.own_patterns:
        return Availability(stocked, 0 * stocked)

    is_out = unexplained * (idle > 0) / (1 + np.exp(OUTAGE_EVIDENCE - missed_sales(items)))
    share = np.nan_to_num(outage_share, nan=RARE_OUTAGES)
    rate = RETURN_RATE * share / (share + RARE_OUTAGES)
    is_back = 1 - (1 + ahead / (idle + RETURN_DAYS)) ** -rate
    usual_chance = units_before_silence(items) / np.maximum(items["sale_size"], 1e-30)
    returned = is_out * is_back * np.minimum(usual_chance, TYPICAL_CHANCE_AT_MOST)
    return Availability(stocked * (1 - is_out), stocked * returned)
