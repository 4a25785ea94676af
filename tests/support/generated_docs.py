"""The generated parts of the docs. `python -m tests.support.generated_docs` updates them."""

import ast
import inspect
import json
import re
from itertools import pairwise
from pathlib import Path

import typer.main

from dlfm.network import NetworkModel
from dlfm.retail import RetailModel
from flows.cli import app
from pipeline.findings import KINDS
from pipeline.schemas import NETWORK_TABLES, RETAIL_TABLES, SERIES_SCORES

_DOCS = Path(__file__).parents[2] / "docs"
PAGES = [_DOCS / name for name in ("settings.md", "tables.md", "warnings.md")]
_TYPES = {
    "timestamp[us]": "timestamp",
    "string": "text",
    "date32[day]": "date",
    "list<item: int32>": "list of int32",
}


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def flags_of(command):
    """From its help: each flag with its argument, its default or "required", and its meaning."""
    rows = {}
    for option in typer.main.get_command(app).commands[command].params:
        meaning, _, note = option.help.removesuffix("]").partition(" [")
        usage = f"{option.opts[0]} {option.metavar or ''}".strip()
        rows[option.name] = (f"`{usage}`", note.removeprefix("default: "), meaning)
    return rows


def _flags(command, but=None):
    left_out = flags_of(but).values() if but else ()
    rows = [row for row in flags_of(command).values() if row not in left_out]
    return _table(["flag", "default", "meaning"], rows)


def _model(cls):
    body = ast.parse(inspect.getsource(cls)).body[0].body
    rows = [
        [f"`{name}`", f"`{json.dumps(getattr(cls, name))}`", " ".join(after.value.value.split())]
        for field, after in pairwise(body)
        if isinstance(field, ast.AnnAssign) and (name := field.target.id)
    ]
    return _table(["key", "default", "meaning"], rows)


def _schema(schema):
    rows = [
        [
            f"`{column.pattern or column.name}`" + " (key)" * (column in schema.key),
            _TYPES.get(str(column.type), str(column.type)),
            column.description,
        ]
        for column in schema.columns
    ]
    columns = _table(["column", "type", "meaning"], rows)
    return f"### `{schema.name}`\n\n{schema.description}\n\n{columns}"


def _warnings():
    rows = [
        [f"`{code}`", kind.meaning, f"{kind.remedy[0].upper()}{kind.remedy[1:]}."]
        for code, kind in KINDS.items()
    ]
    return _table(["code", "what it means", "what to do"], rows)


_PARTS = {
    "warnings": _warnings,
    "run flags": lambda: _flags("run"),
    "backfill flags": lambda: _flags("backfill", but="run"),
    "scenario flags": lambda: _flags("scenario", but="run"),
    "explain flags": lambda: _flags("explain", but="run"),
    "model": lambda: _model(RetailModel),
    "network flags": lambda: _flags("network", but="run"),
    "network model": lambda: _model(NetworkModel),
    "network tables": lambda: "\n".join(map(_schema, NETWORK_TABLES)),
    "tables": lambda: "\n".join(map(_schema, (*RETAIL_TABLES, SERIES_SCORES))),
}


def render(page):
    """The page with each part between `<!-- generated: NAME -->` and `<!-- end -->` made anew."""
    return re.sub(
        r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)",
        lambda found: found[1] + _PARTS[found[2]]() + found[3],
        page.read_text("utf-8"),
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(render(page), "utf-8")
