"""A block's orders, chosen from its paths as they are drawn."""

import numpy as np
import pyarrow as pa

from dlfm import decisions
from pipeline.retail.checks.comparison import Compared, Measure, compare
from pipeline.retail.ingest.order_terms import weekday_of
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.stages.overrides import OverriddenForecast
from pipeline.retail.stages.stock import Stock
from pipeline.retail.stages.takings import prices_ahead
from pipeline.schemas import ORDERS


class Orders:
    """The orders of those of a block's series that have stock, chosen a batch at a time."""

    def __init__(
        self, spec: RunSpec, series: BlockModels, forecast: OverriddenForecast, stock: Stock
    ) -> None:
        self._spec, self._series, self._stock = spec, series, stock
        given = {name: values.to_numpy(float) for name, values in stock.terms.items()}
        given["pack"] = np.where(np.isnan(given["pack"]), forecast.quantum, given["pack"])
        self.terms = decisions.new_terms(len(series), **given, quantum=forecast.quantum)
        self.chosen, self._mean = np.zeros(len(series), decisions.ORDER), forecast.mean.copy()
        out, is_open = np.flatnonzero(stock.is_out), forecast.is_open.copy()
        if in_stock := forecast.if_in_stock(out) if len(out) else None:
            is_open[out] = in_stock.is_open
        self.calendar = decisions.plan_deliveries(self.terms, is_open, weekday_of(spec.as_of + 1))
        self._batches = stock.dated(self.calendar.arrives, self.terms["shelf_life"])

        if in_stock:
            self._mean[out], parts = in_stock.mean, in_stock.in_order()
            for rows, paths in zip(parts, in_stock.draw(parts), strict=True):
                self._choose(out[rows], paths)

    def add(self, rows: np.ndarray, paths: np.ndarray) -> None:
        """Choose the orders of the series numbered `rows`, from their paths (n, H, S)."""
        if (is_due := self._stock.is_given[rows] & ~self._stock.is_out[rows]).all():
            self._choose(rows, paths)
        elif is_due.any():
            self._choose(rows[is_due], paths[is_due])

    def _choose(self, rows: np.ndarray, paths: np.ndarray) -> None:
        position = np.full(len(self.terms), -1)
        position[rows] = np.arange(len(rows))
        batches = self._batches[position[self._batches["series"]] >= 0]
        batches["series"] = position[batches["series"]]
        found = decisions.choose_orders(paths, batches, self.terms[rows], self.calendar.of(rows))
        found["quantity"] = found["quantity"].round(9)  # 3 packs of 0.1 are 0.3
        self.chosen[rows] = found

    def table(self) -> pa.Table:
        """The rows of `orders`."""
        rows, spec = np.flatnonzero(self._stock.is_given), self._spec
        orders, arrives = self.chosen[rows], self.calendar.arrives[rows]
        price = prices_ahead(self._series)[rows, np.minimum(arrives, len(spec.ahead) - 1)]
        pack = self._stock.terms["pack"].fillna(1).to_numpy()[rows]
        stocked = self._stock.last_stocked[rows]
        days = spec.period.days_of(np.nan_to_num(stocked, neginf=0).astype(int)).astype(np.int32)
        return ORDERS.build(
            **self._series.ids(rows),
            **{name: orders[name] for name in decisions.ORDER.names or ()},
            arrives=spec.period.days_of(spec.as_of + 1 + arrives),
            lost_revenue=(orders["expected_lost_before"] + orders["expected_lost"]) * price,
            on_hand=self._stock.on_hand[rows].round(9),
            packs=(orders["quantity"] / pack).round(9),
            value=pa.array(orders["quantity"] * price, mask=price == 0),
            last_stocked=pa.array(days, mask=np.isinf(stocked)),
        )

    def compared(self, sd: np.ndarray) -> list[Compared]:
        """The orders against their covers' demand, of this `sd` (N, H); and covers cut short."""
        (arrives, until, _), terms, steps = self.calendar, self.terms, np.arange(sd.shape[1])
        covers = (arrives[:, None] <= steps) & (steps < until[:, None])
        demand = (self._mean * covers).sum(axis=1)
        lot = np.maximum(terms["pack"], terms["min_order"])
        variance = (sd**2 * covers).sum(axis=1) + lot * np.minimum(lot / 6, demand)
        ordered = np.where(self._stock.is_given, self.chosen["quantity"], np.nan)
        is_cut = (
            (arrives < until)
            & (until > len(steps))
            & (terms["delivery_days"] != decisions.EVERY_DAY)
        )
        needed, day = np.where(is_cut, until, np.nan), self._spec.period.days_of(self._spec.as_of)
        return [
            compare(Measure.ORDERED, self._series, day, ordered, demand, variance),
            compare(Measure.COVER, self._series, day, needed, np.full(len(needed), len(steps))),
        ]
