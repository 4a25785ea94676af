"""The retail run: tables of sales in, tables of forecasts out.

A sale's way from its file to a forecast row, one module for each step:

    intake        read it once, and stage it               `delivery.take_delivery`
    assembly      make it part of a block's dense cells
    continuation  hold the cells against the saved state   `nightly.run`
    series        lay them over the state's recent cells   `night.forecast_night`
    stores        add them up, and update the store's model
    items         update the series' model, and forecast
    totals        add the sample paths up
"""

from pipeline.retail.backfill import backfill
from pipeline.retail.run import run
from pipeline.retail.summary import Summary

__all__ = ["Summary", "backfill", "run"]
