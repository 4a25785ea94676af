"""The forward filter of a hidden chain: a series is selling, out or delisted.

A silence may be chance, an outage that will end, or a delisting, and each silent step moves the
odds. A store is open, shut for a while or closed down in the same way (`store/closures.py`). The
functions work in place on the regimes' `ROWS`, which are float32 `Lanes`.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, at_least, at_most, where

SELLING, OUT, DELISTED, IDLE_YEARS, ROWS = range(5)  # three chances, and the time since a sale
COUNTS = 6  # how many outages, returns and relistings were seen; and how many were due


class Rates(NamedTuple):
    """The chances of a step's transitions."""

    outage: Lanes  # from selling to out
    back: Lanes  # from out to selling
    relisting: Lanes  # from delisted to selling
    delisting: Lanes  # from out to delisted, if it is not back


@inlined
def predict(chances: np.ndarray, rates: Rates) -> tuple[Lanes, Lanes, Lanes]:
    """Move the chances on by a step. Gives those of an outage, a return and a relisting."""
    stopped, back = rates.outage * chances[SELLING], rates.back * chances[OUT]
    relisted, dropped = rates.relisting * chances[DELISTED], rates.delisting * (chances[OUT] - back)
    chances[SELLING] += back + relisted - stopped
    chances[OUT] += stopped - back - dropped
    chances[DELISTED] += dropped - relisted
    return stopped, back, relisted


@inlined
def observe(chances: np.ndarray, if_selling: Lanes, if_not: Lanes) -> None:
    """Bayes' rule, given the chance of what was seen in the first regime and in the others."""
    total = if_selling * chances[SELLING] + if_not * (chances[OUT] + chances[DELISTED])
    total = where(if_selling == if_not, if_not, total)  # so that no news moves no digit
    chances[SELLING] *= if_selling / total
    chances[OUT] *= if_not / total
    chances[DELISTED] *= if_not / total


@inlined
def count_idling(chances: np.ndarray, days: Lanes, sold: Lanes) -> None:
    """Add a step of so many known days to the time since a sale."""
    chances[IDLE_YEARS] = where(sold, 0.0, chances[IDLE_YEARS] + days / 364)


@inlined
def after_idling(chances: np.ndarray, relisting: Lanes) -> Lanes:
    """The rate of relisting by now. After a year without a sale, hardly any come back."""
    return relisting * at_least(1 - chances[IDLE_YEARS], 0.01)


@inlined
def count_transitions(
    counts: np.ndarray,
    kept: Lanes,
    moves: tuple[Lanes, Lanes, Lanes],
    selling: Lanes,
    sold: Lanes,
    shows: Lanes,
) -> None:
    """Add a step to the `COUNTS`, given the `moves` of `predict` and the chance of `selling` then.

    A transition `shows` with the chance of a sale while selling. An outage counts once it has
    ended. A step speaks of a kind of return as far as no other could explain a sale.
    """
    stopped, back, relisted = moves
    found = where(sold, 1 / selling, 0.0)
    of_back = back * back / (selling * selling + 1e-20)
    of_relisting = relisted * relisted / (selling * selling + 1e-20)
    seen = found * (back + relisted), found * back * of_back, found * relisted * of_relisting
    due = shows * stopped, shows * back * of_back, shows * relisted * of_relisting
    for i, term in enumerate(seen + due):
        counts[i] = kept * counts[i] + term


@inlined
def in_season(rates: Rates, before: Lanes, now: Lanes) -> Rates:
    """The rates, with the fewest further transitions that follow the usual chance of being on sale.

    So a series that is overdue, once that chance has stopped rising, is back no sooner than any.
    """
    stops = where(now < before, at_most(1 - now / before, 0.99), 0.0)
    starts = at_most(at_least(now - before, 0.0) / at_least(1 - before, 0.01), 0.99)
    return Rates(
        rates.outage + (1 - rates.outage) * stops,
        rates.back * now + (1 - rates.back * now) * starts,
        rates.relisting + (1 - rates.relisting) * starts,
        rates.delisting,
    )
