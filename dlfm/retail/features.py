"""From a series' rows to what its models see: its listing, its regressors and its usual size.

The same walk over the rows serves the aggregates' tallies and the items' own updates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    at_least,
    at_most,
    convert,
    floor,
    reinterpret,
    where,
)
from dlfm.kernels.memory import load, store
from dlfm.kernels.special import log
from dlfm.retail.covariates import follow_covariates
from dlfm.retail.inputs import NO_ROW, Plan, Sales
from dlfm.retail.parameters import Parameters
from dlfm.retail.spec import Spec

LARGEST_LOG_PRICE = 1.0  # against the reference; larger changes count as this
ODD_LOG_PRICE, ODD_PRICE_DAYS = 2.5, 7  # twelve times off is a typing error, until it has lasted
# In a total, a first sale counts for at most 50, so that its unit does not matter; and a usual one
# for at most 200, or a series that was launched small would come to be the total.
AGGREGATE_SALE, LARGEST_AGGREGATE_SALE = 50.0, 200.0
# Weighed goods are counted in a quantum, a power of two, so that the same DCMM serves them.
QUANTA_PER_SALE = 256  # at least; then the Poisson DGLM with its dispersion is a gamma DGLM
SMALLEST_QUANTUM = 2.0**-20  # with any smaller one, totals would not add up exactly
QUANTUM_SLACK = 32  # how many times the sales may grow or shrink before it is chosen again
FRACTION_DISCOUNT = 0.98  # per sale, of the share of sales that are fractions
WEIGHED_SHARE, COUNTED_SHARE = 0.15, 0.03  # at which it becomes weighed, and counted again
NEVER = np.inf
_EXPONENT_BITS = 0x7FF << 52  # of a float64
_CELLS_AT_ONCE = 80_000  # each takes some hundred bytes; fewer would cost more in calls


class RowMemory(NamedTuple):
    """What the walk remembers of each series: fields of its record, with their first values."""

    first_row: np.ndarray | float = NEVER
    listed_on: np.ndarray | float = NEVER  # the first step with a sale or a price
    first_sale: np.ndarray | float = NEVER
    last_sale: np.ndarray | float = -NEVER
    price: np.ndarray | float = 0.0  # the last one known
    log_reference: np.ndarray | float = 0.0  # a slow average of the log price
    odd_price_days: np.ndarray | float = 0.0  # steps in a row with a price that looks mistyped
    lowest_price: np.ndarray | float = 0.0  # 0 without a price
    highest_price: np.ndarray | float = 0.0


class SizeMemory(NamedTuple):
    """Likewise for the size of its sales, which are in the series' own unit."""

    daily_units: np.ndarray | float = 0.0  # recent average over all known steps
    sale_size: np.ndarray | float = 0.0  # recent average over steps with a sale
    recent_sales: np.ndarray | float = 0.0  # a discounted count
    recent_fractions: np.ndarray | float = 0.0  # of those that were not whole numbers
    quantum: np.ndarray | float = 1.0  # what its DCMM counts: 1, or a power of two if it is weighed
    quantum_since: np.ndarray | float = -NEVER  # the step of its first sale, or of a new quantum
    aggregate_unit: np.ndarray | float = 1.0  # what counts as one in its aggregates
    most_aggregate_units: np.ndarray | float = LARGEST_AGGREGATE_SALE  # that its usual sale may be


class Features(NamedTuple):
    """Some series, step by step. Arrays have the shape (T, n) unless noted."""

    covariates: np.ndarray  # (C, T, n): each in its own scale
    units: np.ndarray  # multiples of the quantum; NaN before the listing and if demand is unknown
    price: np.ndarray  # the log price against its reference
    quantum: np.ndarray
    aggregate_unit: np.ndarray
    usual: np.ndarray  # average units, before each step
    size: np.ndarray  # average sale, before each step
    log_size: np.ndarray  # its log after the step, in quanta; NaN before the first sale


