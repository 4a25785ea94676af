"""Progress bars and summaries. Users' text is shown as it is, never read as markup."""

import re
from collections.abc import Callable, Sequence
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


def printable(text: str) -> str:
    """`text` made safe to print: no credentials, and nothing that a terminal would act on."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], without_credentials(text))


def say(text: str, style: str = "") -> None:
    """Print one line."""
    Console().print(Text(printable(text), style), soft_wrap=True)


def show(report: JobReport) -> None:
    """Print a job's report."""
    say(report.headline, "bold")
    for note in report.notes:
        say(f"  {note}")
    for warning in report.warnings:
        say(f"Warning: {warning}", "yellow")
    if report.rows:
        # As wide as it needs to be: a number that is cut short to fit would be a wrong number.
        Console(width=1000).print(_table(report.rows))
    if report.closing:
        say(report.closing, "bold")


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
        """Run a stage under its bar."""
        label = TextColumn("{task.description:<26}", markup=False)
        console = Console(stderr=True)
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
        console = self._bar[0].console if self._bar else Console(stderr=True)
        console.print(Text(printable(text)), soft_wrap=True)
