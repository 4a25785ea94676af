"""Settles what only a file's values can tell: date order, decimal marks, kinds of covariate.

A file is read until no doubt is left, which is usually its first chunk and at worst all of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.cells import read_cells
from pipeline.reading.days import ORDERS, is_period_format, order_of, parse_day
from pipeline.reading.headers import Layout
from pipeline.reading.numbers import parse_numbers
from pipeline.reading.source import Source, may_hold_text
from pipeline.reading.tables import KINDS, Kind, ReadOptions
from pipeline.reading.times import day_texts
from pipeline.reading.values import BadValue, distinct_text, is_text

_FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}
_MOST = 1000  # distinct values of a covariate that are kept from one chunk


@dataclass(frozen=True)
class Spelling:
    """How one file writes its dates and numbers."""

    date_order: str | None = None  # None: no date needs one
    date_example: str | None = None
    decimal: str = "."  # of the columns that have not shown their own
    decimals: dict[str, str] = field(default_factory=dict)  # of those that have
    decimal_is_assumed: bool = False
    covariates: dict[str, "CovariateEvidence"] = field(default_factory=dict)  # of unknown kind

    def marks(self, name: str) -> str:
        """A column's decimal mark; and then the other one, if it may yet turn out to have that."""
        return self.decimals.get(name) or self.decimal + ".,".replace(self.decimal, "")


@dataclass
class DateEvidence:
    """Readings of a file's dates under each order, kept only where the orders differ."""

    readings: dict[str, dict[str, int | None]] = field(default_factory=dict)
    example: str | None = None

    def add(self, values: pa.Array) -> None:
        """Take in some distinct date texts."""
        for value in values[:2].to_pylist():
            self.example = self.example or value
        for text in day_texts(values).unique().to_pylist():
            if len(set((days := {o: parse_day(text, o) for o in ORDERS}).values())) > 1:
                self.readings[text] = days

    @property
    def orders(self) -> list[str]:
        """The orders that fit most dates. Any others are reported when they are read."""
        fits = {o: sum(days[o] is not None for days in self.readings.values()) for o in ORDERS}
        return [order for order in ORDERS if fits[order] == max(fits.values())]

    @property
    def is_settled(self) -> bool:
        """Whether one order fits more dates than any other."""
        return len(self.orders) == 1

    def conclude(self, file: str) -> str | None:
        """The file's order, or None if no date needs one. Raises InputError if two fit."""
        if not self.readings:
            return None
        orders = self.orders
        if any(days[orders[0]] is None for days in self.readings.values()):
            return orders[0]  # no order fits them all, so reading will name a row
        if "ymd" in orders and len(orders) > 1:
            # 22/05/16 always fits two ways; taking days for years scatters the dates.
            spans = {order: self._span(order) for order in orders}
            others = min(span for order, span in spans.items() if order != "ymd")
            if spans["ymd"] != others:
                orders = ["ymd"] if spans["ymd"] < others else orders[:-1]
        for text, days in self.readings.items():
            if len({days[order] for order in orders}) > 1:
                choices = " or ".join(f"--date-format {_format_like(text, o)}" for o in orders)
                raise InputError(
                    f"{file}: dates such as {text!r} are ambiguous, since all of them fit both "
                    f"{ORDERS[orders[0]]} and {ORDERS[orders[1]]}. Give {choices}"
                )
        return orders[0]

    def _span(self, order: str) -> int:
        days = [day for each in self.readings.values() if (day := each[order]) is not None]
        return max(days) - min(days)


def _format_like(text: str, order: str) -> str:
    separator = next((character for character in text if character in "/.-"), "/")
    pattern = _FORMATS[order].replace("/", separator)
    return pattern if text[-4:].isdigit() else pattern.replace("%Y", "%y")


@dataclass
class DecimalEvidence:
    """Counts of the values that only one decimal mark can read."""

    votes: dict[str, int] = field(default_factory=lambda: {".": 0, ",": 0})
    doubtful: str | None = None  # a value such as 1,234, which both marks read

    def add(self, values: pa.Array) -> None:
        """Take in some distinct number texts."""
        values = values.filter(pc.match_substring_regex(values, "[.,]"))
        point, not_point = parse_numbers(values, ".")
        comma, not_comma = parse_numbers(values, ",")
        self.votes["."] += int((not_comma & ~not_point).sum())
        self.votes[","] += int((not_point & ~not_comma).sum())
        for index in np.flatnonzero(~not_point & ~not_comma & (point != comma))[:1]:
            self.doubtful = self.doubtful or values[index].as_py()

    @property
    def is_settled(self) -> bool:
        """Whether any value has shown which mark is meant."""
        return any(self.votes.values())

    @property
    def mark(self) -> str:
        """The mark that reads most values."""
        return max(self.votes, key=self.votes.__getitem__)


