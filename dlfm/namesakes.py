"""Living beside other code that is also called `pipeline` or `flows`.

Those are the names of our two other packages, and of much of our users' own code. So:

- Each can also be imported as `dlfm.pipeline` or `dlfm.flows`, whatever else is on the path. That
  is a second copy of the same source, in which `import pipeline` means `dlfm.pipeline`. The command
  and its workers use only these names.
- A plain `import pipeline` or `import flows` gives the user's own code, if there is any.
"""

import builtins
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGES = ("pipeline", "flows")
_ROOT = Path(__file__).parent.parent


def load_under_dlfm(name: str) -> None:
    """Put the real package in the place of the stub `dlfm.pipeline` or `dlfm.flows`."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    spec = _FINDER.find_spec(name, None)
    assert spec is not None
    _load(spec)


def give_way(name: str) -> None:
    """Hand the plain name of one of our packages to the user's code of that name, if it exists.

    Python prefers our package to anything later on the path, and to a folder without an
    `__init__.py` anywhere on it. In such a folder, the names that the user lacks are still ours.
    """
    if name not in _PACKAGES:
        return
    elsewhere = [entry for entry in sys.path if not Path(entry, "dlfm", "__init__.py").is_file()]
    if (spec := PathFinder.find_spec(name, elsewhere)) is None:
        return
    for ours in [module for module in sys.modules if module.startswith(f"{name}.")]:
        del sys.modules[ours]
    if spec.origin is not None:
        _load(spec)
        return
    folders = list(spec.submodule_search_locations or ())
    shared = ModuleSpec(name, None, is_package=True)
    shared.submodule_search_locations = folders
    sys.modules[name] = module = module_from_spec(shared)
    fallback = _Fallback(name, folders)
    module.__dict__["__getattr__"] = fallback.public_name
    sys.meta_path.insert(0, fallback)


def _load(spec: ModuleSpec) -> None:
    sys.modules[spec.name] = module = module_from_spec(spec)
    assert spec.loader is not None
    spec.loader.exec_module(module)


class _Finder(MetaPathFinder):
    """Finds `dlfm.pipeline.x` in the folder `pipeline/`, beside `dlfm/`."""

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        parts = name.split(".")
        if parts[0] != "dlfm" or len(parts) < 2 or parts[1] not in _PACKAGES:
            return None
        spec = PathFinder.find_spec(name, path if len(parts) > 2 else [str(_ROOT)])
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec


class _Loader(SourceFileLoader):
    """Runs a module whose `import` statements, and only its own, go through `_import`."""

    def exec_module(self, module: ModuleType) -> None:
        module.__dict__["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


def _import(
    name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    package = name.partition(".")[0]
    if level or package not in _PACKAGES:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"dlfm.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[f"dlfm.{package}"]


class _Fallback(MetaPathFinder, Loader):
    """Gives `dlfm.flows.x` for a `flows.x` that we have and the user's folders lack."""

    def __init__(self, package: str, folders: list[str]) -> None:
        self._package = package
        self._folders = folders

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        package, *rest = name.split(".")
        if package != self._package or not rest:
            return None
        is_ours = PathFinder.find_spec(rest[0], [str(_ROOT / package)])
        return ModuleSpec(name, self) if is_ours and not self._is_theirs(rest[0]) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"dlfm.{module.__name__}")

    def public_name(self, name: str) -> Any:
        """One of the names that our package exports, such as `forecast`."""
        ours = import_module(f"dlfm.{self._package}")
        if name in getattr(ours, "__all__", ()) and not self._is_theirs(name):
            return getattr(ours, name)
        raise AttributeError(f"module {self._package!r} has no attribute {name!r}")

    def _is_theirs(self, name: str) -> bool:
        return PathFinder.find_spec(name, self._folders) is not None


_FINDER = _Finder()
