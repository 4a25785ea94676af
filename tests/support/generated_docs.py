"""The generated parts of the docs. `python -m tests.support.generated_docs` updates them."""

import ast
import inspect
import json
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

import typer.main
import yaml

from dlfm.network import NetworkModel
from dlfm.retail import RetailModel
from flows.cli import app
from pipeline.findings import KINDS
from pipeline.schemas import NETWORK_TABLES, REPLAY, RETAIL_TABLES, SERIES_SCORES, TABLES

_DOCS = Path(__file__).parents[2] / "docs"
PAGES = [_DOCS / name for name in ("network.md", "settings.md", "tables.md", "warnings.md")]
DBT_SOURCES = _DOCS.parent / "infra" / "dbt" / "models" / "sources.yml"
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


def _own_flags(command):
    of_run = flags_of("run").values()
    return [row for row in flags_of(command).values() if row not in of_run]


def _flags(rows):
    return _table(["flag", "default", "meaning"], rows)


def _other_flags(*commands):
    rows = [(f"`{command}`", *row) for command in commands for row in _own_flags(command)]
    return _table(["command", "flag", "default", "meaning"], rows)


def _model(cls):
    body = ast.parse(inspect.getsource(cls)).body[0].body
    rows = [
        [f"`{name}`", f"`{json.dumps(getattr(cls, name))}`", " ".join(after.value.value.split())]
        for field, after in pairwise(body)
        if isinstance(field, ast.AnnAssign) and (name := field.target.id)
    ]
    return _table(["key", "default", "meaning"], rows)


def _name(column):
    return f"`{column.pattern or column.name}`"


def _listed(columns):
    *others, last = map(_name, columns)
    return f"{', '.join(others)} and {last}" if others else last


def _columns(columns):
    rows = [[_name(c), _TYPES.get(str(c.type), str(c.type)), c.description] for c in columns]
    return _table(["column", "type", "meaning"], rows)


def _schema(schema, shared):
    layout = f"The key is {_listed(schema.key)}."
    if values := [column for column in schema.values if column in shared]:
        layout += f" It also has {_listed(values)}."
    own = [column for column in schema.columns if column not in shared]
    return f"### `{schema.name}`\n\n{schema.description}\n{layout}\n" + (
        f"\n{_columns(own)}" if own else ""
    )


def _schemas(schemas):
    """The columns that several tables share, then each table with the columns of its own."""
    uses = Counter(column for schema in schemas for column in schema.columns)
    shared = [column for column, count in uses.items() if count > 1]
    return "\n".join([_columns(shared), *(_schema(schema, shared) for schema in schemas)])


def _warnings():
    rows = [
        [f"`{code}`", kind.meaning, f"{kind.remedy[0].upper()}{kind.remedy[1:]}."]
        for code, kind in KINDS.items()
    ]
    return _table(["code", "what it means", "what to do"], rows)


_PARTS = {
    "warnings": _warnings,
    "run flags": lambda: _flags(flags_of("run").values()),
    "other flags": lambda: _other_flags("backfill", "scenario", "explain"),
    "model": lambda: _model(RetailModel),
    "tables": lambda: _schemas((*RETAIL_TABLES, SERIES_SCORES, REPLAY)),
    "network flags": lambda: _flags(_own_flags("network")),
    "network model": lambda: _model(NetworkModel),
    "network tables": lambda: _schemas(NETWORK_TABLES),
}


def render(page):
    """The page with each part between `<!-- generated: NAME -->` and `<!-- end -->` made anew."""
    return re.sub(
        r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)",
        lambda found: found[1] + _PARTS[found[2]]() + found[3],
        page.read_text("utf-8"),
        flags=re.DOTALL,
    )


def dbt_sources():
    """The published tables as dbt's sources."""

    def table(schema):
        key = [column for column in schema.key if not column.pattern]
        arguments = {
            "key": ["as_of", *(column.name for column in key)],
            "nullable": [column.name for column in key if column.nullable],
            "has_levels": key != list(schema.key),
        }
        families = [f" {_name(c)}: {c.description}" for c in schema.columns if c.pattern]
        columns = {"as_of": "The date that it was forecast from."}
        columns |= {c.name: c.description for c in schema.columns if not c.pattern}
        return {
            "name": schema.name,
            "description": schema.description + "".join(families),
            "data_tests": [{"dlfm.dlfm_key": {"arguments": arguments}}],
            "columns": [{"name": name, "description": text} for name, text in columns.items()],
        }

    source = {"name": "dlfm", "schema": "{{ var('dlfm_schema', 'public') }}"}
    source["tables"] = [*map(table, TABLES.values())]
    text = yaml.safe_dump({"sources": [source]}, sort_keys=False, width=100, allow_unicode=True)
    return f"# Made from pipeline/schemas.py by `python -m {__spec__.name}`.\n{text}"


if __name__ == "__main__":
    DBT_SOURCES.write_text(dbt_sources(), "utf-8")
    for page in PAGES:
        page.write_text(render(page), "utf-8")
