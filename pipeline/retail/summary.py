"""What a run or a backfill tells its caller."""

import datetime as dt
from dataclasses import dataclass

import pyarrow as pa


@dataclass(frozen=True)
class Summary:
    """The outcome of a run or a backfill, for the terminal and the Prefect UI."""

    out: str
    as_of: tuple[dt.date, ...]  # the dates published
    skipped: tuple[dt.date, ...]  # those already published from the same input and settings
    rows: dict[str, int]  # by table, over all the dates published
    notes: list[str]  # what was read and assumed
    warnings: list[str]
    sample: pa.Table  # a few rows of the latest `forecasts`
