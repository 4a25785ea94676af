"""The terms on which a series is ordered, and the steps on which its orders can arrive.

    as-of | lead time: too soon to change | cover: until the next delivery | later orders take over

Steps are counted from 0, which is the first ahead.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined

TERMS = np.dtype(
    [
        ("lead_time", np.int64),  # whole steps that pass before the order can be on the shelf
        ("review", np.int64),  # steps from this order to the next
        ("delivery_days", np.int64),  # bit d is set if the supplier comes on weekday d, from Monday
        ("shelf_life", np.int64),  # the steps on which a delivery may be sold
        ("service_level", np.float64),  # NaN to order for the least cost
        ("holding_cost", np.float64),  # of a unit that is left at the end of a step
        ("shortage_cost", np.float64),  # of a lost sale
        ("waste_cost", np.float64),  # of a unit that expires
        ("pack", np.float64),  # the order is a multiple of this
        ("min_order", np.float64),  # and either at least this or nothing
        ("min_stock", np.float64),  # at the end of the cover
        ("max_stock", np.float64),  # once the order is there
        ("quantum", np.float64),  # the paths are multiples of this
    ]
)
EVERY_DAY = 0b1111111
FOREVER = 10**6  # steps: the life of what does not expire
SLACK = 1e-9  # for decimal fractions: in binary, 0.7 and 0.3 fall just short of 1

_UNLESS_GIVEN = {
    **dict.fromkeys(TERMS.names or (), 0.0),
    **{"review": 1, "delivery_days": EVERY_DAY, "shelf_life": FOREVER, "service_level": np.nan},
    **{"pack": 1, "max_stock": np.inf, "quantum": 1},
}


def new_terms(series: int, **given: np.ndarray | float) -> np.ndarray:
    """`TERMS` (series,). One that is not given, or is NaN, sets no limit and costs nothing."""
    terms = np.zeros(series, TERMS)
    for name, neutral in _UNLESS_GIVEN.items():
        values = np.asarray(given.get(name, neutral), float)
        terms[name] = np.where(np.isnan(values), neutral, values)
    return terms


class Calendar(NamedTuple):
    """When the orders of n series arrive. The first two may lie beyond the horizon."""

    arrives: np.ndarray  # (n,): tonight's
    until: np.ndarray  # (n,): the next one. If that is as soon, tonight's has nothing to cover
    later: np.ndarray  # (n, H) bool: all the later ones

    def of(self, rows: np.ndarray) -> "Calendar":
        """That of some of the series."""
        return Calendar(*(part[rows] for part in self))


def plan_deliveries(terms: np.ndarray, is_open: np.ndarray, weekday: int = 0) -> Calendar:
    """The calendar of stores that are open on these steps (n, H), of which the first is `weekday`.

    An order comes on the first step after its lead time that suits both supplier and store.
    """
    horizon = is_open.shape[1]
    lead_time, review = terms["lead_time"][:, None], terms["review"][:, None]
    steps = np.arange(max(horizon, int((lead_time + review).max(initial=0))) + 7)
    suits = (terms["delivery_days"][:, None] >> (weekday + steps) % 7) % 2 == 1
    suits[:, :horizon] &= is_open
    first = np.minimum.accumulate(np.where(suits, steps, steps[-1])[:, ::-1], axis=1)[:, ::-1]
    arrives, until = np.take_along_axis(first, np.hstack([lead_time, lead_time + review]), 1).T
    row, earliest = np.nonzero((steps > lead_time) & ((steps - lead_time) % review == 0))
    later = np.zeros(suits.shape, bool)
    later[row, first[row, earliest]] = True
    return Calendar(arrives.copy(), until.copy(), later[:, :horizon].copy())


@inlined
def smallest_order(terms: np.recarray) -> float:
    """One lot: the minimum order in whole packs, and at least one."""
    return max(np.ceil(terms.min_order / terms.pack - SLACK), 1.0) * terms.pack


@inlined
def rounded_up(units: float, terms: np.recarray) -> float:
    """The smallest allowed order of at least so many units."""
    in_packs = np.ceil(units / terms.pack - SLACK) * terms.pack
    return max(in_packs, smallest_order(terms)) if units > SLACK else 0.0


@inlined
def rounded_down(units: float, terms: np.recarray) -> float:
    """The largest allowed order of at most so many units."""
    in_packs = np.floor(units / terms.pack + SLACK) * terms.pack
    return in_packs if in_packs > smallest_order(terms) - SLACK else 0.0


@inlined
def cover_end(later: np.ndarray, step: int) -> int:
    """The first of the `later` deliveries (H,) after a step, or else the horizon."""
    step += 1
    while step < len(later) and not later[step]:
        step += 1
    return step
