"""How much to order tonight, found by playing each path of demand forward on the shelf.

A service level takes the smallest order that serves enough of the paths. The least cost must also
look beyond the cover: see `durable.py` and `fresh.py`. Either is then kept within the shelf's
limits, and played once more to say what it leads to.
"""

import numpy as np

from dlfm.decisions.durable import cheapest_durable, lifetime_demand, worth_for_cover
from dlfm.decisions.fresh import cheapest_fresh
from dlfm.decisions.shelf import (
    BATCH,
    Shelf,
    afresh,
    count_above,
    count_stock,
    fill,
    mean,
    new_shelf,
    starts_of,
    trade,
    with_order,
)
from dlfm.decisions.terms import FOREVER, SLACK, TERMS, Calendar, rounded_down, rounded_up
from dlfm.kernels.jit import kernel, plain, subroutine

ORDER = np.dtype(
    [
        ("quantity", np.float64),
        ("p_stockout", np.float64),  # the chance of a lost sale in the cover
        ("expected_lost", np.float64),  # in the cover
        ("expected_left", np.float64),  # at its end, and still good
        ("expected_lost_before", np.float64),  # before the order arrives
        ("p_stockout_before", np.float64),
        ("expected_waste", np.float64),  # of the order's own units
    ]
)


def choose_orders(
    paths: np.ndarray, batches: np.ndarray, terms: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """The `ORDER` (n,) of each series, from its paths of demand (n, H, S) and its `TERMS` (n,).

    The `BATCH`es, in order of series, are what is on hand and on its way. A cover that closures
    have pushed beyond the horizon is cut short there.
    """
    if (terms["lead_time"] + terms["review"] > paths.shape[1]).any():
        raise ValueError("the paths must reach to the end of the lead time and the review period")
    starts = starts_of(batches, len(paths))
    arrives, until = (np.minimum(steps, paths.shape[1]) for steps in calendar[:2])
    calendar = Calendar(arrives, until, plain(calendar.later, bool))
    orders, paths = np.zeros(len(paths), ORDER), plain(paths, np.float32)
    _choose(paths, plain(batches, BATCH), starts, plain(terms, TERMS), calendar, orders)
    return orders


@kernel
def _choose(
    paths: np.ndarray,
    batches: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    calendar: Calendar,
    orders: np.ndarray,
) -> None:
    horizon, samples = paths.shape[1:]
    for n in range(len(paths)):
        demand, own, order, later = paths[n], terms[n], orders[n], calendar.later[n]
        arrives, until = calendar.arrives[n], calendar.until[n]
        last = min(arrives + own.shelf_life, until)  # the end of the steps that the order can serve
        looks_ahead = np.isnan(own.service_level) and arrives + own.shelf_life <= horizon
        deliveries = _deliveries(arrives, later, horizon if looks_ahead else 0)
        stock = batches[starts[n] : starts[n + 1]]
        shelf, rows = new_shelf(stock, deliveries, own.shelf_life, samples)
        rows = rows[len(stock) :]
        for step in range(arrives):
            trade(shelf, step, demand[step])
        order.expected_lost_before = mean(shelf.lost)
        order.p_stockout_before = count_above(shelf.lost, 0.0) / samples

        if arrives < until:
            if not np.isnan(own.service_level):
                quantity = _least_that_serves(shelf, rows[0], demand, last, own)
            else:
                quantity = worth_for_cover(shelf, rows[0], demand, last, own)
                if quantity > 0 and looks_ahead:
                    quantity = cheapest_fresh(shelf, rows, demand, until, own, quantity)
                elif quantity > 0:
                    quantity = cheapest_durable(shelf, rows[0], demand, later, own, quantity)
                quantity = max(quantity, _for_min_stock(shelf, rows[0], demand, last, own))
            order.quantity = _most_that_fits(shelf, rows[0], demand, last, own, quantity)
        _describe(order, shelf, rows[0], demand, until, own.quantum)


@subroutine
def _deliveries(arrives: int, later: np.ndarray, end: int) -> np.ndarray:
    """The step of tonight's order, and those of the later ones before `end`."""
    steps, count = np.full(len(later) + 1, arrives), 1
    for step in range(arrives + 1, end):
        steps[count] = step
        count += later[step]
    return steps[:count]


@subroutine
def _least_that_serves(
    shelf: Shelf, row: int, demand: np.ndarray, end: int, terms: np.recarray
) -> float:
    """The smallest order with which enough paths lose no sale, and end with `min_stock`."""
    level, closing = terms.service_level, np.empty(demand.shape[1])
    too_few, enough = -1, -1
    while enough < 0 or enough - too_few > 1:
        packs = 2 * too_few + 2 if enough < 0 else (too_few + enough) // 2
        trial, failed = with_order(shelf, row, packs * terms.pack, demand, end), 0
        count_stock(trial, end - 1, end - 1, closing)
        for s in range(len(closing)):
            failed += (trial.lost[s] > SLACK) | (closing[s] < terms.min_stock - SLACK)
        if (1 - level) * (len(closing) - failed) >= level * failed * (1 - SLACK):
            enough = packs
        else:
            too_few = packs
    return rounded_up(enough * terms.pack, terms)


@subroutine
def _for_min_stock(
    shelf: Shelf, row: int, demand: np.ndarray, end: int, terms: np.recarray
) -> float:
    """The order that leaves `min_stock` on average."""
    if terms.min_stock == 0:
        return 0.0
    without, closing = with_order(shelf, row, 0.0, demand, end), np.empty(demand.shape[1])
    count_stock(without, end - 1, end - 1, closing)
    return rounded_up(terms.min_stock + mean(without.lost) - mean(closing), terms)


@subroutine
def _most_that_fits(
    shelf: Shelf, row: int, demand: np.ndarray, end: int, terms: np.recarray, wanted: float
) -> float:
    """The largest order up to that `wanted` which overfills the shelf on no path and in no step."""
    if terms.max_stock == np.inf:
        return wanted
    fitting, too_many = 0, round(wanted / terms.pack) + 1
    packs, stock = too_many - 1, np.empty((2, demand.shape[1]))
    while too_many - fitting > 1:
        without, trial, over = afresh(shelf), afresh(shelf), 0
        fill(trial.units[row], packs * terms.pack)
        for step in range(shelf.arrives[row], end):
            count_stock(without, step, step, stock[0])
            count_stock(trial, step, step, stock[1])
            for s in range(stock.shape[1]):
                over += stock[1, s] > max(terms.max_stock, stock[0, s]) + SLACK
            if over or not _has_arrival(shelf, step + 1, end):
                break
            trade(without, step, demand[step])
            trade(trial, step, demand[step])
        fitting, too_many = (fitting, packs) if over else (packs, too_many)
        packs = (fitting + too_many) // 2
    return rounded_down(fitting * terms.pack, terms)


@subroutine
def _has_arrival(shelf: Shelf, start: int, end: int) -> bool:
    for arrives in shelf.arrives:  # noqa: SIM110, as numba has no generators here
        if start <= arrives < end:
            return True
    return False


@subroutine
def _describe(
    order: np.recarray, shelf: Shelf, row: int, demand: np.ndarray, until: int, quantum: float
) -> None:
    """Fill in what the order's quantity leads to. Later orders sell after it, and do not matter."""
    (horizon, samples), expires = demand.shape, shelf.expires[row]
    trial, left = with_order(shelf, row, order.quantity, demand, until), np.empty(samples)
    count_stock(trial, max(until - 1, 0), until, left)
    order.p_stockout = count_above(trial.lost, 0.0) / samples
    order.expected_lost = mean(trial.lost) if order.p_stockout else 0.0
    order.expected_left = mean(left)
    if order.quantity > 0 and expires < horizon:
        for step in range(until, expires + 1):
            trade(trial, step, demand[step])
        order.expected_waste = mean(trial.units[row])
    elif order.quantity > 0 and expires < FOREVER - 1:
        for wanted in lifetime_demand(shelf, row, demand, quantum):
            order.expected_waste += max(order.quantity - wanted, 0.0) / samples
