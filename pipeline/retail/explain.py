"""`dlfm explain`: a published mean as a baseline times the effects that move it."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from dlfm import retail
from dlfm.retail.covariates import planned_covariates
from pipeline.dtypes import STRINGS
from pipeline.errors import InputError
from pipeline.retail.ingest.by_series import KEY
from pipeline.retail.ingest.events import events_by_store
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.last_run import LastRun, open_last_run
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_forecast import with_likes
from pipeline.retail.stages.block_models import exposure_in, forecast_series, plan_in, read_latest
from pipeline.retail.stages.chain import forecast_chain, read_chain
from pipeline.retail.stages.correction.saving import read_fit
from pipeline.retail.stages.overrides import Overrides
from pipeline.retail.stages.pooling import KeyedSums, pooled_for
from pipeline.retail.stages.store_tasks import ForecastFactors, forecast_factors
from pipeline.retail.state.checkpoint import read_stores
from pipeline.retail.state.latest import LatestBlock
from pipeline.retail.tables.ids import SeriesNames
from pipeline.settings import ExplainSettings
from pipeline.storage import Folder


def explain(settings: ExplainSettings) -> pd.DataFrame:
    """The rows of `explain_series` for an item in one store, or in all that have it."""
    rows = explain_series(
        Folder(settings.out), pd.DataFrame({"store": [settings.store], "item": settings.item})
    )
    if rows.empty:
        where = f" in store {settings.store!r}" * (settings.store is not None)
        raise InputError(
            f"The last run in {Folder(settings.out)} has no forecast of item {settings.item!r}"
            f"{where}. Write the ids as the sales do."
        )
    return rows


def explain_series(out: Folder, wanted: pd.DataFrame, causes: bool = False) -> pd.DataFrame:
    """Explain the last run's forecast of each `store` and `item`; a null store stands for all.

    There is a row for each series and `date`. Its `baseline`, each of `retail.EFFECTS`, the
    `correction` and the `override`, which has a `reason`, multiply to its `mean`. A series with no
    forecast has none, and a replaced item stands for its heir. With `causes`, there are also the
    `event_names` and `covariate_names` as tuples, and the `usual_price`.
    """
    with open_last_run(out) as last:
        wanted, spec = last.known.replacements.rename_frame(wanted), last.spec
        assert last.known.holidays is not None  # only format 1 lacks them
        events = events_by_store(
            spec.period, spec.steps_in_view, last.known.events, last.known.holidays
        )
        parts, chain, correction = [], None, read_fit(last.latest.correction)
        for block, rows, names in _find(last, wanted):
            # The pooled sums have a row for each group that was forecast, in the chain or a store.
            chain = chain or _forecast_chain(last, block, events[EVERY_STORE])
            stores, groups = KeyedSums.of_table(block.pools.by_store_group.read()).keys
            own = {
                store: tuple(sorted(groups[stores == store])) for store in np.unique(names.store)
            }
            states = dict(read_stores({s: last.latest.stores[s] for s in own}, spec.model))
            factors = forecast_factors(spec, states, own, events, chain)
            explained = _explain_rows(spec, block, rows, names, factors, correction)
            parts.append(
                explained.assign(**_causes(spec, block, rows, names, events) if causes else {})
            )
    return (
        pd.concat(parts).sort_values([*KEY, "date"], ignore_index=True) if parts else pd.DataFrame()
    )


def _find(
    last: LastRun, wanted: pd.DataFrame
) -> Iterator[tuple[LatestBlock, np.ndarray, SeriesNames]]:
    """Each block that has some of the wanted series, with their rows in it and their ids."""
    is_anywhere = wanted["store"].isna()
    stores, items = (wanted[owner].to_numpy(object, na_value="") for owner in KEY)
    named = pd.MultiIndex.from_arrays([stores, items])

    def within(ids: np.ndarray, ends: tuple[str, str]) -> np.ndarray:
        return (ends[0] <= ids) & (ids <= ends[1])

    for block in last.latest.blocks:
        saved = block.saved
        if (within(items, saved.items) & (is_anywhere | within(stores, saved.stores))).any():
            ids = saved.ids.read().to_pandas().astype(object)
            is_named = pd.MultiIndex.from_frame(ids[KEY]).isin(named)
            rows = np.flatnonzero(is_named | ids["item"].isin(items[is_anywhere]))
            if len(rows):
                yield block, rows, SeriesNames(*ids.to_numpy()[rows].T)


def _forecast_chain(
    last: LastRun, block: LatestBlock, events: pd.DataFrame
) -> retail.ChainForecast:
    [groups] = KeyedSums.of_table(block.pools.by_group.read()).keys
    state = read_chain(last.spec, last.latest.chain)
    assert state
    return forecast_chain(last.spec, state, tuple(sorted(groups)), events)


def _explain_rows(
    spec: RunSpec,
    block: LatestBlock,
    rows: np.ndarray,
    names: SeriesNames,
    factors: dict[str, ForecastFactors],
    correction: retail.Correction,
) -> pd.DataFrame:
    models, ahead = read_latest(block.saved.models)
    plan, overrides = (
        plan_in(ahead[rows]),
        Overrides.read(spec, len(models), block.overrides).of(rows),
    )
    pooled = pooled_for(block.pools, names)
    forecast = forecast_series(spec.model, models.take(rows), plan, names, factors, pooled)
    forecast = retail.correct(forecast, correction)
    parts = retail.explain(forecast)
    parts["event"] *= (exposure := exposure_in(ahead[rows]))
    liked, _ = with_likes(spec, forecast, names, block.likes)
    own, started = (one.mean.sum(axis=1, keepdims=True) for one in (forecast, liked))
    parts["baseline"] = parts["baseline"] * np.divide(
        started, own, np.ones_like(own), where=own > 0
    )
    _, mean, factor = overrides.means(liked, exposure)

    # The baseline takes up a `like`, and the rounding of published means in their eighth decimal.
    effects = {name: parts[name] for name in parts if name != "baseline"}
    effects["override"] = factor
    product = np.prod([*effects.values()], axis=0)
    baseline = np.divide(mean, product, out=parts["baseline"], where=product > 0)
    columns = {"baseline": baseline, **effects, "mean": mean, "reason": overrides.reason}
    return pd.DataFrame(
        {
            "store": names.store.repeat(len(spec.ahead)),
            "item": names.item.repeat(len(spec.ahead)),
            "date": np.tile(spec.period.days_of(spec.ahead), len(rows)).astype("datetime64[D]"),
            **{name: values.ravel() for name, values in columns.items()},
        }
    ).astype({"store": STRINGS, "item": STRINGS, "date": "datetime64[ms]"})


def _causes(
    spec: RunSpec,
    block: LatestBlock,
    rows: np.ndarray,
    names: SeriesNames,
    events: dict[str, pd.DataFrame],
) -> dict[str, Any]:
    """What lies behind the effects of each series and step."""
    models, ahead = (records[rows] for records in read_latest(block.saved.models))
    plan, by_store = plan_in(ahead), {}
    for store in np.unique(names.store):
        own = pd.concat([events[EVERY_STORE], *filter(len, [events.get(store, ())])])
        named = own["event"].groupby(spec.period.steps_of(own["day"].to_numpy())).unique()
        by_store[store] = [tuple(named.get(step, ())) for step in spec.ahead]
    silent = np.full_like(plan.covariates, np.nan)
    is_on = planned_covariates(models, plan.covariates) != planned_covariates(models, silent)
    cells = is_on.T.reshape(len(rows) * len(spec.ahead), -1).tolist()
    usual = np.where(models["price"] > 0, np.exp(models["log_reference"]), np.nan)
    return {
        "event_names": [own for store in names.store for own in by_store[store]],
        "covariate_names": [tuple(compress(spec.model.covariates, own)) for own in cells],
        "usual_price": usual.repeat(len(spec.ahead)),
    }