def walk(spec: Spec, items: np.ndarray, sales: Sales) -> Iterator[tuple[slice, Features]]:
    """The features of some series at a time. Moves the memory in `items` past `sales`, in place."""
    p, period, steps = spec.parameters, spec.period, len(sales.units)
    batch = WIDTH * (1 + _CELLS_AT_ONCE // (WIDTH * max(steps, 32)))
    units, price = plain(sales.units, np.float32), plain(sales.price, np.float32)
    values = plain(sales.covariates, np.float32)
    first_step, pace = float(sales.first_step), period.pace(p.reference_price_pace)
    patience = float(period.steps(ODD_PRICE_DAYS))
    for low in range(0, max(len(items), 1), batch):
        some = items[low : low + batch]
        rows = RowMemory(*(np.array(some[name]) for name in RowMemory._fields))
        sizes = SizeMemory(*(np.array(some[name]) for name in SizeMemory._fields))
        covariates = follow_covariates(some, units, values, low, period.pace(p.usual_pace))
        features = Features(covariates, *np.empty((7, steps, len(some))))
        _follow_rows(first_step, pace, patience, units, price, low, rows, features)
        _follow_sizes(p, first_step, period.pace(p.usual_pace), rows.listed_on, sizes, features)
        for name, array in (rows._asdict() | sizes._asdict()).items():
            some[name] = array
        yield slice(low, low + batch), features


def planned_price(items: np.ndarray, plan: Plan) -> np.ndarray:
    """The log price against its reference, ahead (H, N). The last price holds until the next."""
    priced = plan.price > 0
    latest = np.maximum.accumulate(np.where(priced, np.arange(len(priced))[:, None], -1))
    log_price = np.log(np.where(priced, plan.price, 1.0).astype(float))
    series = np.arange(len(items))
    known = items["price"] > 0
    reference = np.where(known, items["log_reference"], log_price[priced.argmax(axis=0), series])
    held = np.where(known, np.log(np.where(known, items["price"], 1.0)), reference)
    relative = np.where(latest >= 0, log_price[latest, series], held) - reference
    relative[abs(relative) > ODD_LOG_PRICE] = 0.0
    return relative.clip(-LARGEST_LOG_PRICE, LARGEST_LOG_PRICE)


def fitting_quantum(size: np.ndarray) -> np.ndarray:
    """The quantum of a weighed good whose sales are of this size."""
    return 2 ** np.floor(np.log2((size / QUANTA_PER_SALE).clip(SMALLEST_QUANTUM, 1)))


def planned_listing(items: np.ndarray, plan: Plan) -> np.ndarray:
    """Whether each series is listed on each step ahead (H, N): a launch starts with its price."""
    priced = np.logical_or.accumulate(plan.price > 0)
    only_named = plan.planned & (items["first_row"] == NEVER) & ~priced[-1]
    return (items["listed_on"] < NEVER) | priced | only_named


@kernel
def _follow_rows(
    first_step: float,
    reference_pace: float,
    patience: float,
    units: np.ndarray,
    prices: np.ndarray,
    low: int,
    memory: RowMemory,
    out: Features,
) -> None:
    for first in range(0, out.units.shape[1], WIDTH):
        at = (first,)
        first_row, listed_on = load(memory.first_row, at), load(memory.listed_on, at)
        first_sale, last_sale = load(memory.first_sale, at), load(memory.last_sale, at)
        price, reference = load(memory.price, at), load(memory.log_reference, at)
        lowest, highest = load(memory.lowest_price, at), load(memory.highest_price, at)
        odd = load(memory.odd_price_days, at)
        for t in range(len(units)):
            step = first_step + t
            y = convert(load(units, (t, low + first)), np.float64)
            asked = convert(load(prices, (t, low + first)), np.float64)
            has_row, sold = y != NO_ROW, y >= SMALLEST_QUANTUM
            first_row = where(has_row, at_most(first_row, step), first_row)
            on_sale = has_row & (sold | (asked != 0))
            listed_on = where(on_sale, at_most(listed_on, step), listed_on)
            first_sale = where(sold, at_most(first_sale, step), first_sale)
            last_sale = where(sold, step, last_sale)
            y = where(listed_on <= step, where(has_row, y, 0.0), np.nan)

            had_price, price = price > 0, where(asked > 0, asked, price)
            log_price = log(where(price > 0, price, 1.0))
            is_odd = had_price & (abs(log_price - reference) > ODD_LOG_PRICE)
            odd = where(is_odd, odd + 1, 0.0)
            reference = where(had_price & (odd <= patience), reference, log_price)
            relative = where(is_odd, 0.0, log_price - reference)
            relative = at_most(at_least(relative, -LARGEST_LOG_PRICE), LARGEST_LOG_PRICE)
            reference += reference_pace * relative

            believed = (price > 0) & ~is_odd
            lowest = where(believed, where(lowest > 0, at_most(lowest, price), price), lowest)
            highest = where(believed, at_least(highest, price), highest)

            store(out.units, (t, first), y)
            store(out.price, (t, first), relative)
        # In the order of `RowMemory`
        dates = (first_row, listed_on, first_sale, last_sale)
        fields = dates + (price, reference, odd, lowest, highest)  # noqa: RUF005 (numba)
        for row in range(len(fields)):
            store(memory[row], at, fields[row])


@kernel
def _follow_sizes(
    p: Parameters,
    first_step: float,
    usual_pace: float,
    listed: np.ndarray,
    memory: SizeMemory,
    out: Features,
) -> None:
    """Decide whether a series is weighed, round its units to its quantum, and average them."""
    for first in range(0, out.units.shape[1], WIDTH):
        at = (first,)
        usual, size = load(memory.daily_units, at), load(memory.sale_size, at)
        sales, fractions = load(memory.recent_sales, at), load(memory.recent_fractions, at)
        quantum, since = load(memory.quantum, at), load(memory.quantum_since, at)
        unit, most = load(memory.aggregate_unit, at), load(memory.most_aggregate_units, at)
        listed_on = load(listed, at)
        for t in range(len(out.units)):
            step, y = first_step + t, load(out.units, (t, first))
            sold = y >= SMALLEST_QUANTUM
            is_fraction = abs(y - floor(y + 0.5)) > 1e-4 * at_most(y, 1.0)
            sales = where(sold, FRACTION_DISCOUNT * sales + 1, sales)
            fractions = where(
                sold, FRACTION_DISCOUNT * fractions + where(is_fraction, 1.0, 0.0), fractions
            )
            if any_lane(sold & ((fractions > 0) | (size == 0))):
                wanted = _fitting_quantum(quantum, where(size > 0, size, y), sales, fractions)
                changes = sold & ((wanted != quantum) | (size == 0))
                quantum, since = where(changes, wanted, quantum), where(changes, step, since)
                scaled = where(size > 0, size, y) / AGGREGATE_SALE
                unit = where(changes, where(quantum < 1, scaled, at_least(scaled, 1.0)), unit)
            unit = at_least(unit, size / most)
            y = where(sold, at_least(floor(y / quantum + 0.5), 1.0) * quantum, 0 * y)

            store(out.units, (t, first), y)
            store(out.quantum, (t, first), quantum)
            store(out.aggregate_unit, (t, first), unit)
            store(out.usual, (t, first), usual)
            store(out.size, (t, first), size)

            counted = where(size > 0, at_most(y, p.spike_units * quantum + p.spike_sizes * size), y)
            pace = at_least(1 / (step - listed_on + 1), usual_pace)
            usual = where(y >= 0, usual + pace * (counted - usual), usual)
            size = where(
                sold, size + where(size > 0, 2 * p.usual_pace, 1.0) * (counted - size), size
            )
            store(out.log_size, (t, first), where(size > 0, log(size / quantum), np.nan))
        fields = (usual, size, sales, fractions, quantum, since, unit)  # as in `SizeMemory`
        for row in range(len(fields)):
            store(memory[row], at, fields[row])


@inlined
def _fitting_quantum(quantum: Lanes, size: Lanes, sales: Lanes, fractions: Lanes) -> Lanes:
    """The quantum to go on with. One fraction makes no weight, unless it is the only sale."""
    share = where(quantum < 1, COUNTED_SHARE, WEIGHED_SHARE)
    is_weighed = (fractions >= share * sales) & ((fractions > 1) | (fractions == sales))
    ideal = at_least(size / QUANTA_PER_SALE, SMALLEST_QUANTUM)
    power_of_two = reinterpret(reinterpret(ideal, np.int64) & _EXPONENT_BITS, np.float64)
    fits = (quantum < 1) & (ideal < QUANTUM_SLACK * quantum) & (quantum < QUANTUM_SLACK * ideal)
    return where(is_weighed, where(fits, quantum, at_most(power_of_two, 1.0)), 1.0)
