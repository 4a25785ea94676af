"""How much to order tonight, found by playing each path of demand forward on the shelf.

    as-of | lead time: too soon to change | cover: `review` steps | later orders take over

Demand that finds the shelf empty is lost. A path is played only once, with no order. If it has
then lost θ units from the start of the cover to the end of some step, an order of q would have
lost (θ − q)⁺ instead, and left (q − θ)⁺ more on the shelf. So a table of these *thresholds*, by
step and path, gives the outcome of every quantity.

A service level asks for a quantile of the cover's last thresholds. The least cost is a newsvendor's
problem on all of them, with two amendments, since the shelf is not cleared when the cover ends:

- A unit that is left over goes on costing until it sells, or until a later order would have
  brought it anyway (`_add_later_steps`).
- An order that is too large to sell at once, such as a whole pack, is a burden whenever it comes,
  and each sale lightens it (`_holding_saved`).
"""

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain, subroutine

TERMS = np.dtype(
    [
        ("lead_time", np.int64),  # whole steps that pass before the order is on the shelf
        ("review", np.int64),  # steps from this order to the next
        ("service_level", np.float64),  # NaN to order for the least cost
        ("holding_cost", np.float64),  # of a unit that is left at the end of a step
        ("shortage_cost", np.float64),  # of a lost sale
        ("pack", np.float64),  # the order is a multiple of this
        ("min_order", np.float64),  # and either at least this or nothing
        ("quantum", np.float64),  # the paths are multiples of this
    ]
)
ORDER = np.dtype(
    [
        ("quantity", np.float64),
        ("p_stockout", np.float64),  # the chance of a lost sale in the cover
        ("expected_lost", np.float64),  # in the cover
        ("expected_left", np.float64),  # at its end
        ("expected_lost_before", np.float64),  # in the lead time
    ]
)

_SLACK = 1e-9  # for decimal fractions: in binary, 0.7 and 0.3 fall just short of 1


