"""A planner's overrides: demand times a factor, applied to a finished forecast.

The scaled demand is rounded to whole quanta at random, up with the chance of its fraction. So
counted goods stay whole, and the mean is exactly the factor times the model's.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.random import derive, key_of, row_key


class Margins(NamedTuple):
    """What is published of the demand of n series in each of H steps, beside its mean."""

    sd: np.ndarray  # (n, H)
    p_zero: np.ndarray  # (n, H)
    quantiles: np.ndarray  # (n, H, Q)


def scale_paths(
    paths: np.ndarray, factor: np.ndarray, quantum: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Multiply float32 paths (n, H, S) by `factor` (n, H) in place, in multiples of `quantum` (n,).

    `keys` (n,) decide the rounding. Gives what it does to each step, as two arrays (n, H): the
    variance that it adds, and the chance that it turns a sale into none.
    """
    variance, vanishing = np.zeros((2, *factor.shape))
    own_keys = derive(keys, key_of("override"))
    _scale(paths, plain(factor), plain(quantum), own_keys, variance, vanishing)
    return variance, vanishing


@kernel
def _scale(
    paths: np.ndarray,
    factor: np.ndarray,
    quantum: np.ndarray,
    keys: np.ndarray,
    variance: np.ndarray,
    vanishing: np.ndarray,
) -> None:
    for n, step in np.ndindex(factor.shape):
        if factor[n, step] == 1:
            continue
        samples, key = paths[n, step], row_key(keys[n], step)
        spread, sales, vanished = 0.0, 0, 0.0
        for s in range(len(samples)):
            if samples[s] > 0:
                quanta = factor[n, step] * samples[s] / quantum[n]
                fraction, chance = quanta - np.floor(quanta), row_key(key, s) * 2.0**-64
                samples[s] = (np.floor(quanta) + (chance < fraction)) * quantum[n]
                spread += fraction * (1 - fraction)
                sales, vanished = sales + 1, vanished + max(1 - quanta, 0.0)
        variance[n, step] = spread / len(samples) * quantum[n] ** 2
        vanishing[n, step] = vanished / sales if sales else max(1 - factor[n, step], 0.0)


def scale_margins(
    model: Margins,
    factor: np.ndarray,
    quantum: np.ndarray,
    rounding: tuple[np.ndarray, np.ndarray],
    sampled_quantiles: np.ndarray,
) -> Margins:
    """The margins of the scaled demand, from the model's and what `scale_paths` gave.

    A quantile is the model's times the factor, rounded down or up. The quantiles (n, H, Q) of the
    scaled paths only settle which, so a whole factor leaves no sampling noise.
    """
    variance, vanishing = rounding
    step = quantum[:, None, None]
    quanta = np.round(factor[..., None] * model.quantiles / step, 9)
    return Margins(
        np.hypot(factor * model.sd, np.sqrt(variance)),
        np.where(vanishing == 1, 1.0, model.p_zero + (1 - model.p_zero) * vanishing),
        np.clip(sampled_quantiles, np.floor(quanta) * step, np.ceil(quanta) * step),
    )
