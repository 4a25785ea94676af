"""The order of the least expected cost, for goods that expire within the horizon.

What tonight's order leaves over is older than what later orders bring, so its worth depends on
them. They are played too, by a plain rule: fill the shelf to the cover's mean demand plus a safety
stock. First the safety stock is tuned on the paths, and then tonight's quantity, given that rule.
This is a *rollout* (Bertsekas and Tsitsiklis, 1996).
"""

from typing import NamedTuple

import numpy as np

from dlfm.decisions.shelf import Shelf, afresh, count_stock, fill, mean, trade, with_order
from dlfm.decisions.terms import SLACK, smallest_order
from dlfm.kernels.jit import subroutine

_LIVES = 2  # that are played after the cover, by when tonight's order has left little trace
_MOST_TRIED = 256  # points of one search, which needs a few for each doubling of its range
_NEVER = -(10**9)  # a safety stock with which the rule orders nothing


class _Rollout(NamedTuple):
    shelf: Shelf  # as tonight's order arrives
    rows: np.ndarray  # (D,): its batches of tonight's order and of the later ones
    demand: np.ndarray  # (H, S)
    until: int  # the end of tonight's cover
    end: int  # of the steps that are played
    usual: np.ndarray  # (D,): each cover's mean demand
    notch: np.ndarray  # (D,): the unit in which its safety stock is counted


@subroutine
def cheapest_fresh(
    shelf: Shelf,
    rows: np.ndarray,
    demand: np.ndarray,
    until: int,
    terms: np.recarray,
    largest: float,
) -> float:
    """The quantity of the least expected cost, up to the `largest`.

    `rows` are the shelf's empty batches, for tonight's order and the later ones.
    """
    meets_later = shelf.expires[rows[0]] >= until
    end = min(until + _LIVES * terms.shelf_life, len(demand)) if meets_later else until
    usual, notch = _cover_demands(shelf, rows, demand, end, terms)
    rollout, safety = _Rollout(shelf, rows, demand, until, end, usual, notch), _NEVER
    if meets_later:
        lowest = -int((usual / notch).max()) - 1
        safety, cost = _descend(rollout, terms, True, 0, lowest, 64, 1, 1)
        safety = safety if cost < _cost_of_rule(rollout, terms, _NEVER) else _NEVER

    low, high = round(smallest_order(terms) / terms.pack), round(largest / terms.pack)
    stride = int(notch[0] / terms.pack) + 1
    packs, cost = _descend(rollout, terms, False, safety, low, high, high, stride)
    is_worth_it = packs > low or cost < _cost_of_order(rollout, terms, 0.0, safety) - SLACK
    return packs * terms.pack if is_worth_it else 0.0


@subroutine
def _descend(
    rollout: _Rollout,
    terms: np.recarray,
    tunes_rule: bool,
    safety: int,
    low: int,
    high: int,
    start: int,
    stride: int,
) -> tuple[int, float]:
    """Walk downhill over the rule's safety stock or else tonight's packs, and give the cost there.

    The stride doubles as long as it leads down, and is halved otherwise.
    """
    points, costs, tried = np.empty(_MOST_TRIED, np.int64), np.empty(_MOST_TRIED), 0
    best, lowest, point, direction, failures = start, np.inf, start, -1, 0
    while stride > 0 and tried < _MOST_TRIED:
        at = 0
        while at < tried and points[at] != point:
            at += 1
        if at == tried:
            points[at], tried = point, tried + 1
            if tunes_rule:
                costs[at] = _cost_of_rule(rollout, terms, point)
            else:
                costs[at] = _cost_of_order(rollout, terms, point * terms.pack, safety)
        if point != best and costs[at] < lowest - direction * SLACK:  # a tie goes to the smaller
            best, lowest, failures, stride = point, costs[at], 0, 2 * stride
        elif lowest == np.inf:
            lowest = costs[at]
        else:
            direction, failures = -direction, failures + 1
            stride //= 1 if failures % 2 else 2
        point = min(max(best + direction * stride, low), high)
    return best, lowest


@subroutine
def _cost_of_rule(rollout: _Rollout, terms: np.recarray, safety: int) -> float:
    """The mean cost if tonight's order follows the rule too."""
    trial = afresh(rollout.shelf)
    start = trial.arrives[rollout.rows[0]]
    _follow_rule(rollout, trial, terms, start, safety)
    return _cost(trial, terms, start, rollout.end)


@subroutine
def _cost_of_order(rollout: _Rollout, terms: np.recarray, quantity: float, safety: int) -> float:
    """The mean cost of tonight's cover, and of the later steps under the rule."""
    shelf, row, until = rollout.shelf, rollout.rows[0], rollout.until
    trial = with_order(shelf, row, quantity, rollout.demand, until)
    _follow_rule(rollout, trial, terms, until, safety)
    return _cost(trial, terms, shelf.arrives[row], rollout.end)


@subroutine
def _follow_rule(
    rollout: _Rollout, shelf: Shelf, terms: np.recarray, start: int, safety: int
) -> None:
    """Play the steps from `start` on, with each delivery as the rule would have it."""
    stock, pack, lot = np.empty(len(shelf.lost)), terms.pack, smallest_order(terms)
    for step in range(start, rollout.end):
        for d, row in enumerate(rollout.rows):
            if shelf.arrives[row] == step:
                level, order = rollout.usual[d] + safety * rollout.notch[d], shelf.units[row]
                count_stock(shelf, step, step, stock)
                for s in range(len(stock)):
                    lacking = level - stock[s]
                    order[s] = max(np.ceil(lacking / pack) * pack, lot) if lacking > 0 else 0.0
        trade(shelf, step, rollout.demand[step])


@subroutine
def _cost(shelf: Shelf, terms: np.recarray, start: int, end: int) -> float:
    """The mean cost of the steps that a shelf has been played for."""
    cost = terms.shortage_cost * mean(shelf.lost) + terms.holding_cost * mean(shelf.held)
    for b in range(len(shelf.units)):
        if start <= shelf.expires[b] < end:
            cost += terms.waste_cost * mean(shelf.units[b])
    return cost


@subroutine
def _cover_demands(
    shelf: Shelf, rows: np.ndarray, demand: np.ndarray, end: int, terms: np.recarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean demand that each delivery can serve, and half its sd, but at least a quantum."""
    usual, notch = np.zeros(len(rows)), np.full(len(rows), terms.quantum)
    total = np.empty(demand.shape[1])
    for d, row in enumerate(rows):
        following = shelf.arrives[rows[d + 1]] if d + 1 < len(rows) else len(demand)
        if shelf.arrives[row] < end:
            fill(total, 0.0)
            for step in range(shelf.arrives[row], min(following, shelf.expires[row] + 1)):
                for s in range(len(total)):
                    total[s] += demand[step, s]
            usual[d] = mean(total)
            for s in range(len(total)):
                total[s] = (total[s] - usual[d]) ** 2
            notch[d] = max(np.sqrt(mean(total)) / 2, terms.quantum)
    return usual, notch
