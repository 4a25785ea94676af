"""The runner that hands tasks to Dask workers, on a cluster of its own or an existing one."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import dask.config
import dask.system
import distributed
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, LocalCluster, Security
from distributed.client import FutureCancelledError
from distributed.protocol import pickle

from pipeline import compiling
from pipeline.errors import ClusterError, InputError
from pipeline.runner import Batch, Future, Runner, Watcher, merge_in_tree, perform
from pipeline.worker_processes import START_METHOD

T = TypeVar("T")

_PATIENCE_WITHOUT_WORKERS = 300  # seconds
_CONNECTIONS_PER_START = 10  # a first worker may take this many of Dask's connection time-outs
_COMPILING = "dlfm-compiling"  # the topic of a worker's event


class DaskRunner(Runner):
    """A `Runner` whose tasks run on the workers of a Dask cluster."""

    def __init__(self, client: Client, watcher: Watcher | None = None) -> None:
        super().__init__(watcher)
        self._client = client
        self._some_task_ended = threading.Event()
        self._dealt: dict[str, set[object]] = {}  # each worker's unfinished tasks
        self._some_worker_compiles = threading.Event()
        compiles = self._some_worker_compiles  # the client must not keep this runner alive
        client.subscribe_topic(_COMPILING, lambda _: compiles.set())
        self._begin_stage()

    def stage(self, name: str, work: Callable[[], T]) -> T:
        """Run a stage, counting its tasks afresh at each attempt."""

        def attempt() -> T:
            self._begin_stage()
            return work()

        return super().stage(name, attempt)

    def _begin_stage(self) -> None:
        self._submitted = self._expected = 0  # calls, of which a batch has several
        self._unfinished: dict[object, int] = {}  # the calls of each task
        self._count_workers()

    def _count_workers(self) -> None:
        # Not those that have paused for want of memory: they may never go on.
        self._threads: dict[str, int] = self._client.sync(self._client.scheduler.ncores_running)
        self._dealt = {worker: self._dealt.get(worker, set()) for worker in self._threads}
        self._counted_at = time.monotonic()

    @property
    def workers(self) -> int:
        """The cluster's number of threads, and at least 1."""
        return max(1, sum(self._threads.values()))

    def gather(self, futures: Sequence[Future[T]]) -> list[T]:
        """Wait for results while reporting progress; raise as soon as a task fails."""
        self._wait(futures, until_left=0)
        with _cluster_failures_explained():
            return self._client.gather(list(futures))

    def is_future(self, value: object) -> bool:
        """Whether this is a Dask future."""
        return isinstance(value, distributed.Future)

    def collect(self, futures: Iterable[Future[T]], count: int) -> list[T]:
        """Gather a generator's tasks, with at most two for each worker unfinished at a time."""
        results: dict[int, T] = {}
        pending: dict[int, Any] = {}  # by position

        def fetch(positions: list[int]) -> None:
            results.update(zip(positions, self.gather([*map(pending.pop, positions)]), strict=True))

        for position, future in enumerate(map(self._pacer(count), futures)):
            pending[position] = future
            if len(pending) >= 3 * self.workers:  # several at once, as each fetch is a round trip
                fetch([at for at, own in pending.items() if own.status == "finished"])
        fetch(list(pending))
        return [results[position] for position in range(len(results))]

    def _pacer(self, count: int) -> Callable[[Future[T]], Future[T]]:
        self._expected = self._submitted + count
        unfinished: list[Future[Any]] = []

        def paced(future: Future[T]) -> Future[T]:
            unfinished.append(future)
            if len(unfinished) >= 2 * self.workers:
                unfinished[:] = self._wait(unfinished, until_left=2 * self.workers - 1)
            return future

        return paced

    def reduce(self, merge: Callable[[T, T], T], futures: Iterable[Future[T]]) -> Future[T]:
        """Merge results in a tree on the workers, holding back new tasks if merging lags."""
        unfinished: list[Future[T]] = []
        most_unfinished = 4 * self.workers + 8

        def submit_merge(left: Future[T], right: Future[T]) -> Future[T]:
            nonlocal unfinished
            merged = self.submit(merge, left, right)  # new tasks wait if merging falls behind
            unfinished = self._wait([*unfinished, merged], until_left=most_unfinished)
            return merged

        return merge_in_tree(submit_merge, futures)

    def submit(self, task: Callable[..., T], *args: Any) -> Future[T]:
        """Start a task where its first argument is, or else on the least busy worker."""
        # A pair, so that tasks of a kind are one group: the scheduler never forgets a group.
        key = (getattr(task, "__name__", "task").strip("_<>"), uuid.uuid4().hex)
        options: dict[str, Any] = {}
        worker = None
        if args and isinstance(args[0], distributed.Future):
            options = {"priority": 1}  # it lets go of its input, so it goes first
        elif self._dealt:
            # Left to itself, Dask queues all the tasks that share an input where that input is.
            worker = min(self._dealt, key=self._load)
            options = {"workers": [worker], "allow_other_workers": True}
        future = self._client.submit(_run, *map(_seal, (task, *args)), key=key, **options)
        unfinished, dealt = self._unfinished, self._dealt[worker] if worker else set()
        unfinished[key] = calls = len(task.calls) if isinstance(task, Batch) else 1
        self._submitted += calls
        dealt.add(key)

        def note_end(_: distributed.Future) -> None:
            unfinished.pop(key, None)
            dealt.discard(key)
            self._some_task_ended.set()

        future.add_done_callback(note_end)
        return future

    def _load(self, worker: str) -> float:
        return len(self._dealt[worker]) / self._threads[worker]

    def _wait(self, futures: Sequence[Any], until_left: int) -> list[Any]:
        """Report progress, raise as soon as one fails, and return those still unfinished."""
        workers_seen = time.monotonic()
        while True:
            self._some_task_ended.clear()
            for future in futures:
                if future.status in ("error", "cancelled"):
                    with _cluster_failures_explained():
                        future.result()
            futures = [future for future in futures if future.status != "finished"]
            if len(futures) <= until_left:
                return futures
            if self._some_worker_compiles.is_set():
                self._notice_once(compiling.NOTICE)
            done = self._submitted - sum(self._unfinished.copy().values())
            self._watcher.progress(done, max(self._submitted, self._expected))
            self._some_task_ended.wait(timeout=1)
            if time.monotonic() - self._counted_at >= 1:  # workers come and go
                self._count_workers()
            if self._threads:
                workers_seen = time.monotonic()
            elif time.monotonic() - workers_seen > _PATIENCE_WITHOUT_WORKERS:
                raise ClusterError(
                    "The Dask cluster lost all its workers, or they have paused for want of "
                    "memory. Start some, or raise their --memory-limit, and rerun."
                )


