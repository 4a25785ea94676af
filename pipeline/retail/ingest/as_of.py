"""Which steps to forecast from: those that the user's dates stand for, or the latest there is."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from dlfm.retail import DAY
from pipeline.errors import InputError
from pipeline.retail.ingest.dates import awaited_steps
from pipeline.retail.timing import Timing
from pipeline.settings import BackfillSettings, RetailSettings, RunSettings


@dataclass(frozen=True)
class AsOf:
    """The steps to forecast from, and the last tick of sales that is taken in.

    That tick ends the last of the steps, or lies in the unfinished step after it.
    """

    steps: range
    last_tick: int


def last_date(settings: RetailSettings) -> dt.date | None:
    """The date after which the settings want no sales read, if they name one."""
    if isinstance(settings, BackfillSettings):
        return settings.to_date
    return settings.as_of if isinstance(settings, RunSettings) else None


def as_of_asked(settings: RetailSettings, timing: Timing) -> AsOf | None:
    """What `--as-of`, or `--from`, `--to` and `--every`, ask for; None if they are not given.

    A date stands for the step whose rows it dates, or else for the last step that is over by then.
    A schedule's date is only ever yesterday's, so it never stands for a step that has just begun.
    """
    if (date := last_date(settings)) is None:
        return None
    period, day = timing.period, DAY.step_of(date)
    is_scheduled = isinstance(settings, RunSettings) and settings.require_as_of_sales
    last = int(period.steps_of(day + 1)) - 1
    if period.date_of(last + 1) == date and not (timing.is_summed or is_scheduled):
        last += 1
    if not isinstance(settings, BackfillSettings):
        return AsOf(range(last, last + 1), day if timing.is_summed else last)
    first = period.step_of(settings.from_date)
    steps = range(first + (period.date_of(first) < settings.from_date), last + 1, settings.every)
    if not steps:
        raise InputError(
            f"No {period.unit} is dated from --from {settings.from_date} on and over by --to "
            f"{date}. Give a wider range."
        )
    return AsOf(steps, timing.last_tick(steps[-1]))


def latest_as_of(timing: Timing, ticks: np.ndarray, closed: np.ndarray, reached: int) -> AsOf:
    """The latest step that is over, given the `ticks` with rows and the last one `reached` before.

    A week is also over when only days are left on which the chain is `closed`, or never opens.
    """
    tick = max(int(ticks[-1]), reached)
    step = timing.step_of(tick)
    if tick < timing.last_tick(step):
        if len(awaited_steps(timing.grain, timing.last_tick(step), ticks, closed)):
            return AsOf(range(step - 1, step), tick)
        tick = timing.last_tick(step)
    return AsOf(range(step, step + 1), tick)
