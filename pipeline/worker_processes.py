"""Starting local workers fast: one process imports the libraries, and each worker is its fork."""

import multiprocessing
import os
import pkgutil
import threading
from contextlib import suppress
from typing import Any

START_METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"

_ENVIRONMENT = {
    # There is a worker on every core already.
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # One heap for numpy and Arrow, with the large arrays outside it. Or it would grow in shreds.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**22),
    "MALLOC_TRIM_THRESHOLD_": str(2**25),
    # Or a `pipeline.py` in the user's working folder would be imported in place of this package.
    "PYTHONSAFEPATH": "1",
}


def resolve(name: str) -> Any:
    """Import one of our modules, or "module:function", as an `import` statement here would."""
    return pkgutil.resolve_name(_as_imported(name))


def _as_imported(name: str) -> str:
    """The command knows `pipeline` as `dlfm.pipeline`: see `dlfm.namesakes`."""
    is_nested = __name__.startswith("dlfm.") and not name.startswith("dlfm.")
    return f"dlfm.{name}" if is_nested else name


def preload(*modules: str) -> None:
    """Begin importing what workers need, and return at once, so the driver can import meanwhile."""
    if START_METHOD != "forkserver":
        return
    from multiprocessing import forkserver

    names = ["pipeline.worker_parent", "pipeline.cluster", *modules, "pipeline.worker_ready"]
    forkserver.set_forkserver_preload([*map(_as_imported, names)])
    added = _ENVIRONMENT.keys() - os.environ.keys()
    os.environ.update({name: _ENVIRONMENT[name] for name in added})
    try:
        forkserver.ensure_running()
    finally:
        for name in added:
            del os.environ[name]


def warm_up(*functions: str) -> None:
    """Call each "module:function" in a background process, which this one does not wait for."""

    def start() -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        with suppress(EOFError, OSError):  # Ctrl-C has ended the process that forks
            for name in functions:
                context.Process(target=_call, args=(name,), daemon=True).start()

    threading.Thread(target=start).start()  # a fork has to wait for the imports


def end_with_parent() -> None:
    """If `multiprocessing` started this process, end it when the process that did so ends."""

    def watch(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(0)

    if parent := multiprocessing.parent_process():
        threading.Thread(target=watch, args=(parent,), daemon=True).start()


def _call(name: str) -> None:
    end_with_parent()
    resolve(name)()
