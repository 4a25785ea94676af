"""Numbers and yes-or-no cells, however they are spelled."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.reading.values import (
    ERROR_CELL,
    BadValue,
    as_mask,
    decoded,
    distinct_text,
    is_text,
    narrowed,
    refuse,
)

_EMPTY = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"]
_YES = ["true", "t", "yes", "y"]
_NO = ["false", "f", "no", "n"]
_CURRENCY = (
    r"(?:(?:us|[acr]|au|ca|nz|hk)?\p{Sc}|usd|eur|gbp|chf|cad|aud|nzd|jpy|cny|inr|sek|nok|dkk|pln"
    r"|czk|huf|brl|mxn|zar|kr\.?|zł|kč|rs\.?)"
)
_PERCENT = r"(\d)[ \x{2009}\x{202f}]?%$"
_SPELLINGS = [  # applied in order, to lower case
    (r"[\x{2009}\x{202f}]", " "),
    (_PERCENT, r"\1"),
    (ERROR_CELL, ""),
    (r"^'", ""),  # a spreadsheet's mark for text
    (r"[−–]", "-"),
    (rf"^([-+(]?) *{_CURRENCY} *(.)", r"\1\2"),
    (rf"(\d) *{_CURRENCY}([-)]?)$", r"\1\2"),
    (r"^\((.*)\)$", r"-\1"),  # accountants' negatives
    (r"^(.*\d)-$", r"-\1"),
    (r"^\+(.)", r"\1"),
]


def _pattern(decimal: str) -> str:
    other = "," if decimal == "." else r"\."
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    return rf"^-?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d{{1,3}})?$"


def parse_numbers(values: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse texts (n,) as numbers with the given decimal mark.

    Returns the numbers (n,), NaN where a text is empty or unreadable, and which are unreadable
    (n,).
    """
    text, percent = pc.utf8_lower(narrowed(values)), np.zeros(len(values), bool)
    if not pc.all(pc.match_substring_regex(text, r"^-?[\d.,]*$")).as_py():
        percent = as_mask(pc.match_substring_regex(text, _PERCENT))
        for spelling, plain in _SPELLINGS:
            text = pc.replace_substring_regex(text, spelling, plain)
    readable = pc.match_substring_regex(text, _pattern(decimal))
    digits = pc.replace_substring_regex(text, rf"[^-+\de{decimal}]", "")
    digits = pc.if_else(readable, pc.replace_substring(digits, ",", "."), "nan")
    numbers = digits.cast(pa.float64()).to_numpy() / np.where(percent, 100, 1)
    empty, yes, no = (as_mask(pc.is_in(text, pa.array(words))) for words in (_EMPTY, _YES, _NO))
    return np.select([yes, no], [1.0, 0.0], numbers), ~(as_mask(readable) | empty | yes | no)


def means_nothing(values: pa.Array) -> np.ndarray:
    """Which texts (n,) are empty, no or zero: a covariate's ways to say "an ordinary day"."""
    numbers, unreadable = parse_numbers(values, ".")
    is_zero = as_mask(pc.match_substring_regex(values, r"^0+[.,]0*$"))
    return is_zero | (~unreadable & (np.nan_to_num(numbers) == 0))


def read_numbers(column: pa.Array, marks: str, limit: float, *, flags: bool) -> np.ndarray:
    """A column of any type as float64 (rows,), NaN where a cell is empty.

    Its decimal mark is the first of `marks`, or a second one if only that can read it. With
    `flags`, yes is 1, no is 0 and 20% is 0.2. Raises BadValue for a cell that is no number, or
    whose size is beyond `limit`.
    """
    if is_text(column.type):
        numbers = _read_spelled(column, marks, flags)
    else:
        numbers = _read_typed(decoded(column))
    if len(numbers) and (np.fmax.reduce(numbers) > limit or np.fmin.reduce(numbers) < -limit):
        refuse(np.abs(numbers) > limit, f"is beyond the limit of {limit:,.0f}. Mend the row")
    return numbers


def _read_spelled(column: pa.Array, marks: str, flags: bool) -> np.ndarray:
    values, codes = distinct_text(column)
    numbers, unreadable = parse_numbers(values, marks[0])
    if unreadable.any() and marks[1:]:
        others, misfit = parse_numbers(values, marks[1])
        if not misfit.any() and np.array_equal(others[~unreadable], numbers[~unreadable], True):
            numbers, unreadable = others, misfit
    if not flags:
        unreadable |= as_mask(pc.is_in(pc.utf8_lower(values), pa.array(_YES + _NO)))
        unreadable |= as_mask(pc.ends_with(narrowed(values), "%"))
    refuse(
        unreadable,
        f"is not a number (with {marks[0]!r} as the column's decimal mark)"
        f"{', true or false' if flags else ''}. Mend it, or leave it empty",
        codes,
    )
    return numbers[codes]


def _read_typed(column: pa.Array) -> np.ndarray:
    types = pa.types
    if types.is_decimal(column.type):  # by way of text, which rounds as a CSV file's cell would
        column = column.cast(pa.string())
    elif not any(
        test(column.type)
        for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_null)
    ):
        raise BadValue(0, f"is of type {column.type}, not a number. Name another with --column")
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
