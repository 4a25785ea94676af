"""The order of the least expected cost, for goods that keep beyond the horizon.

A path is played only once, with no order. If it has then lost θ units from the start of the cover
to the end of some step, an order of q would have lost (θ − q)⁺ instead, and left (q − θ)⁺ more on
the shelf. So a table of these *thresholds*, by step and path, gives the outcome of every quantity.

The least cost is a newsvendor's problem on them, with two amendments, since the shelf is not
cleared when the cover ends:

- A unit that is left over goes on costing until a later order would have brought it anyway, or
  until it sells, which saves a sale that later orders would have lost (`_add_later_steps`).
- An order that is too large to sell at once, such as a whole pack, is a burden whenever it comes,
  and each sale lightens it (`_holding_saved`).

Summed over the paths, the cost is a broken line in q. It is kept as its *kinks*: the quantities θ
at which the slope changes, and by how much.
"""

import numpy as np

from dlfm.decisions.shelf import Shelf, afresh, copy, count_above, count_stock, fill, mean, trade
from dlfm.decisions.terms import FOREVER, SLACK, cover_end, rounded_up, smallest_order
from dlfm.kernels.jit import inlined, subroutine

_GOLDEN = (5**0.5 - 1) / 2
_GRID = 1024  # quantities that are costed in one pass


@subroutine
def worth_for_cover(
    shelf: Shelf, row: int, demand: np.ndarray, end: int, terms: np.recarray
) -> float:
    """What the steps until `end` are worth ordering. No order is more: later ones see to the rest.

    The order is the batch `row` of the shelf, which stands as it arrives.
    """
    arrives = shelf.arrives[row]
    _, thresholds = _play_cover(shelf, demand, arrives, end)
    shortage = terms.shortage_cost + _holding_saved(demand, arrives, end, terms)
    return rounded_up(_newsvendor(thresholds, terms.holding_cost, shortage, terms.pack), terms)


@subroutine
def cheapest_durable(
    shelf: Shelf,
    row: int,
    demand: np.ndarray,
    later: np.ndarray,
    terms: np.recarray,
    largest: float,
) -> float:
    """The quantity of the least expected cost, up to the `largest`."""
    arrives, samples = shelf.arrives[row], demand.shape[1]
    until, holding = cover_end(later, arrives), terms.holding_cost
    played, thresholds = _play_cover(shelf, demand, arrives, until)
    shortage = terms.shortage_cost + _holding_saved(demand, arrives, until, terms)
    kinks, count = np.empty((2 * demand.size + samples, 2)), 0
    for step in range(len(thresholds)):
        rise = holding + shortage if step == len(thresholds) - 1 else holding
        for threshold in thresholds[step]:
            count = _add_kink(kinks, count, threshold, rise, largest)
    if terms.shelf_life < FOREVER:
        for wanted in lifetime_demand(shelf, row, demand, terms.quantum):
            count = _add_kink(kinks, count, wanted, terms.waste_cost, largest)
    count = _add_later_steps(played, demand, until, later, terms, largest, kinks, count)
    smallest = smallest_order(terms)
    return _lowest_point(kinks[:count], -shortage * samples, smallest, largest, terms.pack)


@subroutine
def lifetime_demand(shelf: Shelf, row: int, demand: np.ndarray, quantum: float) -> np.ndarray:
    """What older stock leaves (S,) of the demand in the life of a batch that outlasts the paths."""
    (horizon, samples), arrives, older = demand.shape, shelf.arrives[row], afresh(shelf)
    for newer in range(row, len(older.units)):
        fill(older.units[newer], 0.0)
    total = np.zeros(samples)
    for step in range(arrives, horizon):
        trade(older, step, demand[step])
        for s in range(samples):
            total[s] += demand[step, s]
    steps = shelf.expires[row] + 1 - horizon
    beyond = _going_on(total, steps / (horizon - arrives), quantum)
    for s in range(samples):
        taken = 0.0
        for b in range(row):
            if older.expires[b] >= horizon:
                in_its_life = beyond[s] * (older.expires[b] + 1 - horizon) / steps
                taken = min(taken + older.units[b, s], in_its_life)
        older.lost[s] += beyond[s] - taken
    return older.lost


@subroutine
def _going_on(total: np.ndarray, times: float, quantum: float) -> np.ndarray:
    """The demand (S,) of so many `times` as long again, from each path's `total` so far.

    What of the paths' spread is beyond a Poisson's is taken to last. The rest is drawn anew.
    """
    usual, later = mean(total), np.empty(len(total))
    for s in range(len(total)):
        later[s] = (total[s] - usual) ** 2
    lasting = np.sqrt(max(1 - usual * quantum / max(mean(later), SLACK), 0.0))
    for s in range(len(total)):
        expected = times * (usual + lasting * (total[s] - usual))
        chance = ((s + 0.5) * _GOLDEN) % 1  # evenly spread, and unrelated to the paths
        noise = np.log(chance / (1 - chance)) * np.sqrt(3) / np.pi  # logistic, with an sd of 1
        later[s] = max(expected + noise * np.sqrt(expected * quantum), 0.0)
    return later


