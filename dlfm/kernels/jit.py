"""numba's options, and the disk cache of compiled kernels."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.extending import intrinsic

# No fastmath: NaN marks a missing value, and results must not depend on how a loop was compiled.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_INTERNAL: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_LEAN: dict[str, Any] = _INTERNAL | {"_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, once per machine."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    folder = _cache_folder(
        Path(inspect.getfile(function)).parent, function.__globals__["__package__"]
    )
    if folder is None:
        return dispatcher
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]

    # Workers that need a kernel at the same moment wait for the first one to compile it.
    compile_or_load = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with FileLock(folder / f"{function.__name__}.lock"):
            return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a `lean` function that becomes part of the code of the kernels that call it."""
    return numba.njit(forceinline=True, **_LEAN)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """Like `inlined`, for a function that calls much else, which would be compiled twice over."""
    return numba.njit(inline="always", **_INTERNAL)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that is too long or too rare to inline."""
    return numba.njit(**_INTERNAL)(function)


def lean(function: Callable[..., Any]) -> Any:
    """A `subroutine` that makes and returns no arrays, and so need not count their references."""
    return numba.njit(**_LEAN)(function)


def plain(array: Any, dtype: Any = np.float64) -> np.ndarray:
    """The array in the one form that kernels are compiled for: contiguous and writable."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.writeable else array.copy()


def constant(build: Callable[[], Any]) -> Any:
    """A table for kernels: calling the result inside one gives `build()`, an array or a tuple.

    It is computed while compiling, and stored read-only in the machine code.
    """
    build = cache(build)

    @intrinsic
    def stored(typing_context: Any) -> Any:
        kind = numba.typeof(build())
        kind = kind.copy(readonly=True) if isinstance(build(), np.ndarray) else kind
        return kind(), lambda context, builder, *_: context.get_constant_generic(
            builder, kind, build()
        )

    return stored


def terms(build: Callable[[], Any]) -> Any:
    """A `constant` tuple of a polynomial's coefficients."""
    return constant(lambda: tuple(map(float, build())))


@cache
def _cache_folder(package: Path, imported_as: str | None) -> Path | None:
    """A writable folder named after the source, because numba misses edits in other files."""
    digest = hashlib.sha256(f"{imported_as}".encode())  # loading a kernel imports it by that name
    # A kernel may inline those of its own folder, of `kernels`, and of its subpackage's top.
    above = package.parent if (imported_as or "").count(".") > 1 else package
    folders = package, above, Path(__file__).parent
    for source in sorted({source for folder in folders for source in folder.glob("*.py")}):
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [os.environ.get("NUMBA_CACHE_DIR"), home, _private_temporary_folder]
    for root in filter(None, roots):
        try:
            folder = Path(root() if callable(root) else root) / "dlfm" / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _private_temporary_folder() -> Path:
    """Cached kernels are code, so a folder that another user can write to will not do."""
    if not hasattr(os, "getuid"):
        return Path(tempfile.gettempdir())  # on Windows it is the user's own
    folder = Path(tempfile.gettempdir()) / f"dlfm-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(folder)
    return folder
