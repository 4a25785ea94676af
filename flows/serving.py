"""The long-running side of `dlfm serve`: it polls for scheduled runs, and survives being stopped.

The deployment has no concurrency limit in Prefect. Prefect keeps a slot's count in its database and
the slot's lease in memory, so a server that stops in mid-run would keep the slot for ever. The
runner takes one run at a time, and the output's own lock keeps any other writer out.
"""

import asyncio
import contextvars
import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from typing import Any, NoReturn
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.runner import Runner
from prefect.schedules import Schedule
from prefect.states import Crashed, Scheduled
from prefect.types.entrypoint import EntrypointType

from flows.deployments import nightly
from flows.terminal import say

_SECONDS_TO_REPORT = 5  # on stopping, before a server that does not answer is given up


def serve_nightly(name: str, schedule: Schedule, parameters: dict[str, Any]) -> None:
    """Register the nightly deployment, and carry out its runs until a signal ends the process."""
    runner = _PromptRunner(
        name=name,
        limit=1,
        pause_on_shutdown=False,  # so that slots missed during a restart still run
    )
    runner.deployment = runner.add_flow(  # type: ignore[assignment]
        nightly,
        name=name,
        schedule=schedule,
        parameters=parameters,
        concurrency_limit=None,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    for run in schedule_again(runner.deployment):
        say(
            f"The run for {run.expected_start_time:%Y-%m-%d %H:%M %Z} was cut short. It runs again."
        )
    signal.signal(signal.SIGINT, runner.handle_sigterm)
    asyncio.run(runner.start())


def schedule_again(deployment: UUID) -> list[FlowRun]:
    """Mark a deployment's unfinished runs as crashed, and schedule each again for its own slot.

    Call it only while no run is under way. A run that a later one has overtaken is not repeated.
    Returns those that are.
    """
    repeated = []
    with get_client(sync_client=True) as client:

        def runs(*states: str, **more: Any) -> list[FlowRun]:
            where = {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": states}}}
            return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(where | more))

        for run in runs("PENDING", "RUNNING"):
            if not runs("COMPLETED", expected_start_time={"after_": run.expected_start_time}):
                client.create_flow_run_from_deployment(
                    deployment,
                    parameters={"as_of": run.parameters.get("as_of")},
                    state=Scheduled(scheduled_time=run.expected_start_time),
                    idempotency_key=f"again-{run.id}",
                )
                repeated.append(run)
            client.set_flow_run_state(run.id, Crashed(message="dlfm serve stopped."), force=True)
    return repeated


class _PromptRunner(Runner):
    """A runner that stops at once. Prefect's own waits for the run, and then drops its night."""

    deployment: UUID

    def handle_sigterm(self, *_: Any, **__: Any) -> NoReturn:
        """Kill the run, which its output is built to survive, tell Prefect, and exit."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        for child in multiprocessing.active_children():
            child.kill()
        context = contextvars.copy_context()  # holds the server's address
        reporting = threading.Thread(target=context.run, args=(self._report,), daemon=True)
        reporting.start()
        reporting.join(_SECONDS_TO_REPORT)
        os._exit(0)

    def _report(self) -> None:
        with suppress(Exception):  # the next start does the same
            schedule_again(self.deployment)
