"""A job inside a Prefect flow: a task for each stage, with retries, logs and artifacts."""

import contextvars
import re
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast
from uuid import UUID

import httpx
from prefect import flow, get_run_logger, task
from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.states import State

from flows.job_report import JobReport, cell
from flows.jobs import Job
from pipeline.errors import InputError, OperationalError
from pipeline.runner import Watcher
from pipeline.storage import may_pass, without_credentials

T = TypeVar("T")

_RETRY_DELAYS = [5.0, 30.0]  # seconds
_SECONDS_BETWEEN_UPDATES = 2.0


def run_as_flow(job: Job, settings: Any, watcher: Watcher) -> JobReport:
    """Run a job as a new Prefect flow run.

    Prefect stores a flow's parameters, so it is shown a copy without credentials.
    """
    given = settings.model_dump(mode="json", exclude_unset=True)
    shown = {
        name: without_credentials(value) if isinstance(value, str) else value
        for name, value in given.items()
    }
    real_settings = settings

    @flow(name=f"dlfm-{job.name}", persist_result=False)
    def job_flow(settings: dict[str, Any]) -> JobReport:
        return run_in_flow(job, real_settings, watcher)

    try:
        return job_flow(shown)
    except httpx.TransportError as error:
        raise OperationalError(
            f"Lost the Prefect server ({error}). `dlfm status` shows what is published."
        ) from None
    finally:
        flush_reports()


def flush_reports() -> None:
    """Send Prefect's pending logs and events now. At exit, an embedded server would be gone."""
    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)


def run_in_flow(job: Job, settings: Any, watcher: Watcher) -> JobReport:
    """Run a job inside the current flow, with a task for each stage, and log its report."""
    with _credentials_hidden(), ThreadPoolExecutor(1) as background:
        report = job(settings, _StageTasks(watcher, background))
    logger = get_run_logger()
    logger.info("%s", without_credentials(report.headline))
    for warning in report.warnings:
        logger.warning("%s", without_credentials(warning))
    with suppress(httpx.HTTPError):  # the work is done, whether or not Prefect can show it
        create_markdown_artifact(as_markdown(report), key=f"dlfm-{job.name}-summary")
    return report


class _ProgressArtifact:
    """A stage's progress bar in Prefect. It is sent in the background, so the stage never waits."""

    def __init__(self, name: str, background: Executor) -> None:
        self._name, self._background = name, background
        self._task_context = contextvars.copy_context()
        self._id: UUID | None = None
        self._is_lost = False
        self.show(0)

    def show(self, percent: float) -> None:
        self.shown_at = time.monotonic()
        self._background.submit(self._task_context.run, self._send, percent)

    def _send(self, percent: float) -> None:
        """Update the bar. A Prefect server that is away costs the stage its bar, not its work."""
        try:
            if self._id:
                update_progress_artifact(self._id, percent)
            elif not self._is_lost:
                self._id = cast(UUID, create_progress_artifact(percent, description=self._name))
        except httpx.HTTPError:
            self._id, self._is_lost = None, True


class _StageTasks(Watcher):
    def __init__(self, terminal: Watcher, background: Executor) -> None:
        self._terminal, self._background = terminal, background
        self._artifact: _ProgressArtifact | None = None

    def stage(self, name: str, work: Callable[[], T]) -> T:
        @task(
            name=name,
            # A commit that was cut short is completed from its journal, not by starting over.
            retries=0 if name.startswith("publish") else len(_RETRY_DELAYS),
            retry_delay_seconds=_RETRY_DELAYS,
            retry_condition_fn=_is_worth_retrying,
            cache_policy=NO_CACHE,
            persist_result=False,
        )
        def stage_task() -> Callable[[], T]:
            self._artifact = artifact = _ProgressArtifact(name, self._background)
            with _credentials_hidden():
                result = self._terminal.stage(name, work)
            artifact.show(100)
            return lambda: result  # wrapped, or Prefect would look through it

        try:
            return stage_task()()
        finally:
            self._artifact = None

    def progress(self, done: int, submitted: int) -> None:
        self._terminal.progress(done, submitted)
        if self._artifact and time.monotonic() - self._artifact.shown_at > _SECONDS_BETWEEN_UPDATES:
            self._artifact.show(100 * done / (submitted + 1))

    def notice(self, text: str) -> None:
        self._terminal.notice(text)
        get_run_logger().info("%s", text)


def _is_worth_retrying(_task: Any, _run: Any, state: State) -> bool:
    return isinstance(state.data, BaseException) and may_pass(state.data)


@contextmanager
def _credentials_hidden() -> Iterator[None]:
    """Replace an error that shows credentials with one that does not.

    Prefect logs an error with all its causes, and a library's message may quote a URL.
    """
    try:
        yield
    except Exception as error:
        text = "".join(traceback.format_exception(error))
        if without_credentials(text) == text:
            raise
        kind = type(error) if isinstance(error, InputError) else OperationalError
        raise kind(without_credentials(str(error))) from None


def as_markdown(report: JobReport) -> str:
    """A job's report as the text of a Prefect artifact."""
    lines = [f"### {_literal(report.headline)}", ""]
    lines += [f"{_literal(sentence)}\n" for sentence in report.sentences]
    lines += [f"- {_literal(note)}" for note in report.notes]
    lines += [f"- **Warning:** {_literal(warning)}" for warning in report.warnings]
    if report.rows:
        names = list(report.rows[0])
        table = [map(_literal, names), ["---"] * len(names)]
        table += [[_literal(cell(value)) for value in row.values()] for row in report.rows]
        lines += ["", *(f"| {' | '.join(row)} |" for row in table)]
    return "\n".join(lines)


def _literal(text: str) -> str:
    """The text with whatever Markdown or HTML would act on as character references."""
    special = r"[\\`*\[\]<>&|~#!@\r\n]|:(?=//)|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, lambda match: f"&#{ord(match[0])};", without_credentials(text))
