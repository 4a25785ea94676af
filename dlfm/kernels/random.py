"""Counter-based random numbers: each draw is a function of its key and its position alone."""

import hashlib

import numpy as np

from dlfm.kernels.jit import inlined, kernel, plain
from dlfm.kernels.lanes import (
    WIDTH,
    Lanes,
    convert,
    fma,
    lane_numbers,
    polynomial,
    reinterpret,
    sqrt,
)
from dlfm.kernels.memory import store
from dlfm.kernels.special import fitted, log32

LARGEST_SCORE = 5.5  # a normal passes it once in 26 million draws
_LARGEST_RADIUS = 4.0


def key_of(*names: str | int) -> np.uint64:
    """The key of a stream of random numbers, from any names. It is the same in every process."""
    text = "".join(f"{len(str(name))}:{name}" for name in names)
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def derive(keys: np.ndarray, other: np.ndarray | np.uint64) -> np.ndarray:
    """Mix keys with other keys into new ones, elementwise. The order of the two matters."""
    return _scramble.py_func(_scramble.py_func(np.atleast_1d(keys)) ^ other)


@inlined
def _scramble(x: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inlined
def row_key(key: np.uint64, row: int) -> np.uint64:
    """The key of one row, such as a step ahead, of the draws that belong to `key`."""
    return _scramble(key ^ _scramble(np.uint64(row)))


@inlined
def _bits(key: np.uint64, first: int) -> Lanes:
    """Words first, first + 1, … of the key's stream.

    The hash has the constants of Wellons's triple32. Half of the key enters after its first round,
    so that two streams are not shifted copies of each other.
    """
    x = lane_numbers() + np.uint32(key + np.uint64(first))
    x = (x ^ (x >> 17)) * 0xED5AD4BB
    x = (x ^ (x >> 11) ^ np.uint32(key >> np.uint64(32))) * 0xAC4C1B51
    x = (x ^ (x >> 15)) * 0x31848BAB
    return x ^ (x >> 14)


@inlined
def _fraction(bits: Lanes) -> Lanes:
    return fma(convert(bits >> 9, np.float32), 2.0**-23, 2.0**-24)


@inlined
def uniform(key: np.uint64, first: int) -> Lanes:
    """Uniform draws number `first`, `first + 1`, … of a key, in float32, strictly inside (0, 1)."""
    return _fraction(_bits(key, first))


_QUARTER_TURN_SQUARED = (np.pi / 2) ** 2
_COSINE = fitted(lambda x2: np.cos(np.sqrt(x2)), 0, _QUARTER_TURN_SQUARED, 3)
_SINE_OVER_X = fitted(lambda x2: np.sinc(np.sqrt(x2) / np.pi), 0, _QUARTER_TURN_SQUARED, 3)


@inlined
def normal_pair(key: np.uint64, first: int) -> tuple[Lanes, Lanes]:
    """Two independent `Lanes` of standard normals, from the key's words at `first` and after.

    The method is Box and Muller's. The top 23 bits of a word give the radius, the next its sign,
    and the last 8 an angle on a half circle.
    """
    bits = _bits(key, first)
    radius = sqrt(abs(2 * log32(_fraction(bits))))
    radius = reinterpret(reinterpret(radius, np.uint32) | ((bits >> 8) << 31), np.float32)
    x = fma(convert(bits & 255, np.float32), np.pi / 256, -np.pi * 255 / 512)
    return radius * polynomial(x * x, _COSINE()), radius * x * polynomial(x * x, _SINE_OVER_X())


def _quantile_over_x(centred_radius: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    radius = (centred_radius + 1) * _LARGEST_RADIUS / 2
    x = np.sqrt(-np.expm1(-(radius**2)))
    return -ndtri(np.exp(-(radius**2)) / (1 + x) / 2) / x


_QUANTILE_OVER_X = fitted(_quantile_over_x, -1, 1, 11)


@inlined
def normal_quantile(u: Lanes) -> Lanes:
    """The standard normal quantile Φ⁻¹(u), in float32.

    With x = 2u − 1, Φ⁻¹(u) / x is smooth in the radius √−log(1 − x²), so a polynomial fits it.
    """
    radius = sqrt(abs(log32(4 * u * (1 - u))))
    return fma(u, 2.0, -1.0) * polynomial(
        fma(radius, 2 / _LARGEST_RADIUS, -1.0), _QUANTILE_OVER_X()
    )


def normals(keys: np.ndarray, rows: int, samples: int) -> np.ndarray:
    """Standard normals of shape (keys, rows, samples), in float32."""
    out = np.empty((len(keys), rows, samples), np.float32)
    _fill_normals(plain(keys, np.uint64), out)
    return out


@kernel
def _fill_normals(keys: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(keys)):
        for row in range(out.shape[1]):
            key = row_key(keys[n], row)
            for first in range(0, out.shape[2], 2 * WIDTH):
                these, following = normal_pair(key, first)
                store(out, (n, row, first), these)
                store(out, (n, row, first + WIDTH), following)
