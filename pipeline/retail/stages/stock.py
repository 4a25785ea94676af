"""A block's stock at the end of the as-of step, from the rows that were dealt to it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import decisions, retail
from dlfm.retail.item import outages
from pipeline.blocks.spill import Spill
from pipeline.reading import ORDER_TERMS
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.dealt_rows import read_dealt
from pipeline.retail.state.last_night import EarlierForecasts
from pipeline.retail.tables.ids import SeriesIds

WITH_THE_ORDER = decisions.FOREVER  # the arrival of units on order that have no date


@dataclass(frozen=True)
class Stock:
    """What N series have on the shelf and on its way. Steps count from 0, the first ahead."""

    is_given: np.ndarray  # (N,) bool: the others get no order
    terms: pd.DataFrame  # N rows; NaN where a term is not given
    batches: np.ndarray  # in order of series. One that is on the shelf has arrived before step 0
    is_out: np.ndarray  # (N,) bool: its shelf is empty, which is why it has stopped selling
    last_stocked: np.ndarray  # (N,): the last as-of step with any units on the shelf, or −inf

    @property
    def on_hand(self) -> np.ndarray:
        """The units (N,) on the shelf that can be sold."""
        here = self.batches[self.batches["arrives"] < 0]
        return np.bincount(here["series"], here["units"], len(self.is_given))

    def dated(self, arrives: np.ndarray, life: np.ndarray) -> np.ndarray:
        """The batches, with the undated ones coming when each series' order (N,) `arrives`."""
        batches = self.batches.copy()
        own = batches["series"][undated := batches["arrives"] == WITH_THE_ORDER]
        batches["arrives"][undated] = arrives[own]
        batches["expires"][undated] = arrives[own] + life[own] - 1
        return batches

    @classmethod
    def of(
        cls,
        spec: RunSpec,
        models: np.ndarray,
        terms: pd.DataFrame,
        batches: np.ndarray,
        stocked_before: np.ndarray,
    ) -> "Stock":
        """From the terms of some of the series, by position, and batches that may have expired."""
        positions, here = np.arange(len(models)), batches[batches["arrives"] < 0]
        is_given = np.isin(positions, terms.index)
        is_empty = np.bincount(here["series"], here["units"], len(models)) <= 0
        terms, stocked = terms.reindex(positions), np.where(is_empty, stocked_before, spec.as_of)
        # A shelf that is empty because its goods expired unsold explains nothing.
        was_unsold = terms["shelf_life"].notna().to_numpy() & (stocked > models["last_sale"])
        is_out = (
            is_given & is_empty & ~was_unsold & outages.has_stopped(spec.model, models, spec.as_of)
        )
        is_good = (batches["expires"] >= np.maximum(batches["arrives"], 0)) & (batches["units"] > 0)
        is_good |= (batches["arrives"] == WITH_THE_ORDER) & (batches["units"] > 0)
        return cls(is_given, terms, batches[is_good], is_out, stocked)


def read_stock(
    spec: RunSpec,
    series: SeriesIds,
    models: np.ndarray,
    part: Spill | None,
    earlier: EarlierForecasts | None = None,
) -> Stock:
    """The stock of a block's series, less what has sold since its count and what is reserved."""
    stocked, was_ordered = np.full(len(series), -np.inf), np.zeros(len(series), bool)
    if part and earlier and earlier.as_of <= spec.as_of:
        for table in earlier.read_stocked():
            known = table.filter(series.numbers_of(table) >= 0)
            number, days = series.numbers_of(known), known["last_stocked"].cast(pa.int32())
            steps = spec.period.steps_of(days.fill_null(0).to_numpy())
            stocked[number] = np.where(days.is_valid(), steps, -np.inf)
            was_ordered[number] = (known["quantity"].to_numpy() > 0) & (earlier.as_of < spec.as_of)
    if part is None:
        no_terms = pd.DataFrame(columns=[*ORDER_TERMS], dtype=float)
        return Stock.of(spec, models, no_terms, np.zeros(0, decisions.BATCH), stocked)
    rows = read_dealt(series, part).sort_values("series", kind="stable")
    by_series = rows.drop_duplicates("series").set_index("series")
    batches, life = np.zeros(len(rows), decisions.BATCH), rows["shelf_life"]
    batches["series"], batches["units"] = rows["series"], rows["units"]
    batches["arrives"] = rows["arrives"].fillna(WITH_THE_ORDER)
    expires = rows["expires"].fillna(rows["arrives"] + life - 1)
    batches["expires"] = expires.fillna(decisions.FOREVER - 1)

    counted = by_series["counted"].reindex(range(len(series)), fill_value=-1).to_numpy()
    if since := int(np.ceil(-1 - counted.min(initial=-1))):
        sold = np.nan_to_num(outages.recent_units(spec.model, models)[:, -since:])
        sold *= (np.arange(-sold.shape[1], 0) - counted[:, None]).clip(0, 1)
        batches, *_ = decisions.sell(batches, -sold.shape[1], sold)
    # What lasts one step is gone by any count, so an order for it is taken to have come.
    stocked[was_ordered & (by_series["shelf_life"].reindex(range(len(series))) == 1)] = spec.as_of
    stock = Stock.of(spec, models, by_series[[*ORDER_TERMS]], batches, stocked)
    # A store with nothing at all on its shelves has not shut, as its silence would otherwise say.
    is_bare = by_series["store_is_bare"] & by_series["shelf_life"].isna()
    if len(bare := by_series.index[is_bare]):
        stock.is_out[bare] |= outages.is_missed(spec.model, models[bare], spec.as_of)
    if rows["reserved"].any():
        reserved = np.bincount(rows["series"], rows["reserved"], len(series))
        stock = replace(stock, batches=decisions.sell(stock.batches, -1, reserved[:, None])[0])
    return stock


def empty_shelves(spec: RunSpec, models: np.ndarray, stock: Stock) -> retail.Alerts:
    """An alert for each series that is out, with what it would have sold since its last sale."""
    rows = np.flatnonzero(stock.is_out)
    usual, _ = outages.before_silence(spec.model, own := models[rows], spec.as_of)
    kind, step = np.full(len(rows), "empty_shelf"), np.full(len(rows), spec.as_of)
    missed = usual * np.where(own["idle_days"] > 0, own["idle_days"], spec.as_of - own["last_sale"])
    return retail.Alerts(rows, step, kind, outages.odds_of_outage(own), 0 * missed, missed)
