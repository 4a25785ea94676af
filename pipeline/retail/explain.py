"""`dlfm explain`: a published mean as a baseline times the effects that move it."""

import tempfile

import numpy as np
import pandas as pd

from dlfm import retail
from pipeline.blocks.parked import ByStore
from pipeline.blocks.spill import Spill
from pipeline.dtypes import STRINGS
from pipeline.errors import InputError
from pipeline.retail.ingest.by_series import KEY, list_series
from pipeline.retail.last_run import open_last_run
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.stages.items import pool_items
from pipeline.retail.stages.overrides import Overrides, published_means
from pipeline.retail.stages.phases import update_models
from pipeline.retail.stages.pooling import BlockPools, pooled_for
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.stages.stores import forecast_stores
from pipeline.runner import InProcessRunner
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

    There is a row for each series and `date`. Its `baseline`, each of `retail.EFFECTS` and the
    `override`, which has a `reason`, multiply to its `mean`. A series with no forecast has none,
    and a replaced item stands for its heir.
    """
    runner = InProcessRunner()
    with open_last_run(out) as last, tempfile.TemporaryDirectory(prefix="dlfm-") as name:
        scratch = Folder(name)
        start = last.start(runner, scratch, last.restore_tables(runner, scratch / "kept", "stock"))
        wanted = last.known.replacements.rename_frame(wanted)
        series = list_series(start.staged.layout, wanted["item"])
        in_any_store = series["item"].isin(wanted["item"][wanted["store"].isna()])
        is_named = pd.MultiIndex.from_frame(series[KEY]).isin(pd.MultiIndex.from_frame(wanted[KEY]))
        by_block = dict(iter(series[in_any_store | is_named].groupby("block")["series"]))
        if not by_block:
            return pd.DataFrame()

        # A series borrows from all the others, so all are updated, though no paths are drawn.
        spec = start.spec
        models = update_models(runner, spec, start.staged, start.context)
        factors = forecast_stores(runner, spec, models.stores)
        parts = runner.gather(
            [
                runner.submit(_explain_block, spec, sources, *rest, by_block[sources.block.number])
                for sources, *rest in pool_items(runner, spec, models.items, factors)
                if sources.block.number in by_block
            ]
        )
    return pd.concat(parts).sort_values([*KEY, "date"], ignore_index=True)


def _explain_block(
    spec: RunSpec,
    sources: BlockSources,
    staged: Spill,
    stores: ByStore[ForecastFactors],
    pools: BlockPools,
    numbers: pd.Series,
) -> pd.DataFrame:
    series, block = BlockModels.read(sources, staged), sources.block
    pooled = pooled_for(sources, series, pools)
    forecast = retail.forecast_items(*series.arguments(spec, sources, stores), pooled=pooled)
    overrides = Overrides(spec, series, sources.overrides)
    parts = retail.explain(forecast)
    _, mean = published_means(forecast, overrides.factor)

    # Published means are rounded in their eighth decimal, which the baseline takes up.
    effects = {name: parts[name] for name in parts if name != "baseline"} | {
        "override": overrides.factor
    }
    product = np.prod([*effects.values()], axis=0)
    baseline = np.divide(mean, product, out=parts["baseline"], where=product > 0)
    columns = {"baseline": baseline, **effects, "mean": mean, "reason": overrides.reason}

    rows = np.flatnonzero(np.isin(block.numbering()[series.store, series.item], numbers))
    each = rows.repeat(len(spec.ahead))
    return pd.DataFrame(
        {
            "store": block.stores[series.store[each]],
            "item": block.items[series.item[each]],
            "date": np.tile(spec.period.days_of(spec.ahead), len(rows)).astype("datetime64[D]"),
            **{name: values[rows].ravel() for name, values in columns.items()},
        }
    ).astype({"store": STRINGS, "item": STRINGS, "date": "datetime64[ms]"})
