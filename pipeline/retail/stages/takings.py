"""The units and revenue of a forecast, and the prices that it is valued at."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pipeline.retail.stages.block_models import BlockModels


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
    """Each series' price in each step (N, H): the plan's, or the last, or the next; else 0."""
    prices = np.vstack([series.models["price"], series.plan.price])
    own = pd.DataFrame(prices).where(prices > 0).ffill().bfill().to_numpy()[1:]
    return np.where(np.isnan(own), series.lent_price, own).T
