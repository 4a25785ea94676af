"""exp, log and the polygamma functions on `Lanes`. The C library's would run one lane at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from dlfm.kernels.jit import inlined, terms
from dlfm.kernels.lanes import Lanes, at_least, at_most, convert, fma, polynomial, reinterpret

_LOG_2 = math.log(2)
_LOG_2_HIGH = float(np.float32(_LOG_2))  # short enough that its multiples are exact
_LOG_2_LOW = -1.904654299957768e-09
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.uint64))
_ROOT_HALF_BITS_32 = int(np.float32(math.sqrt(0.5)).view(np.uint32))
_ONE_BITS = 1023 << 52
_TWO_TO_52_BITS = (1023 + 52) << 52


def fitted(function: Callable[[Any], Any], low: float, high: float, degree: int) -> Any:
    """A polynomial approximation of `function` on [low, high], as `terms`.

    It passes through the function at the Chebyshev points.
    """
    return terms(
        lambda: (
            Chebyshev.interpolate(function, degree, domain=(low, high))
            .convert(kind=Polynomial)
            .coef
        )
    )


_EXP_SERIES = terms(lambda: np.array([1 / math.factorial(k) for k in range(13)]))
_ATANH_SERIES = terms(lambda: 2 / np.arange(1.0, 20.0, 2))
_EXP2_32 = fitted(np.exp2, -0.5, 0.5, 5)
_LOG1P_32 = fitted(lambda x: np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 7)


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponential in float64, for x clamped to ±700. A NaN counts as −700."""
    x = at_most(at_least(x, -700.0), 700.0)
    rounded = fma(x, 1 / _LOG_2, 1.5 * 2.0**52)  # its low bits are the nearest whole k
    k = rounded - 1.5 * 2.0**52
    rest = fma(k, -_LOG_2_LOW, fma(k, -_LOG_2_HIGH, x))
    two_to_k = reinterpret((reinterpret(rounded, np.uint64) << 52) + _ONE_BITS, np.float64)
    return two_to_k * polynomial(rest, _EXP_SERIES())


@inlined
def log(x: Lanes) -> Lanes:
    """The natural log in float64, for finite x > 0, from x = 2ᵏ m with m between √½ and √2."""
    bits = reinterpret(x, np.uint64) + (_ONE_BITS - _ROOT_HALF_BITS)
    k = reinterpret((bits >> 52) | _TWO_TO_52_BITS, np.float64) - (2.0**52 + 1023)
    m = reinterpret((bits & (2**52 - 1)) + _ROOT_HALF_BITS, np.float64)
    s = (m - 1) / (m + 1)
    return fma(k, _LOG_2, s * polynomial(s * s, _ATANH_SERIES()))


@inlined
def exp32(x: Lanes) -> Lanes:
    """The exponential in float32, for x clamped to ±80. A NaN counts as −80."""
    power = at_most(at_least(x, -80.0), 80.0) * (1 / _LOG_2)
    rounded = power + 1.5 * 2.0**23
    two_to_k = reinterpret((reinterpret(rounded, np.uint32) + 127) << 23, np.float32)
    return two_to_k * polynomial(power - (rounded - 1.5 * 2.0**23), _EXP2_32())


@inlined
def log32(x: Lanes) -> Lanes:
    """The natural log in float32, for finite x > 0."""
    bits = reinterpret(x, np.uint32) + ((127 << 23) - _ROOT_HALF_BITS_32)
    k = convert((bits >> 23) - 127, np.float32)
    rest = reinterpret((bits & (2**23 - 1)) + _ROOT_HALF_BITS_32, np.float32) - 1
    return fma(k, _LOG_2, rest * polynomial(rest, _LOG1P_32()))


_BERNOULLI_NUMBERS = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])
_TRIGAMMA_SERIES = terms(lambda: _BERNOULLI_NUMBERS)
_DIGAMMA_SERIES = terms(lambda: _BERNOULLI_NUMBERS / np.arange(2, 15, 2))


@inlined
def polygammas(x: Lanes) -> tuple[Lanes, Lanes]:
    """The digamma and trigamma functions ψ(x) and ψ'(x), for 0 < x < 1e30.

    They come from the asymptotic series at x + 8, and the recurrence back to x.
    """
    # With P(x) = x (x+1) … (x+7), Σ 1/(x+k) = P'/P and Σ 1/(x+k)² = (P'/P)² − P''/P: one division.
    # Pairing the factors gives P = u (u+6) (u+10) (u+12) with u = x (x+7).
    u, du = x * (x + 7), 2 * x + 7
    inverse = 1 / (u * (u + 6) * (u + 10) * (u + 12) * (x + 8))
    slope = fma(fma(fma(u, 4.0, 84.0), u, 504.0), u, 720.0)
    curvature = fma(fma(u, 12.0, 168.0), u, 504.0)
    over_p = inverse * (x + 8)
    reciprocals = slope * du * over_p
    squares = reciprocals * reciprocals - fma(curvature, du * du, 2 * slope) * over_p

    r = inverse * (u * (u + 6) * (u + 10) * (u + 12))
    digamma = log(x + 8) - r * fma(r, polynomial(r * r, _DIGAMMA_SERIES()), 0.5)
    trigamma = r * fma(r, fma(r, polynomial(r * r, _TRIGAMMA_SERIES()), 0.5), 1.0)
    return digamma - reciprocals, trigamma + squares
