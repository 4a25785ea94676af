"""The output folder: one writer at a time, and dates that appear whole or not at all."""

from pipeline.publishing.commit import PublishingError
from pipeline.publishing.layout import (
    each_record,
    find_record,
    partition,
    read_record,
    read_summaries,
    state_day,
)
from pipeline.publishing.locks import LockError
from pipeline.publishing.output import NewDate, Output, OutputReader, open_output, unwritable
from pipeline.publishing.published import Published, latest_with, newest_first

__all__ = [
    "LockError",
    "NewDate",
    "Output",
    "OutputReader",
    "Published",
    "PublishingError",
    "each_record",
    "find_record",
    "latest_with",
    "newest_first",
    "open_output",
    "partition",
    "read_record",
    "read_summaries",
    "state_day",
    "unwritable",
]
