"""How stages hand out work, and a runner that does it all in this process."""

import copy
import pickle
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import groupby, islice
from typing import Any, Generic, Protocol, TypeVar

from pipeline import compiling
from pipeline.storage import retried

T = TypeVar("T")
U = TypeVar("U")
T_co = TypeVar("T_co", covariant=True)

Call = tuple[Any, ...]  # a function's arguments; futures may be among them, also inside tuples

_LONGEST_BATCH = 64  # calls in one task, all of which are made again if its worker is lost
_FINEST_CUT = 4096  # a batch has at least one in so many of the calls: a task costs milliseconds
_MERGED_AT_ONCE = 8


class Future(Protocol[T_co]):
    """The result of a task, which may be on another machine or not yet there."""

    def result(self) -> T_co:
        """Wait for the task, and return its result."""


class Packed(Generic[T]):
    """A value that is pickled once, however many tasks it is sent with."""

    def __init__(self, value: T) -> None:
        self._pickled = pickle.dumps(value)

    @cached_property
    def value(self) -> T:
        """The value, unpacked when it is first needed."""
        return pickle.loads(self._pickled)

    def __getstate__(self) -> dict[str, bytes]:
        return {"_pickled": self._pickled}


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

    @abstractmethod
    def is_future(self, value: object) -> bool:
        """Whether this is one of this runner's futures."""

    def start(self, task: Callable[..., T], *args: Any) -> Callable[[], T]:
        """Start a task, and give a function that waits for its result, as a later stage may.

        A stage that is tried again needs a new task, so every further call submits one.
        """
        started = [self.submit(task, *args)]
        return lambda: self.gather([started.pop() if started else self.submit(task, *args)])[0]

    def collect(self, futures: Iterable[Future[T]], count: int) -> list[T]:
        """Like `gather`, for a generator that submits `count` tasks as workers come free."""
        return self.gather(list(futures))

    def map(self, function: Callable[..., T], calls: Iterable[Call], count: int) -> list[T]:
        """Make `count` calls on the workers, a batch of them in each task, and give the results."""
        batches: list[list[T]] = self.map_batches(list, function, calls, count)
        return [result for batch in batches for result in batch]

    def map_batches(
        self,
        join: Callable[[Iterator[T]], U],
        function: Callable[..., T],
        calls: Iterable[Call],
        count: int,
    ) -> list[U]:
        """Like `map`, but a worker joins the results of each batch, and the driver gets only that.

        The batches depend on the number of workers, so nothing that is published may.
        """
        dealer = _Dealer(self, join, function, count)
        return self.collect(dealer.deal(calls), count)

    def fold(
        self,
        merge: Callable[[T, T], T],
        function: Callable[..., T],
        groups: Sequence[Sequence[Call]],
    ) -> list[Future[T]]:
        """For each group of calls, their results merged in order. They stay on the workers.

        `merge` must not change its arguments, and must be exact: its brackets follow the batches.
        """
        count = sum(map(len, groups))
        dealer, paced = _Dealer(self, partial(reduce, merge), function, count), self._pacer(count)

        def merged(first: Future[T], *rest: Future[T]) -> Future[T]:
            return self.submit(_merge_all, first, rest, merge)

        batches = (map(paced, dealer.deal(calls)) for calls in groups)
        return [merge_in_tree(merged, own, _MERGED_AT_ONCE) for own in batches]

    def _pacer(self, count: int) -> Callable[[Future[T]], Future[T]]:
        """A function to pass the futures of `count` calls through. It waits for a free worker."""
        return lambda future: future

    def reduce(self, merge: Callable[[T, T], T], futures: Iterable[Future[T]]) -> Future[T]:
        """Merge neighbours in a binary tree, in order. `merge` must not change its arguments.

        Pass a generator that submits the tasks: a result is then freed as soon as it is merged,
        so memory does not grow with their number. A list would keep them all alive.
        """
        return merge_in_tree(lambda left, right: self.submit(merge, left, right), futures)


