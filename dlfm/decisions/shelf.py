"""One series' shelf, played forward on many paths of demand at once.

Stock comes in batches. Each is on sale from the step of its arrival to the last before it expires,
and the one that expires first sells first. Demand that finds the shelf empty is lost.
"""

from typing import NamedTuple

import numpy as np

from dlfm.decisions.terms import SLACK
from dlfm.kernels.jit import inlined, kernel, lean, plain, subroutine

BATCH = np.dtype(
    [
        ("series", np.int64),
        ("arrives", np.int64),  # the step at whose start it joins the shelf
        ("expires", np.int64),  # the last step on which it may be sold
        ("units", np.float64),
    ]
)


class Shelf(NamedTuple):
    """B batches in their order of selling, on S paths."""

    arrives: np.ndarray  # (B,)
    expires: np.ndarray  # (B,)
    units: np.ndarray  # (B, S): unsold, and so wasted once the batch has expired
    lost: np.ndarray  # (S,): sales so far
    held: np.ndarray  # (S,): the units that were unsold at a step's end, summed over the steps
    unmet: np.ndarray  # (S,): of the last step's demand


@subroutine
def new_shelf(
    batches: np.ndarray, deliveries: np.ndarray, life: int, paths: int
) -> tuple[Shelf, np.ndarray]:
    """A shelf with these `BATCH`es and an empty one for each of the `deliveries`, and the rows."""
    given = len(batches)
    arrives, expires = np.empty((2, given + len(deliveries)), np.int64)
    for b in range(len(arrives)):
        arrives[b] = batches[b].arrives if b < given else deliveries[b - given]
        expires[b] = batches[b].expires if b < given else arrives[b] + life - 1
    rows = np.zeros(len(arrives), np.int64)
    for b in range(len(rows)):
        for other in range(len(rows)):
            rows[b] += (expires[other], arrives[other], other) < (expires[b], arrives[b], b)
    units, sums = np.zeros((len(rows), paths)), np.zeros((3, paths))
    shelf = Shelf(arrives.copy(), expires.copy(), units, sums[0], sums[1], sums[2])
    for b, row in enumerate(rows):
        shelf.arrives[row], shelf.expires[row] = arrives[b], expires[b]
        fill(units[row], batches[b].units if b < given else 0.0)
    return shelf, rows


@lean
def trade(shelf: Shelf, step: int, demand: np.ndarray) -> None:
    """One step: its demand (S,) is met as far as the batches on sale go."""
    unmet, held, lost = shelf.unmet, shelf.held, shelf.lost
    for s in range(len(unmet)):
        unmet[s] = demand[s]
    for b in range(len(shelf.units)):
        if shelf.arrives[b] <= step <= shelf.expires[b]:
            units = shelf.units[b]
            for s in range(len(unmet)):
                sold = min(units[s], unmet[s])
                units[s] -= sold
                unmet[s] -= sold
                held[s] += units[s]
    for s in range(len(unmet)):
        lost[s] += unmet[s]


@lean
def count_stock(shelf: Shelf, arrived_by: int, good_on: int, stock: np.ndarray) -> None:
    """Fill `stock` (S,) with the unsold units that have come by one step, and keep to another."""
    fill(stock, 0.0)
    for b in range(len(shelf.units)):
        if shelf.arrives[b] <= arrived_by and good_on <= shelf.expires[b]:
            units = shelf.units[b]
            for s in range(len(stock)):
                stock[s] += units[s]


@subroutine
def afresh(shelf: Shelf) -> Shelf:
    """A copy of the shelf, with no sales lost and nothing held yet."""
    units, sums = shelf.units.copy(), np.zeros((3, len(shelf.lost)))
    return Shelf(shelf.arrives, shelf.expires, units, sums[0], sums[1], sums[2])


@subroutine
def with_order(shelf: Shelf, row: int, quantity: float, demand: np.ndarray, end: int) -> Shelf:
    """A copy of the shelf with an order in its batch `row`, played from its arrival until `end`."""
    trial = afresh(shelf)
    fill(trial.units[row], quantity)
    for step in range(shelf.arrives[row], end):
        trade(trial, step, demand[step])
    return trial


def sell(
    batches: np.ndarray, first_step: int, demand: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Play a known demand (n, T) on the batches of n series, which are in order of series.

    Gives the batches with their unsold units, and each series' lost sales and units held (n,).
    """
    left, (lost, held) = np.array(batches, BATCH), np.zeros((2, len(demand)))
    _sell(left, starts_of(left, len(demand)), first_step, plain(demand), lost, held)
    return left, lost, held


def starts_of(batches: np.ndarray, series: int) -> np.ndarray:
    """Where the batches of each series start, and where the last one's end."""
    return np.searchsorted(batches["series"], np.arange(series + 1))


@kernel
def _sell(
    batches: np.ndarray,
    starts: np.ndarray,
    first_step: int,
    demand: np.ndarray,
    lost: np.ndarray,
    held: np.ndarray,
) -> None:
    for n in range(len(demand)):
        own = batches[starts[n] : starts[n + 1]]
        shelf, rows = new_shelf(own, starts[:0], 0, 1)
        for t in range(demand.shape[1]):
            trade(shelf, first_step + t, demand[n, t : t + 1])
        for b, row in enumerate(rows):
            own[b].units = shelf.units[row, 0]
        lost[n], held[n] = shelf.lost[0], shelf.held[0]


@inlined
def count_above(values: np.ndarray, quantity: float) -> int:
    """How many of the values are above a quantity."""
    flat, count = values.flat, 0
    for i in range(values.size):
        count += flat[i] > quantity + SLACK
    return count


@lean
def mean(values: np.ndarray) -> float:
    """The mean over the paths (S,), in four running sums, which do not wait for each other."""
    a = b = c = d = 0.0
    whole = len(values) // 4 * 4
    for s in range(0, whole, 4):
        a, b, c, d = a + values[s], b + values[s + 1], c + values[s + 2], d + values[s + 3]
    for s in range(whole, len(values)):
        a += values[s]
    return (a + b + c + d) / len(values)


@inlined
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Fill `target` from `source`. numba's own assignment is slow to compile."""
    for s in range(len(target)):
        target[s] = source[s]


@inlined
def fill(target: np.ndarray, value: float) -> None:
    """Set every path to one value."""
    for s in range(len(target)):
        target[s] = value
