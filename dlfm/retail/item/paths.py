"""Items' copula paths, which are joint over steps and series (paper, section 3.1 and A.2)."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dlfm.kernels.conjugate import SMALLEST_Q
from dlfm.kernels.copula import TILE, Copula, make_copula
from dlfm.kernels.factor_paths import draw_factors
from dlfm.kernels.forecasting import Predictor
from dlfm.kernels.jit import plain
from dlfm.kernels.mixture import Extra, Sale, draw_units, scored_samples
from dlfm.kernels.outcomes import latent_normal, moments_given_success
from dlfm.kernels.random import derive, key_of, normals
from dlfm.kernels.tails import NORMAL_TAILS, Tails, t_tails
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.item.margins import ItemForecast
from dlfm.retail.spec import FACTORS
from dlfm.retail.store.factors import SHOCK
from dlfm.retail.store.forecast import StoreForecast

_COVARIANCES_AT_ONCE = 2**18  # entries of the series' H × H matrices
_T_DOF = 8.0  # of the t copula
_OUTAGE_DISCOUNT = 0.85  # shared outages reach their share within some weeks,
_MOST_FROM_OUTAGES = 0.8  # but are no more than this part of a series' chance of no sale
_LEAST_OWN = 0.1  # of a series' own variance, that the correction leaves it


def series_keys(
    stores: Sequence[str], items: Sequence[str], store: np.ndarray, item: np.ndarray
) -> np.ndarray:
    """Random keys (N, 2) for each series and for its item, from their ids alone."""
    store_keys, item_keys = (np.array([*map(key_of, ids)], np.uint64) for ids in (stores, items))
    return np.column_stack([derive(store_keys[store], item_keys[item]), item_keys[item]])


def draw_paths(
    forecast: ItemForecast, keys: np.ndarray, batches: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """The paths of each batch of series in turn: float32 of shape (batch, H, samples).

    Sample s is one scenario for the whole chain, in which both DGLMs of every series of a source
    share the same draw of its factors.
    """
    store, horizon = forecast.sources[0][0], len(forecast.is_open)
    samples, night_key = store.sampling.samples, key_of(store.sampling.seed, store.outset.as_of)
    keys, tails = derive(keys, night_key), [_tails(store, dglm) for dglm in forecast.spec.dglms]
    scales = _scales(forecast)
    sale, extra, r = _samplers(forecast, keys, tails, scales)
    joint_B = plain([own.B[u].swapaxes(1, 2) for own, u in forecast.sources])
    draws = _factor_draws(forecast, night_key, scored_samples(samples))
    own_keys = [derive(keys[:, 0], key_of(dglm.name)) for dglm in forecast.spec.dglms]

    def copula(half: int, rows: np.ndarray) -> Copula:
        dglm = forecast.spec.dglms[half]
        predictor = forecast.joint_predictor(dglm, rows, joint_B)
        if forecast.shift:
            q, own = (part.take(rows, axis=1) for part in scales[half])
            predictor = predictor._replace(q=q, own_cov=predictor.own_cov * own * own[:, None])
        if dglm is forecast.spec.sale:
            predictor = _with_outcome_noise(predictor, r.take(rows, axis=1))
        loadings = forecast.loadings[half].take(rows, axis=1)
        return make_copula(
            predictor, loadings[None], forecast.source[None, rows], own_keys[half][rows]
        )

    at_once = max(1, _COVARIANCES_AT_ONCE // (horizon**2 * max(map(len, batches))))
    for start in range(0, len(batches), at_once):
        some = batches[start : start + at_once]
        rows = np.sort(np.concatenate(some))
        copulas = copula(0, rows), copula(1, rows)
        for batch in some:
            paths = np.empty((len(batch), horizon, samples), np.float32)
            draw_units(sale, extra, batch, copulas, np.searchsorted(rows, batch), draws, paths)
            for row in np.flatnonzero(forecast.quantum[batch] < 1):
                paths[row] *= forecast.quantum[batch[row]]
            yield paths


def _factor_draws(forecast: ItemForecast, shared_key: np.uint64, samples: int) -> np.ndarray:
    """Every block draws its sources' paths anew: they are far larger than their moments."""
    roots, orphaned, weights, keys, orphan_keys = (
        np.array([getattr(store, name)[u] for store, u in forecast.sources])
        for name in ("roots", "orphaned", "weights", "keys", "orphan_keys")
    )
    horizon = roots.shape[1]
    draws = draw_factors(roots, weights, shared_key, keys, samples)
    for u in np.flatnonzero(orphaned):
        shocks = draws[u, :, :, SHOCK]
        noise = normals(orphan_keys[u : u + 1], horizon, len(shocks) * TILE).reshape(
            horizon, -1, TILE
        )
        shocks += np.sqrt(orphaned[u]) * noise.swapaxes(0, 1)
    return draws


