"""What the filter learns beside the state: variances, and whether the model still fits.

None of this is in the paper. Each function works in place on one `Lanes` of series. `learned` has
the rows of `State.learned`, and `seen` marks the series whose outcome is not NaN.
"""

import numpy as np

from dlfm.kernels.families import Evidence
from dlfm.kernels.jit import inlined
from dlfm.kernels.lanes import Lanes, any_lane, at_least, at_most, every_lane, fma, sqrt, where
from dlfm.kernels.records import (
    BULK_ORDERS,
    BULK_SQUARES,
    BULK_UNITS,
    DISPERSION,
    DISPERSION_PRECISION,
    DOF,
    EVIDENCE_DOWN,
    EVIDENCE_UP,
    LARGEST_BULK,
    MOST_FROM_ONE_STEP,
    OUTCOMES,
    OUTLIER,
    PACE,
    QUIET,
    RECENT_ERROR,
    SCALE,
    SHIFT_DOWN,
    SHIFT_UP,
    Rules,
)
from dlfm.kernels.special import log

_FAR_OUT = 9.0  # the surprise of an error of 3 sd
_LARGEST_DISPERSION = 4.0
_LARGEST_PACE_ERROR = 2.5  # in sd, so that one outlier does not set the pace
_SMALLEST_SCALE = 1e-100  # a constant series would take S to zero


@inlined
def learn_scale(rules: Rules, seen: Lanes, evidence: Evidence, learned: np.ndarray) -> None:
    """Update a normal DLM's estimate S of its observation variance, and its degrees of freedom n.

    S ← S (n + z²) / (n + 1) for the standardised error z, which is capped at `rules.outlier`. Then
    n ← n + 1, discounted for the next step (West and Harrison, chapters 4 and 10).
    """
    S, n = learned[SCALE], learned[DOF]
    squared_error = at_most(evidence.surprise, rules.outlier**2)
    learned[SCALE] = where(seen, at_least(S * (n + squared_error) / (n + 1), _SMALLEST_SCALE), S)
    learned[DOF] = where(seen, rules.variance_discount * (n + 1), n)


@inlined
def learn_dispersion(
    rules: Rules, seen: Lanes, q: Lanes, evidence: Evidence, learned: np.ndarray
) -> None:
    """Update the variance of a count model's random effect, by one step of online Fisher scoring.

    The log likelihood's slope in q is (score² − information) / 2, and its expected curvature about
    information² / 2.
    """
    expected = evidence.information
    slope = (evidence.move * evidence.move - evidence.shrink) / (q * q)
    is_dip = (evidence.move < 0) & (evidence.surprise > _FAR_OUT)
    share = where(is_dip, every_lane(rules.dip_share), 1.0)
    slope = at_most(slope, share * rules.outlier**2 * expected)
    precision = fma(learned[DISPERSION_PRECISION], rules.dispersion_discount, expected * expected)
    # What was learned while q was tiny must not freeze the estimate once q has grown.
    at_todays_rate = expected * expected / (1 - rules.dispersion_discount)
    precision = at_least(at_most(precision, 2 * at_todays_rate + 50), 4.0)
    dispersion = at_least(learned[DISPERSION] + slope / precision, 0.5 * learned[DISPERSION])
    learned[DISPERSION] = where(seen, at_most(dispersion, _LARGEST_DISPERSION), learned[DISPERSION])
    learned[DISPERSION_PRECISION] = where(seen, precision, learned[DISPERSION_PRECISION])


@inlined
def learn_pace(
    rules: Rules, seen: Lanes, q: Lanes, evidence: Evidence, learned: np.ndarray
) -> None:
    """One step of gradient ascent for the size of the evolution's noise.

    A filter that is too slow errs in the same direction as it lately did, and one that is too
    quick in the other. So the product of this error and the recent ones is the slope to follow.
    """
    error = evidence.move / (q * sqrt(evidence.information))
    error = at_most(at_least(error, -_LARGEST_PACE_ERROR), _LARGEST_PACE_ERROR)
    recent, memory = learned[RECENT_ERROR], rules.pace_memory
    pace = fma(error * recent, rules.pace_rate, learned[PACE])
    pace = at_most(at_least(pace, -rules.pace_range), rules.pace_range)
    learned[PACE] = where(seen, pace, learned[PACE])
    learned[RECENT_ERROR] = where(seen, memory * recent + np.sqrt(1 - memory**2) * error, recent)