class Batch:
    """Calls of one function that are one task. It is called with the results of their futures."""

    def __init__(
        self, join: Callable[[Iterator[Any]], Any], function: Callable[..., Any], calls: list[Call]
    ) -> None:
        self.__name__ = getattr(function, "__name__", "task")
        self._join, self._function, self.calls = join, function, calls

    def __call__(self, inputs: Sequence[Any]) -> Any:
        def filled(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(filled, value))
            return inputs[value.number] if isinstance(value, _Input) else value

        return self._join(retried(self._function, *filled(call)) for call in self.calls)


@dataclass(frozen=True)
class _Input:
    """Stands for a future in the calls of a `Batch`."""

    number: int


class _Dealer:
    """Cuts `count` calls into batches, so that the tasks grow with the workers and not the calls.

    Each round gives every worker a batch, and deals out half of the calls that are left. So the
    last batches are short, and the workers finish together. This is known as factoring.
    """

    def __init__(
        self, runner: Runner, join: Callable[..., Any], function: Callable[..., Any], count: int
    ) -> None:
        self._runner, self._join, self._function, self._left = runner, join, function, count
        self._shortest, self._size, self._next_round = max(count // _FINEST_CUT, 1), 1, count

    def deal(self, calls: Iterable[Call]) -> Iterator[Future[Any]]:
        """Submit batches as they are asked for. The calls of one have the same futures."""
        for inputs, alike in groupby(map(self._parted, calls), lambda parted: parted[0]):
            while batch := [call for _, call in islice(alike, self._next_size())]:
                self._left -= len(batch)
                yield self._runner.submit(Batch(self._join, self._function, batch), inputs)

    def _next_size(self) -> int:
        if self._left <= self._next_round:
            workers = self._runner.workers
            self._size = min(max(-(-self._left // (2 * workers)), self._shortest), _LONGEST_BATCH)
            self._next_round = self._left - self._size * workers
        return self._size

    def _parted(self, call: Call) -> tuple[list[Future[Any]], Call]:
        inputs: list[Future[Any]] = []

        def emptied(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(emptied, value))
            if not self._runner.is_future(value):
                return value
            inputs.append(value)
            return _Input(len(inputs) - 1)

        return inputs, emptied(call)


def _merge_all(first: T, rest: Sequence[T], merge: Callable[[T, T], T]) -> T:
    return reduce(merge, rest, first)


def perform(task: Callable[..., T], *args: Any) -> T:
    """Run a task, and again after a storage error that may pass. A batch does so call by call."""
    return task(*args) if isinstance(task, Batch) else retried(task, *args)


def merge_in_tree(merge: Callable[..., T], leaves: Iterable[T], width: int = 2) -> T:
    """Merge up to `width` neighbouring leaves at a time, up to one root.

    The tree's shape depends on the number of leaves alone, so rounding does too.
    """
    heights: list[int] = []  # of the subtrees, tallest first
    roots: list[T] = []
    for leaf in leaves:
        heights.append(0)
        roots.append(leaf)
        while len(roots) >= width and heights[-width] == heights[-1]:
            heights[-width:], roots[-width:] = [heights[-1] + 1], [merge(*roots[-width:])]
    if not roots:
        raise ValueError("there is nothing to reduce")
    while len(roots) > 1:
        roots[-width:] = [merge(*roots[-width:])]
    return roots[0]


class InProcessRunner(Runner):
    """A `Runner` that runs each task at once, here: for notebooks, debuggers and small data."""

    @property
    def workers(self) -> int:
        """Always 1."""
        return 1

    def submit(self, task: Callable[..., T], *args: Any) -> Future[T]:
        """Run a task now, and return its result as a finished future."""
        with compiling.on_first_compile(lambda: self._notice_once(compiling.NOTICE)):
            return _Finished(perform(task, *_with_results(args)))

    def gather(self, futures: Sequence[Future[T]]) -> list[T]:
        """The results of finished tasks."""
        return [future.result() for future in futures]

    def is_future(self, value: object) -> bool:
        """Whether this is the result of a task."""
        return isinstance(value, _Finished)


@dataclass(frozen=True, eq=False)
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
