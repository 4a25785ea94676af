"""What a block's task does for the planner: apply overrides, choose orders, add up takings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import decisions, retail
from dlfm.kernels.random import derive, key_of
from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import from_fixed_point, summarise, to_fixed_point
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.tables.ids import SeriesIds
from pipeline.schemas import ORDERS, OVERRIDES


def _read_rows(series: SeriesIds, part: Spill) -> pd.DataFrame:
    """A block's rows from `deal`, with `series` as a position among those that are forecast."""
    rows, numbers = part.read().to_pandas(), series.block.numbering()[series.store, series.item]
    rows["series"] = pd.Index(numbers).get_indexer(rows["series"])
    return rows[rows["series"] >= 0]


class Overrides:
    """The overrides of a block's N series over the H steps ahead."""

    def __init__(self, spec: RunSpec, series: SeriesIds, part: Spill | None) -> None:
        self._spec, self._series = spec, series
        self.factor = np.ones((len(series), len(spec.ahead)))
        self.reason = np.full(self.factor.shape, None, object)
        self._is_set = np.zeros(self.factor.shape, bool)
        if part is None:
            return
        for _, rows in _read_rows(series, part).groupby("rank"):  # the winners come last
            first, last = (rows[end].to_numpy()[:, None] for end in ("first", "last"))
            row, step = np.nonzero((first <= spec.ahead) & (spec.ahead <= last))
            cells = rows["series"].to_numpy()[row], step
            self.factor[cells] = rows["factor"].to_numpy()[row]
            self.reason[cells] = rows["reason"].to_numpy(object, na_value=None)[row]
            self._is_set[cells] = True

    def table(self) -> pa.Table:
        """The rows of `overrides`."""
        series, step = np.nonzero(self._is_set)
        return OVERRIDES.build(
            **self._series.ids(series),
            date=self._spec.period.days_of(self._spec.ahead[step]),
            factor=self.factor[series, step],
            reason=pa.array(self.reason[series, step], pa.string()),
        )


def published_means(
    model: retail.ItemForecast, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means (N, H) before and after the overrides, rounded so that they add up exactly."""
    model_mean = from_fixed_point(to_fixed_point(model.mean))
    return model_mean, from_fixed_point(to_fixed_point(model_mean * factor))


class OverriddenForecast:
    """The model's forecast of a block times its overrides: all that is published of it."""

    def __init__(
        self, spec: RunSpec, series: SeriesIds, model: retail.ItemForecast, factor: np.ndarray
    ) -> None:
        self.model_mean, self.mean = published_means(model, factor)  # (N, H)
        self.quantum = model.quantum  # (N,)
        self._spec, self._model, self._factor = spec, model, factor
        block, levels = series.block, spec.settings.quantiles
        self._keys = retail.series_keys([*block.stores], [*block.items], series.store, series.item)
        self._own = decisions.Margins(model.sd, model.p_zero, model.quantiles(levels))
        self._scaled: list[tuple[np.ndarray, decisions.Margins]] = []

    def draw(self, batches: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """The paths (n, H, S) of each batch of series in turn, as from `retail.draw_paths`."""
        drawn = retail.draw_paths(self._model, self._keys, batches)
        for rows, paths in zip(batches, drawn, strict=True):
            if (is_scaled := (self._factor[rows] != 1).any(axis=1)).any():
                paths[is_scaled] = self._scale(rows[is_scaled], paths[is_scaled])
            yield paths

    def margins(self) -> decisions.Margins:
        """The sd, chance of no sale and quantiles of every series, once all have been drawn."""
        margins = decisions.Margins(*map(np.array, self._own)) if self._scaled else self._own
        for rows, scaled in self._scaled:
            for whole, part in zip(margins, scaled, strict=True):
                whole[rows] = part
        return margins

    def _scale(self, rows: np.ndarray, paths: np.ndarray) -> np.ndarray:
        settings, factor, quantum = self._spec.settings, self._factor[rows], self.quantum[rows]
        own_keys = self._keys[rows, 0]  # not its item's, which every store shares
        keys = derive(own_keys, key_of(settings.seed, self._spec.as_of))
        rounding = decisions.scale_paths(paths, factor, quantum, keys)
        own = decisions.Margins(*(values[rows] for values in self._own))
        _, sampled = summarise(paths, settings.quantiles)
        self._scaled.append(
            (rows, decisions.scale_margins(own, factor, quantum, rounding, sampled))
        )
        return paths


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
        rows = _read_rows(series, part)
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


@dataclass(frozen=True)
class Takings:
    """Units and revenue over the whole horizon, summed over some series. Takings add up."""

    mean: np.ndarray = field(default_factory=lambda: np.zeros(2))  # (2,): units, then revenue
    samples: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))  # (2, S)

    @classmethod
    def of(cls, mean: np.ndarray, paths: np.ndarray, price: np.ndarray) -> "Takings":
        """The takings of series with these means (n, H), paths (n, H, S) and prices (n, H)."""
        worth = np.stack([np.ones(price.size), price.ravel()])
        return cls(worth @ mean.ravel(), worth @ paths.reshape(price.size, -1))

    def __add__(self, other: "Takings") -> "Takings":
        return Takings(self.mean + other.mean, self.samples + other.samples)


def prices_ahead(series: BlockModels) -> np.ndarray:
    """Each series' price in each step (N, H): the plan's, or else the last; 0 if it has none."""
    prices = np.vstack([series.models["price"], series.plan.price])
    return pd.DataFrame(prices).where(prices > 0).ffill().fillna(0).to_numpy()[1:].T
