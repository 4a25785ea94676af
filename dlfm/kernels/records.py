"""What the filter and the forecast take and give.

Axes: T steps, p states, k factors from each of G sources, N series. The series axis is always
last, so that neighbouring series fill one `Lanes`. Arrays are C-contiguous float64 unless noted.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

BERNOULLI, BINOMIAL, POISSON, NORMAL = range(4)

# What `Evolution.noise` is multiplied by: 1, the random effect's variance, or the probability
# whose logit is the first state.
ABSOLUTE, PER_DISPERSION, PER_CHANCE = range(3)

# Rows of `State.learned`
DISPERSION = 0  # variance of the random effect, added to q
DISPERSION_PRECISION = 1  # how much is known of it
SCALE = 2  # S, the normal family's estimate of its observation variance; 1 for counts
DOF = 3  # n, the degrees of freedom of S
EVIDENCE_UP = 4  # the monitor's cumulative log Bayes factors
EVIDENCE_DOWN = 5
LEARNED_ROWS = 6
# Further rows, which a state needs only if its `Rules` learn a pace or bulk orders
PACE = 6  # the log of what the noise is multiplied by
RECENT_ERROR = 7  # a running average of the standardised errors, with variance 1 if they are noise
OUTCOMES = 8  # discounted sums: the number of outcomes,
BULK_ORDERS, BULK_UNITS, BULK_SQUARES = 9, 10, 11  # and of bulk orders' 1, excess and its square
LARGEST_BULK = 12  # the largest excess so far, which those sums leave out
EXTENDED_ROWS = 13

# Rows of `Trace.steps`: the one-step prior, then the monitor's verdict on the outcome
STEP_F, STEP_Q, STEP_SCALE, STEP_DOF, STEP_SIGNAL, STEP_EVIDENCE = range(6)
STEP_ROWS = 6
QUIET, OUTLIER, SHIFT_UP, SHIFT_DOWN = range(4)

MOST_FROM_ONE_STEP = 0.6  # of the monitor's threshold, so that a lone outlier is never a shift


class State(NamedTuple):
    """What is known of N series' state vectors: the moments θ ~ [m, S C] (section 2.1).

    S is a normal model's observation variance, and 1 for counts. Holding C in units of S makes the
    filter the same for every family.
    """

    m: np.ndarray  # (p, N)
    C: np.ndarray  # (p, p, N)
    learned: np.ndarray  # (LEARNED_ROWS, N)


@cache
def triangle_places(p: int) -> np.ndarray:
    """Where each entry (p, p) of a symmetric matrix lies in its lower triangle, read row by row."""
    row, column = np.indices((p, p))
    low, high = np.minimum(row, column), np.maximum(row, column)
    places = np.asarray(high * (high + 1) // 2 + low)
    places.flags.writeable = False
    return places


def to_triangle(C: np.ndarray) -> np.ndarray:
    """The lower triangles (·, …) of symmetric matrices (p, p, …), which is all that is kept."""
    return C.reshape(len(C) ** 2, *C.shape[2:])[np.tri(len(C), dtype=bool).ravel()]


def from_triangle(triangle: np.ndarray) -> np.ndarray:
    """The reverse of `to_triangle`."""
    return triangle.take(triangle_places(math.isqrt(2 * len(triangle))), axis=0)


class Evolution(NamedTuple):
    """How the states move from one step to the next: θ ← G θ + ω, with ω ~ [0, W] (equation 2).

    Row i of G has `diagonal[i]`, and `coupling[i]` in column `partner[i]`. W discounts each block
    of states (West and Harrison, chapter 6), but never past the variance `ceiling`, and adds
    `noise`. States that multiply a latent factor must have the identity as their part of G.
    """

    diagonal: np.ndarray  # (p,)
    coupling: np.ndarray  # (p,)
    partner: np.ndarray  # (p,) int64; partners are mutual, and a lone state is its own
    block_edges: np.ndarray  # (blocks + 1,) int64
    discount: np.ndarray  # (blocks, N)
    noise: np.ndarray  # (p, N)
    ceiling: np.ndarray  # (p,)
    noise_unit: int = ABSOLUTE
    tilt: float = 0.0  # at 1, the first state falls as it widens, and the rate's mean stays


class Design(NamedTuple):
    """The regression vectors F: shared entries, each series' own, and latent factors (equation 3).

    The factors are φ ~ [b, B] (section 2.3). A series has one slot for each source that it takes k
    factors from, and its sources are independent of each other. No entry may be NaN.
    """

    shared: np.ndarray  # (T, p); ignored for the states below
    own_states: np.ndarray  # (regressors,) int64
    own: np.ndarray  # (regressors, T, N)
    factor_states: np.ndarray  # (slots, k) int64
    source: np.ndarray  # (slots, N) int32
    b: np.ndarray  # (T, k, G)
    B: np.ndarray  # (T, k, k, G)
    drift: np.ndarray = np.empty((0, 0), np.float32)  # (T, N) float32: added to the first state
    variance: np.ndarray = np.empty((0, 0), np.float32)  # likewise to q, anew at each step


class Rules(NamedTuple):
    """The settings of the filter: the outcome's family, and how it adapts to what it sees.

    Every field keeps the type of its default, or numba compiles again.
    """

    family: int
    exact: bool = False  # Newton's method in place of the conjugate tables
    rho: float = 1.0  # the random effect as q / ρ
    dispersion_discount: float = 0.0  # memory of the learned random effect; 0 holds it fixed
    dip_share: float = 1.0  # of the most that one error adds to that effect, if it is a deep dip
    variance_discount: float = 1.0  # of the normal family's S
    outlier: float = np.inf  # errors beyond so many sd count for less
    shift: float = 0.0  # the monitor's alternatives, ± on the predictor (in sd if normal); 0 is off
    threshold: float = np.inf  # the log Bayes factor at which the monitor signals
    fall_share: float = MOST_FROM_ONE_STEP  # what takes its place in the case for a fall
    intervention: float = 0.0  # variance added at a shift, and more after a large error, to …
    state_up: int = 0  # … this state after a rise,
    state_down: int = 0  # … or this one after a fall. Their F must be 1.
    pace_rate: float = 0.0  # how fast the pace is learned; 0 holds it at 1
    pace_memory: float = 0.0  # the discount of the recent errors that it is learned from
    pace_range: float = 0.0  # the most that its log moves either way
    bulk_discount: float = 0.0  # memory of a count's upward outliers as bulk orders; 0 is off


class Trace(NamedTuple):
    """What the filter records as it goes, each array for as many of the last steps as it holds.

    A part is the sum of F θ over some states, such as the weekly effect. Variances include S.
    """

    steps: np.ndarray  # (·, STEP_ROWS, N)
    states: np.ndarray  # (·, 2, p, N): posterior mean and variance
    part_of: np.ndarray  # (p,) int64: the part that each state belongs to
    part_mean: np.ndarray  # (·, parts, N)
    part_cov: np.ndarray  # (·, parts, parts, N)
