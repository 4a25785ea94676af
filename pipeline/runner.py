"""How stages hand out work, and a runner that does it all in this process."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from pipeline import compiling
from pipeline.storage import retried

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Future(Protocol[T_co]):
    """The result of a task, which may be on another machine or not yet there."""

    def result(self) -> T_co:
        """Wait for the task, and return its result."""


class Watcher:
    """An observer of a run's stages, such as progress bars or Prefect tasks. This one is silent."""

    def stage(self, name: str, work: Callable[[], T]) -> T:
        """Run one stage's `work`, and return its result."""
        return work()

    def progress(self, done: int, submitted: int) -> None:
        """Note how many of the current stage's tasks have finished. Called now and then."""

    def notice(self, text: str) -> None:
        """Pass on a remark that cannot wait for the end of the run."""


class Runner(ABC):
    """The interface through which a pipeline runs tasks, on a cluster or in this process.

    Stages and tasks must be safe to run twice.
    """

    def __init__(self, watcher: Watcher | None = None) -> None:
        self.timings: dict[str, float] = {}  # seconds by stage name
        self._watcher = watcher or Watcher()
        self._noticed: set[str] = set()

    def stage(self, name: str, work: Callable[[], T]) -> T:
        """Run one named step of the pipeline on the driver. Stages do not nest."""
        started = time.perf_counter()
        result = self._watcher.stage(name, work)
        self.timings[name] = round(self.timings.get(name, 0) + time.perf_counter() - started, 3)
        return result

    def as_one_stage(self, name: str, pipeline: Callable[["Runner"], T]) -> T:
        """Run a whole pipeline as one step, with its own stages neither shown nor timed."""
        unwatched = copy.copy(self)
        unwatched.timings, unwatched._watcher = {}, Watcher()
        return self.stage(name, lambda: pipeline(unwatched))

    def _notice_once(self, text: str) -> None:
        if text not in self._noticed:
            self._noticed.add(text)
            self._watcher.notice(text)

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def submit(self, task: Callable[..., T], *args: Any) -> Future[T]:
        """Start a task. Futures among `args`, also in lists and dicts, arrive as their results.

        If the first argument is a future, the task goes to its result; otherwise, to a free worker.
        """

    @abstractmethod
    def gather(self, futures: Sequence[Future[T]]) -> list[T]:
        """Wait for results and bring them to the driver; raise the error of a task that failed."""

    def collect(self, futures: Iterable[Future[T]], count: int) -> list[T]:
        """Like `gather`, for a generator that submits `count` tasks as workers come free."""
        return self.gather(list(futures))

    def reduce(self, merge: Callable[[T, T], T], futures: Iterable[Future[T]]) -> Future[T]:
        """Merge neighbours in a binary tree, in order. `merge` must not change its arguments.

        Pass a generator that submits the tasks: a result is then freed as soon as it is merged,
        so memory does not grow with their number. A list would keep them all alive.
        """
        return merge_in_tree(lambda left, right: self.submit(merge, left, right), futures)


def merge_in_tree(merge: Callable[[T, T], T], leaves: Iterable[T]) -> T:
    """Merge neighbouring leaves pairwise, up to one root.

    The tree's shape depends on the number of leaves alone, so rounding does too.
    """
    subtrees: list[tuple[int, T]] = []  # (height, root), tallest first
    for root in leaves:
        height = 0
        while subtrees and subtrees[-1][0] == height:
            root = merge(subtrees.pop()[1], root)
            height += 1
        subtrees.append((height, root))
    if not subtrees:
        raise ValueError("there is nothing to reduce")
    root = subtrees.pop()[1]
    while subtrees:
        root = merge(subtrees.pop()[1], root)
    return root


class InProcessRunner(Runner):
    """A `Runner` that runs each task at once, here: for notebooks, debuggers and small data."""

    @property
    def workers(self) -> int:
        """Always 1."""
        return 1

    def submit(self, task: Callable[..., T], *args: Any) -> Future[T]:
        """Run a task now, and return its result as a finished future."""
        with compiling.on_first_compile(lambda: self._notice_once(compiling.NOTICE)):
            return _Finished(retried(task, *_with_results(args)))

    def gather(self, futures: Sequence[Future[T]]) -> list[T]:
        """The results of finished tasks."""
        return [future.result() for future in futures]


@dataclass(frozen=True)
class _Finished(Generic[T]):
    value: T

    def result(self) -> T:
        return self.value


def _with_results(argument: Any) -> Any:
    if isinstance(argument, _Finished):
        return argument.value
    if type(argument) in (list, tuple):
        return type(argument)(_with_results(element) for element in argument)
    if type(argument) is dict:
        return {key: _with_results(value) for key, value in argument.items()}
    return argument
