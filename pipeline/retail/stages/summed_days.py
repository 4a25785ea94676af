"""A block's days as whole weeks or months, and the exposure of the steps ahead."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dlfm.retail.item import exposure
from pipeline.blocks.panel import NO_ROW
from pipeline.retail.ingest import sell_outs
from pipeline.retail.ingest.layers import PRICE, UNITS
from pipeline.retail.ingest.summing import last_prices, sum_to_steps
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.trading import TradingDays


@dataclass(frozen=True)
class SummedDays:
    """What is left of the days of N series, once they are summed."""

    sold: np.ndarray  # (T, N): the plain sums, as in the layer of units
    memory: dict[int, np.ndarray]  # (N, ·) as it stood before some steps, by step
    trading: TradingDays  # of each series' store

    def of(self, chosen: np.ndarray) -> "SummedDays":
        """The same for the series that `chosen` masks."""
        memory = {step: own[chosen] for step, own in self.memory.items()}
        return SummedDays(self.sold[:, chosen], memory, self.trading.of(chosen))

    def remember(self, models: np.ndarray, step: int) -> None:
        """Put the memory before a step into the records. The last day's price is what holds."""
        models["days"] = self.memory[step]
        price = models["days"][:, exposure.LAST_PRICE]
        models["price"] = np.where(price > 0, price, models["price"])

    def exposure_ahead(self, spec: RunSpec) -> np.ndarray:
        """The share (H, N) of each step's usual trade on which the store is expected to open."""
        shares = np.ones((len(spec.ahead), self.sold.shape[1]), np.float32)
        for h, step in enumerate(spec.steps_ahead):
            days = spec.timing.days_after(step - 1, 1)
            trading = self.trading.ahead[days.start - spec.days_ahead.start :][: len(days)]
            if (is_closed := trading == exposure.CLOSED).any():
                usual = exposure.usual_shares(self.memory[spec.as_of + 1], days, trading)
                is_open = (usual * ~is_closed).sum(axis=0)
                shares[h] = np.where(is_closed.any(axis=0), is_open, 1.0)
        return shares


def sum_days(
    spec: RunSpec, days: np.ndarray, models: np.ndarray, trading: TradingDays, cuts: set[int]
) -> tuple[np.ndarray, SummedDays]:
    """The cells (layers, T, N) of the steps to learn, at full exposure.

    The memory in the `models` is followed through them, and kept before each of the `cuts`.
    """
    steps = range(spec.first_step, spec.as_of + 1)
    cells = sum_to_steps(days, spec.first_tick, spec.period, steps)
    sold, (units, sold_out) = cells[UNITS].copy(), sell_outs.split(days[UNITS])
    edges = spec.period.first_day(np.arange(steps.start, steps.stop + 1)) - spec.first_tick
    closing = last_prices(days[PRICE], edges)

    memory = models["days"].copy()
    memory[:, exposure.HAS_SOLD] = np.isfinite(models["first_sale"])
    kept = {steps.start: memory.copy()}
    for start, stop in pairwise(sorted({steps.start, *cuts.intersection(steps), steps.stop})):
        own = slice(start - steps.start, stop - steps.start)
        ends = edges[own.start : own.stop + 1]
        within = (daily[ends[0] : ends[-1]] for daily in (units, sold_out, trading.seen))
        had_sold = memory[:, exposure.HAS_SOLD] > 0
        demand, is_bound = exposure.whole_steps(
            memory, spec.first_tick + ends[0], ends - ends[0], *within
        )
        has_sold = had_sold | np.logical_or.accumulate(demand > 0)
        has_row = (sold[own] != NO_ROW) | (has_sold & (demand != 0))
        cells[UNITS, own] = np.where(has_row, sell_outs.mark(demand, is_bound), NO_ROW)
        for t in range(own.start, own.stop):
            price, held = cells[PRICE, t], memory[:, exposure.LAST_PRICE]
            np.copyto(price, held, where=~(price > 0) & (held > 0))
            np.copyto(held, closing[t], where=closing[t] > 0)
        kept[stop] = memory.copy()
    return cells, SummedDays(sold, kept, trading)