@inlined
def learn_bulk(
    rules: Rules, seen: Lanes, is_bulk: Lanes, excess: Lanes, learned: np.ndarray
) -> None:
    """Add an outcome to the sums from which the chance and the size of bulk orders follow.

    The largest so far is held back, so that one freak order is no habit and does not set the size.
    """
    largest = learned[LARGEST_BULK]
    learned[LARGEST_BULK] = where(is_bulk, at_least(largest, excess), largest)
    excess = where(is_bulk, at_most(largest, excess), 0.0)
    is_bulk = excess > 0
    terms = (every_lane(1.0), where(is_bulk, every_lane(1.0), 0.0), excess, excess * excess)
    for n, row in enumerate((OUTCOMES, BULK_ORDERS, BULK_UNITS, BULK_SQUARES)):
        learned[row] = where(seen, fma(learned[row], rules.bulk_discount, terms[n]), learned[row])


@inlined
def allow_for_bulk(rules: Rules, evidence: Evidence, learned: np.ndarray) -> Evidence:
    """Where bulk orders are known to come, a large count is little evidence of a rise."""
    is_large = (evidence.surprise > rules.outlier**2) & (learned[BULK_ORDERS] > 1)
    if not any_lane(is_large):
        return evidence
    odds_against = log(at_least(learned[OUTCOMES] / at_least(learned[BULK_ORDERS], 1.0), 1.0))
    up = where(is_large, at_most(evidence.up, odds_against - 1), evidence.up)
    move, shrink, information, surprise, _, down = evidence
    return Evidence(move, shrink, information, surprise, up, down)


@inlined
def monitor(
    rules: Rules, seen: Lanes, evidence: Evidence, learned: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Watch for outliers and shifts of level. Gives a signal and its log Bayes factor.

    The method is sequential Bayes factors (West and Harrison, chapter 11), and the signal is QUIET,
    OUTLIER, SHIFT_UP or SHIFT_DOWN. Each alternative accumulates evidence since it last had none,
    and starts again after a signal. An outlier's figure is the log likelihood ratio of the
    alternative that fits it best.
    """
    most, for_fall = MOST_FROM_ONE_STEP * rules.threshold, rules.fall_share * rules.threshold
    up = at_least(learned[EVIDENCE_UP] + where(seen, at_most(evidence.up, most), 0.0), 0.0)
    down = at_least(
        learned[EVIDENCE_DOWN] + where(seen, at_most(evidence.down, for_fall), 0.0), 0.0
    )
    rose, fell = up >= rules.threshold, down >= rules.threshold
    learned[EVIDENCE_UP], learned[EVIDENCE_DOWN] = where(rose, 0.0, up), where(fell, 0.0, down)
    outlier = seen & (evidence.surprise > rules.outlier**2)
    signal = where(rose, SHIFT_UP, where(fell, SHIFT_DOWN, where(outlier, OUTLIER, QUIET)))
    return signal, where(rose, up, where(fell, down, evidence.surprise / 2))


@inlined
def intervene(
    rules: Rules, signal: Lanes, evidence: Evidence, R: np.ndarray, RF: np.ndarray
) -> Lanes:
    """Widen the prior variance of the state that takes up a shift, where the monitor signals one.

    Changes R (p, p) and RF (p,), and gives what that adds to q.
    """
    extra = rules.intervention * at_most(at_least(evidence.surprise / _FAR_OUT, 1.0), 50.0)
    for direction, i in ((SHIFT_UP, rules.state_up), (SHIFT_DOWN, rules.state_down)):
        R[i, i] += where(signal == direction, extra, 0.0)
        RF[i] += where(signal == direction, extra, 0.0)
    return where(signal >= SHIFT_UP, extra, 0.0)
