"""Sum daily cells to weeks or months."""

import numpy as np

from dlfm.kernels.jit import kernel
from dlfm.retail import Period
from pipeline.blocks.panel import NO_ROW, empty_panel
from pipeline.retail.ingest.layers import PRICE, UNITS


def sum_to_steps(cells: np.ndarray, first_day: int, period: Period, steps: range) -> np.ndarray:
    """A panel (layers, days, N) from the day number `first_day` on, as one (layers, steps, N).

    A step has a row if any of its days has. Its units are their sum: a sell-out if any day is one,
    and otherwise NaN if any day's demand is unknown. Its price is the mean of those given, weighted
    by units if any were sold. A covariate is the plain mean over the days with rows, as weights
    would let the sales into their regressor. An empty day counts as 0 beside values from 0 to 1,
    such as a flag's, and is left out beside others, such as temperatures.
    """
    edges = period.first_day(np.arange(steps.start, steps.stop + 1)) - first_day
    summed = empty_panel(len(cells), len(steps), cells.shape[2])
    _sum_days(np.ascontiguousarray(cells), edges.clip(0, cells.shape[1]), summed)
    return summed


def last_prices(prices: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The last of the daily `prices` (days, N) between each two `edges`; NaN if there is none."""
    given = np.vstack([np.full((1, prices.shape[1]), np.nan, prices.dtype), prices])
    latest = np.maximum.accumulate((given > 0) * np.arange(len(given), dtype=np.int16)[:, None])
    latest = latest[edges[1:]] * (latest[edges[1:]] > edges[:-1, None])
    return np.take_along_axis(given, latest, axis=0)


def forget_part_steps(
    cells: np.ndarray, first_step: int, period: Period, first_days: np.ndarray
) -> None:
    """Mark as unknown the demand of the step in the course of which a store's sales begin.

    `cells` are (layers, steps, N), and `first_days` (N,) are those of each series' store.
    """
    begun = period.steps_of(first_days)
    is_part = (period.first_day(begun) < first_days) & (begun >= first_step)
    series = np.flatnonzero(is_part & (begun < first_step + cells.shape[1]))
    at = begun[series] - first_step, series
    cells[UNITS][at] = np.where(cells[UNITS][at] == NO_ROW, NO_ROW, np.nan)


@kernel
def _sum_days(cells: np.ndarray, edges: np.ndarray, summed: np.ndarray) -> None:
    layers, _, series = cells.shape
    for step in range(len(edges) - 1):
        sums, given = np.zeros((layers, series)), np.zeros((layers, series))
        is_measured, sold_out = np.zeros((layers, series), np.bool_), np.zeros(series, np.bool_)
        rows, paid, paid_units = np.zeros(series), np.zeros(series), np.zeros(series)
        for day in range(edges[step], edges[step + 1]):
            for n in range(series):
                units, price = np.float64(cells[UNITS, day, n]), cells[PRICE, day, n]
                if units == NO_ROW:
                    continue
                rows[n] += 1
                if units < NO_ROW:  # as in `sell_outs`
                    units, sold_out[n] = NO_ROW - units, True
                for layer in range(layers):
                    value = units if layer == UNITS else cells[layer, day, n]
                    if value > 0 if layer == PRICE else not np.isnan(value):
                        sums[layer, n] += value
                        given[layer, n] += 1
                        is_measured[layer, n] |= not 0 <= value <= 1
                if price == 0:  # left out by its row, where NaN is a file without prices
                    summed[PRICE, step, n] = 0
                if price > 0 and units > 0:
                    paid[n] += price * units
                    paid_units[n] += units
        for n in range(series):
            if not rows[n]:
                continue
            known = sums[UNITS, n] if given[UNITS, n] == rows[n] else np.nan
            summed[UNITS, step, n] = NO_ROW - sums[UNITS, n] if sold_out[n] else known
            for layer in range(PRICE + 1, layers):
                if given[layer, n]:
                    days = given[layer, n] if is_measured[layer, n] else rows[n]
                    summed[layer, step, n] = sums[layer, n] / days
            if paid_units[n]:
                summed[PRICE, step, n] = paid[n] / paid_units[n]
            elif given[PRICE, n]:
                summed[PRICE, step, n] = sums[PRICE, n] / given[PRICE, n]
