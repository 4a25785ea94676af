"""Noticing that numba compiles, which takes a minute that would otherwise pass in silence."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

NOTICE = "Compiling the model, once for this machine and version. It takes about a minute."


@contextmanager
def on_first_compile(tell: Callable[[], object]) -> Iterator[None]:
    """Call `tell` when numba first starts to compile in this block, not when it loads."""
    if "numba" not in sys.modules:  # slow to import, and a task that lacks it has no kernels
        yield
        return
    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, _: Any) -> None:
            if not self.told:
                self.told = True
                tell()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
