"""Several storage calls at once, in threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
K = TypeVar("K")

CALLS_AT_ONCE = 64
_READS_AHEAD = 8  # fewer, as their results wait in memory


def for_each(call: Callable[..., object], *arguments: Iterable[Any]) -> None:
    """Map a call over many files, several at once: remote storage is slow to answer each."""
    with ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
        list(pool.map(call, *arguments))


def read_ahead(read: Callable[[K], T], keys: Iterable[K]) -> Iterator[T]:
    """Like `map`, while the next few are already being read."""
    with ThreadPoolExecutor(_READS_AHEAD) as pool:
        started: deque[Future[T]] = deque()
        for key in keys:
            started.append(pool.submit(read, key))
            if len(started) == _READS_AHEAD:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
