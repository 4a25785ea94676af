"""The retail pipeline: tables of sales in, tables of forecasts out. Start reading at `run.py`.

    ingest/   the user's files to staged cells, calendars and attributes
    state/    what one night leaves the next, and where a night starts
    checks/   tonight's input and forecast, held against what was expected
    stages/   fit M0 for each store, update and forecast the items, total, publish
    tables/   arrays to published rows

docs/architecture.md has a diagram of a night, and defines the words used here.
"""

from pipeline.retail.backfill import backfill
from pipeline.retail.run import run
from pipeline.retail.summary import Summary

__all__ = ["Summary", "backfill", "run"]