class _Sealed:
    """A value that stays pickled on the scheduler, where it would take many times the memory."""

    def __init__(self, value: Any) -> None:
        self.pickled = pickle.dumps(value)


def _seal(argument: Any) -> Any:
    return argument if _has_futures(argument) else _Sealed(argument)


def _has_futures(argument: Any) -> bool:
    if type(argument) in (list, tuple, dict):
        return any(map(_has_futures, argument.values() if type(argument) is dict else argument))
    return isinstance(argument, distributed.Future)


def _run(*call: Any) -> Any:
    opened = [pickle.loads(a.pickled) if isinstance(a, _Sealed) else a for a in call]
    with compiling.on_first_compile(lambda: distributed.get_worker().log_event(_COMPILING, "")):
        return perform(*opened)


@contextmanager
def _cluster_failures_explained() -> Iterator[None]:
    try:
        yield
    except KilledWorker:
        raise ClusterError(
            "Workers kept dying on the same task, most likely for want of memory. "
            "Lower --block-size or --workers, and run again."
        ) from None
    except FutureCancelledError as error:
        raise ClusterError(f"The Dask cluster dropped this run's work: {error}") from None


@contextmanager
def local_cluster(workers: int | None = None) -> Iterator[Client]:
    """Start a cluster on loopback: single-threaded worker processes, one per core by default."""
    settings = {
        "distributed.worker.multiprocessing-method": START_METHOD,
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.work-stealing-interval": "100ms",  # tasks last under a second
        # With a worker on every core, what Dask spends on watching itself is taken from them.
        "distributed.worker.memory.monitor-interval": "500ms",
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.system-monitor.disk": False,
        "distributed.admin.large-graph-warning-threshold": "1 GB",
    }
    logging.getLogger("distributed").setLevel(logging.WARNING)  # or it fills a flow run's log
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers or dask.system.CPU_COUNT,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tls://" if Security().require_encryption else "tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Dask serves /health regardless
            silence_logs=logging.CRITICAL,  # a task's error is reported once, by the driver
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def existing_cluster(address: str, watcher: Watcher) -> Iterator[Client]:
    """Connect to a cluster with Dask's own configuration, its TLS and time-outs included."""
    try:
        client = Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}. Write it as tcp://HOST:PORT.") from None
    except (OSError, RuntimeError, TypeError) as error:  # the last two: TLS is not set up
        raise ClusterError(
            f"Cannot reach the Dask scheduler at {address}: {error.__cause__ or error}. "
            "Check the address and Dask's TLS settings, or leave out --scheduler to run here."
        ) from None
    with client:
        # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
        demand = client.submit(int, pure=False)
        connecting = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        patience = _CONNECTIONS_PER_START * connecting
        if not client.nthreads():
            watcher.notice(f"Waiting up to {patience:.0f} seconds for a worker at {address}.")
        try:
            client.wait_for_workers(1, timeout=patience)
        except TimeoutError:
            raise ClusterError(
                f"The Dask scheduler at {address} has no workers. "
                f"Start some with `dask worker {address}`."
            ) from None
        yield client
        demand.release()
