"""The `dlfm` command. Commands import what they need when they run, so that help is quick."""

import errno
import gc
import signal
import sys
import traceback
from typing import Annotated, Any, NoReturn

import typer

from flows.commands import (
    backfill,
    backtest,
    check,
    demo,
    explain,
    export,
    network,
    prune,
    report,
    rollback,
    run,
    scenario,
    score,
    serve,
    status,
)
from flows.help import GroupedCommands, GroupedFlags
from pipeline.errors import InputError, failure_code


class _Command(GroupedFlags):
    """Refuses the two ways in which a second file, or a second list, would be lost."""

    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = [word.partition("=")[0] for word in args]
        rest = super().parse_args(ctx, args)
        remedies = {"PATH": "Give a folder or a quoted glob", "LIST": "Put commas between values"}
        for option in self.params:
            remedy = remedies.get(option.metavar or "")
            if remedy and given.count(option.opts[0]) > 1:
                raise InputError(f"{option.opts[0]} is given more than once. {remedy}.")
        if rest:
            raise InputError(
                f"{rest[0]!r} belongs to no flag. Each takes one value, so put a glob in quotes. "
                f"See `{ctx.command_path} --help`."
            )
        return rest


app = typer.Typer(
    cls=GroupedCommands,
    epilog="`dlfm COMMAND --help` shows a command's flags.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    check.check,
    backtest.backtest,
    run.run,
    scenario.scenario,
    explain.explain,
    backfill.backfill,
    score.score,
    network.network,
    status.status,
    report.report,
    export.export,
    serve.serve,
    rollback.rollback,
    prune.prune,
):
    app.command(cls=_Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dlfm {version('dlfm')}")
        raise typer.Exit


@app.callback()
def _dlfm(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Nightly, retail-wide probabilistic demand forecasting.

    Try `dlfm demo`. Then give it your own sales, which need an item, a date and units:

    \b
      dlfm check --sales sales.csv
      dlfm backtest --sales sales.csv --out trial
      dlfm run --sales sales.csv --out forecasts
      dlfm report --out forecasts
    """


def main() -> None:
    """Run the command. Exit with 0 when done, 2 for bad input or settings, and 1 otherwise."""
    gc.set_threshold(100_000)  # importing makes many objects and no garbage
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up as after Ctrl-C
    try:
        app(prog_name="dlfm")
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT:  # how typer reports a KeyboardInterrupt
            _fail("Interrupted. `dlfm status` shows what is published.", "interrupted", 1)
        if stop.code:
            _answer("The flags are wrong. See --help.", InputError.code)
        raise
    except Exception as error:
        code, message = failure_code(error), f"Error: {error}"
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            where = f" at {error.filename}" if error.filename else ""
            remedy = "Make room, for example with `dlfm prune`, and run the command again"
            message = f"Error: The disk is full{where}. {remedy}."
        elif code == "internal":
            message = traceback.format_exc().rstrip()
        _fail(message, code, 2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # spares a last collection of everything that was imported


def _fail(message: str, code: str, exit_status: int) -> NoReturn:
    from flows.terminal import printable

    print(printable(message), file=sys.stderr)
    _answer(message.removeprefix("Error: "), code)
    sys.exit(exit_status)


def _answer(message: str, code: str) -> None:
    """The document of a failure, which may have come before the flags were parsed."""
    if "--json" in sys.argv:
        from flows import terminal

        terminal.wants_json = True
        terminal.answer({"ok": False, "error": {"code": code, "message": message}})
