"""The conditions of `--where`, such as `status != Cancelled`. They are parsed, and never run."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.limits import MAX_VALUE
from pipeline.reading.days import EPOCH
from pipeline.reading.numbers import parse_numbers, read_numbers
from pipeline.reading.values import distinct_text

_CONDITION = re.compile(r"""\s*("[^"]+"|'[^']+'|[^=<>]+?)\s*(==?|!=|<>|[<>]=?)(.*)""", re.DOTALL)
_COMPARE = {
    **{"=": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_JOINED = re.compile(r"(?i)^[=<>]|\s(and|or|&&?|\|\|?)\s.*[=<>]")


@dataclass(frozen=True)
class Condition:
    """A column, how it is compared, and the text that it is compared with."""

    column: str
    sign: str  # a key of _COMPARE
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Read a condition. Raises ValueError, with what to write instead, if it is none."""
        if not (found := _CONDITION.fullmatch(text)) or found[1].strip() in ("", "!"):
            raise ValueError("write a column, one of = != < >, and a value: 'status != Cancelled'")
        column, sign, value = found[1], found[2], found[3].strip()
        if _unquoted(value) == value and _JOINED.search(value):
            raise ValueError("give one condition to each --where; a row must meet them all")
        parsed = cls(_unquoted(column), {"==": "=", "<>": "!="}.get(sign, sign), _unquoted(value))
        if parsed.is_ordering and parsed._day is None and np.isnan(parsed._number):
            raise ValueError(f"{sign} needs a number such as 0.5, or a date such as 2025-01-31")
        return parsed

    def __str__(self) -> str:
        column = f'"{self.column}"' if re.search("[=<>!]", self.column) else self.column
        value = f'"{self.value}"' if re.search(r"""[=<>'"]|^\s|\s$""", self.value) else self.value
        return f"{column} {self.sign} {value}".rstrip()

    @property
    def is_ordering(self) -> bool:
        """Whether it asks for less or more. An empty cell is neither."""
        return self.sign not in ("=", "!=")

    @property
    def _number(self) -> float:
        return float(parse_numbers(pa.array([self.value]), ".")[0][0])

    @property
    def _day(self) -> int | None:
        if not re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", self.value):
            return None
        return date.fromisoformat(self.value).toordinal() - EPOCH

    def holds(
        self, column: pa.Array, marks: str, read_days: Callable[[pa.Array], pa.Array]
    ) -> np.ndarray:
        """Which cells (rows,) meet it, given the column's decimal `marks`.

        Text is compared without regard to case. 0.00 is 0, but the id 007 is not 7.
        """
        compare = _COMPARE[self.sign]
        if self._day is not None:
            return compare(read_days(column).to_numpy(zero_copy_only=False), self._day)
        if self.is_ordering:
            return compare(read_numbers(column, marks, MAX_VALUE**2, flags=True), self._number)
        values, codes = distinct_text(column)
        texts = np.array([text.casefold() for text in values.to_pylist()], object)
        is_id = np.array([text.isdigit() and self.value.isdigit() for text in texts], bool)
        numbers = np.fmin(*(parse_numbers(values, mark)[0] for mark in (marks[0], marks[-1])))
        is_equal = (texts == self.value.casefold()) | ((numbers == self._number) & ~is_id)
        return compare(is_equal, True)[codes]


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] in "'\"" else text