class _Scale(NamedTuple):
    """How a DGLM's scores are made up (H, N): (a_β'(φ − b) + `own` × the own part) / √q."""

    q: np.ndarray
    own: np.ndarray


def _scales(forecast: ItemForecast) -> list[_Scale]:
    """The factors keep the variance that the totals' errors ask for, whatever the margins' is."""
    if not (shift := forecast.shift):
        return [_Scale(own.q, np.ones_like(own.q)) for own in forecast.predictors]
    scales, corrected = [], (forecast.predictors[0].q, forecast.log_rate[1])
    for predictor, q, a in zip(forecast.predictors, corrected, forecast.loadings, strict=True):
        shared = _through_factors(forecast, a, a)
        before = np.maximum(predictor.q - shared, SMALLEST_Q)
        after = np.maximum(q / np.exp(shift.shared) - shared, _LEAST_OWN * before)
        scales.append(_Scale(shared + after, np.sqrt(after / before)))
    return scales


def _through_factors(forecast: ItemForecast, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """a_β' B a_β (eq. 6) for two sets of loadings, summed in one order for any number of series."""
    B, pairs = forecast.factor_moments[1], np.ndindex(len(FACTORS), len(FACTORS))
    terms = (one[i] * B[:, i, j].take(forecast.source, axis=1) * other[j] for i, j in pairs)
    return reduce(np.add, terms)


def _samplers(
    forecast: ItemForecast, keys: np.ndarray, tails: Sequence[Tails], scales: Sequence[_Scale]
) -> tuple[Sale, Extra, np.ndarray]:
    """What the kernel needs to turn both DGLMs' scores into units.

    Also gives the r (H, N) of `_with_outcome_noise`. Only a normal copula allows for that.
    """
    (sale, extra), (own_keys, item_keys) = scales, keys.T
    outage, alpha, beta = _split_off_outages(forecast)
    threshold, r = latent_normal(alpha, beta)
    correlation = _through_factors(forecast, *forecast.loadings) / np.sqrt(sale.q * extra.q)
    given_sale = moments_given_success(threshold, r, correlation)
    in_scores, left = (r, np.ones_like(r)) if tails[0] is NORMAL_TAILS else (np.ones_like(r), r)
    sale_keys, extra_keys = (derive(own_keys, key_of(half)) for half in (0, 1))
    return (
        Sale(tails[0], sale_keys, threshold, left, outage, derive(item_keys, key_of("outage"))),
        Extra(tails[1], extra_keys, *forecast.log_rate, *given_sale, *map(plain, forecast.bulk)),
        in_scores,
    )


def _split_off_outages(forecast: ItemForecast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance (H, N) that the item is out in every store, and α and β for when it is not.

    Outages are a part of the chance of no sale that the margins have already, so those stay.
    """
    alpha, beta = forecast.beta_prior
    begun = 1 - forecast.spec.period.discount(_OUTAGE_DISCOUNT) ** np.arange(1, len(alpha) + 1)
    outage = forecast.spec.parameters.shared_outages * begun[:, None] * forecast.outage_share
    outage = np.minimum(outage, _MOST_FROM_OUTAGES * beta / (alpha + beta))
    gained = alpha * outage / (1 - outage)
    return plain(outage), alpha + gained, beta - gained


def _with_outcome_noise(sale: Predictor, r: np.ndarray) -> Predictor:
    """√r score + √(1 − r) noise as one score, which takes one normal a step in place of two."""
    q, steps = sale.q / r, np.arange(len(r))
    sale.own_cov[steps, steps] += q - sale.q
    return sale._replace(q=q)


def _tails(store: StoreForecast, dglm: ItemDGLM) -> Tails:
    if store.sampling.copula == "normal":
        return NORMAL_TAILS
    key = key_of(store.sampling.seed, store.outset.as_of, dglm.name)
    return t_tails(_T_DOF, key, store.sampling.samples)
