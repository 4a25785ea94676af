"""From M0 to the four factors that items see, and which aggregate each group takes them from.

That aggregate is the group's *source*. `spec.py` says what the factors are.
"""

from functools import reduce

import numpy as np

from dlfm.retail.spec import FACTORS, Spec
from dlfm.retail.store.bank import Filtered
from dlfm.retail.store.tallies import FIXED_POINT

# The shock takes the place of the one part of M0 that is no factor.
LEVEL, SHOCK = map(FACTORS.index, ("level", "shock"))
NO_SOURCE = -1  # such a group has at most its store's weekly and calendar effects
OF_CALENDAR = 1.0 * np.isin(FACTORS, ("weekly", "calendar"))
ERROR_STEPS = 84  # the past errors that are kept, which correlate the factors' paths
_ORDINARY_SHOCK = 3.0  # in sd; a larger one may be one item's doing
_CAPPED_SHARE = 0.89  # of a normal variance, that S finds when errors are capped at 2 sd
_PULL = 3.2  # of a prior variance of 4 on the logit

# Rows of an aggregate's recent sums, over open steps; the last five are those of its tally
RECENT_ROWS = 8
STEPS, SELLING_STEPS, UNITS, NOISE, SIZED, LOG_SIZE, ESTABLISHED, ESTABLISHED_SELLING = range(8)


def choose_sources(
    spec: Spec, scale: np.ndarray, recent: np.ndarray, own_store: np.ndarray, is_chain: bool
) -> np.ndarray:
    """Each aggregate's source (…, A): itself, or else its store's total (A,), or none.

    A group with few sales uses its store's factors, because its own log total is too noisy.
    `scale` (…, A) is S, and `recent` has the shape (…, rows, A).
    """
    p, steps = spec.parameters, recent[..., STEPS, :] + 0.5
    regular = recent[..., SELLING_STEPS, :] >= p.regular_share * steps
    noise = np.maximum(counting_noise(recent) / p.most_counting_noise, scale / p.most_scale)
    usable = regular & (noise <= (p.chain_noise if is_chain else 1))
    fallback = np.where(usable[..., own_store], own_store, NO_SOURCE)
    return np.where(usable, np.arange(recent.shape[-1]), fallback)


def typical_item(recent: np.ndarray) -> np.ndarray:
    """Where a new item's levels start (…, 2, A): the logit of selling, and the log extra units.

    A series' first step is left out of the first, as it is often on record only because it sold.
    """
    sized, log_size, steps, selling_steps = np.moveaxis(recent, -2, 0)[SIZED:]
    chance = np.minimum((selling_steps + 0.5) / (steps + 1), 0.95)  # a new one may do worse
    # A wide prior pulls the mean chance towards a half. This logit makes up for it.
    odds = chance * (1 + _PULL * chance) / ((1 - chance) * (1 + _PULL * (1 - chance)))
    extra_units = np.expm1((log_size / FIXED_POINT + 0.03) / (sized + 0.1))  # one giant is no guide
    return np.log(np.stack([odds, extra_units.clip(0.02)], axis=-2))


def shock_variance(spec: Spec, scale: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """What is left of S after counting noise, which the items add for themselves."""
    variance = scale / _CAPPED_SHARE if spec.model.monitor else scale
    return spec.model.shock * np.maximum(variance - counting_noise(recent), 0.0)


def orphaned_variance(spec: Spec, absorbed: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Shock variance for groups that were their own source until lately, but are not now.

    Their items' dispersion was learned net of that shock, and needs time to take it over.
    `absorbed` is the discounted sum of its variance, as of the last steps with a source.
    """
    variance = (1 - spec.parameters.dispersion_discount) * absorbed
    return np.where((source != np.arange(source.shape[-1])) & (variance > 1e-3), variance, 0.0)


def reference_level(sums: np.ndarray) -> np.ndarray:
    """The level's slow average, from the discounted sums (…, 2, A) of the level and of 1."""
    return sums[..., 0, :] / np.maximum(sums[..., 1, :], 1)


def counting_noise(recent: np.ndarray) -> np.ndarray:
    """The variance that the items' independent luck gives the log total."""
    steps, units, noise = (recent[..., row, :] + 1e-9 for row in (STEPS, UNITS, NOISE))
    return noise * steps / units**2


def realised_factors(
    fit: Filtered, log_total: np.ndarray, reference: np.ndarray, shock: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The factors' moments b (T, k, A) and B (T, k, k, A) of section 2.3, given each step's total.

    The shock is the total less the parts, so its moments follow from theirs. It keeps the counting
    noise, or items would credit their own luck to the level. A shock beyond the ordinary may be
    one item's doing, so its excess also counts as uncertainty.
    """
    seen = np.isfinite(log_total) & shock
    realised = np.where(seen, log_total - reduce(np.add, fit.part_mean.swapaxes(0, 1)), 0.0)
    excess = np.maximum(abs(realised) - _ORDINARY_SHOCK * np.sqrt(fit.scale), 0.0)

    b, B = fit.part_mean.copy(), fit.part_cov.copy()
    b[:, LEVEL] -= reference
    b[:, SHOCK] = realised
    with_total = reduce(np.add, fit.part_cov.swapaxes(0, 1))  # each part's covariance with the sum
    B[:, SHOCK] = B[:, :, SHOCK] = -with_total * seen[:, None]
    of_total = reduce(np.add, with_total.swapaxes(0, 1))
    B[:, SHOCK, SHOCK] = np.where(seen, of_total + excess**2, shock * fit.scale)
    return b, B
