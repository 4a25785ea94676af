"""Progress bars and summaries. Users' text is shown as it is, never read as markup."""

import json
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from flows.job_report import JobReport, cell
from pipeline.runner import Watcher
from pipeline.storage import without_credentials

T = TypeVar("T")

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"([-+]?[\d,.]+(e[-+]\d+|%)?)?")

wants_json = False
_has_answered = False


def printable(text: str) -> str:
    """`text` made safe to print: no credentials, and nothing that a terminal would act on."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], without_credentials(text))


def say(text: str, style: str = "") -> None:
    """Print one line of a command's result."""
    Console(stderr=wants_json).print(Text(printable(text), style), soft_wrap=True)


def log(text: str, style: str = "", console: Console | None = None) -> None:
    """Print one line on standard error, with the time if that is no terminal."""
    console = console or Console(stderr=True)
    now = "" if console.is_terminal else f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} "
    console.print(Text(now + printable(text), style), soft_wrap=True)


def answer(document: dict[str, Any] | None) -> None:
    """Under `--json`, print the command's one document. Any later one is dropped."""
    global _has_answered
    if wants_json and not _has_answered:
        _has_answered = True
        print(json.dumps(_plain({"ok": True, **(document or {})})), flush=True)


def _plain(value: Any) -> Any:
    """A value as JSON takes it, with no credentials and no NaN."""
    if isinstance(value, Mapping):
        return {str(key): _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | None) else without_credentials(str(value))


def show(report: JobReport) -> None:
    """Print a job's report."""
    say(report.headline, "bold")
    for note in report.notes:
        say(f"  {note}")
    for warning in report.warnings:
        log(f"Warning: {warning}", "yellow")
    if report.rows:
        # As wide as it needs to be: a number that is cut short to fit would be a wrong number.
        Console(width=1000, stderr=wants_json).print(_table(report.rows))
    for sentence in report.sentences:
        say(sentence)
    if report.closing:
        say(report.closing, "bold")


def tell_changes(work: Callable[[Callable[[str], None]], str]) -> dict[str, Any]:
    """Do work that announces its changes and gives its outcome. Print both, and give them."""
    changes = []

    def announce(line: str) -> None:
        say(line)
        changes.append(line)

    say(outcome := work(announce), "bold")
    return {"changes": changes, "message": outcome}


def _table(rows: Sequence[dict[str, Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in rows[0]:
        is_numeric = all(_NUMBER.fullmatch(cell(row[name])) for row in rows)
        table.add_column(Text(printable(name)), justify="right" if is_numeric else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell(value))) for value in row.values()))
    return table


class ProgressBars(Watcher):
    """A bar for the stage that is running, which stays as a line when the stage is done."""

    def __init__(self) -> None:
        self._bar: tuple[Progress, TaskID] | None = None

    def stage(self, name: str, work: Callable[[], T]) -> T:
        """Run a stage under its bar. A log gets only a line when it is done."""
        label = TextColumn("{task.description:<26}", markup=False)
        console, start = Console(stderr=True), time.monotonic()
        if not console.is_terminal:
            result = work()
            log(f"{name}: {time.monotonic() - start:.1f} s")
            return result
        with Progress(label, BarColumn(), TimeElapsedColumn(), console=console) as bar:
            task = bar.add_task(name, total=None)
            self._bar = bar, task
            try:
                result = work()
            finally:
                self._bar = None
            bar.update(task, completed=1, total=1)
        return result

    def progress(self, done: int, submitted: int) -> None:
        """Move the current stage's bar."""
        if self._bar:
            bar, task = self._bar
            bar.update(task, completed=done, total=submitted + 1)  # the driver's own part is last

    def notice(self, text: str) -> None:
        """Print a line above the bar."""
        log(text, console=self._bar[0].console if self._bar else None)
