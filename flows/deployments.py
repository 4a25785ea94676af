"""The flows that Prefect starts by itself: see `dlfm serve` and `infra/prefect.yaml`.

Their parameters are stored by Prefect, so credentials belong in the environment.
"""

import time
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from flows.jobs import Job
from flows.orchestration import run_in_flow
from flows.retail import BACKFILL, RUN
from pipeline.publishing.failures import failure_recorded
from pipeline.publishing.locks import describe, lock_for
from pipeline.runner import Watcher
from pipeline.settings import BackfillSettings, RunSettings, load_settings
from pipeline.storage import Folder
from pipeline.worker_processes import end_with_parent

_PATIENCE = 6 * 3600  # seconds that a run waits for another on the same output
_SECONDS_BETWEEN_LOOKS = 2


@flow(name="dlfm-nightly", persist_result=False)
def nightly(
    timezone: str,
    config: str | None = None,
    settings: dict[str, Any] | None = None,
    as_of: date | None = None,
) -> None:
    """Forecast as of the local day before the run's slot, however late the run starts.

    `config` is a TOML file where the flow runs; `settings` has the same keys, and wins.
    """
    given = {**(settings or {}), "timezone": timezone, "require_as_of_sales": True}
    checked = load_settings(RunSettings, given, config)
    day = as_of or day_before(flow_run.scheduled_start_time, timezone)
    with failure_recorded(Folder(checked.out)):
        _run_in_turn(RUN, checked.model_copy(update={"as_of": day}))


@flow(name="dlfm-backfill", persist_result=False)
def backfill(
    from_date: date,
    to_date: date,
    every: int | None = None,
    config: str | None = None,
    settings: dict[str, Any] | None = None,
) -> None:
    """Publish a range of as-of dates in one pass over history."""
    given = {**(settings or {}), "from_date": from_date, "to_date": to_date, "every": every}
    _run_in_turn(BACKFILL, load_settings(BackfillSettings, given, config))


def _run_in_turn(job: Job, settings: Any) -> None:
    """Run a job once the output is free. Nobody is there to start a refused run again."""
    end_with_parent()  # or a killed `serve` would leave its run behind, holding the lock
    job.preload(settings)
    lock, deadline = lock_for(Folder(settings.out)), time.monotonic() + _PATIENCE
    if holder := lock.holder():
        get_run_logger().info("Waiting for the output's lock: %s", describe(holder))
    while lock.holder() and time.monotonic() < deadline:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    run_in_flow(job, settings, Watcher())


def day_before(slot: datetime, timezone: str) -> date:
    """The local date before a scheduled time.

    It goes by the calendar: 24 hours earlier can be another day when the clocks change.
    """
    return slot.astimezone(ZoneInfo(timezone)).date() - timedelta(days=1)
