"""The analytic forecast of units in a dynamic binary cascade model (DBCM).

The model is that of Berry, Helman and West (2020), and is not in the paper. Of n₀ transactions, n_r
have more than r units, and n_r is beta-binomial out of n_{r−1}. So the units are n₀ + n₁ + … + n_d,
plus whatever the last n_d transactions hold beyond d + 1 units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlfm.models.distributions import BetaBinomial, Counts, NegativeBinomial, ZeroOrCount

_NEGLIGIBLE = 1e-15  # the chance of more transactions than are summed over
_LARGEST_TABLE = 20_000_000


@dataclass(frozen=True)
class CascadeUnits(Counts):
    """The distribution of total units, from those of the transactions and the cascade's levels."""

    transactions: ZeroOrCount
    cascade: Sequence[BetaBinomial]
    beyond: np.ndarray  # (steps, series, ·): the chances of 0, 1, 2 … units beyond d + 1

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance, from E x, E x² and E x x' for two transactions' units x and x'."""
        units = 1 + np.arange(self.beyond.shape[-1])
        single, square = self.beyond @ units, self.beyond @ units**2
        pair = single**2
        for level in reversed(self.cascade):
            one = level.chance
            both = one * (level.alpha + 1) / (level.alpha + level.beta + 1)
            square, pair = (1 + 2 * one * single + rest for rest in (one * square, both * pair))
            single = 1 + one * single
        mean, variance = self.transactions.moments()
        second = mean * square + (variance + mean**2 - mean) * pair
        return mean * single, second - (mean * single) ** 2

    def log_pmf(self, k: np.ndarray) -> np.ndarray:
        chances = [self._pmf(cell, int(k[cell]))[-1] for cell in np.ndindex(k.shape)]
        with np.errstate(divide="ignore"):
            return np.log(chances).reshape(k.shape)

    def at_most(self, k: np.ndarray) -> np.ndarray:
        chances = [self._pmf(cell, int(k[cell])).sum() for cell in np.ndindex(k.shape)]
        return np.reshape(chances, k.shape).clip(max=1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        mean = self.moments()[0]
        out = np.empty((*mean.shape, len(levels)))
        for cell in np.ndindex(mean.shape):
            largest = int(2 * mean[cell]) + 8
            while (cdf := self._pmf(cell, largest).cumsum())[-1] < levels.max():
                largest *= 2
            out[cell] = np.searchsorted(cdf, levels)
        return out

    def _pmf(self, cell: tuple[int, ...], largest: int) -> np.ndarray:
        """The chances of 0 … `largest` units, working up from the bottom of the cascade."""
        occurs, extra = self.transactions.occurs, self.transactions.extra
        transactions = ZeroOrCount(
            BetaBinomial(occurs.alpha[cell], occurs.beta[cell], np.ones(())),
            NegativeBinomial(extra.alpha[cell], extra.beta[cell]),
        )
        chances = np.exp(transactions.log_pmf(np.arange(min(largest, _LARGEST_TABLE) + 1.0)))
        rest = chances[::-1].cumsum()
        n = np.arange(np.count_nonzero(rest >= _NEGLIGIBLE * rest[-1]))
        if len(n) * largest > _LARGEST_TABLE:
            raise ValueError(f"{largest:,} units are too many for the DBCM's margin: use paths()")

        units = np.zeros((len(n), largest + 1))  # row n: the units still to come from n
        units[0, 0], one_more = 1, np.r_[0, self.beyond[cell][:largest]]
        for count in n[1:]:
            units[count] = np.convolve(units[count - 1], one_more)[: largest + 1]
        for level in reversed(self.cascade):
            survivors = BetaBinomial(level.alpha[cell], level.beta[cell], n[:, None])
            units = _shifted_by_row(np.exp(survivors.log_pmf(n)) @ units)
        return chances[n] @ units


def _shifted_by_row(table: np.ndarray) -> np.ndarray:
    shifted = np.zeros_like(table)
    for row in range(len(table)):
        shifted[row, row:] = table[row, : table.shape[1] - row]
    return shifted
