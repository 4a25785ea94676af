"""A job: a pipeline function, the cluster that it runs on, and the report of its result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from flows.job_report import JobReport
from pipeline import worker_processes

if TYPE_CHECKING:
    from pipeline.runner import Runner, Watcher


@dataclass(frozen=True)
class Job:
    """A pipeline that a command or a flow can run. Calling it runs it on a Dask cluster.

    The function is named rather than imported, so that workers can start importing it first.
    """

    name: str
    function: str  # "module:function", called with (settings, runner)
    report: Callable[[Any], JobReport]  # of what the function returns
    warm_ups: tuple[str, ...] = ()  # functions that compile its kernels while Prefect starts

    def preload(self, settings: Any) -> None:
        """Start the local workers' imports and warm-ups in the background."""
        if not settings.scheduler:
            worker_processes.preload(self.function.partition(":")[0])
            worker_processes.warm_up(*self.warm_ups)

    def __call__(self, settings: Any, watcher: "Watcher") -> JobReport:
        function = worker_processes.resolve(self.function)
        with _runner(settings, watcher) as runner:
            return self.report(function(settings, runner))


@contextmanager
def _runner(settings: Any, watcher: "Watcher") -> Iterator["Runner"]:
    from pipeline.cluster import DaskRunner, existing_cluster, local_cluster
    from pipeline.databases import is_database
    from pipeline.preflight import check_workers
    from pipeline.settings import Affects
    from pipeline.storage import Folder, refuse_keys_in_url

    sources = sorted(settings.affecting(Affects.SOURCE))
    inputs = [location for field in sources if (location := getattr(settings, field))]
    for location in inputs:
        refuse_keys_in_url(location)
    if not settings.scheduler:
        with local_cluster(settings.workers) as client:
            yield DaskRunner(client, watcher)
        return
    with existing_cluster(settings.scheduler, watcher) as client:
        written = getattr(settings, "into", settings.out)  # a scenario only reads its `out`
        folders = [Folder(location) for location in inputs if not is_database(location)]
        for notice in check_workers(client, Folder(written), folders):
            watcher.notice(notice)
        yield DaskRunner(client, watcher)
