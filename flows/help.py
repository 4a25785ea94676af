"""`--help`: commands and flags under headings, with the few that a newcomer needs first."""

from collections.abc import Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

from flows.flags import Under

COMMANDS = {
    "Start here": "demo check backtest run report export",
    "Ask about a forecast": "explain scenario",
    "Measure accuracy": "backfill score",
    "Run every night": "serve status rollback prune",
    "Flows in a network": "network",
}
_FEW = 8  # flags, which need no headings


class GroupedCommands(TyperGroup):
    """The `dlfm` command, whose help lists its commands under the headings of `COMMANDS`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the commands, and then the options."""
        rows = {name: (name, one.get_short_help_str(100)) for name, one in self.commands.items()}
        _write_sections(formatter, rows, COMMANDS)
        _write_sections(formatter, _flag_rows(self, ctx), {"Options": "--version --help"})


class GroupedFlags(TyperCommand):
    """A command whose help lists its flags under the headings that they name."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the flags. Within a heading they are in the order that the command takes them."""
        rows = _flag_rows(self, ctx)
        if len(rows) <= _FEW:
            _write_sections(formatter, rows, {"Options": " ".join(rows)})
            return
        flags: list[Any] = self.params
        headings: dict[str, str] = {
            heading: " ".join(f.opts[0] for f in flags if f.rich_help_panel == heading)
            for heading in Under
        }
        headings[Under.MAIN] += " --help"
        _write_sections(formatter, rows, headings)


def _flag_rows(command: Any, ctx: Any) -> dict[str, tuple[str, str]]:
    return {max(flag.opts, key=len): flag.get_help_record(ctx) for flag in command.get_params(ctx)}


def _write_sections(
    formatter: Any, rows: Mapping[str, tuple[str, str]], headings: Mapping[str, str]
) -> None:
    """Each row under the first heading that names it, with one margin for them all."""
    left, width = dict(rows), max(len(usage) for usage, _ in rows.values())
    for heading, names in {**headings, "Others": " ".join(rows)}.items():
        if own := [left.pop(name) for name in names.split() if name in left]:
            with formatter.section(heading):
                formatter.write_dl([(usage.ljust(width), text) for usage, text in own])