@subroutine
def _play_cover(shelf: Shelf, demand: np.ndarray, start: int, end: int) -> tuple[Shelf, np.ndarray]:
    """A copy of the shelf after these steps without an order, and their thresholds (steps, S)."""
    played = afresh(shelf)
    thresholds = np.empty((end - start, demand.shape[1]))
    for step in range(start, end):
        trade(played, step, demand[step])
        copy(played.lost, thresholds[step - start])
    return played, thresholds


@subroutine
def _add_later_steps(
    shelf: Shelf,
    demand: np.ndarray,
    until: int,
    later: np.ndarray,
    terms: np.recarray,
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
    threshold, stock = shelf.lost.copy(), np.empty(samples)
    followed, remaining = np.arange(samples).astype(np.uint32), samples
    sold, held = terms.shortage_cost, terms.holding_cost
    for step in range(until, horizon):
        level = -np.inf
        if later[step]:
            level = _worth_stocking(demand[step : cover_end(later, step)], terms)
        count_stock(shelf, step, step, stock)
        trade(shelf, step, demand[step])
        paths, remaining = followed[:remaining], 0
        for s in paths:
            opening = max(threshold[s], shelf.lost[s] - shelf.unmet[s] + level - stock[s])
            threshold[s] = closing = max(opening, shelf.lost[s])
            count = _add_kink(kinks, count, opening, -sold, largest)
            count = _add_kink(kinks, count, closing, sold + held, largest)
            followed[np.uintp(remaining)] = s
            remaining += closing < largest - SLACK
        if remaining == 0:
            break
    return count


@inlined
def _add_kink(kinks: np.ndarray, count: int, quantity: float, rise: float, largest: float) -> int:
    """Put a kink after the first `count`, and count it if an order can pass it."""
    at = np.uintp(count)  # numba checks signed indices for < 0
    kinks[at, 0], kinks[at, 1] = quantity, rise
    return count + (quantity < largest - SLACK)


@subroutine
def _lowest_point(kinks: np.ndarray, slope: float, low: float, high: float, pack: float) -> float:
    """The q, of 0 and the packs from `low` to `high`, with the least slope q + Σ rise (q − θ)⁺.

    `kinks` (K, 2) holds θ and the rise. The line need not be convex, so every pack is tried. If
    there are too many, a grid of them is, and then a finer one around the best.
    """
    best, reach, tie = low, high - low, -slope * pack * SLACK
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
def _worth_stocking(demand: np.ndarray, terms: np.recarray) -> float:
    """The most that an order for these steps (steps, S) would leave on the shelf as they begin."""
    sums = np.empty(demand.shape)
    copy(demand[0], sums[0])
    for step in range(1, len(demand)):
        for s in range(demand.shape[1]):
            sums[step, s] = sums[step - 1, s] + demand[step, s]
    level = _newsvendor(sums, terms.holding_cost, terms.shortage_cost, terms.quantum)
    return level + _spare_units(terms) if level > 0 else 0.0


@subroutine
def _holding_saved(demand: np.ndarray, start: int, end: int, terms: np.recarray) -> float:
    """What a sale saves in holding cost: one unit's, for as long as half a lot takes to sell.

    Without it, a pack that is well worth stocking would never be worth one cover's lost sales.
    """
    if _spare_units(terms) == 0 or end == len(demand):
        return 0.0
    rate = max(_mean_demand(demand[start:end]), _mean_demand(demand[end:]))
    return terms.holding_cost * _spare_units(terms) / (2 * rate) if rate > 0 else 0.0


@subroutine
def _newsvendor(thresholds: np.ndarray, holding: float, shortage: float, pack: float) -> float:
    """The first multiple of `pack` at which a little more costs at least what it saves.

    More is held wherever the quantity reaches `thresholds` (rows, S), and is sold on the paths
    whose last row is above it.
    """
    earlier, need = thresholds[:-1], thresholds[-1]

    def is_enough(packs: float) -> bool:
        sold = count_above(need, packs * pack)
        held = thresholds.size - sold - count_above(earlier, packs * pack)
        return holding * held >= shortage * sold * (1 - SLACK)

    too_few, enough = -1, 0
    while not is_enough(enough):
        too_few, enough = enough, 2 * enough + 1
    while enough - too_few > 1:
        packs = (too_few + enough) // 2
        too_few, enough = (too_few, packs) if is_enough(packs) else (packs, enough)
    return enough * pack


@inlined
def _spare_units(terms: np.recarray) -> float:
    """What comes with a lot when the least amount would do."""
    return max(smallest_order(terms) - terms.quantum, 0.0)


@subroutine
def _mean_demand(demand: np.ndarray) -> float:
    by_path = np.zeros(demand.shape[1])
    for step in range(len(demand)):
        for s in range(len(by_path)):
            by_path[s] += demand[step, s]
    return mean(by_path) / len(demand)
