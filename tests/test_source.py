"""Rules for the source that import-linter and ruff do not check."""

import ast
import inspect
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def modules():
    """Each source module's syntax tree, by a name such as `dlfm.plot` or `dlfm.__init__`."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
        for package in ("dlfm", "pipeline", "flows")
        for path in (ROOT / package).rglob("*.py")
    }


def imports(module, tree):
    """The full name of all that is imported, in functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{home}.{alias.name}" for alias in node.names)


def public_definitions(scope):
    kinds = ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef
    return [node for node in scope.body if isinstance(node, kinds) and node.name[0] != "_"]


def is_explained(module, class_name, method):
    """Whether a class or one of its bases explains the method: an override need not again."""
    owner = getattr(import_module(module.removesuffix(".__init__")), class_name)
    return any(inspect.getdoc(vars(base)[method]) for base in owner.__mro__ if method in vars(base))


def test_no_module_imports_an_underscored_name_of_another(modules):
    found = [
        f"{module} imports {name}"
        for module, tree in modules.items()
        for name in imports(module, tree)
        if f"{name.partition('.')[0]}.__init__" in modules
        and any(word.startswith("_") and not word.endswith("__") for word in name.split("."))
    ]
    assert not found, "\n".join(found)


def test_no_modules_import_each_other_in_a_cycle(modules):
    """import-linter compares siblings, so it misses a cycle through their own `__init__.py`."""

    def home(name):
        parent = name.rpartition(".")[0]
        candidates = (name, f"{name}.__init__", parent, f"{parent}.__init__")
        return next((candidate for candidate in candidates if candidate in modules), None)

    graph = {module: set(map(home, imports(module, tree))) for module, tree in modules.items()}
    assert "dlfm.models.fit" in graph["dlfm.plot"]
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the modules


def test_every_public_function_class_and_method_has_a_docstring(modules):
    missing = []
    for module, tree in modules.items():
        for node in public_definitions(tree):
            if not ast.get_docstring(node):
                missing.append(f"{module}.{node.name}")
            if isinstance(node, ast.ClassDef):
                missing += [
                    f"{module}.{node.name}.{method.name}"
                    for method in public_definitions(node)
                    if not (
                        ast.get_docstring(method) or is_explained(module, node.name, method.name)
                    )
                ]
    assert not missing, "\n".join(missing)
