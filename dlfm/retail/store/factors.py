"""From M0 to the four factors that items see, and which aggregate each group takes them from.

That aggregate is the group's *source*. `spec.py` says what the factors are.
"""

from functools import reduce

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.retail.spec import (
    CAPPED_SHARE,
    CHAIN_NOISE,
    DISPERSION_DISCOUNT,
    FACTORS,
    MOST_COUNTING_NOISE,
    MOST_SCALE,
    ORDINARY_SHOCK,
    PARTS,
    REGULAR_SHARE,
    TYPICAL_CHANCE_AT_MOST,
    WEEKLY_SHARE,
    WEEKLY_VARIANCE,
    Spec,
)
from dlfm.retail.store.bank import Filtered
from dlfm.retail.store.tallies import FIXED_POINT

# The shock takes the place of the one part of M0 that is no factor.
LEVEL, SHOCK = map(FACTORS.index, ("level", "shock"))
_CALENDAR, _MEMORY = PARTS.index("calendar"), PARTS.index("memory")
NO_SOURCE = -1  # such a group has at most its store's weekly and calendar effects
_PULL = 3.2  # of a prior variance of 4 on the logit

# Rows of an aggregate's recent sums, over open steps; the last five are those of its tally
RECENT_ROWS = 8
STEPS, SELLING_STEPS, UNITS, NOISE, SIZED, LOG_SIZE, ESTABLISHED, ESTABLISHED_SELLING = range(8)


def choose_sources(
    scale: np.ndarray, recent: np.ndarray, own_store: np.ndarray, is_chain: bool
) -> np.ndarray:
    """Each aggregate's source (…, A): itself, or else its store's total (A,), or none.

    A group with few sales uses its store's factors, because its own log total is too noisy.
    `scale` (…, A) is S, and `recent` has the shape (…, rows, A).
    """
    steps = recent[..., STEPS, :] + 0.5
    regular = recent[..., SELLING_STEPS, :] >= REGULAR_SHARE * steps
    noise = np.maximum(counting_noise(recent) / MOST_COUNTING_NOISE, scale / MOST_SCALE)
    usable = regular & (noise <= (CHAIN_NOISE if is_chain else 1))
    fallback = np.where(usable[..., own_store], own_store, NO_SOURCE)
    return np.where(usable, np.arange(recent.shape[-1]), fallback)


def small_store_trust(variance: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """What to multiply a small store's factors' means and variances by, of shape (…, factors).

    Its total is too noisy for any but the weekly and calendar effects, which are shrunk while their
    `variance` (…, factors) is large. `recent` has the shape (…, rows).
    """
    regular = recent[..., SELLING_STEPS] >= WEEKLY_SHARE * (recent[..., STEPS] + 0.5)
    trust = regular[..., None] * WEEKLY_VARIANCE / (WEEKLY_VARIANCE + variance)
    return trust * np.isin(FACTORS, ("weekly", "calendar"))


def typical_item(recent: np.ndarray) -> np.ndarray:
    """Where a new item's levels start (…, 2, A): the logit of selling, and the log extra units.

    A series' first step is left out of the first, as it is often on record only because it sold.
    """
    sized, log_size, steps, selling_steps = np.moveaxis(recent, -2, 0)[SIZED:]
    chance = np.minimum((selling_steps + 0.5) / (steps + 1), TYPICAL_CHANCE_AT_MOST)
    # A wide prior pulls the mean chance towards a half. This logit makes up for it.
    odds = chance * (1 + _PULL * chance) / ((1 - chance) * (1 + _PULL * (1 - chance)))
    extra_units = np.expm1((log_size / FIXED_POINT + 0.03) / (sized + 0.1))  # one giant is no guide
    return np.log(np.stack([odds, extra_units.clip(0.02)], axis=-2))


def shock_variance(spec: Spec, scale: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """What is left of S after counting noise, which the items add for themselves."""
    variance = scale / CAPPED_SHARE if spec.model.monitor else scale
    return spec.model.shock * np.maximum(variance - counting_noise(recent), 0.0)


def orphaned_variance(absorbed: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Shock variance for groups that were their own source until lately, but are not now.

    Their items' dispersion was learned net of that shock, and needs time to take it over.
    `absorbed` is the discounted sum of its variance, as of the last steps with a source.
    """
    variance = (1 - DISPERSION_DISCOUNT) * absorbed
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
    excess = np.maximum(abs(realised) - ORDINARY_SHOCK * np.sqrt(fit.scale), 0.0)

    b = fit.part_mean[:, : len(FACTORS)].copy()
    b[:, _CALENDAR] += fit.part_mean[:, _MEMORY]
    b[:, LEVEL] -= reference
    b[:, SHOCK] = realised
    B = np.zeros((len(b), len(FACTORS), *b.shape[1:]))
    _add_covariances(plain(fit.part_cov), plain(seen), B)
    B[:, SHOCK, SHOCK] += np.where(seen, excess**2, shock * fit.scale)
    return b, B


@kernel
def _add_covariances(part_cov: np.ndarray, seen: np.ndarray, B: np.ndarray) -> None:
    """Add each part to its factor, the memory to the calendar, and take it from a shock `seen`."""
    for t, u, v in np.ndindex(part_cov.shape[:3]):
        i, j = (_CALENDAR if u == _MEMORY else u), (_CALENDAR if v == _MEMORY else v)
        for a in range(part_cov.shape[3]):
            own, of_shock = part_cov[t, u, v, a], part_cov[t, u, v, a] * seen[t, a]
            B[t, SHOCK, SHOCK, a] += of_shock
            if i != SHOCK:
                B[t, i, SHOCK, a] -= of_shock
                B[t, SHOCK, i, a] -= of_shock
                B[t, i, j, a] += own if j != SHOCK else 0.0
