"""The conjugate update of a Poisson rate by a sell-out: the count was at least y.

This is not in the paper. The rate is A / β with A ~ Gamma(α), and the count reaches y if the y-th
arrival, T ~ Gamma(y), comes within it: if u = log(T / A) ≤ −log β. The sum A + T ~ Gamma(α + y) is
independent of u, and log A = log(A + T) − log(1 + eᵘ). So the moments of the log rate are those
after a count of exactly y, but for one integral over u, whose cost does not depend on y.
"""

from typing import NamedTuple

import numpy as np

from dlfm.kernels.conjugate import gamma_shape
from dlfm.kernels.families import Evidence
from dlfm.kernels.jit import constant, subroutine
from dlfm.kernels.lanes import Lanes, at_least, at_most, every_lane, sqrt, where
from dlfm.kernels.special import exp, log, polygammas

_GAUSS_LEGENDRE = constant(lambda: np.column_stack(np.polynomial.legendre.leggauss(24)))
_REACH = 20.0  # in the density's own scale; an exponential tail is down to 2e-9 there


class _Truncated(NamedTuple):
    """What follows from u being below a limit."""

    log_chance: Lanes  # of that, up to a constant that the limit does not change
    mean: Lanes  # of log(1 + eᵘ)
    variance: Lanes


@subroutine
def at_least_poisson(y: Lanes, f: Lanes, q: Lanes, exact: bool, shift: float) -> Evidence:
    """The evidence of a count of y or more about a log rate with moments [f, q]. y is whole.

    A bound of 0 says nothing. The surprise is that of the least surprising count that the bound
    allows, and the information that of an ordinary count. The monitor's alternatives multiply the
    rate by exp(±shift), so a bound never speaks for a fall.
    """
    says, count = y > 0, at_least(y, 1.0)
    alpha = gamma_shape(q, exact)
    before, after = polygammas(alpha), polygammas(alpha + count)
    limit = at_most(at_least(f - before[0], -600.0), 100.0)  # −log β
    given = _truncate(count, alpha, limit)
    move = after[0] - before[0] - given.mean
    shrink = q * (1 - (after[1] + given.variance) / before[1])

    mean = alpha * exp(limit)
    half_deviance = count * log(count / mean) - (alpha + y) * log((alpha + y) / (alpha + mean))
    up = down = every_lane(0.0)
    if shift != 0:
        up = _truncate(count, alpha, limit + shift).log_chance - given.log_chance
        down = _truncate(count, alpha, limit - shift).log_chance - given.log_chance
    return Evidence(  # the signs are known, and the integrals' small errors must not turn them
        where(says, at_least(move, 0.0), 0.0),
        where(says, at_least(shrink, 0.0), 0.0),
        mean / (1 + q * mean),
        where(y > mean, 2 * half_deviance, 0.0),
        where(says, at_least(up, 0.0), 0.0),
        where(says, at_most(down, 0.0), 0.0),
    )


@subroutine
def _truncate(y: Lanes, alpha: Lanes, limit: Lanes) -> _Truncated:
    """Integrate u's density, exp(y u) / (1 + eᵘ)^(α + y), up to `limit`.

    It falls on both sides of one peak. The nodes of each side spread out geometrically from there,
    because a tail may be far longer than the peak is wide.
    """
    total = alpha + y
    peak = at_most(log(y / alpha), limit)
    odds = exp(peak)
    share, rest, at_peak = odds / (1 + odds), 1 / (1 + odds), log(1 + odds)
    slope, curvature = y * rest - alpha * share, total * share * rest
    scale = 1 / at_least(slope + sqrt(curvature), 1.0)
    below, above = _REACH * scale, at_most(limit - peak, _REACH * (scale + 1 / alpha))

    rule = _GAUSS_LEGENDRE()
    mass = first = second = every_lane(0.0)
    for side in (-1.0, 1.0):
        span = log(1 + (below if side < 0 else above) / scale) / 2
        for node in range(len(rule)):
            stretch = exp(span * (1 + rule[node, 0]))
            offset = side * scale * (stretch - 1)
            change = log(rest + share * exp(offset))  # of log(1 + eᵘ), from the peak
            weight = rule[node, 1] * span * stretch * exp(y * offset - total * change)
            mass += weight
            first += weight * change
            second += weight * change * change
    first, second = first / mass, second / mass
    log_chance = log(mass * scale) + y * peak - total * at_peak
    return _Truncated(log_chance, at_peak + first, second - first * first)
