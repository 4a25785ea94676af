"""The Student t copula (section 3.1): normal scores with joined tails, and normal margins."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import inlined, kernel
from dlfm.kernels.lanes import WIDTH, Lanes, at_most, first_terms, fma, polynomial, sqrt, where
from dlfm.kernels.memory import load, store
from dlfm.kernels.random import LARGEST_SCORE
from dlfm.kernels.special import log32

_TERMS = 8


class Tails(NamedTuple):
    """What turns S samples of a normal copula into those of a Student t copula.

    `scale` has the shape (S,). `to_normal` is the polynomial that maps a t back to a normal score.
    """

    dof: float  # infinite for the normal copula
    scale: np.ndarray  # √(dof / χ²) for each sample
    to_normal: np.ndarray


NORMAL_TAILS = Tails(np.inf, np.empty(0, np.float32), np.empty(0, np.float32))


def t_tails(dof: float, key: np.uint64, samples: int) -> Tails:
    """Draw the scales of a t copula. Sample s of every series with this key has the same scale."""
    scale = np.sqrt(dof / np.random.default_rng(int(key)).chisquare(dof, samples))
    return Tails(float(dof), scale.astype(np.float32), _t_to_normal(float(dof)))


def apply_t_copula(scores: np.ndarray, dof: float, key: np.uint64) -> None:
    """Give `scores`, whose last axis runs over samples, a Student t copula in place."""
    samples = scores.shape[-1]
    _rescore(scores.reshape(-1, samples), t_tails(dof, key, samples))


@cache
def _t_to_normal(dof: float) -> np.ndarray:
    """Φ⁻¹(T(t)) / w as a polynomial in w / LARGEST_SCORE, where w = √(dof log(1 + t² / dof))."""
    from scipy.special import ndtri, stdtr

    def ratio(x: np.ndarray) -> np.ndarray:
        w = x * LARGEST_SCORE
        return -ndtri(stdtr(dof, -np.sqrt(dof * np.expm1(w * w / dof)))) / w

    series = np.polynomial.Chebyshev.interpolate(ratio, _TERMS - 1, domain=(0, 1))
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32)


@inlined
def with_tails(score: Lanes, tails: Tails, first: int) -> Lanes:
    """The t copula's normal scores Φ⁻¹(T(scale × score)), for the samples from `first` on."""
    t = score * load(tails.scale, (first,))
    w = at_most(sqrt(tails.dof * abs(log32(fma(t * t, 1 / tails.dof, 1.0)))), LARGEST_SCORE)
    z = w * polynomial(w * (1 / LARGEST_SCORE), first_terms(tails.to_normal, _TERMS))
    return where(t < 0, -z, z)


@kernel
def _rescore(rows: np.ndarray, tails: Tails) -> None:
    for row in range(len(rows)):
        for first in range(0, rows.shape[1], WIDTH):
            store(rows, (row, first), with_tails(load(rows, (row, first)), tails, first))
