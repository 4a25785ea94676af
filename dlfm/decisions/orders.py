"""How much to order tonight, found by playing each path of demand forward on the shelf.

    as-of | lead time: too soon to change | cover: `review` steps | later orders take over

Demand that finds the shelf empty is lost. A path is played only once, with no order. If it has
then lost θ units from the start of the cover to the end of some step, an order of q would have
lost (θ − q)⁺ instead, and left (q − θ)⁺ more on the shelf. So a table of these *thresholds*, by
step and path, gives the outcome of every quantity.

A service level asks for a quantile of the cover's last thresholds. The least cost is a newsvendor's
problem on all of them, with two amendments, since the shelf is not cleared when the cover ends:

- A unit that is left over goes on costing until a later order would have brought it anyway, or
  until it sells, which saves a sale that later orders would have lost (`_add_later_steps`).
- An order that is too large to sell at once, such as a whole pack, is a burden whenever it comes,
  and each sale lightens it (`_holding_saved`).

Summed over the paths, the cost is a broken line in q. It is kept as its *kinks*: the quantities θ
at which the slope changes, and by how much.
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
_GRID = 1024  # quantities that are costed in one pass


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
    kinks = np.empty((2 * horizon * samples, 2))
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
            order.quantity = _cheapest(demand, supply[n], own, shelf, thresholds, kinks)
        else:
            last, level = thresholds[own.review - 1 : own.review], own.service_level
            order.quantity = _newsvendor(last, 1 - level, level, own.pack)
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
    kinks: np.ndarray,
) -> float:
    """The quantity of the least expected cost. `shelf` and `thresholds` are those of the cover.

    It is no more than the cover alone is worth, since later orders can see to later steps.
    """
    need, smallest = thresholds[terms.review - 1], _smallest_order(terms)
    holding = terms.holding_cost
    shortage = terms.shortage_cost + _holding_saved(demand, terms)
    for_cover = _newsvendor(thresholds[: terms.review], holding, shortage, terms.pack)
    if for_cover == 0:
        return 0.0
    largest, count = max(for_cover, smallest), 0
    for row in range(terms.review):
        rise = holding + shortage if row == terms.review - 1 else holding
        for threshold in thresholds[row]:
            count = _add_kink(kinks, count, threshold, rise, largest)
    count = _add_later_steps(demand, supply, terms, shelf, need, largest, kinks, count)
    return _lowest_point(kinks[:count], -shortage * len(need), smallest, largest, terms.pack)


@subroutine
def _add_later_steps(
    demand: np.ndarray,
    supply: np.ndarray,
    terms: np.recarray,
    shelf: np.ndarray,
    need: np.ndarray,
    largest: float,
    kinks: np.ndarray,
    count: int,
) -> int:
    """Add the kinks of the steps after the cover, and say how many there then are.

    Each later order would fill the shelf to what its own cover is worth stocking, or up to one lot
    more. Only the units above that are tonight's doing: each is either sold or held. A path is
    followed until an order of `largest` would leave none.
    """
    horizon, samples = demand.shape
    lost, threshold = need.copy(), need.copy()
    followed, remaining = np.arange(samples).astype(np.uint32), samples
    sums = np.empty((terms.review, samples))
    sold, held = terms.shortage_cost, terms.holding_cost
    for step in range(terms.lead_time + terms.review, horizon):
        level = -np.inf
        if (step - terms.lead_time) % terms.review == 0:
            level = _worth_stocking(demand[step : step + terms.review], terms, sums)
        paths, remaining, arriving, wanted = followed[:remaining], 0, supply[step], demand[step]
        for s in paths:
            on_shelf = shelf[s] + arriving
            opening = max(threshold[s], lost[s] + level - on_shelf)
            missed = lost[s] + max(wanted[s] - on_shelf, 0.0)
            closing = max(opening, missed)
            shelf[s], lost[s], threshold[s] = max(on_shelf - wanted[s], 0.0), missed, closing
            count = _add_kink(kinks, count, opening, -sold, largest)
            count = _add_kink(kinks, count, closing, sold + held, largest)
            followed[np.uintp(remaining)] = s
            remaining += closing < largest - _SLACK
        if remaining == 0:
            break
    return count


@inlined
def _add_kink(kinks: np.ndarray, count: int, quantity: float, rise: float, largest: float) -> int:
    """Put a kink after the first `count`, and count it if an order can pass it."""
    at = np.uintp(count)  # numba checks signed indices for < 0
    kinks[at, 0], kinks[at, 1] = quantity, rise
    return count + (quantity < largest - _SLACK)


@subroutine
def _lowest_point(kinks: np.ndarray, slope: float, low: float, high: float, pack: float) -> float:
    """The q, of 0 and the packs from `low` to `high`, with the least slope q + Σ rise (q − θ)⁺.

    `kinks` (K, 2) holds θ and the rise. The line need not be convex, so every pack is tried. If
    there are too many, a grid of them is, and then a finer one around the best.
    """
    best, reach, tie = low, high - low, -slope * pack * _SLACK
    while True:
        first, last = max(low, best - reach), min(high, best + reach)
        packs = int((last - first) / pack + 0.5)
        stride = packs // _GRID + 1
        reach = stride * pack
        costs = _costs_on_grid(kinks, slope, first, reach, packs // stride + 1)
        point = 0
        for other in range(len(costs)):
            if costs[other] < costs[point] - tie:
                point = other
        best = first + point * reach
        if stride == 1:
            return best if costs[point] < -tie else 0.0


@subroutine
def _costs_on_grid(
    kinks: np.ndarray, slope: float, first: float, spacing: float, points: int
) -> np.ndarray:
    """The height of the broken line at evenly spaced quantities, in one pass over its kinks."""
    rises, offsets, costs = np.zeros(points + 1), np.zeros(points + 1), np.zeros(points)
    for k in range(len(kinks)):
        above = min(int(max((kinks[k, 0] - first) / spacing + 1, 0.0)), points)
        rises[above] += kinks[k, 1]
        offsets[above] += kinks[k, 1] * kinks[k, 0]
    offset = 0.0
    for point in range(points):
        slope += rises[point]
        offset += offsets[point]
        costs[point] = slope * (first + point * spacing) - offset
    return costs


@subroutine
def _worth_stocking(demand: np.ndarray, terms: np.recarray, sums: np.ndarray) -> float:
    """The most that an order for these steps (steps, S) would leave on the shelf as they begin."""
    _copy(demand[0], sums[0])
    for step in range(1, len(demand)):
        for s in range(demand.shape[1]):
            sums[step, s] = sums[step - 1, s] + demand[step, s]
    sums, costs = sums[: len(demand)], (terms.holding_cost, terms.shortage_cost)
    level = _newsvendor(sums, costs[0], costs[1], terms.quantum)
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
def _newsvendor(thresholds: np.ndarray, holding: float, shortage: float, pack: float) -> float:
    """The first multiple of `pack` at which a little more costs at least what it saves.

    More is held wherever the quantity reaches `thresholds` (rows, S), and is sold on the paths
    whose last row is above it.
    """
    earlier, need = thresholds[:-1], thresholds[-1]

    def is_enough(packs: float) -> bool:
        sold = _count_above(need, packs * pack)
        held = thresholds.size - sold - _count_above(earlier, packs * pack)
        return holding * held >= shortage * sold * (1 - _SLACK)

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
    flat, count = values.flat, 0
    for i in range(values.size):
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
    """Σ (quantity − value)⁺ over values (S,)."""
    total = 0.0
    for value in values:
        total += max(quantity - value, 0.0)
    return total


@subroutine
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
