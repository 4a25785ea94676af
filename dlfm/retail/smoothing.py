"""Discounted sums over steps, carried from one update to the next."""

import numpy as np

from dlfm.kernels.jit import kernel, plain


def discounted_sums(
    before: np.ndarray, values: np.ndarray, discount: float | np.ndarray
) -> np.ndarray:
    """`before`, then the sum after each step of `values`. A NaN leaves the sum as it is.

    The discount is one number, or one for each value.
    """
    sums = plain(np.concatenate([before[None], values]))
    discounts = np.empty_like(sums)
    discounts[1:] = discount
    _accumulate(sums.reshape(len(sums), -1), discounts.reshape(len(sums), -1))
    return sums


@kernel
def _accumulate(sums: np.ndarray, discounts: np.ndarray) -> None:
    for t in range(1, len(sums)):
        for n in range(sums.shape[1]):
            value, discount = sums[t, n], discounts[t, n]
            sums[t, n] = sums[t - 1, n] if np.isnan(value) else discount * sums[t - 1, n] + value
