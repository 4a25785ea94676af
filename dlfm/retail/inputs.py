"""What the model is told, as arrays over T steps (or H steps ahead), N series and C covariates."""

from dataclasses import dataclass

import numpy as np

NO_ROW = -1.0


@dataclass(frozen=True)
class Sales:
    """What N series sold in T consecutive steps, and at what prices and covariates."""

    first_step: int
    units: np.ndarray  # (T, N) float32: units or a weight, NaN if demand is unknown, or NO_ROW
    price: np.ndarray  # (T, N) float32: 0 if the row left it out; NaN without a row or a column
    covariates: np.ndarray  # (C, T, N) float32, NaN where the row gives none
    sold_out: np.ndarray | None = None  # (T, N) bool: demand was at least the units

    def between(self, first_step: int, last_step: int) -> "Sales":
        """The steps from `first_step` to `last_step`, both included."""
        low = max(first_step - self.first_step, 0)
        steps = slice(low, max(last_step + 1 - self.first_step, low))
        values = self.units[steps], self.price[steps], self.covariates[:, steps]
        sold_out = None if self.sold_out is None else self.sold_out[steps]
        return Sales(self.first_step + low, *values, sold_out)


@dataclass(frozen=True)
class Plan:
    """The prices and covariates of the steps ahead."""

    price: np.ndarray  # (H, N) float32, NaN where the plan gives none
    covariates: np.ndarray  # (C, H, N) float32, likewise
    planned: np.ndarray  # (N,) bool: the plan has a row for the series

    @classmethod
    def as_it_came(cls, sales: Sales) -> "Plan":
        """The plan that would have foreseen the prices and covariates of these sales.

        A step without a row keeps the last covariates, or their absence would tell of no sale.
        """
        has_row = sales.units != NO_ROW
        latest = np.maximum.accumulate(has_row * np.arange(len(has_row))[:, None])
        covariates = np.take_along_axis(sales.covariates, latest[None], axis=1)
        return cls(sales.price, covariates, np.ones(has_row.shape[1], bool))


@dataclass(frozen=True)
class Calendar:
    """One store's events and announced closures, with a margin around the steps in use."""

    first_step: int
    events: tuple[str, ...]  # sorted
    on: np.ndarray  # (steps, events) bool
    closed: np.ndarray  # (steps,) bool
