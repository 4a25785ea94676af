"""The gamma's quantile at a normal score, also far out where an outlier's density lies.

With d = log(μ / mean), the signed root of the deviance, w = ±√(2α (eᵈ − 1 − d)), is close to the
score x. One table holds the small difference x − w, and another solves for d.
"""

import numpy as np
from scipy import special

from dlfm.kernels.jit import constant, inlined

_SHAPES, _SCORES = 128, 512  # intervals in 1 / (1 + √α), and in x / (4 + |x|)
_LARGEST_SCORE = 35.0  # beyond it Φ underflows, and x − w hardly changes
_ROWS_PER_UNIT, _LAST_UNIT = 400, 12  # of log(1 + |η|), where η = w / √α


def _tabulate_difference() -> np.ndarray:
    alpha = (1 / np.linspace(0, 1, _SHAPES + 1)[1:, None].clip(max=0.999) - 1) ** 2
    squeezed = np.linspace(-1, 1, _SCORES + 1)
    x = (4 * squeezed / (1 - abs(squeezed)).clip(1e-9)).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    tail = special.ndtr(-abs(x))
    quantile = np.where(x < 0, special.gammaincinv(alpha, tail), special.gammainccinv(alpha, tail))
    near_zero = (special.log_ndtr(x) + special.gammaln(alpha + 1)) / alpha
    d = np.where(quantile < 1e-30, near_zero, np.log(quantile + 1e-300)) - np.log(alpha)
    w = np.sign(d) * np.sqrt(2 * alpha * (np.expm1(d) - d))
    return np.vstack([np.zeros_like(x), x - w])  # an infinite α is the normal


def _tabulate_ratio() -> np.ndarray:
    """d / η, for positive η and then for negative."""
    size = np.expm1(np.arange(_ROWS_PER_UNIT * _LAST_UNIT + 2) / _ROWS_PER_UNIT).clip(1e-5)
    eta = np.array([size, -size])
    d = np.where(eta > 0, np.log1p(eta + eta**2 / 2), eta - eta**2 / 2)
    for _ in range(40):
        d -= (np.expm1(d) - d - eta**2 / 2) / np.expm1(d)
    return d / eta


_DIFFERENCE, _RATIO = constant(_tabulate_difference), constant(_tabulate_ratio)


@inlined
def _between(table: np.ndarray, row: int, position: float) -> float:
    column = int(position)
    return table[row, column] + (position - column) * (table[row, column + 1] - table[row, column])


@inlined
def log_quantile_over_mean(x: float, alpha: float) -> float:
    """The log of a gamma's quantile at the normal score x, over its mean. α is its shape."""
    # A NaN fails the comparisons, and so stays inside the tables.
    down, across = _SHAPES / (1 + np.sqrt(alpha)), (1 + x / (4 + abs(x))) * (_SCORES / 2)
    row, across = (int(down), across) if down < _SHAPES and across < _SCORES else (0, 0.0)
    above, below = _between(_DIFFERENCE(), row, across), _between(_DIFFERENCE(), row + 1, across)
    eta = (x - above - (down - row) * (below - above)) / np.sqrt(alpha)
    size = np.log(1 + abs(eta))
    size = size if size < _LAST_UNIT else _LAST_UNIT
    return eta * _between(_RATIO(), int(eta < 0), size * _ROWS_PER_UNIT)
