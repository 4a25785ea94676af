"""A block's orders, chosen from its paths as they are drawn."""

import numpy as np
import pyarrow as pa

from dlfm import decisions
from pipeline.blocks.spill import Spill
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.stages.dealt_rows import read_dealt
from pipeline.retail.stages.takings import prices_ahead
from pipeline.schemas import ORDERS


class Orders:
    """The orders of those of a block's series that have stock rows, chosen a batch at a time."""

    def __init__(
        self, spec: RunSpec, series: BlockModels, quantum: np.ndarray, part: Spill | None
    ) -> None:
        self._spec, self._series, horizon = spec, series, len(spec.ahead)
        self._has_stock = np.zeros(len(series), bool)
        self._terms = np.zeros(len(series), decisions.TERMS)
        self._orders = np.zeros(len(series), decisions.ORDER)
        if part is None:
            return
        rows = read_dealt(series, part)
        position, step = rows["series"].to_numpy(), rows["step"].to_numpy()
        self._has_stock[position] = True
        supply = np.zeros((len(series), horizon + 1))  # the last step is all beyond the horizon
        np.add.at(supply, (position, step), rows["units"].to_numpy())
        self._supply = supply[:, :horizon]

        rows = rows.assign(quantum=quantum[position])
        rows["pack"] = rows["pack"].fillna(rows["quantum"])
        for name in decisions.TERMS.names or ():
            self._terms[name][position] = rows[name]

    def add(self, rows: np.ndarray, paths: np.ndarray) -> None:
        """Choose the orders of the series numbered `rows`, from their paths (n, H, S)."""
        if not (has_stock := self._has_stock[rows]).any():
            return
        if not has_stock.all():
            rows, paths = rows[has_stock], paths[has_stock]
        self._orders[rows] = decisions.choose_orders(paths, self._supply[rows], self._terms[rows])

    def table(self) -> pa.Table:
        """The rows of `orders`."""
        rows = np.flatnonzero(self._has_stock)
        orders, lead_time = self._orders[rows], self._terms["lead_time"][rows]
        values = {name: orders[name] for name in decisions.ORDER.names or ()}
        price = prices_ahead(self._series)[rows, lead_time]
        lost = orders["expected_lost_before"] + orders["expected_lost"]
        return ORDERS.build(
            **self._series.ids(rows),
            **values | {"quantity": orders["quantity"].round(9)},  # 3 packs of 0.1 are 0.3
            arrives=self._spec.period.days_of(self._spec.ahead[lead_time]),
            lost_revenue=lost * price,
        )