def _settle_marks(
    columns: dict[str, DecimalEvidence], stated: str | None, usual: str | None, file: str
) -> tuple[str, dict[str, str], bool]:
    """The three fields of `Spelling` on decimal marks.

    A column that does not show its mark takes that of the others, or else the `stated` or `usual`
    one. Raises InputError if there is none, and some value depends on it.
    """
    shown = {name: seen.mark for name, seen in columns.items() if seen.is_settled}
    doubtful = [seen.doubtful for seen in columns.values() if seen.doubtful and not seen.is_settled]
    marks = set(shown.values())
    # --decimal holds for all of a run's files, so it only answers where a file leaves doubt.
    known = marks.pop() if len(marks) == 1 else stated
    if doubtful and not known and (shown or not usual):
        raise InputError(
            f"{file}: numbers such as {doubtful[0]!r} are ambiguous, since the mark could "
            "set off decimals or thousands. Give --decimal . or --decimal ,"
        )
    return known or usual or ".", shown, not known and "," in "".join(doubtful)


@dataclass
class CovariateEvidence:
    """The distinct values of a covariate that is written as text: numbers, and words."""

    numbers: set[str] = field(default_factory=set)  # yes and no included
    words: set[str] = field(default_factory=set)

    def add(self, values: pa.Array) -> None:
        """Take in some distinct texts."""
        (point, not_point), (comma, not_comma) = (parse_numbers(values, mark) for mark in ".,")
        self.numbers.update(values.filter(~np.isnan(np.fmin(point, comma)))[:_MOST].to_pylist())
        self.words.update(values.filter(not_point & not_comma)[:_MOST].to_pylist())

    @property
    def is_settled(self) -> bool:
        """Whether reading on is unlikely to change the covariate's kind."""
        return len(self.words) >= max(len(self.numbers), 1) or (
            len(self.numbers) > 1 and not self.words
        )


def kind_of_covariate(evidence: Sequence[CovariateEvidence]) -> Kind:
    """CATEGORY if some files' distinct values are words at least as often as numbers.

    A stray word among numbers is a mistake, which reading will name.
    """
    words = set().union(*(file.words for file in evidence))
    numbers = set().union(*(file.numbers for file in evidence))
    return Kind.CATEGORY if len(words) >= max(len(numbers), 1) else Kind.NUMBER


Evidence = DateEvidence | DecimalEvidence | CovariateEvidence


def survey(
    source: Source, layout: Layout, kinds: dict[str, Kind], options: ReadOptions, file: str
) -> Spelling:
    """Find how a file writes its values, reading no more of it than that takes."""
    dates, decimals, covariates = DateEvidence(), {}, {}
    spelled = [name for name, at in layout.positions.items() if may_hold_text(source, at)]
    spelled += ["units"] if any(may_hold_text(source, at) for at in layout.day_columns) else []
    questions: list[tuple[str, Evidence]] = []
    for name in [*spelled, *layout.partitions]:
        if kinds[name] is Kind.NUMBER:
            decimals[name] = DecimalEvidence()
            if name in options.covariates and name not in {*KINDS, *options.covariate_kinds}:
                covariates[name] = CovariateEvidence()
        elif kinds[name] in (Kind.DAY, Kind.TIME) and name in layout.partitions:
            dates.add(pa.array([layout.partitions[name][1]]))
        elif kinds[name] in (Kind.DAY, Kind.TIME):
            questions.append((name, dates))
    questions += [*decimals.items(), *covariates.items()]
    if layout.day_columns:
        dates.add(pa.array([source.header[position] for position in layout.day_columns]))
    if questions:
        _gather(source, layout, questions)

    stated = options.date_format
    return Spelling(
        order_of(stated) if stated and not is_period_format(stated) else dates.conclude(file),
        dates.example,
        *_settle_marks(decimals, options.decimal, source.usual_decimal, file),
        covariates,
    )


def _gather(source: Source, layout: Layout, questions: list[tuple[str, Evidence]]) -> None:
    for cells in read_cells(source, layout, [name for name, _ in questions]):
        if not len(cells.numbers):
            continue
        for name, evidence in questions:
            if is_text(cells.columns[name].type):
                try:
                    evidence.add(distinct_text(cells.columns[name])[0])
                except BadValue:  # reported, with its row, when the file is read
                    return
        evidence_so_far = [evidence for _, evidence in questions]
        if not any(_is_open(evidence, evidence_so_far) for evidence in evidence_so_far):
            return


def _is_open(evidence: Evidence, of_file: list[Evidence]) -> bool:
    """Whether to read on. Values that need no answer so far are taken to go on that way."""
    if evidence.is_settled:
        return False
    if isinstance(evidence, DecimalEvidence):
        has_mark = any(isinstance(other, DecimalEvidence) and other.is_settled for other in of_file)
        return bool(evidence.doubtful) or not has_mark
    return not isinstance(evidence, DateEvidence) or bool(evidence.readings)
