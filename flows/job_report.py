"""What a finished job tells its user, in the terminal and as a Prefect artifact."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pipeline.findings import for_record


@dataclass(frozen=True)
class JobReport:
    """The summary of a finished job: a headline, notes, warnings and a small table.

    All of it is plain text: ids and paths in it are never read as markup.
    """

    headline: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    rows: Sequence[dict[str, Any]] = ()  # a small table
    closing: str | None = None  # the terminal's last line
    sentences: Sequence[str] = ()  # what it all comes to, after the rest
    facts: Mapping[str, Any] = field(default_factory=dict)  # for programs

    def document(self) -> dict[str, Any]:
        """The report for `--json`. `warnings` are text, and `findings` have their parts."""
        told = {"message": self.headline, "notes": [*self.notes], **for_record(self.warnings)}
        return {**self.facts, **told}


def describe_rows(rows: Mapping[str, int]) -> str:
    """The number of rows in each table, as one line."""
    return "Rows: " + ", ".join(f"{table} {number:,}" for table, number in rows.items())


def cell(value: Any) -> str:
    """A value as the text of a table's cell."""
    if isinstance(value, float):
        return f"{value:,.0f}" if value.is_integer() or abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)
