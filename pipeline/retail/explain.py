"""`dlfm explain`: a published mean as a baseline times the effects that move it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.dtypes import STRINGS
from pipeline.errors import InputError
from pipeline.retail.ingest.by_series import KEY
from pipeline.retail.ingest.events import events_by_store
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.last_run import LastRun, open_last_run
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import exposure_in, forecast_series, plan_in, read_latest
from pipeline.retail.stages.chain import forecast_chain, read_chain
from pipeline.retail.stages.correction.saving import read_fit
from pipeline.retail.stages.overrides import Overrides, published_means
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


def explain_series(out: Folder, wanted: pd.DataFrame) -> pd.DataFrame:
    """Explain the last run's forecast of each `store` and `item`; a null store stands for all.

    There is a row for each series and `date`. Its `baseline`, each of `retail.EFFECTS`, the
    `correction` and the `override`, which has a `reason`, multiply to its `mean`. A series with no
    forecast has none, and a replaced item stands for its heir.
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
            parts.append(_explain_rows(spec, block, rows, names, factors, correction))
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
    plan, overrides = plan_in(ahead[rows]), Overrides(spec, len(models), block.overrides)
    pooled = pooled_for(block.pools, names)
    forecast = forecast_series(spec.model, models.take(rows), plan, names, factors, pooled)
    forecast = retail.correct(forecast, correction)
    parts = retail.explain(forecast)
    parts["event"] *= (exposure := exposure_in(ahead[rows]))
    _, mean = published_means(forecast, exposure, overrides.factor[rows])

    # Published means are rounded in their eighth decimal, which the baseline takes up.
    effects = {name: parts[name] for name in parts if name != "baseline"}
    effects["override"] = overrides.factor[rows]
    product = np.prod([*effects.values()], axis=0)
    baseline = np.divide(mean, product, out=parts["baseline"], where=product > 0)
    columns = {"baseline": baseline, **effects, "mean": mean, "reason": overrides.reason[rows]}
    return pd.DataFrame(
        {
            "store": names.store.repeat(len(spec.ahead)),
            "item": names.item.repeat(len(spec.ahead)),
            "date": np.tile(spec.period.days_of(spec.ahead), len(rows)).astype("datetime64[D]"),
            **{name: values.ravel() for name, values in columns.items()},
        }
    ).astype({"store": STRINGS, "item": STRINGS, "date": "datetime64[ms]"})
