"""Running a command's job, as a Prefect flow or directly, and showing its report."""

from typing import Any

from flows.jobs import Job
from pipeline.worker_processes import resolve


def execute(job: Job, settings: Any) -> None:
    """Run a job for a command. `settings` are `ClusterSettings` that have an `out`."""
    job.preload(settings)
    if settings.direct:
        from flows.terminal import ProgressBars, show

        show(job(settings, ProgressBars()))
        return

    from flows.prefect_server import prefect_server

    with prefect_server(meanwhile=lambda: _import_libraries(job)):
        from flows.orchestration import run_as_flow
        from flows.terminal import ProgressBars, show

        show(run_as_flow(job, settings, ProgressBars()))


def _import_libraries(job: Job) -> None:
    for name in (job.function, "pipeline.cluster", "flows.orchestration"):
        resolve(name)
