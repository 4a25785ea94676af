"""Running a command's job, as a Prefect flow or directly, and showing its report."""

from typing import Any

from flows.jobs import Job
from pipeline.errors import InputError
from pipeline.worker_processes import resolve


def execute(job: Job, settings: Any) -> dict[str, Any]:
    """Run a job for a command, and give its document. `settings` are `ClusterSettings`."""
    job.preload(settings)
    if settings.direct:
        from flows.terminal import ProgressBars, show

        show(report := job(settings, ProgressBars()))
        return report.document()

    from flows.prefect_server import prefect_server

    with prefect_server(meanwhile=lambda: _import_libraries(job)):
        from flows.orchestration import run_as_flow
        from flows.terminal import ProgressBars, show

        show(report := run_as_flow(job, settings, ProgressBars()))
    return report.document()


def execute_night(job: Job, kind: Any, given: dict[str, Any], config: str | None) -> dict[str, Any]:
    """Like `execute`, from the flags. Whatever fails leaves a record, even a wrong setting."""
    from pipeline.publishing.failures import failure_recorded
    from pipeline.settings import StatusSettings, load_settings
    from pipeline.storage import Folder

    try:
        out = load_settings(StatusSettings, {"out": given["out"]}, config).out
    except InputError:  # which the whole settings will explain
        return execute(job, load_settings(kind, given, config))
    with failure_recorded(Folder(out)):
        return execute(job, load_settings(kind, given, config))


def _import_libraries(job: Job) -> None:
    for name in (job.function, "pipeline.cluster", "flows.orchestration"):
        resolve(name)