def choose_orders(paths: np.ndarray, supply: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The `ORDER` (n,) of each series, from its paths of demand (n, H, S) and its `TERMS` (n,).

    `supply` (n, H) joins the shelf as each step begins: what is on hand, and earlier orders.
    """
    if (terms["lead_time"] + terms["review"] > paths.shape[1]).any():
        raise ValueError("the paths must reach to the end of the lead time and the review period")
    orders = np.zeros(len(paths), ORDER)
    _choose(plain(paths, np.float32), plain(supply), plain(terms, TERMS), orders)
    return orders


@kernel
def _choose(paths: np.ndarray, supply: np.ndarray, terms: np.ndarray, orders: np.ndarray) -> None:
    horizon, samples = paths.shape[1:]
    thresholds = np.empty((horizon, samples))
    for n in range(len(paths)):
        demand, own, order = paths[n], terms[n], orders[n]
        shelf, lost = np.zeros(samples), np.zeros(samples)
        for step in range(own.lead_time):
            _trade(shelf, lost, supply[n, step], demand[step])
        order.expected_lost_before = lost.mean()

        lost[:] = 0
        for row in range(own.review):
            _trade(shelf, lost, supply[n, own.lead_time + row], demand[own.lead_time + row])
            _copy(lost, thresholds[row])
        need, left = thresholds[own.review - 1], shelf.mean()

        if np.isnan(own.service_level):
            order.quantity = _cheapest(demand, supply[n], own, shelf, thresholds)
        else:
            last, level = thresholds[own.review - 1 : own.review], own.service_level
            order.quantity = _newsvendor(last, need, 1 - level, level, own.pack)
            if order.quantity > 0:
                order.quantity = max(order.quantity, _smallest_order(own))
        order.p_stockout = _count_above(need, order.quantity) / samples
        order.expected_lost = _sum_above(need, order.quantity) / samples
        order.expected_left = left + _sum_below(need, order.quantity) / samples


@subroutine
def _cheapest(
    demand: np.ndarray,
    supply: np.ndarray,
    terms: np.recarray,
    shelf: np.ndarray,
    thresholds: np.ndarray,
) -> float:
    """The quantity of the least expected cost. `shelf` and `thresholds` are those of the cover."""
    need, smallest = thresholds[terms.review - 1], _smallest_order(terms)
    holding = terms.holding_cost
    shortage = terms.shortage_cost + _holding_saved(demand, terms)
    for_cover = _newsvendor(thresholds[: terms.review], need, holding, shortage, terms.pack)
    if for_cover == 0:
        return 0.0
    rows = _add_later_steps(demand, supply, terms, shelf, thresholds, max(for_cover, smallest))

    # The cost is convex, so it is least at a pack next to where it turns, or with no order.
    turn = _newsvendor(thresholds[:rows], need, holding, shortage, terms.pack)
    best, least = 0.0, shortage * need.sum()
    for quantity in (max(turn - terms.pack, smallest), max(turn, smallest)):
        cost = holding * _sum_below(thresholds[:rows], quantity)
        cost += shortage * _sum_above(need, quantity)
        if cost < least * (1 - _SLACK):
            best, least = quantity, cost
    return best


@subroutine
def _add_later_steps(
    demand: np.ndarray,
    supply: np.ndarray,
    terms: np.recarray,
    shelf: np.ndarray,
    thresholds: np.ndarray,
    largest: float,
) -> int:
    """Add the thresholds of the steps after the cover, and say how many rows there then are.

    Each later order would fill the shelf to what its own cover is worth stocking, or up to one lot
    more. Only the units above that are tonight's doing. Stops once `largest` would leave none.
    """
    (horizon, samples), rows = demand.shape, terms.review
    lost, wanted = thresholds[rows - 1].copy(), np.zeros(samples)
    sums = np.empty((terms.review, samples))
    for step in range(terms.lead_time + terms.review, horizon):
        if (step - terms.lead_time) % terms.review == 0:
            level = _worth_stocking(demand[step : step + terms.review], terms, sums) - supply[step]
            for s in range(samples):
                wanted[s] = max(wanted[s], lost[s] + level - shelf[s])
        _trade(shelf, lost, supply[step], demand[step])
        row = thresholds[rows]
        for s in range(samples):
            row[s] = max(lost[s], wanted[s])
        if _count_above(row, largest - 2 * _SLACK) == samples:
            break
        rows += 1
    return rows


@subroutine
def _worth_stocking(demand: np.ndarray, terms: np.recarray, sums: np.ndarray) -> float:
    """The most that an order for these steps (steps, S) would leave on the shelf as they begin."""
    _copy(demand[0], sums[0])
    for step in range(1, len(demand)):
        for s in range(demand.shape[1]):
            sums[step, s] = sums[step - 1, s] + demand[step, s]
    sums, costs = sums[: len(demand)], (terms.holding_cost, terms.shortage_cost)
    level = _newsvendor(sums, sums[-1], costs[0], costs[1], terms.quantum)
    return level + _spare_units(terms) if level > 0 else 0.0


@subroutine
def _holding_saved(demand: np.ndarray, terms: np.recarray) -> float:
    """What a sale saves in holding cost: one unit's, for as long as half a lot takes to sell.

    Without it, a pack that is well worth stocking would never be worth one cover's lost sales.
    """
    end = terms.lead_time + terms.review
    if _spare_units(terms) == 0 or end == len(demand):
        return 0.0
    rate = max(_mean(demand[terms.lead_time : end]), _mean(demand[end:]))
    return terms.holding_cost * _spare_units(terms) / (2 * rate) if rate > 0 else 0.0


@subroutine
def _newsvendor(
    thresholds: np.ndarray, need: np.ndarray, holding: float, shortage: float, pack: float
) -> float:
    """The first multiple of `pack` at which a little more costs at least what it saves.

    More is held wherever the quantity reaches `thresholds` (rows, S), and is sold on the paths
    whose `need` (S,) is above it.
    """

    def is_enough(packs: float) -> bool:
        held = thresholds.size - _count_above(thresholds, packs * pack)
        return holding * held >= shortage * _count_above(need, packs * pack) * (1 - _SLACK)

    too_few, enough = -1, 0
    while not is_enough(enough):
        too_few, enough = enough, 2 * enough + 1
    while enough - too_few > 1:
        packs = (too_few + enough) // 2
        too_few, enough = (too_few, packs) if is_enough(packs) else (packs, enough)
    return enough * pack


@inlined
def _trade(shelf: np.ndarray, lost: np.ndarray, arriving: float, demand: np.ndarray) -> None:
    """One step on every path: goods arrive, and demand is met as far as they go."""
    for s in range(len(shelf)):
        balance = shelf[s] + arriving - demand[s]
        shelf[s] = max(balance, 0.0)
        lost[s] += max(-balance, 0.0)


@inlined
def _smallest_order(terms: np.recarray) -> float:
    """One lot: the minimum order in whole packs, and at least one."""
    return max(np.ceil(terms.min_order / terms.pack - _SLACK), 1.0) * terms.pack


@inlined
def _spare_units(terms: np.recarray) -> float:
    """What comes with a lot when the least amount would do."""
    return max(_smallest_order(terms) - terms.quantum, 0.0)


@inlined
def _count_above(values: np.ndarray, quantity: float) -> int:
    flat, count = values.reshape(-1), 0
    for i in range(len(flat)):
        count += flat[i] > quantity + _SLACK
    return count


@subroutine
def _sum_above(values: np.ndarray, quantity: float) -> float:
    """Σ (value − quantity)⁺ over values (S,)."""
    total = 0.0
    for value in values:
        total += value - quantity if value > quantity + _SLACK else 0.0
    return total


@subroutine
def _sum_below(values: np.ndarray, quantity: float) -> float:
    """Σ (quantity − value)⁺ over values (..., S), by path first so that the loop is vectorised."""
    by_path = np.zeros(values.shape[-1])
    rows = values.reshape(-1, len(by_path))
    for row in range(len(rows)):
        for s in range(len(by_path)):
            by_path[s] += max(quantity - rows[row, s], 0.0)
    return by_path.sum()


@inlined
def _mean(demand: np.ndarray) -> float:
    by_path = np.zeros(demand.shape[1])
    for step in range(len(demand)):
        for s in range(len(by_path)):
            by_path[s] += demand[step, s]
    return by_path.sum() / demand.size


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for s in range(len(source)):
        target[s] = source[s]
