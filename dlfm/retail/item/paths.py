"""Items' copula paths, which are joint over steps and series (paper, section 3.1 and A.2)."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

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
from dlfm.retail.item.state import mean_loadings
from dlfm.retail.spec import (
    FACTORS,
    MOST_ZEROS_FROM_OUTAGES,
    OUTAGE_DISCOUNT,
    SHARED_OUTAGES,
    T_COPULA_DOF,
)
from dlfm.retail.store.factors import SHOCK
from dlfm.retail.store.forecast import StoreForecast

_COVARIANCES_AT_ONCE = 2**18  # entries of the series' H × H matrices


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
    samples, night_key = store.sampling.samples, key_of(store.sampling.seed, store.as_of)
    keys, tails = derive(keys, night_key), [_tails(store, dglm) for dglm in forecast.spec.dglms]
    joint_B = np.stack([own.B[u].swapaxes(1, 2) for own, u in forecast.sources], axis=-1)
    joint_B = np.ascontiguousarray(joint_B)
    draws = _factor_draws(forecast, night_key, scored_samples(samples))
    at_once = max(1, _COVARIANCES_AT_ONCE // (horizon**2 * max(map(len, batches))))
    for start in range(0, len(batches), at_once):
        some = batches[start : start + at_once]
        rows = np.sort(np.concatenate(some))
        sale, extra = _samplers(forecast, rows, keys[rows], joint_B, tails)
        for batch in some:
            paths = np.empty((len(batch), horizon, samples), np.float32)
            draw_units(sale, extra, draws, np.searchsorted(rows, batch), paths)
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


def _samplers(
    forecast: ItemForecast,
    rows: np.ndarray,
    keys: np.ndarray,
    joint_B: np.ndarray,
    tails: Sequence[Tails],
) -> tuple[Sale, Extra]:
    """What the kernel needs to draw both DGLMs of some series."""
    dglms, source = forecast.spec.dglms, forecast.source[rows]
    keys, item_keys = keys.T
    loadings = [mean_loadings(dglm, forecast.items[rows]) for dglm in dglms]

    def randomness(half: int, predictor: Predictor) -> tuple[Copula, Tails, np.ndarray]:
        own_keys = derive(keys, key_of(dglms[half].name))
        copula = make_copula(predictor, loadings[half][None], source[None], own_keys)
        return copula, tails[half], derive(keys, key_of(half))

    sale, extra = (forecast.predictor(dglm, rows, joint_B) for dglm in dglms)
    outage, alpha, beta = _split_off_outages(forecast, rows)
    threshold, r = latent_normal(alpha, beta)
    # a_β' B a_β (eq. 6), summed in one order whatever the number of series
    B = forecast.factor_moments[1].take(source, axis=-1)
    pairs, (of_sale, of_extra) = np.ndindex(len(FACTORS), len(FACTORS)), loadings
    shared = reduce(np.add, (of_sale[i] * B[:, i, j] * of_extra[j] for i, j in pairs))
    given_sale = moments_given_success(threshold, r, shared / np.sqrt(sale.q * extra.q))
    if tails[0] is NORMAL_TAILS:
        sale, r = _with_outcome_noise(sale, r), np.ones_like(r)
    bulk = (plain(array[..., rows]) for array in forecast.bulk)
    return (
        Sale(*randomness(0, sale), threshold, r, outage, derive(item_keys, key_of("outage"))),
        Extra(*randomness(1, extra), extra.f, extra.q, *given_sale, *bulk),
    )


def _split_off_outages(
    forecast: ItemForecast, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance (H, n) that the item is out in every store, and α and β for when it is not.

    Outages are a part of the chance of no sale that the margins have already, so those stay.
    """
    alpha, beta = forecast.beta_prior[..., rows]
    begun = 1 - forecast.spec.period.discount(OUTAGE_DISCOUNT) ** np.arange(1, len(alpha) + 1)
    outage = SHARED_OUTAGES * begun[:, None] * np.nan_to_num(forecast.outage_share[rows])
    outage = np.minimum(outage, MOST_ZEROS_FROM_OUTAGES * beta / (alpha + beta))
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
    key = key_of(store.sampling.seed, store.as_of, dglm.name)
    return t_tails(T_COPULA_DOF, key, store.sampling.samples)
